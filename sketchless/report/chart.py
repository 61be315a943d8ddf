"""Axes, and the frame that marks are drawn in."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sketchless.report.markup import Markup, tag

WIDTH, LEFT, RIGHT, TOP, BOTTOM = 860, 68, 20, 12, 44


@dataclass(frozen=True)
class Axis:
    label: str
    low: float  # of a logarithmic axis, the exponents
    high: float
    log: bool = False
    whole: bool = False

    @classmethod
    def around(cls, label: str, values: Iterable[float], log: bool = False) -> "Axis":
        places = [math.log10(value) if log else float(value) for value in values]
        if not all(map(math.isfinite, places)):
            raise ValueError("an axis needs finite values")
        low, high = min(places), max(places)
        if log:
            return cls(label, math.floor(low - 0.05), math.ceil(high + 0.05), log)
        margin = 0.05 * (high - low) if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 1
        return cls(label, low - margin if low else 0, high + margin)

    def share(self, value: float) -> float:
        return ((math.log10(value) if self.log else value) - self.low) / (self.high - self.low)

    def ticks(self) -> list[tuple[float, str]]:
        """Round values: their share of the axis, and their label."""
        rough = (self.high - self.low) / 7
        unit = 10.0 ** math.floor(math.log10(rough))
        step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough)
        step = max(step, 1) if self.log or self.whole else step
        places = [i * step for i in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)]
        digits = max(6, math.ceil(math.log10(max(abs(self.low), abs(self.high)) / step)) + 1)
        return [
            (
                (place - self.low) / (self.high - self.low),
                _power(place) if self.log else f"{place:.{digits}g}",
            )
            for place in places
        ]


def _power(exponent: float) -> str:
    return f"{10.0**exponent:g}" if abs(exponent) < 3 else f"1e{exponent:.0f}"


@dataclass(frozen=True)
class Chart:
    across: Axis
    up: Axis
    height: float = 240

    def x(self, value: float) -> float:
        return LEFT + (WIDTH - LEFT - RIGHT) * self.across.share(value)

    def y(self, value: float) -> float:
        return TOP + self.height * (1 - self.up.share(value))

    def line(self, points: Sequence[tuple[float, float]], kind: str) -> Markup:
        corners = " ".join(f"{self.x(x):.1f},{self.y(y):.1f}" for x, y in points)
        return tag("polyline", points=corners, kind=kind)

    def level(self, value: float, kind: str) -> Markup:
        return tag("line", x1=LEFT, x2=WIDTH - RIGHT, y1=self.y(value), y2=self.y(value), kind=kind)

    def moment(self, value: float, kind: str) -> Markup:
        return tag("line", x1=self.x(value), x2=self.x(value), y1=TOP, y2=TOP + self.height, kind=kind)

    def dot(self, x: float, y: float, tip: str, kind: str = "used", radius: float = 3.5) -> Markup:
        return tag("circle", tag("title", tip), cx=self.x(x), cy=self.y(y), r=radius, kind=kind)

    def svg(self, marks: Iterable[Markup]) -> Markup:
        floor, right, frame = TOP + self.height, WIDTH - RIGHT, []
        for share, label in self.across.ticks():
            x = LEFT + (right - LEFT) * share
            frame.append(tag("line", x1=x, x2=x, y1=TOP, y2=floor, kind="grid"))
            frame.append(tag("text", label, x=x, y=floor + 17, text_anchor="middle"))
        for share, label in self.up.ticks():
            y = floor - self.height * share
            if not self.up.whole:
                frame.append(tag("line", x1=LEFT, x2=right, y1=y, y2=y, kind="grid"))
            frame.append(tag("text", label, x=LEFT - 7, y=y + 4, text_anchor="end"))
        turned = f"translate(11 {TOP + self.height / 2:g}) rotate(-90)"
        return tag(
            "svg",
            *frame,
            tag("line", x1=LEFT, x2=right, y1=floor, y2=floor, kind="axis"),
            tag("text", self.across.label, x=(LEFT + right) / 2, y=floor + 37, text_anchor="middle"),
            tag("text", self.up.label, transform=turned, text_anchor="middle"),
            *marks,
            viewBox=f"0 0 {WIDTH} {floor + BOTTOM:g}",
            role="img",
            aria_label=f"{self.up.label} against {self.across.label}",
        )
