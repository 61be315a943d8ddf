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
            for tol in (1e-3, 1e-8):
                fit = partial(solve, work.data, work.target, tol=tol, seed=0, **work.options)
                plan = fit().trace["plan"]
                ranked = sorted(choices(rows, columns, logistic), key=lambda c: timed(partial(fit, **c)))[:2]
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
