"""Exact expectations for Gaussian sketches. Rademacher, Hadamard and SJLT sketches come close to them."""

import math
from collections.abc import Sequence

import numpy as np

from sketchless.theory.domain import exceeds, fraction, positive, require


def _spare_rows(rank: float, name: str, m: float | Sequence[float], q: int) -> float:
    """Σ (m − rank − 1) over the workers: precisions add when estimates are weighted by inverse variance."""
    positive(q=q, **{name: rank})
    sizes = np.atleast_1d(m).tolist()
    require(
        len(sizes) == 1 or (len(sizes) > 1 and q in (1, len(sizes))), "m", m, "one size, or one per worker"
    )
    for size in sizes:
        exceeds(size, rank + 1, f"{name} + 1")
    return sum(size - rank - 1 for size in sizes) * (q if len(sizes) == 1 else 1)


def expected_gap(d: float, m: float | Sequence[float], q: int = 1) -> float:
    """The mean gap of q averaged least-squares solutions: d / (q(m − d − 1)) (BP 2.2).

    `m` may list one size per worker. The average then weights each by m − d − 1.
    """
    return d / _spare_rows(d, "d", m, q)


def least_norm_gap(n: int, d: int, m: float | Sequence[float], q: int = 1) -> float:
    """The mean gap of q averaged least-norm solutions, sketched from the right (BP 2.13).

    It is (d − n) / (q(m − n − 1)). `m` may list one size per worker, weighted by m − n − 1.
    """
    require(d >= n, "d", d, f"at least n = {n}")
    return (d - n) / _spare_rows(n, "n", m, q)


def workers_needed(d: float, m: float, gap: float, probability: float = 0.95) -> int:
    """A number of workers whose least-squares average is within `gap` with at least this probability.

    The better of two guarantees: Markov's inequality (BP 2.2), and Cantelli's with the exact variance.
    The gap is distributed as χ²_d · Σ (1 / χ²_{m−d+1}) / q², all independent.
    """
    positive(gap=gap)
    fraction(probability=probability)
    on_average = expected_gap(d, m) / gap
    markov = math.ceil(on_average / (1 - probability))
    if m <= d + 3:  # the variance is infinite
        return markov

    def suffices(q: int) -> bool:
        relative_variance = (1 + 2 / d) * (1 + 2 / (q * (m - d - 3))) - 1
        return q >= on_average * (1 + math.sqrt(relative_variance * probability / (1 - probability)))

    too_few, enough = 0, markov
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if suffices(middle) else (middle, enough)
    return enough


def inverse_wishart_moments(d: float, m: float) -> tuple[float, float]:
    """(θ₁, θ₂), where E[W⁻¹] = θ₁I and E[W⁻²] = θ₂I for W = (SU)ᵀSU and orthonormal U (BP eq. 25)."""
    positive(d=d)
    exceeds(m, d + 3, "d + 3")
    first = m / (m - d - 1)
    return first, first * (m / (m - d)) * ((m - 1) / (m - d - 3))


def step_scale(d: float, m: float, rule: str = "unbiased") -> float:
    """What a sketched Newton step is multiplied by (BP 3.5).

    "unbiased" is 1/θ₁, best for many workers. "least-error" is θ₁/θ₂, best for one.
    """
    require(rule in ("unbiased", "least-error"), "rule", repr(rule), "'unbiased' or 'least-error'")
    if rule == "unbiased":
        return _spare_rows(d, "d", m, 1) / m
    first, second = inverse_wishart_moments(d, m)
    return first / second


def ihs_contraction(d: float, m: float, q: int = 1) -> float:
    """The factor on the mean squared error in a round of IHS with step 1/θ₁: (θ₂/θ₁² − 1) / q (BP 3.2)."""
    positive(q=q)
    first, second = inverse_wishart_moments(d, m)
    return (second / first**2 - 1) / q


def rounds_needed(d: float, m: float, q: int, reduction: float) -> int:
    """Rounds of IHS after which the mean squared error is `reduction` times its start, or less (BP 3.3)."""
    positive(reduction=reduction)
    contraction = ihs_contraction(d, m, q)
    enough = math.floor(contraction * q) + 1
    require(contraction < 1, "q", q, f"{enough} or more for IHS to converge with a sketch of {m} rows")
    return max(0, math.ceil(math.log(reduction) / math.log(contraction)))
