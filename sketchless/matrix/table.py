"""What the solvers see of any data set: facts about its columns, and encoded rows."""

import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from sketchless.base.arrays import Array


class Csr(NamedTuple):
    """Compressed sparse rows as plain arrays, because the ingestion function has no SciPy."""

    data: Array
    indices: Array
    indptr: Array  # starts at 0
    width: int


class Rows(NamedTuple):
    """Consecutive encoded rows. The arrays may be read-only views of the user's memory."""

    numeric: Array | Csr  # n × p, any real type and order; p may be 0
    codes: tuple[Array, ...]  # per categorical column: n positions in its `levels`
    target: Array  # n × k float64; a text target holds positions in its `levels`; k may be 0
    weights: Array | None  # n float64
    offset: Array | None = None  # n float64: the offset plus the logarithm of the exposure
    groups: tuple[Array, ...] = ()  # per column of `Schema.groups`: n positions in its `levels`


class Sides(NamedTuple):
    """The names of the columns that travel with each row, by the option that asks for them."""

    offset: tuple[str, ...] = ()  # one at most
    exposure: tuple[str, ...] = ()  # one at most
    absorb: tuple[str, ...] = ()
    cluster: tuple[str, ...] = ()

    @property
    def offsets(self) -> tuple[str, ...]:
        return self.offset + self.exposure

    @property
    def groups(self) -> tuple[str, ...]:
        """Each once, and the absorbed ones first."""
        return tuple(dict.fromkeys(self.absorb + self.cluster))


@dataclass(frozen=True)
class Column:
    """Facts are over the rows of positive weight, as if each stood as many times as its weight says."""

    name: str
    levels: Sequence[str] | None = None  # of a category or text target: sorted, each present in some row
    counts: Sequence[int] | None = None  # rows per level
    mean: float = 0.0
    scale: float = 1.0  # standard deviation, divisor n
    minimum: float = 0.0
    maximum: float = 0.0
    values: tuple[float, ...] | None = None  # of a numeric target: its sorted distinct values, if few
    totals: Sequence[float] | None = None  # the weight of each level or value, unless `counts` is that
    # The last levels may stand for no one text. These are their positions, which may be the same.
    other: int | None = None  # of the rare levels, pooled
    missing: int | None = None  # of the missing cells

    @property
    def texts(self) -> Sequence[str]:
        """The levels that cells can spell."""
        levels = self.levels or ()
        return levels[: len(levels) - len({self.other, self.missing} - {None})]

    @property
    def masses(self) -> Array | None:
        """The total weight of each level, or of each of `values`, where it is known."""
        masses = self.counts if self.totals is None else self.totals
        return None if masses is None else np.asarray(masses, np.float64)

    @property
    def has_whole_weights(self) -> bool:
        """Whether each level's weights add up to a whole number. They then stand for repeated rows."""
        return self.masses is not None and not (self.masses % 1).any()


def per_level(numbers: Array) -> Any:
    """`Column.counts` or `totals` from an array: as compact, but it compares and tests as a sequence does."""
    cells = array.array("d" if numbers.dtype.kind == "f" else "q")
    cells.frombytes(np.ascontiguousarray(numbers, cells.typecode).view(np.uint8).data)
    return cells


@dataclass(frozen=True, eq=False)
class NumericColumns(Sequence[Column]):
    """Columns as arrays of their facts, since a matrix may have too many for an object each."""

    names: Sequence[str]
    mean: Array
    scale: Array
    minimum: Array
    maximum: Array

    @property
    def facts(self) -> tuple[Array, Array, Array, Array]:
        return self.mean, self.scale, self.minimum, self.maximum

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return NumericColumns(self.names[at], *(fact[at] for fact in self.facts))
        mean, scale, minimum, maximum = (float(fact[at]) for fact in self.facts)
        return Column(self.names[at], None, None, mean, scale, minimum, maximum)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and tuple(self) == tuple(other)


@dataclass(frozen=True)
class Schema:
    """There may be 50 million columns, so use `names`, `numeric` and `categories` in place of a loop."""

    columns: Sequence[Column]  # in the user's order; `Rows` keeps that order within each kind
    targets: tuple[Column, ...]
    weights: Column | None = None  # their own facts count each row once
    nonzeros: int | None = None  # of the numeric columns, when they are stored sparse
    sampled: bool = False  # the facts of dense numeric columns come from a sample, and cells are unchecked
    sides: Sides = Sides()  # noqa: RUF009
    offset: Column | None = None
    groups: tuple[Column, ...] = ()  # those of `sides.groups`, with their levels
    ignores_weights: bool = False  # as shards of format 1 do: in their facts, and by keeping rows of weight 0

    @property
    def names(self) -> Sequence[str]:
        columns = self.columns
        return columns.names if isinstance(columns, NumericColumns) else tuple(c.name for c in columns)

    @cached_property
    def numeric(self) -> NumericColumns:
        if isinstance(self.columns, NumericColumns):
            return self.columns
        columns = [column for column in self.columns if column.levels is None]
        facts = np.array([(c.mean, c.scale, c.minimum, c.maximum) for c in columns], np.float64)
        return NumericColumns(tuple(column.name for column in columns), *facts.reshape(-1, 4).T)

    @property
    def categories(self) -> tuple[Column, ...]:
        columns = () if isinstance(self.columns, NumericColumns) else self.columns
        return tuple(column for column in columns if column.levels is not None)


class Table(Protocol):
    """A run of rows. One that workers read from a store pickles to little more than its address."""

    @property
    def rows(self) -> int: ...

    @property
    def nbytes(self) -> int: ...

    @property
    def shuffled(self) -> bool:
        """Whether any contiguous range is a uniform sample."""

    def slice(self, start: int, stop: int) -> "Table": ...

    def split(self, count: int) -> "list[Table]":
        """At most `count` consecutive, non-empty parts of nearly equal size that cover the table."""

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """The sorted numbers of `size` distinct rows, each as likely as any other, and cheap to `take`."""

    def chunks(self) -> Iterator[Rows]:
        """All rows in order, in pieces whose allocated size does not grow with the table."""

    def take(self, indices: Array) -> Iterator[Rows]:
        """The rows at sorted `indices`, repeats included, in bounded pieces."""


@dataclass(frozen=True)
class TableView:
    """The base of tables that have the rows of another, in its order, and change them as they are read."""

    table: Table

    @property
    def rows(self) -> int:
        return self.table.rows

    @property
    def nbytes(self) -> int:
        return self.table.nbytes

    @property
    def shuffled(self) -> bool:
        return self.table.shuffled

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self.table.draw(size, rng)


@dataclass(frozen=True)
class Dataset:
    table: Table
    schema: Schema
    warnings: tuple[str, ...] = ()  # such as the count of dropped rows
