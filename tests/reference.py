"""Public data sets and their known answers."""

import os
import re
from pathlib import Path

import numpy as np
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


def nist(name):
    """A, y, and the certified coefficients and standard errors, intercept first."""
    lines = reference_file(f"nist/{name}.dat").read_text().splitlines()
    cells = [line.split() for line in lines[30:60]]
    certified = np.array([row[1:3] for row in cells if row and re.fullmatch(r"B\d+", row[0])], float)
    data = np.loadtxt(lines[60:])
    a = data[:, 1:]
    if name != "Longley" and not name.startswith("NoInt"):
        a = a ** np.arange(1, len(certified))
    return a, data[:, 0], *certified.T
