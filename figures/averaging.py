"""Averaged least squares: BP figures 2 and 12."""

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from figures.canvas import COLOURS, FLOOR, GAP, THEORY, panels, style
from figures.datasets import gaussian, planted, uci
from figures.lab import by_workers, estimates, gap_of, means, vectors
from sketchless import theory


def spread(effort: float) -> Figure:
    n, d, m, counts = 512, 20, 100, (1, 4, 10)
    a, b = planted(gaussian(n, d), noise=1)
    figure, row = panels([f"q = {q}" for q in counts], "q · (f(x) − f*) / f*", "density")
    for sketch in ("gaussian", "hadamard"):
        found = vectors(estimates(a, b, 4000 * effort, sketch=sketch, sketch_size=m))
        for axes, q in zip(row, counts, strict=True):
            gaps, colour = q * gap_of(a, b)(means(found, q)), COLOURS[sketch]
            axes.hist(gaps, 35, range=(0, 0.7), density=True, color=colour, alpha=0.45, label=sketch)
            axes.axvline(gaps.mean(), color=colour, label=f"{sketch}, mean")
    for axes, q in zip(row, counts, strict=True):
        axes.axvline(q * theory.expected_gap(d, m, q), label="theory, mean", **THEORY)
        axes.locator_params("x", integer=False)
    grid = np.linspace(0, 0.7, 200)  # one worker's gap is a ratio of two χ² variables
    row[0].plot(grid, stats.betaprime.pdf(grid, d / 2, (m - d + 1) / 2), label="theory, density", **FLOOR)
    return figure


def bias(effort: float) -> Figure:
    cases = [(name, *uci(name), m) for name, m in (("australian", 30), ("ionosphere", 100))]
    titles = [f"{name}, {len(a)} × {a.shape[1]}, m = {m}" for name, a, _, m in cases]
    figure, row = panels(titles, "workers averaged", GAP, xscale="log", yscale="log")
    for axes, (_, a, b, m) in zip(row, cases, strict=True):
        for sketch in ("uniform", "leverage", "hadamard", "sjlt", "gaussian"):
            found = vectors(estimates(a, b, 1000 * effort, sketch=sketch, sketch_size=m))
            counts, gaps = by_workers(found, gap_of(a, b))
            axes.plot(counts, gaps, label=sketch, **style(sketch))
        axes.plot(counts, [theory.expected_gap(a.shape[1], m, q) for q in counts], label="theory", **THEORY)
    return figure
