"""Arrays, sparse matrices and dataframes: data that is already in memory."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from sketchless.base.arrays import Array
from sketchless.base.errors import InputError, quoted_names
from sketchless.base.texts import Texts
from sketchless.ingest.columns.batch import Batch, Cells, Place, assemble, beside, weightless_rows
from sketchless.ingest.columns.categories import dates_refused
from sketchless.ingest.columns.layout import (
    Header,
    SourceLayout,
    choose,
    collapse,
    index_notes,
    is_npy,
    names_in,
    numbers_in,
)
from sketchless.ingest.columns.levels import labels_of, text_of
from sketchless.ingest.readers.arrayfiles import Npy
from sketchless.ingest.readers.files import find_file
from sketchless.ingest.readers.frames import (
    UNNAMED_INDEX,
    Frame,
    check_real,
    csr_of,
    frame_of,
    without_objects_at,
)
from sketchless.ingest.readers.notation import Notation
from sketchless.matrix.rows import Matrix, matrix_bytes, spans
from sketchless.matrix.table import Csr
from sketchless.options.reading import GROUPING, ReadOptions
from sketchless.shards.recoding import Mapper

BATCH_BYTES = 8 << 20


@dataclass(frozen=True)
class Held:
    """All the rows as one batch. Its numeric part is the user's own matrix if `in_place`."""

    layout: SourceLayout
    batch: Batch
    in_place: bool
    original: Callable[[str], Any]  # any column of the source, as an Arrow array

    def pieces(self, size: int) -> "list[HeldRows]":
        row_bytes = (
            matrix_bytes(self.batch.numeric) // max(1, self.batch.rows) + 8 * len(self.batch.categories) + 8
        )
        bounds = list(spans(self.batch.rows, size // row_bytes)) or [(0, 0)]
        return [HeldRows(self.batch, *span, BATCH_BYTES // row_bytes, self.original) for span in bounds]


@dataclass(frozen=True)
class HeldRows:
    whole: Batch
    start: int
    stop: int
    step: int
    original: Callable[[str], Any]

    def batches(self, layout: SourceLayout) -> Iterator[Batch]:
        whole = replace(self.whole, kept=list(map(self.original, layout.kept)))
        for start, stop in spans(self.stop - self.start, self.step):
            yield whole.cut(self.start + start, self.start + stop)


def row_place(source: str, first: int = 0) -> Place:
    return lambda row: f"In {source}, row {first + row} (counting from 0)"


def hold(
    data: Any,
    target: Any,
    options: ReadOptions,
    source: str | None = None,
    mapper: Mapper = map,
    kinds: str = "found",
    first: int = 0,
) -> Held:
    """See `open_source` for `kinds`. `first` is the number that messages give the first row."""
    frame = frame_of(data, source, kinds == "blind")
    indexes = frame.indexes.union(filter(UNNAMED_INDEX.fullmatch, frame.names) if frame.named else ())
    unsaved = set(frame.row_labels)
    frame = frame.with_row_labels()
    position = _positions(frame.names)
    column = cache(lambda name: frame.column(position(name)))
    widths: dict[str, int] = {}
    if options.features is not None and frame.matrix is None and kinds != "blind":
        known = set(frame.names)
        stems = {name.rpartition("[")[0] for name in options.features if name not in known}
        features, widths = collapse(options.features, _vectors(stems & known, column))
        options = replace(options, features=features)
    if kinds != "found" and (named := by_position(frame, options)) is not frame:
        frame, position = named, _positions(named.names)
    header = Header(frame.names, frame.source)
    target = _labels_as_values(target, header, frame.rows)
    per_row = {role: _labels_as_values(given, header, frame.rows) for role, given in options.per_row.items()}
    options = replace(options, **per_row)
    layout = replace(
        choose(header, target, options, indexes | unsaved),
        lenient=kinds == "blind",
        unnamed=0 if frame.named else len(frame.names),
    )
    in_place = frame.matrix is not None and _same(layout.features, frame.names) and not layout.categories
    in_place &= not layout.dates
    notation, sparse = Notation(options.missing_values or ()), isinstance(frame.matrix, Csr)
    in_place &= sparse or not notation.sentinels
    if sparse and layout.categories:
        raise InputError(f"--categorical cannot be used with {frame.source}. Give it one column per level.")
    wanted = layout.others if in_place or sparse else layout.names
    columns = {name: column(name) for name in wanted}

    matrix = frame.matrix if in_place else _some_columns(data, layout) if sparse else None
    if isinstance(matrix, Csr):
        matrix = notation.entries(matrix, frame.source)
    if kinds == "found":
        typed = frame.categories.intersection(columns)
        layout = replace(layout, declared=layout.declared | typed).with_text(typed)
    for role, given in {"target": target, **per_row}.items():
        if names_in(given) is None:
            layout = _add_side(layout, columns, role, given, frame)
    place = row_place(frame.source, first)
    weightless = None
    if layout.weights is not None and not layout.lenient:
        weights = cells_of(
            columns[layout.weights], layout.weights, replace(layout, lenient=True), notation, place
        )
        if (weightless := weightless_rows(weights)) is not None:
            columns = {name: without_objects_at(weightless, cells) for name, cells in columns.items()}
    blocks: dict[str, Matrix] = {}
    if matrix is None and kinds != "blind" and (names := _vectors(layout.numeric, columns.__getitem__)):
        from sketchless.ingest.readers.vectors import block_of, describe

        layout = layout.with_vectors(names, lambda name: describe(name, [columns[name]]), widths)
        blocks = {
            v.name: block_of(columns.pop(v.name), v, layout, notation, place, weightless)
            for v in layout.vectors
        }
    if kinds == "found":
        layout = layout.with_text(name for name, cells in columns.items() if _holds_text(cells, name, layout))

    decoded = mapper(
        lambda name: cells_of(columns[name], name, layout, notation, place, weightless), list(columns)
    )
    cells = dict(zip(columns, decoded, strict=True))
    if matrix is None:
        batch = assemble(layout, cells, blocks, frame.rows, place)
    else:
        batch = beside(matrix, layout, cells, place)
    batch = replace(batch, notes=index_notes(indexes, layout, options))
    return Held(layout, batch, matrix is not None, cache(partial(_original, frame, header)))


def _positions(names: Sequence[str]) -> Callable[[str], int]:
    return (
        names.index if isinstance(names, Texts) else {name: at for at, name in enumerate(names)}.__getitem__
    )


def _same(a: Sequence[str], b: Sequence[str]) -> bool:
    return a == b if isinstance(a, Texts) or isinstance(b, Texts) else tuple(a) == tuple(b)


def _vectors(names: Iterable[str], column: Callable[[str], Any]) -> list[str]:
    """Those of these columns that are vectors. pyarrow is not imported for NumPy's."""
    if not (typed := [name for name in names if not isinstance(column(name), np.ndarray)]):
        return []
    from sketchless.ingest.readers.vectors import is_vector

    return [name for name in typed if is_vector(column(name).type)]


def _original(frame: Frame, header: Header, name: str) -> Any:
    import pyarrow

    column = frame.column(header.names.index(header.find(name)))
    if not isinstance(column, np.ndarray):
        return column
    try:
        return pyarrow.array(column.astype(column.dtype.newbyteorder("="), copy=False), from_pandas=True)
    except (pyarrow.ArrowException, OverflowError):  # objects of several types
        return pyarrow.array([None if text_of(cell) is None else str(cell) for cell in column], "string")


def _labels_as_values(given: Any, header: Header, rows: int) -> Any:
    """A list of one text for each row holds labels, unless they are all names of columns."""
    names = names_in(given)
    return (
        np.array(given) if names and len(names) == rows > 1 and not all(map(header.matches, names)) else given
    )


def by_position(frame: Frame, options: ReadOptions) -> Frame:
    """Columns that have no names take those of the model, if there are just as many."""
    features = options.features
    if frame.named or features is None or _same(features, frame.names):
        return frame
    if all(map(Texts.numbered(len(frame.names)).__contains__, features)):
        return frame
    if len(features) != len(frame.names):
        raise InputError(
            f"There are {len(frame.names):,} columns in {frame.source}, but {len(features):,} are needed: "
            f"{quoted_names(features)}. Give those, in that order."
        )
    return replace(frame, names=features)


def _some_columns(data: Any, layout: SourceLayout) -> Csr:
    return csr_of(data.tocsr()[:, numbers_in(layout.features)])


def _add_side(
    layout: SourceLayout, columns: dict[str, Any], role: str, given: Any, frame: Frame
) -> SourceLayout:
    """Add a target, or what an option of `PER_ROW` gives, as values. Groups may be a list of columns."""
    several = role in GROUPING and isinstance(given, list | tuple) and np.shape(given[0]) == (frame.rows,)
    sides = [
        frame_of(Npy.open(find_file(part)).load() if is_npy(part) else part, f"the {role}", layout.lenient)
        for part in (given if several else [given])
    ]
    for side in sides:
        check_side(role, side.rows, len(side.names), frame.rows, frame.source)
    parts = [(side, at) for side in sides for at in range(len(side.names))]
    fresh: list[str] = []
    for (side, at), default in zip(parts, side_names(role, len(parts)), strict=True):
        name = side.names[at] if side.named else default
        while name in columns or name in layout.features:
            name += "_"
        fresh.append(name)
        columns[name] = side.column(at)
    return layout.with_role(role, fresh)


def side_names(role: str, width: int) -> tuple[str, ...]:
    stem = "y" if role == "target" else role
    return (stem,) if width == 1 else tuple(f"{stem}{at}" for at in range(width))


def check_side(role: str, rows: int, width: int, expected: int, source: str) -> None:
    if rows != expected:
        raise InputError(
            f"The lengths differ: {expected:,} rows in {source} and {rows:,} in the {role}. Give one per row."
        )
    if not width or (role not in ("target", *GROUPING) and width > 1):
        raise InputError(f"There are {width} columns in the {role}. Give one number per row.")


def _holds_text(column: Any, name: str, layout: SourceLayout) -> bool:
    if not isinstance(column, np.ndarray):
        from sketchless.ingest.readers import arrow

        return arrow.holds_text(column.type, name, layout)
    if column.dtype.kind in "Mm" and name not in layout.declared:
        raise dates_refused(name, layout.source, f"of type {column.dtype}")
    return column.dtype.kind not in "biuf"


def cells_of(
    column: Any,
    name: str,
    layout: SourceLayout,
    notation: Notation,
    place: Place,
    weightless: Array | None = None,
) -> Cells:
    if isinstance(column, np.ndarray):
        check_real(column.dtype, f"Column {name!r} of {layout.source}")
        if name not in layout.labelled and column.dtype.kind in "biuf":
            return notation.numbers(column)
        labels = labels_of(_as_text(column, name, layout, place) if column.dtype.kind == "U" else column)
        if name in layout.labelled:
            return labels._replace(texts=notation.labels(labels.texts))
        import pyarrow

        texts = [text and text.encode(errors="backslashreplace") for text in labels.texts]
        column = pyarrow.array(texts, pyarrow.string()).take(labels.codes)
    from sketchless.ingest.readers import arrow

    return arrow.cells_of(column, name, layout, notation, place, weightless)


def _as_text(column: Array, name: str, layout: SourceLayout, place: Place) -> Array:
    """NumPy takes any four bytes of a damaged file for a character, and Python does not."""
    points = np.ascontiguousarray(column, column.dtype.newbyteorder("=")).view(np.uint32)
    if not len(wrong := np.flatnonzero(points > sys.maxunicode)):
        return column
    rows = wrong // (column.itemsize // 4)
    if not layout.lenient:
        raise InputError(f"{place(rows[0])}, column {name!r}: the cell is not text. Write the array again.")
    column = column.copy()
    column[rows] = ""
    return column
