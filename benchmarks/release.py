"""The time to write a private release, against that of `--method exact` on the same source."""

import tempfile
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sketchless
from benchmarks.measure import header, medians, row

BUDGET = {"epsilon": 1, "delta": 1e-6, "row_bound": 5}


def compare(name: str, data: Any, target: Any, repeats: int, reading: Any = None, **public: Any) -> None:
    with tempfile.TemporaryDirectory() as folder:
        fresh = (Path(folder, str(number)) for number in count())  # so that no shards are reused
        reading = reading or {}
        exact, release = medians(
            [
                lambda: sketchless.solve(data, target, method="exact", work=next(fresh), **reading),
                lambda: sketchless.release(data, next(fresh), target, **BUDGET, **reading, **public),
            ],
            repeats,
        )
    row(name, f"{exact:.3f}", f"{release:.3f}", f"{release / exact:.2f}")


def main(quick: bool = False) -> None:
    rng, shrink, repeats = np.random.default_rng(0), 50 if quick else 1, 1 if quick else 5
    header("source", "exact, s", "release, s", "ratio")
    for rows, columns in ((5_000_000 // shrink, 10), (1_000_000 // shrink, 100), (250_000 // shrink, 400)):
        a = rng.standard_normal((rows, columns))
        b = a @ rng.standard_normal(columns) + rng.standard_normal(rows)
        compare(f"array, {rows:,} × {columns}", a, b, repeats)
        if columns == 100:
            scales = {f"x{at}": (0.1, 10) for at in range(columns)}
            compare("the same, with --scales", a, b, repeats, scales=scales)
            few = rows // 20  # drawing the sketches takes the same time however few the rows are
            compare(f"array, {few:,} × {columns}", a[:few], b[:few], repeats)

    rows, sizes = 5_000_000 // shrink, {"month": 12, "day": 31, "hour": 24, "dest": 100}
    frame = pd.DataFrame({name: rng.integers(size, size=rows) for name, size in sizes.items()})
    frame[["distance", "delay"]] = rng.standard_normal((rows, 2)).round(3)
    levels, reading = {name: range(size) for name, size in sizes.items()}, {"categorical": list(sizes)}
    compare(f"dataframe, {rows:,} rows, 167 levels", frame, "delay", repeats, reading, levels=levels)
    with tempfile.TemporaryDirectory() as folder:
        frame[: rows // 5].to_csv(path := Path(folder, "table.csv"), index=False)
        compare(
            "a fifth of it as CSV, which exact first shards", path, "delay", repeats, reading, levels=levels
        )


if __name__ == "__main__":
    main()
