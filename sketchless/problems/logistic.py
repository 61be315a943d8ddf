"""ℓ = log(1 + e^z) − yz for y in {0, 1}, through e^−|z| so that no margin overflows or cancels."""

import numpy as np
from scipy.special import logit

from sketchless.arrays import Array
from sketchless.problems.base import Problem


class Logistic(Problem):
    def loss(self, z: Array, y: Array) -> tuple[Array, Array]:
        sign = 1 - 2 * y
        wrong = sign * z  # positive where the row is misclassified
        small = np.exp(-np.abs(z))
        value = np.log1p(small) + np.maximum(wrong, 0)
        return value[:, 0], sign * np.maximum(small, wrong > 0) / (1 + small)

    def curvature(self, z: Array, y: Array) -> Array:
        small = np.exp(-np.abs(z[:, 0]))
        return small / (1 + small) ** 2

    def link(self, mean: Array) -> Array:
        return logit(mean)

    def setback(self, step: Array, y: Array) -> Array:
        return ((1 - 2 * y) * step)[:, 0]
