"""Peak memory of sharding, and of each method from shards, when the rows grow tenfold.

Each runs in a fresh process, on local threads, so the figure covers the coordinator and all workers.
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from benchmarks.measure import header, in_child, row
from sketchless import shard, solve

COLUMNS, PART_ROWS = 50, 50_000
FITS = {
    "exact": {"method": "exact"},
    "pcg": {"method": "pcg", "sketch_size": 2000},
    "ihs": {"method": "ihs", "sketch": "sjlt", "sketch_size": 2000, "workers": 2},
    "average, gaussian": {"method": "average", "sketch": "gaussian", "sketch_size": 500, "workers": 2},
    "average, hybrid": {"method": "average", "sketch": "hybrid", "sketch_size": 2000, "workers": 4},
}


def quietly(function: partial) -> None:
    function()


def peaks(parts: int) -> list[float]:
    rng, names = np.random.default_rng(0), [*(f"x{i}" for i in range(COLUMNS)), "y"]
    with tempfile.TemporaryDirectory() as folder:
        source, shards = Path(folder, "data.parquet"), Path(folder, "shards")
        schema = pa.schema([(name, pa.float64()) for name in names])
        with parquet.ParquetWriter(source, schema, use_dictionary=False) as writer:
            for _ in range(parts):
                writer.write_table(pa.table(list(rng.random((len(names), PART_ROWS))), schema=schema))
        calls = [
            partial(shard, source, shards, "y"),
            *(partial(solve, shards, **fit) for fit in FITS.values()),
        ]
        return [in_child(partial(quietly, call), start="spawn").peak_mb for call in calls]


def main(quick: bool = False) -> None:
    parts = (1, 10) if quick else (10, 100)
    header("Peak MB", *(f"{count * PART_ROWS:,} × {COLUMNS}" for count in parts), "Ratio")
    for name, small, large in zip(["sharding", *FITS], *map(peaks, parts), strict=True):
        row(name, f"{small:.0f}", f"{large:.0f}", f"{large / small:.2f}")


if __name__ == "__main__":
    main()
