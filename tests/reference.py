"""Public data sets and their known answers."""

import os
from pathlib import Path

import pytest

from examples.flights import CATEGORICAL, FEATURES, flights_path

FLIGHTS = flights_path()
FLIGHTS_MODEL = {"features": FEATURES, "categorical": CATEGORICAL}
FLIGHTS_FLAGS = f"--target dep_delay --features {','.join(FEATURES)} --categorical month,day,hour".split()
FLIGHTS_OPTIMUM = 488455865.41452  # numpy.linalg.lstsq
FLIGHTS_LOGISTIC_OPTIMUM = 153933.48962019  # scikit-learn; dep_delay > 15, l2 = 1


def reference_file(name):
    """A file of the NIST or UCI collections. Skips the test when they are not at hand."""
    path = Path(os.environ.get("SKETCHLESS_REFERENCE_DATA", "")) / name
    if not path.is_file():
        pytest.skip(f"{name} is not in the folder named by SKETCHLESS_REFERENCE_DATA")
    return path
