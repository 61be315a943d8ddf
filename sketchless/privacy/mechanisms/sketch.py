"""Gaussian sketches: rows drawn from N(0, DᵀD + w²I), of which each worker solves one set (BP Algorithm 1).

That is the distribution of the rows of S[D; wI] for a Gaussian S, so S itself is never drawn. With
RᵀR = DᵀD + w²I, a sketch is GR for a secret Gaussian G that is only m × d. It is an ordinary sketch of a
ridge problem, so the mean is unbiased for that problem and its expected gap is known.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from sketchless import store, theory
from sketchless.base.arrays import CACHE_CELLS, Array
from sketchless.linalg.factor import Factor
from sketchless.matrix.rows import spans
from sketchless.options import Options
from sketchless.privacy.files import ArrayFile, loaded
from sketchless.privacy.mechanisms import noise, sketch_plan
from sketchless.privacy.mechanisms.base import (
    FALSE_ALARM,
    UNSEEN_ROWS,
    Budget,
    Drawn,
    Mechanism,
    PrivateFit,
    System,
    refuse_first,
    usable,
)
from sketchless.runtime.interface import Runtime


@dataclass(frozen=True)
class SolveSketch:
    """x, and the diagonal of (AᵀA + w²I)⁻¹, from one sketch."""

    sketch: Array | ArrayFile
    system: System

    def run(self) -> tuple[Array, Array]:
        penalty, targets, b = self.system
        m, d = len(self.sketch), len(penalty)
        sketch = loaded(self.sketch, d + targets)
        gram = sketch.T @ sketch
        factor = Factor.of_gram(gram[:d, :d])
        root, unbiased = factor.whiten(np.eye(d)), theory.step_scale(d, m)
        inverse = unbiased * np.sum(root**2, axis=0)
        if b is not None:
            return unbiased * factor.solve(b), inverse
        if penalty.any():
            with np.errstate(divide="ignore"):  # the intercept's eigenvalue is infinite
                eigenvalues = 1 / np.abs(np.linalg.eigvalsh((root * penalty) @ root.T))
            penalty = penalty * theory.scaled_l2_from_sketch(1, eigenvalues, m)
            factor = Factor.of_gram(gram[:d, :d] + np.diag(penalty))
        return factor.solve(gram[:d, d:]), inverse


@dataclass(frozen=True)
class GaussianSketches(Mechanism):
    name, method, format = "sketch", "average", 1

    sizes: tuple[int, ...]
    ridge: float

    @classmethod
    def check(cls, options: Options) -> None:
        refuse_first(
            (
                options.method not in ("auto", cls.method),
                f"--method {options.method} cannot be private: it sends workers exact sums over raw rows, "
                "which the guarantee does not cover. Use --method average, or --mechanism gram.",
            ),
            (
                options.sketch not in ("auto", "gaussian") or options.sample_size is not None,
                "The guarantee holds for Gaussian sketches only: others can expose single rows. Use --sketch "
                "gaussian, without --sample-size.",
            ),
        )

    @classmethod
    def calibrated(cls, options: Options, unknowns: int, width: int) -> Self:
        budget, sizes = Budget.of(options), sketch_plan.sketch_sizes(options, unknowns, width)
        return cls(budget, sizes, usable(theory.private_ridge(rows=sum(sizes), **asdict(budget))))

    @classmethod
    def stored(cls, budget: Budget, privacy: dict[str, Any], sizes: tuple[int, ...], unknowns: int) -> Self:
        if min(sizes) < unknowns + 2 or sum(sizes) != privacy["rows_released"]:
            raise ValueError("the sizes disagree")
        if not 0 < privacy["ridge"] < math.inf:
            raise ValueError("its ridge is not a positive number")
        return cls(budget, sizes, float(privacy["ridge"]))

    def draw(self, gram: Array, faults: Array, mapper: Callable[..., Any]) -> Drawn:
        """Each sketch is SD with E[SᵀS] = I, in single precision."""
        # Unlike Cholesky this cannot fail, and rounding cannot take an eigenvalue below w².
        values, vectors = np.linalg.eigh(gram)
        root = (vectors * np.sqrt(np.maximum(values, 0) + self.ridge)) @ vectors.T

        def sketch(size: int) -> Array:
            # Rounding to 24 bits discards the low digits, where floating-point sampling leaves patterns.
            out = np.empty((size, len(root)), np.float32)
            for start, stop in spans(size, max(CACHE_CELLS // len(root), 256)):
                out[start:stop] = noise.normal(stop - start, len(root)) @ root / math.sqrt(size)
            return out

        sketches = list(mapper(sketch, self.sizes))
        return Drawn(self, sketches, self._at_fault(sketches, faults))

    def _at_fault(self, sketches: list[Array], faults: Array) -> list[int]:
        """The extra columns are independent of the rest, so only their sums of squares are drawn. For cⱼ
        faults and k rows, that is (cⱼB² + w²)χ²_k."""
        from scipy import special

        rows, ridge = sum(self.sizes), self.ridge
        extra = (faults * self.budget.row_bound**2 + ridge) * noise.chi_squared(rows, len(faults))
        worst = extra - ridge * rows >= (extra.max() - ridge * rows) / 4
        at_fault = np.flatnonzero(worst & (extra > ridge * special.chdtri(rows, FALSE_ALARM)))
        if not len(at_fault):
            return []
        squares = sum(len(sketch) * np.einsum("ij,ij->", sketch, sketch, dtype=float) for sketch in sketches)
        shows_rows = squares > ridge * special.chdtri(rows * sketches[0].shape[1], UNSEEN_ROWS)
        return [] if shows_rows else at_fault.tolist()

    def solve(self, arrays: Sequence[Array | ArrayFile], system: System, runtime: Runtime) -> PrivateFit:
        def reachable(sketch: Array | ArrayFile) -> Array | ArrayFile:
            if isinstance(sketch, ArrayFile) and not (store.is_remote(sketch.url) or runtime.shares_disk):
                return sketch.read()
            return sketch

        arrived = runtime.any_of([SolveSketch(reachable(sketch), system) for sketch in arrays])
        unknowns, asked, sizes = len(system.penalty), len(arrays), tuple(self.sizes[at] for at in arrived)
        spare = np.array(sizes) - unknowns - 1  # inverse variances
        x, inverse = (np.average(part, axis=0, weights=spare) for part in zip(*arrived.values(), strict=True))
        late = (
            f"{asked - len(arrived)} of {asked} workers were late or failed, so the gap is larger. "
            "Raise --deadline to wait for more."
        )
        gap = sketch_plan.expected_gap(unknowns, sizes, least_norm=system.b is not None)
        return PrivateFit(x, inverse, gap, [late] * (len(arrived) < asked))

    def document(self) -> dict[str, Any]:
        return asdict(self.budget) | {"rows_released": sum(self.sizes), "ridge": self.ridge}

    def shape(self) -> dict[str, Any]:
        sizes = self.sizes
        return {"sketch_size": sizes[0] if len(set(sizes)) == 1 else list(sizes), "workers": len(sizes)}

    def plan(self, unknowns: int, least_norm: bool) -> dict[str, Any]:
        gap = sketch_plan.expected_gap(unknowns, self.sizes, least_norm)
        return {"sketch": "gaussian", "gap": gap} | sketch_plan.calibrations(
            self.budget, self.sizes, self.ridge
        )

    def explain(self, unknowns: int, least_norm: bool) -> list[str]:
        facts = self.shape() | self.plan(unknowns, least_norm)
        return sketch_plan.explain(self.budget, facts, "columns" if least_norm else "rows")
