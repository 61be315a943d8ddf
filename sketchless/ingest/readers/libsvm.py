"""LIBSVM text: a label, then index:value pairs. The column of index 7 is named x7."""

import re
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
from pyarrow import csv

from sketchless.base.arrays import Array
from sketchless.base.errors import InputError, quoted
from sketchless.base.texts import Numbered, Texts
from sketchless.ingest.columns import limits
from sketchless.ingest.columns.batch import Batch
from sketchless.ingest.columns.layout import SourceLayout, check_width, numbers_in
from sketchless.ingest.columns.levels import Labels, labels_of
from sketchless.ingest.columns.spelling import NUMBER
from sketchless.ingest.readers.arrow import numbers_of
from sketchless.ingest.readers.content import Text, TextBlock
from sketchless.ingest.readers.notation import Notation
from sketchless.matrix.table import Csr
from sketchless.options.reading import ReadOptions

BLOCK_BYTES = 2 << 20
TARGET = "label"
_VALUE = rf"(?:{NUMBER}|[+-]?(?i:inf|nan))"
_LINE = re.compile(rf"[ \t]*+(?:{_VALUE}(?:[ \t]++[0-9]{{1,15}}:{_VALUE})*+[ \t]*+)?".encode())
_INDEX = re.compile(rb"[ \t]([0-9]++):")  # without the blank, n digits would take n² steps
_IGNORED = re.compile(rb"#[^\r\n]*|(?<=[ \t])qid:[0-9]+")
_ONE_PER_LINE = bytes.maketrans(b" \t:\r", b"\n\n\n\n")


def recognised(text: Text) -> bool:
    """By its first line that holds anything but a label."""
    bare = rf"(?:[ \t]*+(?:{NUMBER})?[ \t]*+(?:#[^\r\n]*+)?[\r\n])*+"
    return re.match(rf"{bare}[ \t]*{NUMBER}[ \t]+(?:qid|[0-9]+):{_VALUE}[ \t\r\n#]", text.head) is not None


def libsvm_layout(url: str, options: ReadOptions, kinds: str) -> SourceLayout:
    """Without `features`, the columns are known only when every row has been read."""
    for flag, given in (
        *((f"--{role}", True) for role in options.per_row),
        ("--exclude", options.exclude),
        ("--categorical", set(options.categorical) - {TARGET}),
    ):
        if given:
            raise InputError(f"{flag} cannot be used with {url}, which is LIBSVM. Use CSV or Parquet.")
    if kinds == "blind" and options.features is None:
        raise InputError(f"The columns of {url} are not known without reading it. Name them with --features.")
    features: Sequence[str] = options.features or ()
    features = features if isinstance(features, Texts) else tuple(dict.fromkeys(features))
    for name in () if isinstance(features, Numbered) else features:
        if not re.fullmatch("x[0-9]{1,8}", name):
            raise InputError(f"There is no column {name!r} in {url}. In LIBSVM, that of index 7 is named x7.")
    labelled = frozenset(options.categorical)
    return SourceLayout(
        url, features, (TARGET,), None, labelled, labelled, lenient=kinds == "blind", sparse=True
    )


