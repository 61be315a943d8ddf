"""`auto` beside the best explicit choice of method and sketch size, over a grid of shapes."""

from functools import partial

from benchmarks import workloads
from benchmarks.measure import header, medians, row, timed
from sketchless import solve

SHAPES = [(20_000, 50), (1_000_000, 20), (300_000, 200), (20_000, 1000), (200_000, 600), (80_000, 1500)]


def choices(rows: int, columns: int, logistic: bool) -> list[dict]:
    sizes = {"sjlt": (4, 8, 16, 40), "uniform": (16, 40, 100)}
    found: list[dict] = [{"method": "exact"}, {"method": "newton" if logistic else "ihs"}]
    for sketch, factors in sizes.items():
        fitting = [factor * columns for factor in factors if factor * columns < rows]
        found += [{"method": "pcg", "sketch": sketch, "sketch_size": size} for size in fitting]
    return found


def main(quick: bool = False) -> None:
    header("Problem", "Shape", "Gap", "auto", "Seconds", "Best explicit choice", "Seconds", "Ratio")
    for logistic in (False, True):
        for rows, columns in SHAPES[: 2 if quick else None]:
            work = workloads.dense(rows, columns, 100, logistic)
            tried = [(0.0, choice) for choice in choices(rows, columns, logistic)]
            for tol in (1e-3, 1e-8):
                fit = partial(solve, work.data, work.target, tol=tol, seed=0, **work.options)
                first = fit()
                plan = first.trace["plan"]
                # A choice that was far too slow for the looser gap cannot win at the tighter one.
                tried = [(timed(partial(fit, **c)), c) for before, c in tried if before < 1.5 * first.seconds]
                ranked = [choice for _, choice in sorted(tried, key=lambda pair: pair[0])[:2]]
                auto, *others = medians([fit, *(partial(fit, **choice) for choice in ranked)], 5)
                best = ranked[others.index(min(others))]
                row(
                    "logistic" if logistic else "least squares",
                    f"{rows:,} × {columns:,}",
                    f"{tol:g}",
                    " ".join(str(plan[key]) for key in ("method", "sketch", "sketch_size") if plan[key]),
                    f"{auto:.3f}",
                    " ".join(map(str, best.values())),
                    f"{min(others):.3f}",
                    f"{auto / min(others):.2f}",
                )


if __name__ == "__main__":
    main()
