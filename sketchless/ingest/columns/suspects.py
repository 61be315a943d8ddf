"""Warnings of levels, rows and columns that can be fitted, but are probably not what was meant."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from sketchless.base.arrays import Array
from sketchless.base.errors import quoted
from sketchless.base.text_search import hashes
from sketchless.base.texts import Texts
from sketchless.ingest.columns.batch import Batch
from sketchless.ingest.columns.layout import SourceLayout
from sketchless.ingest.columns.levels import Labels
from sketchless.ingest.columns.spelling import plain_number, spell
from sketchless.ingest.columns.traits import COLON, SPACE, UPPER, WIDE, Traits, rewritten
from sketchless.matrix.rows import Matrix, column_of
from sketchless.matrix.table import Csr

TOTAL = re.compile(r"(?:grand |sub-? ?)?totals?:?|sum:?", re.IGNORECASE)
MOST_SUSPECTS = 1000
PROBED_ROWS = 16  # compared in every column, to find those that are worth comparing in full
SEARCHED_ROWS = 1 << 16  # at the top of a batch, among which the probed rows are chosen


def suspect_texts(name: str, traits: Traits, numeric: bool) -> list[str]:
    """The few of a category's different texts about which `level_warnings` may have something to say."""
    texts, chosen = traits.texts, np.zeros(len(traits.texts), bool)
    if numeric:
        keys = rewritten(texts, traits.numbers & ~traits.integers, plain_number)
    else:
        changeable = traits.has(SPACE | WIDE | COLON) | traits.byte_in(-1, b".")
        keys = rewritten(texts, changeable, lambda text: _plainest(spell(text, False)))
        if traits.has(UPPER).any():
            keys = Texts(np.frombuffer(keys.data.tobytes().lower(), np.uint8), keys.offsets)
        totals = traits.byte_in(0, b"gGsStT") & traits.byte_in(-1, b"lLsSmM:") & (traits.lengths <= 13)
        chosen[totals] = [bool(TOTAL.fullmatch(text)) for text in texts.take(np.flatnonzero(totals))]
    if keys is not texts:
        ordered = np.sort(hashed := hashes(keys))
        if len(shared := np.unique(ordered[1:][ordered[1:] == ordered[:-1]])):
            chosen |= np.isin(hashed, shared[:MOST_SUSPECTS])
    return [*texts.take(np.flatnonzero(chosen)), *(text for text in {".", name} if text in texts)]


def _folded(text: str) -> str:
    return "".join(text.split()).casefold()


def _plainest(text: str) -> str:
    """Also with ordinary characters for full-width ones and ligatures, and no full stop at the end."""
    return _folded(unicodedata.normalize("NFKC", text)).removesuffix(".")


Likeness = list[tuple[Callable[[str], str], str]]  # keys that like levels share, and how to say so
NUMBERS_ALIKE: Likeness = [(plain_number, "are equal as numbers")]
TEXTS_ALIKE: Likeness = [
    (_folded, "differ only by case or spaces"),
    (_plainest, "differ only by a final full stop or the form of their characters"),
]


def level_warnings(name: str, texts: Collection[str], numeric: bool, padded: str | None) -> Iterator[str]:
    """`texts` are cells of a category, `numeric` is as in `spell`, and `padded` as in `TextCounts`."""
    column = f"In column {name!r},"
    if padded is not None:
        yield f"{column} cells such as {quoted(padded)} that differ only by spaces around them are one level."
    if numeric and (pair := _alike(texts, lambda text: spell(text, True))):
        yield (
            f"{column} {pair} are one level, because text files write one number in both ways. "
            "If they are different codes, put a letter before each."
        )
    levels = {spell(text, numeric) for text in texts}
    for key, how in NUMBERS_ALIKE if numeric else TEXTS_ALIKE:
        if pair := _alike(levels, key):
            yield f"{column} {pair} are different levels, but {how}. If they mean the same, write them alike."
            break
    if "." in levels:
        yield f"{column} '.' is a level. If it marks a missing value, pass --missing-values '.'."
    if name in levels and len(name) > 1:  # single letters often name both columns and levels
        yield f"{column} the column's own name is a level. If a header is repeated among the rows, remove it."
    for level in sorted(filter(TOTAL.fullmatch, levels))[:1]:
        yield f"{column} {quoted(level)} is a level. If its rows are sums of other rows, remove them."


def code_notes(name: str, texts: Iterable[str]) -> list[str]:
    """Of a column of text that is about to be read as numbers. Two digits, as in month=01, are no code."""
    return [
        f"Column {name!r} is read as numbers, but cells such as {quoted(text)} look like codes. "
        f"If they are, pass --categorical {quoted(name)}, or --exclude it if it identifies the rows."
        for text in islice(filter(re.compile("0[0-9]{2,}").fullmatch, texts), 1)
    ]


def _alike(texts: Iterable[str], key: Callable[[str], str]) -> str | None:
    """The first two texts that have the same key."""
    seen: dict[str, str] = {}
    for text in sorted(texts):
        if (other := seen.setdefault(key(text), text)) != text:
            return f"{quoted(other)} and {quoted(text)}"
    return None