class Libsvm:
    def __init__(self, text: Text, options: ReadOptions) -> None:
        self._text, self.url, self._notation = text, text.url, Notation(options.missing_values or ())
        self.divisible, self.density = text.divisible, 4 if text.packed else 1

    def check_base(self, layout: SourceLayout) -> tuple[str, ...]:
        """Refuse, or warn of, indices that count from 1 when the model's count from 0, or the reverse."""
        wanted = numbers_in(layout.features)
        block = next(self._text.blocks(0, self._text.file.size, BLOCK_BYTES), None)
        if wanted.min(initial=2) > 1 or block is None or not len(indices := self._parsed(block, True)[2]):
            return ()
        low, high, first, last = int(wanted.min()), int(wanted.max()), int(indices.min()), int(indices.max())
        if last - high == first - low == 1 - 2 * low and high - low + 1 == len(wanted):
            raise InputError(
                f"The indices of {self.url} run from {first} to {last}, but those of the model from {low} to "
                f"{high}, so each value would meet the wrong coefficient. Write the file with indices from "
                f"{low}, or fit the model on a file like this one."
            )
        if (low == 0) == (first == 0):
            return ()
        return (
            f"The model's indices count from {low}, but the first rows of {self.url} "
            f"{'use' if low else 'never use'} index 0. If the file counts from {1 - low}, "
            "every prediction is wrong.",
        )

    def _parsed(self, block: TextBlock, lenient: bool) -> tuple[Array, Array, Array, Array]:
        block = _without_comments(block)
        parsed = _parse(block.data) or _parse(self._sound_lines(block, lenient))
        assert parsed is not None
        return parsed

    def batches(self, start: int, stop: int, layout: SourceLayout) -> Iterator[Batch]:
        if layout.kept:
            raise InputError(f"--keep cannot be used with {self.url}, which is LIBSVM. Use CSV or Parquet.")
        start, stop = (self._text.line_start(position, 1 << 16)[0] for position in (start, stop))
        position = _positions(numbers_in(layout.features))
        for block in self._text.blocks(start, stop, BLOCK_BYTES) if start < stop else ():
            labels, rows, indices, values = self._parsed(block, layout.lenient)
            place = partial(self._place, block)
            notes: tuple[str, ...] = ()
            if layout.features:
                rows, indices, values, others = _select(rows, indices, values, position)
                notes = (f"Entries of {layout.source} outside the model's columns were left out.",) * others
            width = len(layout.features) or int(indices.max(initial=0)) + 1
            check_width(width - 1, self.url, limits.MATRIX_COLUMNS)
            held = values != 0
            indptr = np.searchsorted(rows[held], np.arange(len(labels) + 1))
            matrix = Csr(values[held], indices[held].astype(np.int32), indptr, width)
            matrix, labels = self._notation.entries(matrix, self.url), self._notation.numbers(labels)
            target: Array | Labels = labels_of(labels) if TARGET in layout.labelled else labels
            yield Batch(matrix, (), [target] * len(layout.targets), None, place, block.stored, notes)

    def _sound_lines(self, block: TextBlock, lenient: bool) -> bytes:
        sound = []
        for number, line in enumerate(block.data.splitlines()):
            indices = _INDEX.findall(line)
            if _LINE.fullmatch(line) and len(set(map(int, indices))) == len(indices):
                sound.append(line + b"\n")
            elif not lenient:
                raise InputError(
                    f"In {self.url}, line {block.first_line() + number}: {quoted(line.decode())} is not "
                    "a label and index:value pairs, each index once. Correct it: the file may be truncated."
                )
        return b"".join(sound)

    def _place(self, block: TextBlock, row: int) -> str:
        lines = [
            number for number, line in enumerate(_without_comments(block).data.splitlines()) if line.strip()
        ]
        return f"In {self.url}, line {block.first_line() + lines[row]}"


def _without_comments(block: TextBlock) -> TextBlock:
    plain = b"#" not in block.data and b"q" not in block.data
    return block if plain else block._replace(data=_IGNORED.sub(b"", block.data))


def _parse(data: bytes) -> tuple[Array, Array, Array, Array] | None:
    """Labels, and the row, index and value of each entry, in order. None if some line is not sound."""
    tokens = data.translate(_ONE_PER_LINE)
    cells = np.frombuffer(b"\n" + data, np.uint8)
    edges = np.flatnonzero(np.diff(np.frombuffer(b"\n" + tokens, np.uint8) == ord("\n")))
    before, after = edges[::2], edges[1::2] + 1  # the separators on each side of a token
    if not len(before):
        return (
            None if b":" in data else (np.zeros(0), np.zeros(0, np.intp), np.zeros(0, np.int64), np.zeros(0))
        )
    try:
        numbers = numbers_of(
            csv.read_csv(
                pa.BufferReader(tokens),
                csv.ReadOptions(use_threads=False, column_names=["token"]),
                csv.ParseOptions(quote_char=False),
                csv.ConvertOptions(column_types={"token": pa.float64()}, null_values=[]),
            )["token"]
        )
    except pa.ArrowInvalid:
        return None
    is_index, is_value = cells[after] == ord(":"), cells[before] == ord(":")
    is_label = np.zeros(len(before) + 1, bool)
    is_label[np.searchsorted(before, np.flatnonzero((cells == ord("\n")) | (cells == ord("\r"))))] = True
    is_label = is_label[:-1]
    if len(numbers) != len(before) or (is_index.view(np.uint8) + is_value + is_label != 1).any():
        return None
    indices = numbers[is_index]
    if (
        not data.count(b":") == len(indices) == is_value.sum()
        or not ((indices >= 0) & (indices < 1e15)).all()
    ):
        return None
    if (indices % 1).any():
        return None
    rows, indices, values = np.cumsum(is_label)[is_index] - 1, indices.astype(np.int64), numbers[is_value]
    if ((np.diff(indices) <= 0) & (np.diff(rows) == 0)).any():
        order = np.lexsort((indices, rows))
        indices, values = indices[order], values[order]
        if ((np.diff(indices) == 0) & (np.diff(rows) == 0)).any():
            return None
    return numbers[is_label], rows, indices, values


def _positions(wanted: Array) -> Array:
    """The column of each index, or -1, which is also the last."""
    position = np.full(wanted.max(initial=0) + 2, -1, np.int32)
    position[wanted] = np.arange(len(wanted), dtype=np.int32)
    return position


def _select(rows: Array, indices: Array, values: Array, position: Array) -> tuple[Array, Array, Array, bool]:
    indices = position.take(indices, mode="clip")
    kept = indices >= 0
    return rows[kept], indices[kept], values[kept], bool(values[~kept].any())
