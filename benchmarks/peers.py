"""`solve` with default options beside other tools: the same data, cores and true gap.

Each peer gets the loosest of its own tolerances that reaches the gap. One that takes over twice as long as
the fastest peer is stopped. Times include validation and set-up, and are medians of runs that take turns.
"""

import statistics
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks import workloads
from benchmarks.measure import Measured, header, in_child, medians, row
from benchmarks.rivals import Fit, rivals
from benchmarks.workloads import Workload
from sketchless import solve

REPEATS = 3
TOLERANCES = [10.0**-power for power in range(2, 13)]
Contender = Callable[[], Fit]


def cases(scale: int) -> list[tuple[str, Callable[[], Workload], list[float]]]:
    def dense(
        rows: int, columns: int, condition: float, gaps: tuple[float, ...] = (1e-8,), **kind: float
    ) -> tuple:
        rows, columns = rows // scale, max(columns // scale, 20)
        name = f"{'logistic' if 'logistic' in kind else 'least squares'} {rows:,} × {columns:,}"
        name += ", Student-t" * ("tails" in kind) + ", sorted" * ("ordered" in kind)
        return name, partial(workloads.dense, rows, columns, condition, **kind), list(gaps)

    return [
        dense(200_000, 2000, 1e4, (1e-8, 1e-3)),
        dense(500_000, 500, 100, logistic=True),
        (f"logistic, flights × {10 // scale}", partial(workloads.flights, 10 // scale), [1e-8]),
        dense(4_000_000, 50, 1e4),
        dense(200_000, 1000, 1e4, tails=1.5),
        dense(500_000, 400, 1e4, ordered=True),
        dense(300_000, 200, 100, logistic=True, tails=1.5),
        dense(1_000_000, 100, 100, logistic=True, ordered=True),
    ]


def ours(work: Workload, gap: float) -> Fit:
    solution = solve(work.data, work.target, tol=gap, **work.options)
    return solution.coef, solution.intercept


def tuned(work: Workload, gap: float) -> tuple[dict[str, tuple[Contender, Measured]], dict[str, str]]:
    """Each peer at its best tolerance with one measurement, and why the others are out."""
    ready, out, limit = {}, {}, None
    for name, fit in rivals(work).items():
        reached = np.inf
        for tolerance in TOLERANCES:
            call = partial(fit, work, tolerance)
            if (result := in_child(call, limit)) is None:
                out[name] = f"> {limit:.1f} s"
                break
            before, reached = reached, work.gap(*result.value)
            if reached <= gap:
                ready[name] = call, result
                limit = min(limit or np.inf, 2 * result.seconds + 1)
                break
            out[name] = f"stalls at gap {reached:.0e}"
            if tolerance < 1e-7 and reached > before / 2:
                break
    return ready, {name: why for name, why in out.items() if name not in ready}


def compare(name: str, work: Workload, gap: float) -> None:
    ready, out = tuned(work, gap)
    fastest = min(first.seconds for _, first in ready.values())
    runs = {peer: [first] for peer, (_, first) in ready.items()} | {"sketchless": []}
    for repeat in range(REPEATS):
        runs["sketchless"].append(in_child(partial(ours, work, gap)))
        for peer, (call, first) in ready.items():
            if repeat and first.seconds < 1.3 * fastest:
                runs[peer].append(in_child(call))
    seconds = {tool: statistics.median(run.seconds for run in results) for tool, results in runs.items()}
    print(f"\n### {name}, gap {gap:g} ({work.megabytes:,.0f} MB)")
    header("Tool", "Seconds", "Times sketchless", "Worst true gap", "Extra MB", "Runs")
    for tool in sorted(runs, key=seconds.__getitem__):
        worst = max(work.gap(*run.value) for run in runs[tool])
        ratio, memory = seconds[tool] / seconds["sketchless"], max(run.extra_mb for run in runs[tool])
        row(tool, f"{seconds[tool]:.2f}", f"{ratio:.2f}", f"{worst:.0e}", f"{memory:,.0f}", len(runs[tool]))
    for tool, why in out.items():
        row(tool, why, "", "", "", "")
    if isinstance(work.data, np.ndarray):
        (read,) = medians([partial(np.dot, work.data, np.ones(work.data.shape[1]))], 5)
        row("one read of the data", f"{read:.2f}", f"{read / seconds['sketchless']:.2f}", "", "", 5)


def main(quick: bool = False, only: tuple[int, ...] = ()) -> None:
    for position, (name, make, gaps) in enumerate(cases(10 if quick else 1)):
        if not only or position in only:
            work = make()
            assert work.optimum > 0  # computed once, before the children fork
            for gap in gaps:
                compare(name, work, gap)


if __name__ == "__main__":
    main()
