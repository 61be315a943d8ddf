"""Delimited text. Arrow parses each block, and only a block or a column that it rejects costs more."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice, pairwise
from typing import Any

import pyarrow as pa
from pyarrow import csv

from sketchless.base.arrays import Array
from sketchless.base.errors import InputError, quoted
from sketchless.ingest.columns.batch import weightless_rows
from sketchless.ingest.columns.layout import Header, SourceLayout, Vector
from sketchless.ingest.columns.spelling import is_number
from sketchless.ingest.columns.suspects import TOTAL, code_notes
from sketchless.ingest.readers.arrow import cells_of
from sketchless.ingest.readers.content import Text, TextBlock, count_lines, last_line_end
from sketchless.ingest.readers.dialect import decimal_mark, detect, lines_end, looks_like_data
from sketchless.ingest.readers.frames import UNNAMED_INDEX
from sketchless.ingest.readers.interface import NamedCells, Shared
from sketchless.ingest.readers.notation import MISSING, Notation
from sketchless.ingest.readers.quoting import first_record_start, last_record_end, records, unpad

BLOCK_BYTES = 2 << 20
WINDOW_BYTES = 1 << 19  # looked at to tell whether a boundary is inside quotes
ENOUGH_CELLS = 20  # to tell numbers from text
SURVEY_BYTES = 64 << 20  # read for them, at most
_TEXT = pa.dictionary(pa.int32(), pa.string())


class Csv:
    categories = vectors = frozenset[str]()

    def __init__(self, text: Text, shared: Shared) -> None:
        options = shared.options
        self._text, self._dialect = text, detect(text.head, text.url, options, shared.blind)
        self.url, self.names, self.headless = text.url, self._dialect.names, self._dialect.headless
        self.divisible, self.density = text.divisible, 4 if text.packed else 1
        self.decimal = {"point": ".", "comma": ","}.get(options.decimal or "")
        if self.decimal is None and not shared.blind:
            self.decimal = decimal_mark(self._dialect, self.url, shared.decimal)
        missing = MISSING if options.missing_values is None else options.missing_values
        self._notation = Notation(missing, self.decimal)
        self._position = {name: str(at) for at, name in enumerate(self.names)}
        self.indexes = frozenset(filter(UNNAMED_INDEX.fullmatch, self.names))
        self._step = min(max(BLOCK_BYTES, len(self.names) << 14), 8 * BLOCK_BYTES)
        line = text.head[lines_end(text.head, max(0, self._dialect.skip - 1)) :]
        line = line[: lines_end(line, 1)].rstrip("\r\n")
        self._header = line.encode() if options.header and not shared.blind else b""
        self.notes = list(self._notes()) if options.header and not shared.blind else []

    def _notes(self) -> Iterator[str]:
        if looks_like_data(self.names):
            yield f"The header of {self.url} looks like a row of data. If it is one, pass --no-header."
        for at, name in enumerate(self.names):
            if not name and any(row[at] for row in self._dialect.rows if len(row) > at):
                yield f"Column {at + 1} of {self.url} has no name, so it is left out."

    def vector(self, name: str) -> Vector | None:
        return None

    def votes(self, names: Sequence[str], layout: SourceLayout) -> Iterator[tuple[str, int, int]]:
        if not self.names:  # which `read` refuses
            return
        lacking, stored = dict.fromkeys(names, ENOUGH_CELLS), 0
        weights = Header(self.names, self.url).matches(layout.weights)[:1] if layout.weights else []
        for block in self._blocks(0, self._text.file.size, self._step // 8):
            table = self._tolerant(block, {self._position[n]: pa.string() for n in (*lacking, *weights)})
            if weights and (zero := self._weightless(table, self._position[weights[0]], layout)) is not None:
                table = table.filter(~zero)
            for name in list(lacking):
                column = table[self._position[name]].drop_null()
                wanted = ENOUGH_CELLS * (10 if len(names) < 100 else 1)
                sample = column[:: max(1, len(column) // wanted)] if len(column) else column
                texts = [text.strip() for text in sample.to_pylist()]
                texts = [text for text in texts if text.lower() not in self._notation.missing_numbers]
                numbers = sum(map(self._notation.means_number, texts))
                yield name, numbers, len(texts) - numbers
                if 2 * numbers > len(texts) and lacking[name] == ENOUGH_CELLS:
                    self.notes += code_notes(name, texts)
                lacking[name] -= len(texts)
                if lacking[name] <= 0:
                    del lacking[name]
            if not lacking or (stored := stored + len(block.data)) > SURVEY_BYTES:
                return

    def read(
        self, start: int, stop: int, columns: dict[str, str], kept: Sequence[str], layout: SourceLayout
    ) -> Iterator[NamedCells]:
        if not self.names:
            raise InputError(
                f"The first lines of {self.url} hold no cells. Remove them, or set --skip-lines."
            )
        keys = {name: self._position[theirs] for name, theirs in columns.items()}
        types = {key: _TEXT if name in layout.labelled else pa.float64() for name, key in keys.items()}
        copied = {self._position[name]: pa.string() for name in kept}
        start, stop = self._boundary(start), self._boundary(stop)
        for block, following in pairwise(chain(self._blocks(start, stop, self._step), [None])):
            assert block is not None
            try:
                table = self._parse(block.data, types)
            except pa.ArrowInvalid:
                types |= self._messy(block, types)  # and they are likely to be so in the next block
                table = self._tolerant(block, types)
            notes = block.notes
            # A header among the rows cannot have been parsed as numbers, unless its names are numbers.
            if all(kind == _TEXT or is_number(self.names[int(key)]) for key, kind in types.items()):
                notes += self._repeated_header(block)
            if following is None and stop == self._text.file.size:
                notes += self._total(block)
            place = partial(self._place, block)
            weightless = (
                self._weightless(table, keys[layout.weights], layout) if layout.weights in keys else None
            )
            cells = {
                name: cells_of(table[key], name, layout, self._notation, place, weightless)
                for name, key in keys.items()
            }
            whole = self._tolerant(block, copied, verbatim=True) if kept else table
            originals = {name: whole[self._position[name]] for name in kept}
            yield NamedCells(cells, table.num_rows, place, block.stored, notes, kept=originals)

    def _weightless(self, table: pa.Table, key: str, layout: SourceLayout) -> Array | None:
        """`key` is that of the weights. What is no number there is refused when they are read."""
        lenient = replace(layout, lenient=True)
        return weightless_rows(cells_of(table[key], str(layout.weights), lenient, self._notation, str))

    def _repeated_header(self, block: TextBlock) -> tuple[str, ...]:
        """Files that were joined end to end have one. A row may well equal a single name, or numbers."""
        if not self._header or not _has_line(block.data, self._header):
            return ()
        for line, _, cells in records(block.data.decode().replace("\ufeff", ""), self._dialect.delimiter):
            if cells == self.names:
                if len(cells) == 1 or all(map(is_number, cells)):
                    return (f"A row of {self.url} equals its header. If the header is repeated, remove it.",)
                raise InputError(
                    f"In {self.url}, line {block.first_line() + line}: the header is repeated among the "
                    "rows. Remove that line, or give the files that were joined as a folder."
                )
        return ()

    def _total(self, block: TextBlock) -> tuple[str, ...]:
        """Of a last row that calls itself a total, in whichever column, and is the only one to do so."""
        lines = (
            block.data[-WINDOW_BYTES:].decode(errors="replace").rstrip("\r\n \t" + self._dialect.delimiter)
        )
        last = lines[max(lines.rfind("\n"), lines.rfind("\r")) + 1 :]
        cells = (cell for _, _, cells in records(last, self._dialect.delimiter) for cell in cells)
        return tuple(
            f"The last row of {self.url} is marked {quoted(cell)}. If it is a total and not data, remove it."
            for cell in islice(filter(TOTAL.fullmatch, cells), not self._text.lenient)
            if lines.count(cell) == 1
        )

    def _boundary(self, position: int) -> int:
        at, following = self._text.line_start(position, WINDOW_BYTES)
        return at if self._text.lenient else at + first_record_start(following, self._dialect.delimiter)

    def _blocks(self, start: int, stop: int, step: int) -> Iterator[TextBlock]:
        delimiter, lenient = self._dialect.delimiter, self._text.lenient
        # The title and the header belong to no part: a range that begins among them skips the rest of them.
        skip = self._dialect.skip
        if start:
            skip = max(0, skip - self._text.lines_before(start)) if start <= 4 * len(self._text.head) else 0
        cut = last_line_end if lenient else partial(last_record_end, delimiter=delimiter)
        for block in self._text.blocks(start, stop, step, cut) if start < stop else ():
            data, skipped = block.data, 0
            if skip:
                end = lines_end(data, skip)
                data, skipped = data[end:], count_lines(data[:end])
                skip -= skipped
            data = unpad(_balanced(data, delimiter) if lenient else data, delimiter)
            if data:
                yield block._replace(data=data, first_line=partial(_plus, block.first_line, skipped))

    def _parse(
        self, data: bytes, types: dict[str, Any], on_ragged: Any = None, verbatim: bool = False
    ) -> pa.Table:
        width = len(self.names)
        return csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(
                use_threads=False, block_size=len(data) + 1, column_names=list(map(str, range(width)))
            ),
            # In a file of one column, an empty line is a missing cell.
            csv.ParseOptions(
                delimiter=self._dialect.delimiter, ignore_empty_lines=width > 1, invalid_row_handler=on_ragged
            ),
            csv.ConvertOptions(
                check_utf8=False,
                column_types=types or {"0": pa.string()},
                include_columns=list(types or "0"),
                null_values=["", *self._notation.missing],
                strings_can_be_null=not verbatim,
                decimal_point=self.decimal or ".",
            ),
        )

    def _tolerant(self, block: TextBlock, types: dict[str, Any], verbatim: bool = False) -> pa.Table:
        """Passes over lines that hold nothing, and names any other that has too few or too many cells."""
        blank = f' \t"\0\x1a{self._dialect.delimiter}'
        ragged = []

        def on_ragged(row: Any) -> str:
            if self._text.lenient or not row.text.strip(blank):
                return "skip"
            ragged.append(row)
            return "error"

        try:
            return self._parse(block.data, types, on_ragged, verbatim)
        except pa.ArrowInvalid:
            if not ragged:
                raise
        found = records(block.data.decode(), self._dialect.delimiter)
        line = next((line for line, _, cells in found if any(cells) and len(cells) != len(self.names)), 0)
        raise InputError(
            f"In {self.url}, line {block.first_line() + line}: the number of cells is "
            f"{ragged[0].actual_columns}, but the table has {len(self.names)} columns. Correct the line: the "
            "file may be truncated, or a cell may need quotes. If the table is misread, set --delimiter or "
            "--skip-lines."
        )

    def _messy(self, block: TextBlock, types: dict[str, Any]) -> dict[str, Any]:
        """The numeric columns that must be read as text first."""
        numeric = [key for key, kind in types.items() if kind != _TEXT]

        def rejected(keys: list[str]) -> list[str]:
            try:
                self._tolerant(block, dict.fromkeys(keys, pa.float64()))
            except pa.ArrowInvalid:
                half = len(keys) // 2
                return (
                    keys if not half or len(numeric) > 64 else rejected(keys[:half]) + rejected(keys[half:])
                )
            return []

        return dict.fromkeys(rejected(numeric), _TEXT)

    def _place(self, block: TextBlock, row: int) -> str:
        found = records(block.data.decode(), self._dialect.delimiter)
        lines = (line for line, _, cells in found if len(self.names) in (len(cells), 1))
        return f"In {self.url}, line {block.first_line() + next(islice(lines, row, None), 0)}"


def _has_line(data: bytes, line: bytes) -> bool:
    """At the start of a line, or after a byte-order mark. Not a pattern, as the line may be very long."""
    at = -1
    while (at := data.find(line, at + 1)) >= 0:
        if data[max(0, at - 1) : at] in b"\r\n\xbf" and data[at + len(line)] in b"\r\n":
            return True
    return False


def _plus(first_line: Any, lines: int) -> int:
    return first_line() + lines


def _balanced(data: bytes, delimiter: str) -> bytes:
    """Without the lines that leave a quote open, which would swallow those after them."""
    if b'"' not in data:
        return data
    lines = re.findall(rb"[^\r\n]*+(?:\r\n|\r|\n)", data)
    return b"".join(
        line for line in lines if b'"' not in line or last_record_end(line.rstrip() + b"\n", delimiter)
    )
