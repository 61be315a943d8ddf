"""One view of NumPy, SciPy, pandas, polars and Arrow containers, which imports none that is not in use."""

import math
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from sketchless.base.arrays import Array
from sketchless.base.errors import InputError, quoted
from sketchless.ingest.columns import limits
from sketchless.ingest.columns.layout import check_width, numbered
from sketchless.ingest.columns.levels import text_of
from sketchless.ingest.readers import containers
from sketchless.matrix.rows import Matrix, shape_of
from sketchless.matrix.table import Csr

EXACT_INTEGERS = 2**53
Objects = Callable[[Array], Any]  # `_plain` or `_texts`
_REAL = (numbers.Real, Decimal, np.bool_)
# What pandas and dask call an index that has no name when they save it, or read it back from a CSV file.
UNNAMED_INDEX = re.compile(r"__index_level_[0-9]+__|__null_dask_index__|Unnamed: 0(?:\.[0-9]+)?|")


@dataclass(frozen=True)
class Frame:
    """Named columns, each a NumPy or an Arrow array, of whatever holds them."""

    source: str
    names: Sequence[str]
    rows: int
    column: Callable[[int], Any]
    matrix: Matrix | None = None  # all the columns, if they are one table of numbers
    named: bool = True
    categories: frozenset[str] = field(default_factory=frozenset)  # by their type
    indexes: frozenset[str] = field(default_factory=frozenset)  # columns that were saved from an index
    row_labels: Mapping[str, Callable[[], Any]] = field(default_factory=dict)  # pandas' named indexes

    def with_row_labels(self) -> "Frame":
        """With a named index as a column, as it is once the frame is saved."""
        extra = [name for name in self.row_labels if name not in self.names]
        if not extra:
            return self
        width = len(self.names)
        return replace(
            self,
            names=[*self.names, *extra],
            column=lambda at: self.column(at) if at < width else self.row_labels[extra[at - width]](),
        )


def check_real(dtype: np.dtype, subject: str) -> None:
    if dtype.kind in "cV":
        raise InputError(f"{subject} holds values of type {dtype}. It must hold real numbers.")


def frame_of(data: Any, source: str | None, blind: bool = False) -> Frame:
    """`blind`: how a Python object is read depends on no other cell, and none is an error."""
    objects = _texts if blind else _plain
    kind, library = type(data), type(data).__module__.partition(".")[0]
    if issubclass(kind, containers.SparseMatrix):
        return _sparse_frame(data, source or "the sparse matrix")
    if issubclass(kind, containers.PandasLike) and library != "dask":
        return _pandas_frame(data, source or "the dataframe", objects)
    if issubclass(kind, (containers.Query, containers.TaskGraph)):
        raise InputError(f"A {kind.__name__} holds no rows yet. Compute it, or save it as Parquet files.")
    if isinstance(data, dict):
        return _dict_frame(data, source or "the dataframe", objects)
    if library in ("polars", "pyarrow") or issubclass(kind, containers.ArrowStream):
        return _arrow_frame(data, source or "the dataframe")
    if blind and isinstance(data, list | tuple):
        with suppress(ValueError):  # rows that differ in length are refused below
            data = np.array(data, object)
    return _array_frame(data, source or "the array", objects)


def _array_frame(data: Any, source: str, objects: Objects) -> Frame:
    if isinstance(data, np.ma.MaskedArray):
        floats = data.dtype.kind in "biuf" and not _past_exact(data.data)
        data = np.where(np.ma.getmaskarray(data), np.nan if floats else None, data.data)  # type: ignore[arg-type]
    try:
        array = np.asarray(data)
        if isinstance(data, list | tuple) and (array.dtype.kind == "U" or _past_exact(array)):
            array = np.array(data, object)  # NumPy would turn the integers in a mixed list to text or floats
    except ValueError:
        raise InputError(f"The rows of {source} differ in length. Give every row the same columns.") from None
    if array.dtype.names and array.ndim == 1:
        names = array.dtype.names
        return Frame(
            source, names, len(array), lambda at: _column(array[names[at]], names[at], source, objects)
        )
    check_shape(array.shape, array.dtype, source, type(data).__name__)
    table = array[:, None] if array.ndim == 1 else array
    matrix = table if table.dtype.kind in "biuf" else None
    return Frame(
        source, numbered(table.shape[1]), len(table), lambda at: objects(table[:, at]), matrix, named=False
    )


