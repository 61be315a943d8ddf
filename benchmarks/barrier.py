"""A worker's peak memory on a barrier problem as wide as the papers': d = 30,000 and m = 2,000.

One worker and the coordinator share a fresh process with the data, so its peak is an upper bound on
either's. The Hessian alone would take 6,866 MB.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import sketchless
from benchmarks.measure import header, in_child, row

MEMORY_MB = 3072


def project(n: int, d: int, m: int, broken: int) -> tuple[sketchless.Solution, float]:
    """Rows have 50 entries, and c breaks `broken` of the constraints."""
    rng = np.random.default_rng(0)
    a = sparse.random_array((n, d), density=50 / d, format="csr", rng=rng, data_sampler=rng.standard_normal)
    c = rng.standard_normal(d)
    bound = np.sort(np.abs(a @ c))[-broken - 1]
    options: dict[str, Any] = {"sketch_size": m, "workers": 1, "memory": MEMORY_MB, "tol": 1e-3, "seed": 0}
    solution = sketchless.solve(a, c, problem="constrained", bound=bound, **options)
    return solution, np.abs(a @ solution.coef).max() / bound


def main(quick: bool = False) -> None:
    n, d, m, broken = (20_000, 3000, 200, 20) if quick else (200_000, 30_000, 2000, 200)
    measured = in_child(partial(project, n, d, m, broken), start="spawn")
    assert measured is not None
    solution, share = measured.value
    steps = solution.rounds - 1
    header("n", "d", "m", "status", "Newton steps", "gap", "slack", "seconds a step", "peak MB", "limit MB")
    shape = (f"{size:,}" for size in (n, d, m))
    cost = f"{solution.seconds / steps:.1f}", f"{measured.peak_mb:,.0f}", f"{MEMORY_MB:,}"
    row(*shape, solution.status, steps, f"{solution.gap:.1e}", f"{1 - share:.1e}", *cost)


if __name__ == "__main__":
    main()
