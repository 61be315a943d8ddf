import argparse
from pathlib import Path

from figures import averaging, iterating, least_norm, ridge
from figures.canvas import save
from figures.datasets import Absent
from sketchless.runtime.blas import blas_threads

FIGURES = {
    "bp-2": averaging.spread,
    "bp-3": iterating.step_scales,
    "bp-4": ridge.below_the_dimension,
    "bp-8": least_norm.right_sketches,
    "bp-9": iterating.hessian_sketch,
    "bp-10": iterating.barrier,
    "bp-12": averaging.bias,
    "dbpm-1": ridge.scaled_penalty,
    "dbpm-3": iterating.logistic,
    "dbpm-4": ridge.determinantal,
    "dbpm-5": iterating.against_gradient_descent,
}

parser = argparse.ArgumentParser(prog="python -m figures", description="Redraw the papers' experiments.")
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(FIGURES)}; default: all")
parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "docs" / "figures")
parser.add_argument("--effort", type=float, default=1, help="multiplies the number of trials")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(FIGURES):
    parser.error(f"no figure {unknown.pop()!r}: choose from {', '.join(FIGURES)}")
if not 0.01 <= arguments.effort <= 100:
    parser.error("--effort must be from 0.01 to 100")

arguments.out.mkdir(parents=True, exist_ok=True)
for name in arguments.names or FIGURES:
    try:
        with blas_threads(1):
            save(FIGURES[name](arguments.effort), path := arguments.out / f"{name}.png")
        print(path, flush=True)
    except Absent as reason:
        print(f"Skipped {name}: {reason}", flush=True)
