"""Parquet files. A row group belongs to the range of bytes that would hold its middle, were rows alike."""

import base64
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sketchless import store
from sketchless.base.arrays import Array
from sketchless.base.errors import InputError
from sketchless.ingest.columns.batch import Cells, weightless_rows
from sketchless.ingest.columns.layout import SourceLayout, Vector
from sketchless.ingest.readers import pandas_types
from sketchless.ingest.readers.arrow import cells_of, holds_text
from sketchless.ingest.readers.files import File
from sketchless.ingest.readers.frames import UNNAMED_INDEX
from sketchless.ingest.readers.interface import NamedCells
from sketchless.ingest.readers.notation import Notation
from sketchless.ingest.readers.row_groups import Prefetched, ranges_of
from sketchless.ingest.readers.vectors import DESCRIBED_ROWS, block_of, describe, is_vector
from sketchless.options.reading import ReadOptions

BATCH_CELLS = 1 << 20
BATCH_ROWS = 1 << 17
FLOATS = {pa.float32().id: "f4", pa.float64().id: "f8"}
# A footer grows with columns times row groups, and Arrow's own limits refuse some that are sound.
FOOTER_LIMITS = {"thrift_string_size_limit": 1 << 30, "thrift_container_size_limit": 1 << 24}


def recognised(file: File, magic: bytes) -> bool:
    """Not a text file whose first name begins with PAR1."""
    return magic.startswith(b"PAR1") and (
        not re.fullmatch(rb"[\t\r\n -~]+", magic[4:]) or store.read(file.url, file.size - 4) == b"PAR1"
    )


def _view(column: pa.Array, kind: str) -> Array:
    return np.frombuffer(column.buffers()[1], kind, column.offset + len(column))[column.offset :]


