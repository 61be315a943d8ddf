"""The Gaussian mechanism on the Gram matrix: DᵀD + σ(N + Nᵀ)/2, with N standard normal.

The noise does not grow with the rows, so this is far more accurate than sketches. The ridge is chosen from
the noisy matrix alone, which costs no privacy.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from sketchless import theory
from sketchless.base.arrays import MAGNITUDE, Array
from sketchless.options import Options
from sketchless.privacy.files import ArrayFile, loaded
from sketchless.privacy.mechanisms import noise
from sketchless.privacy.mechanisms.base import (
    FALSE_ALARM,
    LARGEST_SCALE,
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

GRID_BITS = 10  # released numbers are multiples of about σ/1024


@dataclass(frozen=True)
class NoisyGram(Mechanism):
    name, method, format = "gram", "exact", 2

    sigma: float
    unknowns: int
    ridge: float | None = None  # known once the noise is drawn

    @classmethod
    def check(cls, options: Options) -> None:
        sizes = (options.sketch_size, options.sample_size, options.workers)
        refuse_first(
            (
                options.method not in ("auto", cls.method),
                f"--method {options.method} does not go with --mechanism gram, which is solved exactly from "
                "one matrix. Leave it out.",
            ),
            (
                options.sketch != "auto" or any(sizes),
                "--mechanism gram draws no sketch and needs no workers. Leave out --sketch, --sketch-size, "
                "--sample-size and --workers.",
            ),
        )

    @classmethod
    def calibrated(cls, options: Options, unknowns: int, width: int) -> Self:
        budget = Budget.of(options)
        return cls(budget, usable(theory.gram_noise(**asdict(budget))), unknowns)

    @classmethod
    def stored(cls, budget: Budget, privacy: dict[str, Any], sizes: tuple[int, ...], unknowns: int) -> Self:
        found = cls(budget, float(privacy["noise"]), unknowns, float(privacy["ridge"]))
        if len(sizes) != 1 or not (0 < found.sigma < LARGEST_SCALE and 0 < privacy["ridge"] < MAGNITUDE):
            raise ValueError("it must hold one matrix, its noise and its ridge")
        return found

    @property
    def noise_norm(self) -> float:
        """Of the noise on AᵀA: the edge of Wigner's semicircle."""
        return self.sigma * math.sqrt(2 * self.unknowns)

    def draw(self, gram: Array, faults: Array, mapper: Callable[..., Any]) -> Drawn:
        from scipy import special

        width, sigma = len(gram), self.sigma
        noisy = gram + sigma * noise.normal(width, width)
        # Rounding to a grid discards the low digits, where floating-point sampling leaves patterns.
        grid = 2.0 ** (math.floor(math.log2(sigma)) - GRID_BITS)
        noisy = np.round((noisy + noisy.T) / (2 * grid)) * grid + 0.0

        extra = faults * self.budget.row_bound**2 + sigma * noise.normal(1, len(faults))[0]
        at_fault = (extra >= extra.max() / 4) & (extra > -sigma * special.ndtri(FALSE_ALARM))
        shows_rows = np.trace(noisy) > -sigma * math.sqrt(width) * special.ndtri(UNSEEN_ROWS)
        named = [] if shows_rows else np.flatnonzero(at_fault).tolist()
        return Drawn(replace(self, ridge=self._ridge(noisy)), [noisy], named)

    def _ridge(self, noisy: Array) -> float:
        """The w² > 0 with w²(λ + w²) = τ²: λ is the noisy AᵀA's least eigenvalue, τ the noise's norm.

        So λ + w² is always positive, and the ridge fades as τ²/λ once the data outweighs the noise.
        """
        values = np.linalg.eigvalsh(noisy[: self.unknowns, : self.unknowns])
        least, norm = values[0] - 8 * len(values) * np.spacing(abs(values).max()), self.noise_norm
        root = math.hypot(least, 2 * norm)
        return float(2 * norm * (norm / (root + least)) if least > 0 else (root - least) / 2)

    def solve(self, arrays: Sequence[Array | ArrayFile], system: System, runtime: Runtime) -> PrivateFit:
        assert self.ridge is not None
        d, gram = self.unknowns, loaded(arrays[0], self.unknowns + system.targets)
        right = gram[:d, d:] if system.b is None else system.b
        ridged = gram[:d, :d] + self.ridge * np.eye(d)
        inverse = np.linalg.inv(ridged + np.diag(system.penalty))
        x = inverse @ right
        # Noise E moves the gradient by Ev, for v = [x; −1]. Its covariance is σ²(‖v‖²I + xxᵀ)/2.
        lengths = np.sum(x**2) + system.targets
        excess = self.sigma**2 / 2 * (lengths * np.trace(inverse) + np.vdot(x, inverse @ x))
        explained = float(np.vdot(x, right))
        optimum = np.trace(gram[d:, d:]) - explained if system.b is None else explained
        gap = excess / max(optimum, self.sigma * lengths, 1e-300)  # f* is itself known only to the noise
        return PrivateFit(x, np.diagonal(np.linalg.inv(ridged)), float(gap), [])

    def document(self) -> dict[str, Any]:
        own = {"mechanism": self.name, "noise": self.sigma, "rows_released": None, "ridge": self.ridge}
        return asdict(self.budget) | own

    def shape(self) -> dict[str, Any]:
        return {"sketch_size": None, "workers": 0}

    def plan(self, unknowns: int, least_norm: bool) -> dict[str, Any]:
        return {"sketch": None, "gap": None, "rows_for_one_percent": math.ceil(100 * self.noise_norm)}

    def explain(self, unknowns: int, least_norm: bool) -> list[str]:
        budget, units = self.budget, "columns" if least_norm else "rows"
        return [
            f"The Gram matrix gets Gaussian noise of standard deviation {self.sigma:.6g}, for epsilon "
            f"{budget.epsilon:g} and delta {budget.delta:g}, with {units} clipped to {budget.row_bound:g}.",
            "",
            f"Expected loss of accuracy: with N {units} that are uncorrelated at unit variance, the noise "
            f"moves the solution by about {self.noise_norm:.3g} / N of its size, which is 1% at "
            f"{self.plan(unknowns, least_norm)['rows_for_one_percent']:,} {units}. The ridge is chosen from "
            "the noisy matrix. Clipping adds a bias that cannot be foreseen.",
        ]
