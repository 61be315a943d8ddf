"""How a source writes numbers and missing cells."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property

from sketchless.data.levels import NUMBER

MISSING = ("NA", "N/A", "n/a", "NaN", "nan", "NAN", "null", "NULL", "Null", "?", "#N/A", "\\N", "<NA>")
SPACES = " '’\u00a0\u202f\u2009"  # group thousands, whatever the decimal mark


@cache
def number_pattern(decimal: str | None) -> str:
    """Valid both in Python and in Arrow's RE2."""
    mark = "," if decimal == "," else r"\."
    groups = SPACES + {".": ",", ",": ".", None: ""}[decimal]
    grouped = rf"[+-]?[1-9][0-9]{{0,2}}(?:[{groups}][0-9]{{3}})+(?:{mark}[0-9]*)?"
    return NUMBER.replace(r"\.", mark) + "|" + grouped


@dataclass(frozen=True)
class Notation:
    missing: tuple[str, ...] = ()  # beside the empty cell
    decimal: str | None = None  # None: a point, but nothing has shown that "1,234" is a thousand

    @cached_property
    def separators(self) -> str:
        return SPACES + {".": ",", ",": ".", None: ""}[self.decimal]

    @cached_property
    def missing_numbers(self) -> tuple[str, ...]:
        """In lower case. Among numbers, no spelling of these can be a label."""
        words = (*self.missing, "none") if self.missing == MISSING else self.missing
        return ("", *(word.lower() for word in words))

    def is_number(self, text: str) -> bool:
        return re.fullmatch(number_pattern(self.decimal), text.replace("−", "-")) is not None

    def means_number(self, text: str) -> bool:
        return self.is_number(text) or text.lower().lstrip("+-") in ("true", "false", "inf", "infinity")

    def labels(self, texts: Iterable[str | None]) -> list[str | None]:
        missing = {"", *self.missing}
        trimmed = ("" if text is None else text.strip() for text in texts)
        if self.decimal == ",":
            trimmed = (
                re.sub(r"^(-?\d+),(\d+)$", r"\1.\2", text) if "," in text else text for text in trimmed
            )
        return [None if text in missing else text for text in trimmed]