def check_shape(shape: tuple[int, ...], dtype: np.dtype, source: str, kind: str = "array") -> None:
    if len(shape) not in (1, 2):
        found = f"has {len(shape)} dimensions" if shape else f"is one {kind}"
        raise InputError(
            f"{source[0].upper()}{source[1:]} {found}, but it must be a table of rows and columns."
        )
    check_real(dtype, source[0].upper() + source[1:])
    check_width(math.prod(shape[1:]), source, limits.MATRIX_COLUMNS)


def _past_exact(array: Array) -> bool:
    """Whether it holds a number so large that a float could merge it with the next integer."""
    return array.dtype.kind in "iuf" and array.itemsize > 4 and bool((np.abs(array) >= EXACT_INTEGERS).any())


def _plain(column: Array) -> Any:
    """A column of Python objects as numbers, truth values or vectors, if that is what they are."""
    if column.dtype.kind != "O":
        return column
    kinds = {kind for kind in set(map(type, column)) if kind.__name__ not in ("NoneType", "NAType")}
    lists = any(issubclass(kind, list | np.ndarray) for kind in kinds)
    if not lists and not all(issubclass(kind, _REAL) and kind is not np.timedelta64 for kind in kinds):
        return column
    cells = [cell if type(cell) in kinds else None for cell in column]
    truths = kinds - {float} and kinds <= {bool, np.bool_, float}  # a float among them may be NaN
    with suppress(TypeError, ValueError, OverflowError):
        floats = np.zeros(0) if lists else np.array(cells, np.float64)
        if not (lists or truths or _past_exact(floats)):
            return floats
        import pyarrow

        if not lists and not truths:
            cells = [None if cell is None or cell != cell else Decimal(str(cell)) for cell in cells]
        with suppress(pyarrow.ArrowException):
            return pyarrow.array(cells, from_pandas=True)
        return column if lists else floats
    return column


def without_objects_at(rows: Array, column: Any) -> Any:
    """The column, which if it holds Python objects gets its kind from the other rows than those marked."""
    if not isinstance(column, np.ndarray) or column.dtype.kind != "O":
        return column
    return _plain(np.where(rows, None, column))  # type: ignore[call-overload]


def _texts(column: Array) -> Any:
    """A column of Python objects as the text of each, from which a number is read back exactly."""

    def text(cell: object) -> str | None:
        try:
            found = text_of(cell)
            return found and found.encode(errors="replace").decode()
        except Exception:  # an object's own methods may raise anything
            return None

    if column.dtype.kind != "O":
        return _plain(column)
    return np.fromiter(map(text, column), object, len(column))


def _column(cells: Array, name: str, source: str, objects: Objects) -> Any:
    """A field of a structured array or a value of a dict. With more than one dimension, it holds vectors."""
    if cells.ndim == 1 or (objects is _texts and cells.dtype.kind == "O"):
        return objects(cells)
    import pyarrow

    if width := math.prod(cells.shape[1:]):
        flat = cells.reshape(-1).astype(cells.dtype.newbyteorder("="), copy=False)
        with suppress(pyarrow.ArrowException, OverflowError, UnicodeError):
            return pyarrow.FixedSizeListArray.from_arrays(pyarrow.array(flat), width)
    raise InputError(
        f"Column {name!r} of {source} holds {width:,} values of type {cells.dtype} in each row. "
        f"Give it one or more real numbers, or leave it out with --exclude {quoted(name)}."
    )


def csr_of(matrix: Any) -> Csr:
    matrix = matrix.tocsr()
    if not matrix.has_canonical_format:  # repeated entries add up, and the user's matrix is not ours to tidy
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return Csr(matrix.data[: matrix.nnz], matrix.indices[: matrix.nnz], matrix.indptr, matrix.shape[1])


def _sparse_frame(data: Any, source: str) -> Frame:
    check_shape(data.shape, data.dtype, source)
    data = (data.reshape(-1, 1) if data.ndim == 1 else data).tocsr()
    matrix = csr_of(data)
    rows, width = shape_of(matrix)
    return Frame(source, numbered(width), rows, lambda at: data[:, [at]].toarray()[:, 0], matrix, named=False)


