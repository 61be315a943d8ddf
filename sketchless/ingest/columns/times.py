"""Dates and times as numbers, for the parts of them that a formula takes."""

import re
from collections.abc import Callable

import numpy as np

from sketchless.base.arrays import Array
from sketchless.base.errors import InputError, quoted
from sketchless.ingest.columns.levels import Labels

# The zone is passed over: a time counts as its own clock shows it.
_TIME = re.compile(
    r"([0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9]{2}:[0-9]{2}(?::[0-9]{2})?)?)"
    r"(?:\.[0-9]+)? ?(?:Z|UTC|[+-][0-9]{2}(?::?[0-9]{2})?)?"
)


def as_seconds(name: str) -> str:
    """What a column of dates is called once it holds numbers."""
    return f"{name} (seconds)"


def seconds_of(labels: Labels, name: str, place: Callable[[int], str], weightless: Array | None) -> Array:
    """Since the start of 1970. NaN for a missing cell, and in the rows that `weightless` marks."""
    codes = labels.codes if weightless is None else np.where(weightless, -1, labels.codes.astype(np.intp))
    used, codes = np.unique(codes, return_inverse=True)
    texts = [labels.texts[at] if at >= 0 else None for at in used.tolist()]
    clocks = [(found[1] if (found := _TIME.fullmatch(text)) else "?") if text else "NaT" for text in texts]
    try:
        times = np.array(clocks, "M8[s]")
    except ValueError:
        row = int(np.argmax(np.array([not _is_time(clock) for clock in clocks])[codes]))
        raise InputError(
            f"{place(row)}, column {name!r}: {quoted(texts[codes[row]] or '')} is not a date. Write dates as "
            "2024-01-31 or 2024-01-31 13:45:00, or make the cell a missing value."
        ) from None
    return np.where(np.isnat(times), np.nan, times.astype(np.int64))[codes]


def _is_time(clock: str) -> bool:
    try:
        np.datetime64(clock, "s")
    except ValueError:
        return False
    return True
