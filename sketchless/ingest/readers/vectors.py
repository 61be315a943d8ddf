"""Columns that hold several numbers in each row: lists, tensors and Spark's vectors."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from sketchless.base.arrays import Array
from sketchless.base.errors import InputError
from sketchless.ingest.columns.batch import Place
from sketchless.ingest.columns.layout import SourceLayout, Vector
from sketchless.ingest.readers.arrow import NUMERIC, numbers_of, storage_of
from sketchless.ingest.readers.notation import Notation
from sketchless.matrix.rows import Matrix
from sketchless.matrix.table import Csr

_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType)
DESCRIBED_ROWS = 256
_SPARK_FIELDS = ["type", "size", "indices", "values"]  # type 0 is sparse, and type 1 has only values


def is_vector(kind: pa.DataType) -> bool:
    if isinstance(kind, pa.BaseExtensionType):
        return is_vector(kind.storage_type)
    if types.is_struct(kind):
        return sorted(field.name for field in kind) == sorted(_SPARK_FIELDS) and (
            is_vector(kind.field("values").type)
        )
    return isinstance(kind, _LISTS) and any(test(kind.value_type) for test in NUMERIC)


def describe(name: str, parts: Iterable[Any]) -> Vector | None:
    """From the first of a column's parts that holds a vector."""
    for chunk in (chunk for part in parts for chunk in _chunks(part)):
        widths, sparse = _widths(chunk[:DESCRIBED_ROWS] if _widths(chunk[:1])[0][0] > 0 else chunk)
        if (widths > 0).any():  # the commonest, so that it is the odd row that is named
            values, counts = np.unique(widths[widths > 0], return_counts=True)
            return Vector(name, int(values[counts.argmax()]), bool(sparse.any()))
    return None


def block_of(
    column: Any,
    vector: Vector,
    layout: SourceLayout,
    notation: Notation,
    place: Place,
    weightless: Array | None,
) -> Matrix:
    """The rows as a matrix. Dense ones that lie in one piece of memory are not copied.

    The rows that `weightless` marks need not hold a sound vector.
    """
    if len(column) and not is_vector(column.type):
        raise InputError(
            f"Column {vector.name!r} of {layout.source} is of type {column.type}, but should hold "
            f"{vector.width:,} numbers in each row. Store it as a list of numbers."
        )
    chunks = _chunks(column) if len(column) else []
    if not chunks:
        return np.empty((0, vector.width))
    cells = chunks[0] if len(chunks) == 1 else pa.concat_arrays(chunks)
    try:
        return _matrix(cells, vector, notation, place)
    except InputError:
        if weightless is None:
            raise
    kept = np.flatnonzero(~weightless)
    return _among_zeros(
        _matrix(cells.take(kept), vector, notation, lambda row: place(kept[row])), ~weightless
    )


def _among_zeros(matrix: Matrix, kept: Array) -> Matrix:
    """Its rows where `kept` is true, and zeros in the others."""
    if isinstance(matrix, Csr):
        return matrix._replace(indptr=matrix.indptr[np.r_[0, np.cumsum(kept)]])
    whole = np.zeros((len(kept), matrix.shape[1]), matrix.dtype)
    whole[kept] = matrix
    return whole


def _matrix(cells: pa.Array, vector: Vector, notation: Notation, place: Place) -> Matrix:
    widths, sparse = _widths(cells)
    for row in np.flatnonzero(widths != vector.width)[:1].tolist():
        found = "is null" if widths[row] < 0 else f"has {widths[row]:,} numbers"
        raise InputError(
            f"{place(row)}, column {vector.name!r}: the vector {found}, but every row needs "
            f"{vector.width:,} numbers. Correct that row, or remove it."
        )
    lists = pc.struct_field(cells, "values") if types.is_struct(cells.type) else cells
    values = notation.numbers(_numbers(lists.flatten()))
    if not sparse.any():
        return values.reshape(len(cells), vector.width)
    matrix = _sparse_rows(cells, sparse, values.astype(np.float64, copy=False), vector, place)
    if vector.sparse:
        return matrix
    dense = np.zeros((len(cells), vector.width))
    dense[np.repeat(np.arange(len(cells)), np.diff(matrix.indptr)), matrix.indices] = matrix.data
    return dense


def _chunks(column: Any) -> list[pa.Array]:
    column = column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])
    return [chunk for chunk in storage_of(column).chunks if len(chunk)]


def _numbers(cells: pa.Array) -> Array:
    return numbers_of(pa.chunked_array([cells]))


def _integers(cells: pa.Array) -> Array:
    """-1 for a null."""
    return np.nan_to_num(_numbers(cells), nan=-1).astype(np.int64)


def _widths(cells: pa.Array) -> tuple[Array, Array]:
    """Of each row: its length, which is -1 if it is null, and whether it is sparse."""
    if not types.is_struct(cells.type):
        return _integers(pc.list_value_length(cells)), np.zeros(len(cells), bool)
    sparse = _integers(pc.struct_field(cells, "type")) == 0
    lengths = _integers(pc.list_value_length(pc.struct_field(cells, "values")))
    return np.where(sparse, _integers(pc.struct_field(cells, "size")), lengths), sparse


def _sparse_rows(cells: pa.Array, sparse: Array, values: Array, vector: Vector, place: Place) -> Csr:
    """Spark stores each row in whichever form is smaller, so some may be dense."""
    listed = pc.struct_field(cells, "indices")
    counts, given = (
        _integers(pc.list_value_length(lists)).clip(0) for lists in (pc.struct_field(cells, "values"), listed)
    )
    rows, indptr = np.repeat(np.arange(len(cells)), counts), np.r_[0, np.cumsum(counts)]
    wrong = np.flatnonzero(given != counts * sparse)
    if not len(wrong):
        indices = np.arange(len(rows)) - indptr[rows]
        indices[sparse[rows]] = _integers(listed.flatten())
        unordered = np.r_[False, (np.diff(indices) <= 0) & (np.diff(rows) == 0)][: len(rows)]
        wrong = rows[(indices < 0) | (indices >= vector.width) | unordered]
    if len(wrong):
        raise InputError(
            f"{place(int(wrong[0]))}, column {vector.name!r}: a sparse vector needs one index for each "
            f"value, in rising order from 0 to {vector.width - 1:,}. Correct that row, or remove it."
        )
    return Csr(values, indices.astype(np.int32), indptr, vector.width)