def _pandas_frame(data: Any, source: str, objects: Objects) -> Frame:
    if data.ndim == 1:
        return replace(_pandas_frame(data.to_frame(), source, objects), named=isinstance(data.name, str))
    check_width(data.shape[1], source)

    names = [str(name).strip() for name in data.columns]
    levels = {
        name.strip(): partial(data.index.get_level_values, at)
        for at, name in enumerate(data.index.names)
        if isinstance(name, str) and name.strip() not in names
    }
    kinds = [*zip(names, data.dtypes, strict=True), *((name, get().dtype) for name, get in levels.items())]
    typed = frozenset(
        name for name, kind in kinds if kind.name.startswith(("category", "period", "interval"))
    )
    return Frame(
        source,
        names,
        len(data),
        lambda at: _pandas_column(data.iloc[:, at], objects),
        categories=typed,
        row_labels={name: partial(_pandas_level, get, objects) for name, get in levels.items()},
    )


def _pandas_level(values: Callable[[], Any], objects: Objects) -> Any:
    return _pandas_column(values().to_series(), objects)


def _pandas_column(series: Any, objects: Objects) -> Any:
    import pandas

    if isinstance(series.dtype, pandas.SparseDtype):
        series = series.sparse.to_dense()
    if isinstance(series.dtype, np.dtype) and series.dtype.kind != "O":
        return series.to_numpy()
    values = series.cat.categories if series.dtype.name == "category" else series
    if objects is _plain or values.dtype != object:
        import pyarrow

        with suppress(pyarrow.ArrowException, OverflowError, UnicodeError, TypeError):  # several types
            if values is series or (codes := series.array.codes).min(initial=0) < 0:
                return pyarrow.array(series, from_pandas=True)
            # pandas has checked the codes, and none is missing.
            return pyarrow.DictionaryArray.from_arrays(
                codes, pyarrow.array(series.iloc[:0]).dictionary, safe=False
            )
    return objects(series.to_numpy(object))


def _dict_frame(data: dict[Any, Any], source: str, objects: Objects) -> Frame:
    """Each value is read as it would be alone, but that a matrix is a column of vectors."""

    def column(name: str, cells: Any) -> Frame:
        if isinstance(cells, list | tuple | range):
            return Frame(
                source, [name], len(cells), lambda _: objects(np.fromiter(cells, object, len(cells)))
            )
        if type(cells) is np.ndarray and cells.ndim == 2:
            return Frame(source, [name], len(cells), lambda _: _column(cells, name, source, objects))
        frame = frame_of(cells, f"column {name!r} of {source}", objects is _texts)
        if len(frame.names) != 1:
            raise InputError(
                f"Column {name!r} of {source} is itself a table. Give each of its columns a name."
            )
        return frame

    check_width(len(data), source)
    names = [str(name).strip() for name in data]
    frames = list(map(column, names, data.values()))
    for name, frame in zip(names, frames, strict=True):
        if frame.rows != frames[0].rows:
            raise InputError(
                f"The columns of {source} do not make a table: {names[0]!r} has {frames[0].rows:,} rows and "
                f"{name!r} has {frame.rows:,}. Give them the same length."
            )
    typed = frozenset(name for name, frame in zip(names, frames, strict=True) if frame.categories)
    return Frame(
        source, names, frames[0].rows if frames else 0, lambda at: frames[at].column(0), categories=typed
    )


def _arrow_frame(data: Any, source: str) -> Frame:
    import pyarrow

    from sketchless.ingest.readers import pandas_types

    if isinstance(data, pyarrow.Array | pyarrow.ChunkedArray):
        typed = frozenset(numbered(pandas_types.is_category(data.type)))
        return Frame(source, numbered(1), len(data), lambda _: data, named=False, categories=typed)
    if issubclass(type(data), containers.Series):
        return replace(_arrow_frame(data.to_frame(), source), named=bool(data.name))
    try:
        table = pyarrow.table(data)
    except (pyarrow.ArrowException, TypeError, OverflowError) as error:
        raise InputError(f"The columns of {source} do not make a table: {error}") from None
    check_width(table.num_columns, source)
    names = [name.strip() for name in table.column_names]
    indexes, typed = pandas_types.described(table.schema)

    def column(at: int) -> Any:
        return pandas_types.typed(table.column(at), table.schema.field(at))

    return Frame(source, names, table.num_rows, column, categories=typed, indexes=indexes)