class Parquet:
    divisible, density, headless = True, 4, False
    decimal: str | None = None

    def __init__(self, file: File, options: ReadOptions) -> None:
        self.url, self._size = file.url, file.size
        self._notation = Notation(options.missing_values or ())
        self.notes: list[str] = []
        with self._open() as parquet:
            self._schema, self._metadata = parquet.schema_arrow, parquet.metadata
        self.names = [name.strip() for name in self._schema.names]
        self._fields = dict(zip(self.names, self._schema, strict=True))
        indexes, categories = pandas_types.described(self._schema)
        self.indexes = indexes.union(filter(UNNAMED_INDEX.fullmatch, self.names))
        self.categories = categories | pandas_types.described(self._written_schema())[1]
        self.vectors = frozenset(name for name, field in self._fields.items() if is_vector(field.type))
        # Some writers leave the count in the footer at 0, so it is taken from the row groups.
        self._rows = [self._metadata.row_group(at).num_rows for at in range(self._metadata.num_row_groups)]

    def _written_schema(self) -> pa.Schema:
        """Arrow saves it with the file, but gives back a dictionary of numbers as plain numbers."""
        with suppress(KeyError, ValueError, OSError, pa.ArrowException):
            encoded = (self._metadata.metadata or {})[b"ARROW:schema"]
            return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(encoded)))
        return pa.schema([])

    @contextmanager
    def _open(self, fetched: Prefetched | None = None, **options: object) -> Iterator[pq.ParquetFile]:
        remote = store.is_remote(self.url)
        try:
            with fetched or (store.open_read(self.url) if remote else pa.OSFile(self.url)) as stream:
                yield pq.ParquetFile(
                    stream,
                    pre_buffer=False,
                    buffer_size=0 if fetched else 4 << 20 if remote else 1 << 18,
                    page_checksum_verification=True,
                    coerce_int96_timestamp_unit="us",  # in nanoseconds, years past 2262 wrap around
                    **FOOTER_LIMITS,
                    **options,
                )
        except (pa.ArrowException, OSError, UnicodeError) as error:
            cause = str(error).strip().partition("\n")[0].rstrip(".")
            if isinstance(error, MemoryError):
                raise
            if isinstance(error, NotImplementedError) or re.search(
                "(?i)not (yet )?(impl|supp|built)|crypt", cause
            ):
                raise InputError(
                    f"{self.url} uses a feature of Parquet that pyarrow cannot read ({cause}). Write it "
                    "again with the default settings, or leave out the column."
                ) from None
            raise InputError(
                f"{self.url} is truncated or damaged ({cause}). Copy or write it again."
            ) from None

    def votes(self, names: Sequence[str], layout: SourceLayout) -> Iterator[tuple[str, int, int]]:
        """A part that stores a column as numbers outweighs any that store it as text."""
        for name in names:
            kind = pandas_types.type_of(self._fields[name])
            if any(self._rows) and not pa.types.is_null(kind):
                text = holds_text(kind, name, replace(layout, source=self.url))
                yield name, 0 if text or self._all_null(name) else 1 << 40, int(text)

    def _all_null(self, name: str) -> bool:
        """Writers give a column without values some numeric type, which says nothing."""
        if self._metadata.num_columns != len(self.names) or self._metadata.num_row_groups > 1:
            return False
        facts = (
            self._metadata.row_group(0)
            .column(self._schema.get_field_index(self._fields[name].name))
            .statistics
        )
        return facts is not None and facts.null_count == self._rows[0]

    def vector(self, name: str) -> Vector | None:
        stored = self._fields[name].name
        return describe(name, (batch[stored] for batch in self._batches(DESCRIBED_ROWS, None, [stored])))

    def read(
        self, start: int, stop: int, columns: dict[str, str], kept: Sequence[str], layout: SourceLayout
    ) -> Iterator[NamedCells]:
        total, row, groups = sum(self._rows), 0, {}
        for group, rows in enumerate(self._rows):
            if rows and start <= self._size * (2 * row + rows) // (2 * total) < stop:
                groups[group] = row
            row += rows
        if not groups:
            return
        fields = {name: self._fields[theirs] for name, theirs in columns.items()}
        stored = list(dict.fromkeys(self._fields[theirs].name for theirs in (*columns.values(), *kept)))
        labelled = {fields[name].name for name in layout.labelled.intersection(fields)}
        coded = self._dictionary_encoded(
            labelled.difference(self._fields[name].name for name in kept), groups
        )
        width = len(stored) + sum(min(v.width, 256) if v.sparse else v.width for v in layout.vectors)
        step = max(16 if layout.vectors else 256, min(BATCH_ROWS, BATCH_CELLS // max(1, width)))
        here, row = replace(layout, source=self.url), min(groups.values())
        floats = {
            name: kind
            for name, field in fields.items()
            if name not in layout.labelled and (kind := FLOATS.get(pandas_types.type_of(field).id))
        }
        for batch in self._batches(step, list(groups), stored, read_dictionary=coded):
            place = partial(self._place, row)
            read = {name: batch.column(field.name) for name, field in fields.items()}
            # With a thousand columns, the general way would cost more than the decoding.
            cells: dict[str, Cells] = {
                name: self._notation.numbers(_view(read.pop(name), kind))
                for name, kind in floats.items()
                if not read[name].null_count
            }
            read = {name: pandas_types.typed(part, fields[name]) for name, part in read.items()}
            weightless = None
            if (weights := layout.weights) in fields:
                if weights in read:
                    cells[weights] = cells_of(read.pop(weights), weights, here, self._notation, place)
                weightless = weightless_rows(cells[weights])
            blocks = {
                v.name: block_of(read.pop(v.name), v, here, self._notation, place, weightless)
                for v in layout.vectors
                if v.name in read
            }
            cells |= {
                name: cells_of(part, name, here, self._notation, place, weightless)
                for name, part in read.items()
            }
            originals = {name: pandas_types.typed(batch[(f := self._fields[name]).name], f) for name in kept}
            size = self._size * batch.num_rows // total
            yield NamedCells(cells, batch.num_rows, place, size, (), blocks, originals)
            row += batch.num_rows

    def _batches(
        self, step: int, groups: list[int] | None, names: list[str], **options: Any
    ) -> Iterator[Any]:
        ranges = ranges_of(self._metadata, groups, names) if groups and store.is_remote(self.url) else None
        fetched = Prefetched(self.url, self._size, ranges) if ranges else None
        with self._open(fetched, metadata=self._metadata, **options) as parquet:
            for group in fetched.groups() if fetched else groups or range(len(self._rows)):
                yield from parquet.iter_batches(step, [group], names, use_threads=False)

    def _dictionary_encoded(self, names: set[str], groups: Iterable[int]) -> list[str]:
        """Those that Arrow should read straight into codes."""
        schema = self._metadata.schema
        leaves = {path: at for at in range(len(schema)) if (path := schema.column(at).path) in names}
        for group in map(self._metadata.row_group, groups):
            leaves = {name: at for name, at in leaves.items() if _suits_codes(group.column(at))}
        return list(leaves)

    def _place(self, first: int, row: int) -> str:
        return f"In {self.url}, row {first + row + 1} (counting from 1)"


def _suits_codes(chunk: Any) -> bool:
    """Arrow cannot make codes from the delta encodings. And where a writer gave up its dictionary, Arrow
    builds one for the row group and copies it for every batch, which takes quadratic time."""
    plain = chunk.total_uncompressed_size > max(4 << 20, 5 * chunk.num_values)  # a code has 4 bytes at most
    return not plain and "DELTA" not in str(chunk.encodings)