@dataclass
class TargetChecks:
    """What one task's rows show of a feature that is a copy of a target, and of a row of totals."""

    # Each feature and target that agree in every row so far.
    copies: tuple[tuple[str, str], ...] | None = None
    first: float | None = None  # this and the rest are of the first target, if it is numeric
    last: float = 0.0
    sum: float = 0.0
    squares: float = 0.0

    def add(self, batch: Batch, layout: SourceLayout, kept: Array | None) -> None:
        """A total is of all the rows, but it matters only if it is `kept`."""
        if not batch.rows or not batch.targets:
            return
        if (self.copies is None or self.copies) and (kept is None or len(kept)):
            self.copies = _shared(self.copies, tuple(_copies(batch, layout, kept)))
        if isinstance(batch.targets[0], Labels):
            return
        cells = batch.targets[0].astype(np.float64, copy=False)
        if self.first is None:
            self.first = float(cells[0]) if kept is None or 0 in kept[:1] else 0.0
        self.last = float(cells[-1]) if kept is None or batch.rows - 1 in kept[-1:] else 0.0
        with np.errstate(all="ignore"):
            if np.isnan(total := cells.sum()):
                cells = cells[~np.isnan(cells)]
                total = cells.sum()
            self.sum += float(total)
            self.squares += float(cells @ cells)

    def then(self, later: "TargetChecks") -> "TargetChecks":
        """Of these rows, followed by those."""
        return TargetChecks(
            _shared(self.copies, later.copies),
            later.first if self.first is None else self.first,
            self.last if later.first is None else later.last,
            self.sum + later.sum,
            self.squares + later.squares,
        )


def _shared(a: tuple[Any, ...] | None, b: tuple[Any, ...] | None) -> tuple[Any, ...] | None:
    return b if a is None else a if b is None else tuple(pair for pair in a if pair in b)


def target_warnings(checks: TargetChecks, layout: SourceLayout) -> Iterator[str]:
    for feature, target in sorted(checks.copies or ())[:1]:
        yield (
            f"The feature {feature!r} equals the target {target!r} in every row, so the fit is perfect and "
            f"says nothing. Leave it out with --exclude {quoted(feature)}."
        )
    total, squares = checks.sum, checks.squares
    for end, value in () if checks.first is None else (("first", checks.first), ("last", checks.last)):
        # The sum of m like values has m times their sum of squares; a chance match has about as much.
        if abs(total - 2 * value) < 1e-3 * abs(value) and value * value > 2.5 * (squares - value * value):
            yield (
                f"The {end} row of {layout.source} looks like a total: its {layout.targets[0]!r}, {value:g}, "
                "is the sum of all the others. If it is one, remove it."
            )


def _copies(batch: Batch, layout: SourceLayout, kept: Array | None) -> Iterator[tuple[str, str]]:
    rows = slice(None) if kept is None else kept
    top = np.arange(min(batch.rows, SEARCHED_ROWS)) if kept is None else kept[:SEARCHED_ROWS]
    for target, cells in zip(layout.targets, batch.targets, strict=True):
        if isinstance(cells, Labels):
            for name, labels in zip(layout.categories, batch.categories, strict=True):
                if _same_texts(labels, cells, top[:PROBED_ROWS]) and _same_texts(labels, cells, rows):
                    yield name, target
            continue
        for at in _candidates(batch.numeric, cells, top).tolist() if layout.numeric else ():
            if _same_numbers(column_of(batch.numeric, at)[rows], cells[rows]).all():
                yield layout.numeric[at], target


def _same_texts(a: Labels, b: Labels, rows: Array | slice) -> bool:
    pairs = np.unique(a.codes[rows].astype(np.int64) * len(b.texts) + b.codes[rows])
    return all(a.texts[i] == b.texts[j] for i, j in (divmod(pair, len(b.texts)) for pair in pairs.tolist()))


@np.errstate(over="ignore")
def _same_numbers(a: Array, b: Array) -> Array:
    """Where they are equal, or one is the other in single precision."""
    return (a == b) | (a == b.astype(np.float32)) | (a.astype(np.float32) == b)


def _candidates(matrix: Matrix, target: Array, rows: Array) -> Array:
    """A few columns that equal the target in the first of these rows where it is not 0."""
    columns = None
    for row in rows[target[rows] != 0][:PROBED_ROWS].tolist():
        if isinstance(matrix, Csr):
            cells = slice(matrix.indptr[row], matrix.indptr[row + 1])
            equal = matrix.indices[cells][_same_numbers(matrix.data[cells], target[row : row + 1])]
        else:
            equal = np.flatnonzero(_same_numbers(matrix[row], target[row : row + 1]))
        columns = equal if columns is None else np.intersect1d(columns, equal)
        if not len(columns):
            break
    return np.zeros(0, np.intp) if columns is None else columns[:4]
