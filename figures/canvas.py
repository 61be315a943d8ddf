"""One look for all figures: a colour for each sketch, and theory in black."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

COLOURS = {
    "gaussian": "#0072b2",
    "hadamard": "#e69f00",
    "uniform": "#d55e00",
    "sjlt": "#009e73",
    "surrogate": "#009e73",
    "hybrid": "#cc79a7",
    "leverage": "#cc79a7",
    "none": "#d55e00",
    "sigma": "#e69f00",
    "scaled": "#0072b2",
}
THEORY: dict[str, Any] = {"color": "black", "linewidth": 1, "linestyle": "--", "zorder": 3}
FLOOR: dict[str, Any] = THEORY | {"linestyle": ":"}
GAP = "(f(x) − f*) / f*"


def style(name: str, debias: str = "scaled") -> dict[str, Any]:
    """Hollow markers stand for a penalty that was left as it is."""
    hollow = {"markerfacecolor": "white", "linewidth": 0.8} if debias == "none" else {}
    return {"color": COLOURS[name], "marker": "o", "markersize": 4} | hollow


def panels(titles: Sequence[str], xlabel: str, ylabel: str, **settings: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(min(2.4 + 3.8 * len(titles), 11), 3.9), layout="constrained")
    row = list(figure.subplots(1, len(titles), sharey=True, squeeze=False)[0])
    for axes, title in zip(row, titles, strict=True):
        axes.set(xlabel=xlabel, axisbelow=True, **settings)
        axes.set_title(title, fontsize="medium")
        axes.grid(color="0.92")
        if "xscale" not in settings:
            axes.locator_params("x", integer=True, nbins=6)
    row[0].set_ylabel(ylabel)
    return figure, row


def save(figure: Figure, path: Path) -> None:
    """With one legend for all panels, and a small palette to keep the file short."""
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    entries = {label: handle for pair in pairs for handle, label in pair}
    figure.legend(entries.values(), entries, loc="outside right center", fontsize="small", frameon=False)
    figure.savefig(content := io.BytesIO(), dpi=90, format="png")
    Image.open(content).convert("RGB").quantize(96, Image.Quantize.FASTOCTREE).save(path, optimize=True)
