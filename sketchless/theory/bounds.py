"""What no estimator can beat, and what holds for sketches that are not Gaussian. Least squares only."""

from sketchless.theory.domain import fraction, positive, require
from sketchless.theory.gaussian import expected_gap


def gap_lower_bound(d: float, m: float, q: int = 1, *, unbiased: bool = True) -> float:
    """The least mean gap of any average of estimates from q Gaussian sketches (BP 2.11).

    d / (q(m − d − 1)) for unbiased estimates, which sketch-and-solve attains; d / (qm) for all others.
    """
    positive(d=d, m=m, q=q)
    return expected_gap(d, m, q) if unbiased else d / (q * m)


def _noise(
    sketch: str, d: float, m: float, distortion: float, coherence: float | None, n: int | None
) -> float:
    """A bound on E‖UᵀSᵀS·r‖² / f*, with r the optimal residual."""
    positive(d=d, m=m)
    require(0 < distortion <= 0.25, "distortion", distortion, "above 0 and at most 0.25")
    known = ("hadamard", "leverage", "uniform")
    require(sketch in known, "sketch", repr(sketch), "one of " + ", ".join(known))
    if sketch != "uniform":
        return d / m
    require(
        coherence is not None and coherence >= 1, "coherence", coherence, "1 or more for uniform sampling"
    )
    require(n is None or n >= max(m, 2), "n", n, f"at least 2, and at least m = {m}")
    assert coherence is not None
    return coherence * d / m * (1 if n is None else (n - m) / (n - 1))


def bias_bound(
    sketch: str,
    d: float,
    m: float,
    distortion: float,
    *,
    coherence: float | None = None,
    n: int | None = None,
) -> float:
    """A bound on the gap that no number of workers removes, ‖E[Ax̂] − Ax*‖² / f* (BP A.3 to A.5).

    `sketch` is "hadamard", "leverage" or "uniform". The bound is conditional on the eigenvalues of
    ((SU)ᵀSU)⁻¹ lying within `distortion` of 1. Uniform sampling needs the `coherence`, n/d times the
    largest leverage score. Give `n` when it is without replacement.
    """
    return 4 * distortion * _noise(sketch, d, m, distortion, coherence, n)


def gap_upper_bound(
    sketch: str,
    d: float,
    m: float,
    q: int,
    distortion: float,
    probability: float = 0.95,
    *,
    coherence: float | None = None,
    n: int | None = None,
) -> float:
    """A gap that the average of q estimates stays within, with at least this probability (BP A.6).

    The arguments and the condition, which all q sketches must meet, are those of `bias_bound`.
    """
    positive(q=q)
    fraction(probability=probability)
    mean = _noise(sketch, d, m, distortion, coherence, n) * ((1 + distortion) ** 2 / q + 4 * distortion)
    return mean / (1 - probability)
