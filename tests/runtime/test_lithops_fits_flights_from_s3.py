import pytest

import sketchless
from tests.reference import FLIGHTS, FLIGHTS_MODEL, FLIGHTS_OPTIMUM


def test_workers_shard_from_s3_and_reach_the_optimum(bucket, s3):
    s3.upload_file(str(FLIGHTS), bucket.removeprefix("s3://"), "flights.csv.zip")
    for method in ("ihs", "auto"):
        fit = sketchless.solve(
            f"{bucket}/flights.csv.zip",
            "dep_delay",
            backend="lithops",
            method=method,
            seed=0,
            **FLIGHTS_MODEL,
        )
        assert (fit.status, fit.rows) == ("converged", 328_521)
        assert fit.objective == pytest.approx(FLIGHTS_OPTIMUM, rel=1e-8)
        assert fit.tasks["launched"] == fit.tasks["used"] + fit.tasks["late"] + fit.tasks["failed"]
