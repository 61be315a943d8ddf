"""Sharding beside pyarrow's plain read of the same files, on the same cores.

The rows have the shape of the papers' airline data: six categories, two numbers and a target. Sharding
does much more than the read: it checks and encodes every cell, shuffles all the rows, and writes them.
"""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

import sketchless
from benchmarks.measure import header, in_child, row

CATEGORICAL = ["month", "day", "weekday"]
PART_ROWS = 1_000_000


def airline(rng: np.random.Generator) -> pa.Table:
    def text(levels: int, letters: int) -> pa.Array:
        names = [
            "".join(chr(65 + level // 26**at % 26) for at in range(letters)[::-1]) for level in range(levels)
        ]
        return pa.array(names).take((levels * rng.random(PART_ROWS) ** 2).astype(int))

    numbers = {
        name: rng.integers(1, top + 1, PART_ROWS) for name, top in zip(CATEGORICAL, (12, 31, 7), strict=True)
    }
    return pa.table(
        numbers
        | {"carrier": text(29, 2), "origin": text(347, 3), "dest": text(352, 3)}
        | {"departure": rng.integers(0, 2400, PART_ROWS), "distance": rng.integers(30, 5000, PART_ROWS)}
        | {"delay": rng.exponential(20, PART_ROWS).round() - 10}
    )


def dense(rng: np.random.Generator) -> pa.Table:
    names = [*(f"x{at}" for at in range(49)), "delay"]
    return pa.table({name: rng.normal(size=PART_ROWS // 20).round(6) for name in names})


def write(path: Path, make: Callable[[np.random.Generator], pa.Table], parts: int) -> int:
    rng = np.random.default_rng(0)
    first = make(rng)
    if path.suffix == ".csv":
        writer = csv.CSVWriter(path, first.schema, write_options=csv.WriteOptions(quoting_style="none"))
    else:
        writer = parquet.ParquetWriter(path, first.schema)
    with writer:
        for part in range(parts):
            writer.write_table(make(rng) if part else first)
    return parts * len(first)


def _cpu_seconds(call: Callable[[], Any]) -> float:
    started = time.process_time()
    call()
    return time.process_time() - started


def _read(path: Path) -> None:
    (csv.read_csv if path.suffix == ".csv" else parquet.read_table)(path)


def _shard(path: Path, categorical: list[str]) -> None:
    sketchless.shard(path, path.with_name("shards"), "delay", categorical=categorical)


def main(quick: bool = False) -> None:
    parts, repeats = (4, 1) if quick else (32, 3)
    header(
        "rows", "file", "MB", "pyarrow read, s", "shard, s", "speed ratio", "by CPU time", "shard's peak MB"
    )
    for make, categorical in ((airline, CATEGORICAL), (dense, [])):
        for suffix in (".csv", ".parquet"):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, make.__name__ + suffix)
                rows = write(path, make, parts)
                calls = [
                    partial(_cpu_seconds, call)
                    for call in (partial(_read, path), partial(_shard, path, categorical))
                ]
                runs = [[in_child(call, start="spawn") for call in calls] for _ in range(repeats)]
                reads, shards = ([run for run in column if run] for column in zip(*runs, strict=True))
                read, shard = (median(run.seconds for run in column) for column in (reads, shards))
                by_cpu = median(run.value for run in reads) / median(run.value for run in shards)
                size, peak = path.stat().st_size / 1e6, max(run.peak_mb for run in shards)
                row(
                    f"{rows:,}",
                    path.name,
                    f"{size:,.0f}",
                    *(f"{x:.2f}" for x in (read, shard, read / shard, by_cpu)),
                    f"{peak:.0f}",
                )


if __name__ == "__main__":
    main()
