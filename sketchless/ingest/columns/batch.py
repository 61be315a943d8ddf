"""Rows as a reader gives them: typed, but with missing cells and with no agreed levels."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from sketchless.base.arrays import MAGNITUDE, Array
from sketchless.base.errors import InputError
from sketchless.ingest.columns.layout import SourceLayout
from sketchless.ingest.columns.levels import Labels, labels_of
from sketchless.ingest.columns.times import seconds_of
from sketchless.matrix.codes import recode
from sketchless.matrix.rows import Matrix, cut_matrix, shape_of, spans
from sketchless.matrix.table import Csr

Cells = Array | Labels  # one column; among numbers, NaN is a missing cell
Place = Callable[[int], str]  # where a row is, for messages; it may be slow
_RULES = {
    "weight": "Weights must not be negative.",
    "exposure": "It must be positive, as its logarithm is taken. Correct it, or remove the row.",
}


@dataclass(frozen=True)
class Batch:
    numeric: Matrix
    categories: Sequence[Labels]
    targets: Sequence[Cells]
    weights: Array | None
    place: Place
    stored: int = 0  # about how many bytes of a file these rows took
    notes: tuple[str, ...] = ()  # warnings
    offsets: Sequence[Array] = ()  # of `layout.sides.offsets`, as they were read
    groups: Sequence[Labels] = ()  # of `layout.sides.groups`
    kept: Sequence[Any] = ()  # of `layout.kept`, as Arrow arrays

    @property
    def rows(self) -> int:
        return shape_of(self.numeric)[0]

    def cut(self, start: int, stop: int) -> "Batch":
        """A view of consecutive rows."""

        def part(cells: Any) -> Any:
            return cells._replace(codes=part(cells.codes)) if isinstance(cells, Labels) else cells[start:stop]

        return replace(
            self,
            numeric=cut_matrix(self.numeric, start, stop),
            categories=list(map(part, self.categories)),
            targets=list(map(part, self.targets)),
            weights=None if self.weights is None else part(self.weights),
            place=lambda row: self.place(start + row),
            offsets=list(map(part, self.offsets)),
            groups=list(map(part, self.groups)),
            kept=list(map(part, self.kept)),
        )

    def offset(self, layout: SourceLayout) -> Array | None:
        """The offset plus the logarithm of the exposure. It means nothing in the rows that `Gaps` drops."""
        terms = [np.asarray(cells, np.float64) for cells in self.offsets]
        with np.errstate(all="ignore"):
            if layout.sides.exposure:
                terms[-1] = np.log(terms[-1])
            return sum(terms[1:], terms[0]) if terms else None


class Piece(Protocol):
    """A part of a source that one task reads."""

    def batches(self, layout: SourceLayout) -> Iterator[Batch]: ...


def weightless_rows(weights: Cells | None) -> Array | None:
    """True for each row of weight 0, or None if there is none. Such a row may hold anything."""
    return None if weights is None or isinstance(weights, Labels) or weights.all() else weights == 0


def assemble(
    layout: SourceLayout, cells: Mapping[str, Cells], blocks: Mapping[str, Matrix], rows: int, place: Place
) -> Batch:
    """`blocks` are those of `layout.vectors`."""

    def column(name: str) -> Array:
        found = cells[name]
        if isinstance(found, Labels):
            weights = None if layout.weights is None else cells[layout.weights]
            found = seconds_of(found, name, place, weightless_rows(weights))
        return found[:, None]

    parts = [
        blocks[name] if name in blocks else column(name)
        for name in layout.feature_columns
        if name not in layout.labelled or name in layout.dates
    ]
    if any(vector.sparse for vector in layout.vectors):
        return beside(_sparse_side_by_side(parts), layout, cells, place)
    dense = [part for part in parts if not isinstance(part, Csr)]
    if len(blocks) == len(dense) == 1 and dense[0].dtype in (np.float32, np.float64):
        return beside(dense[0], layout, cells, place)
    single = bool(dense) and all(part.dtype == np.float32 for part in dense)
    numeric = np.empty(
        (rows, len(layout.numeric)), np.float32 if single else np.float64, "C" if blocks else "F"
    )
    at = 0
    for part in dense:
        numeric[:, at : (at := at + part.shape[1])] = part
    return beside(numeric, layout, cells, place)


def _sparse_side_by_side(matrices: Sequence[Matrix]) -> Csr:
    parts = [part if isinstance(part, Csr) else _sparse(part) for part in matrices]
    if len(parts) == 1:
        return parts[0]
    indptr = np.array([part.indptr for part in parts], np.int64).sum(axis=0)
    data, indices = np.empty(indptr[-1]), np.empty(indptr[-1], np.int32)
    free, width = indptr[:-1].copy(), 0  # where each row's next entry goes
    for part in parts:
        counts = np.diff(part.indptr)
        cells = np.repeat(free - part.indptr[:-1], counts) + np.arange(len(part.data))
        data[cells], indices[cells] = part.data, part.indices + width
        free, width = free + counts, width + part.width
    return Csr(data, indices, indptr, width)


def _sparse(matrix: Array) -> Csr:
    rows, columns = np.nonzero(matrix)
    indptr = np.searchsorted(rows, np.arange(len(matrix) + 1))
    return Csr(matrix[rows, columns].astype(np.float64), columns.astype(np.int32), indptr, matrix.shape[1])


def beside(numeric: Matrix, layout: SourceLayout, cells: Mapping[str, Cells], place: Place) -> Batch:
    """A batch of these numeric features, with the other columns from `cells`."""

    def labels(name: str) -> Labels:
        return column if isinstance(column := cells[name], Labels) else labels_of(column)

    return Batch(
        numeric,
        list(map(labels, layout.categories)),
        [cells[name] for name in layout.targets],
        None if layout.weights is None else numbers(cells[layout.weights]),
        place,
        offsets=[numbers(cells[name]) for name in layout.sides.offsets],
        groups=list(map(labels, layout.sides.groups)),
    )


def numbers(cells: Cells) -> Array:
    assert not isinstance(cells, Labels)
    return cells


class Gaps:
    """The missing cells of a batch. Looking for them also refuses numbers that no model can use.

    A row of weight 0 is as good as removed, so nothing in it is looked at. With `levelled`, a missing
    cell of a category is one of its levels.
    """

    def __init__(
        self, batch: Batch, layout: SourceLayout, refuse: bool, features: bool = True, levelled: bool = False
    ) -> None:
        self.rows: Array | None = None  # True where a row has one
        self.columns: Counter[str] = Counter()
        self._batch, self._refuse = batch, refuse
        self._weightless = weightless_rows(batch.weights)
        if features:
            self._scan_matrix(batch.numeric, layout.numeric)
        named = dict(zip(layout.sides.groups, batch.groups, strict=True)) | dict[str, Cells](
            zip(layout.categories + layout.targets, [*batch.categories, *batch.targets], strict=True)
        )
        named.update(zip(layout.sides.offsets, batch.offsets, strict=True))
        if batch.weights is not None and layout.weights is not None:
            named[layout.weights] = batch.weights
        for name in set(layout.categories).difference(layout.others) if levelled else ():
            del named[name]
        for name, cells in named.items():
            if name not in self.columns:  # as a numeric feature, it has been counted
                self._scan(name, cells)
        if batch.weights is not None and layout.weights is not None:
            self._require(layout.weights, "weight", batch.weights, batch.weights < 0)
        for name in layout.sides.exposure:
            self._require(name, "exposure", batch.offsets[-1], batch.offsets[-1] <= 0)

    @property
    def kept(self) -> Array | None:
        """The rows that have a weight and no missing cell, or None for all."""
        masks = [mask for mask in (self.rows, self._weightless) if mask is not None]
        return np.flatnonzero(~(masks[0] | masks[-1])) if masks else None

    def _weighty(self, rows: Array) -> Array:
        return rows if self._weightless is None else rows[~self._weightless[rows]]

    def _require(self, name: str, role: str, cells: Array, wrong: Array) -> None:
        for row in self._weighty(np.flatnonzero(wrong))[:1]:
            raise InputError(
                f"{self._batch.place(row)}, column {name!r}: the {role} is {cells[row]:g}. {_RULES[role]}"
            )

    def _scan(self, name: str, cells: Cells) -> None:
        if isinstance(cells, Labels):
            if (absent := cells.absent).any():
                self._add(name, np.flatnonzero(recode(cells.codes, absent.view(np.uint8)).view(bool)))
        elif not _sound(cells):
            rows = np.flatnonzero(_unsound(cells))
            self._add_numbers(name, rows, cells[rows])

    def _scan_matrix(self, matrix: Matrix, names: Sequence[str]) -> None:
        if isinstance(matrix, Csr):
            if not _sound(matrix.data):
                cells = np.flatnonzero(_unsound(matrix.data))
                rows = np.searchsorted(matrix.indptr, cells, side="right") - 1
                for column in np.unique(matrix.indices[cells]):
                    mine = matrix.indices[cells] == column
                    name = names[column] if column < len(names) else f"x{column}"
                    self._add_numbers(name, rows[mine], matrix.data[cells[mine]])
            return
        for start, stop in spans(len(matrix), (1 << 20) // max(1, matrix.shape[1])):
            if not _sound(block := matrix[start:stop]):
                unsound = _unsound(block)
                for column in np.flatnonzero(unsound.any(axis=0)).tolist():
                    rows = np.flatnonzero(unsound[:, column])
                    self._add_numbers(names[column], start + rows, block[rows, column])

    def _add_numbers(self, name: str, rows: Array, values: Array) -> None:
        if self._weightless is not None:
            values, rows = values[~self._weightless[rows]], self._weighty(rows)
        for at in np.flatnonzero(~np.isnan(values))[:1]:
            cause = "infinite" if np.isinf(values[at]) else f"{values[at]:g}, beyond ±{MAGNITUDE:g}"
            raise InputError(
                f"{self._batch.place(rows[at])}, column {name!r}: the value is {cause}. "
                "Correct it, or make it a missing value to drop the row."
            )
        self._add(name, rows)

    def _add(self, name: str, rows: Array) -> None:
        if not len(rows := self._weighty(rows)):
            return
        if self._refuse:
            raise InputError(
                f"{self._batch.place(rows[0])}, column {name!r}: the value is missing. "
                "Fill it in, or pass --missing drop."
            )
        if self.rows is None:
            self.rows = np.zeros(self._batch.rows, bool)
        self.rows[rows] = True
        self.columns[name] += len(rows)


def _sound(cells: Array) -> bool:
    if cells.dtype.kind != "f" or not cells.size:
        return True
    if cells.ndim == 1 and cells.dtype == np.float64:  # one pass in place of two
        with np.errstate(all="ignore"):
            return bool(cells @ cells <= MAGNITUDE**2)
    return float(cells.min()) >= -MAGNITUDE and float(cells.max()) <= MAGNITUDE


def _unsound(cells: Array) -> Array:
    if cells.dtype.itemsize < 8:
        return ~np.isfinite(cells)
    return ~((cells >= -MAGNITUDE) & (cells <= MAGNITUDE))
