"""Objectives, one per file: the value, slope and curvature of a block of rows."""

from sketchless.problems.base import Problem
from sketchless.problems.least_squares import LeastSquares
from sketchless.problems.logistic import Logistic
from sketchless.problems.multinomial import Multinomial
from sketchless.problems.poisson import Poisson

REGRESSIONS: dict[str, Problem] = {
    "least-squares": LeastSquares(),
    "logistic": Logistic(),
    "poisson": Poisson(),
    "multinomial": Multinomial(),
}
