"""A model in a few lines of text."""

import numpy as np

from sketchless.cli.display import printable
from sketchless.solution import Solution

MOST_ROWS, MOST_OUTPUTS = 15, 5


def aligned(rows: list[list[str]]) -> list[str]:
    """Names to the left, figures to the right."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    ]


def summary(solution: Solution) -> str:
    rows = "" if solution.rows is None else f"{solution.rows:,} rows, "
    rounds = f"{solution.rounds} round" + "s" * (solution.rounds != 1)
    cost = f", ${solution.cost_usd:.3g}" if solution.cost_usd else ""
    figures = {"objective": (solution.objective, ".12g"), "gap": (solution.gap, ".2g")}
    lines = [
        f"{solution.status}: {solution.problem} by {solution.method}, {rows}"
        f"{len(solution.features):,} features, {rounds}, {solution.seconds:.2f} s{cost}",
        ", ".join(f"{name} {value:{form}}" for name, (value, form) in figures.items() if value is not None),
        "",
    ]
    return "\n".join(lines + _coefficients(solution))


def _coefficients(solution: Solution) -> list[str]:
    coef = solution.coef if solution.coef.ndim == 2 else solution.coef[:, None]
    encoding = solution.encoding
    outputs = ["coefficient"] if coef.shape[1] == 1 else encoding["classes"] or encoding["targets"]
    shown = np.sort(np.argsort(-np.abs(coef).max(axis=1), kind="stable")[:MOST_ROWS])
    rows = [("(intercept)", np.atleast_1d(solution.intercept))] if np.any(solution.intercept) else []
    rows += [(solution.features[i], coef[i]) for i in shown]
    table = [["feature", *map(str, outputs[:MOST_OUTPUTS])]]
    table += [[name, *(f"{value:.6g}" for value in values[:MOST_OUTPUTS])] for name, values in rows]
    lines = aligned(table)
    if len(shown) < len(coef) or len(outputs) > MOST_OUTPUTS:
        count = len(shown) * min(len(outputs), MOST_OUTPUTS)
        lines.append(f"Showing {count} of {coef.size:,} coefficients, by size. --json or --out gives all.")
    return lines
