"""From Arrow columns to numbers and labels. Every reader that needs pyarrow ends here.

Buffers are read directly because pyarrow's own conversions import pandas, which takes longer than a
small file does.
"""

import uuid
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from sketchless.base.arrays import Array
from sketchless.base.errors import InputError, quoted
from sketchless.base.texts import Texts
from sketchless.ingest.columns.batch import Cells, Place
from sketchless.ingest.columns.categories import dates_refused, stray_word
from sketchless.ingest.columns.layout import SourceLayout
from sketchless.ingest.columns.levels import FEW_TEXTS, Labels, labels_of, text_of
from sketchless.ingest.columns.spelling import is_number, plain_number
from sketchless.ingest.readers import pandas_types
from sketchless.ingest.readers.notation import Notation, number_pattern
from sketchless.matrix.codes import code_type, renumbered
from sketchless.matrix.rows import spans

NUMERIC = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal, types.is_null)

_SPELT_PLAINLY = (types.is_integer, types.is_string, types.is_large_string, types.is_string_view)
_STRINGS = (types.is_string, types.is_large_string, types.is_string_view)


def holds_text(kind: pa.DataType, name: str, layout: SourceLayout) -> bool:
    """Whether a column of this type is a category. Refuses the types that are neither that nor numbers."""
    if types.is_dictionary(kind):
        return holds_text(kind.value_type, name, layout)
    if isinstance(kind, pa.BaseExtensionType):
        return pandas_types.is_category(kind) or holds_text(kind.storage_type, name, layout)
    if any(test(kind) for test in NUMERIC):
        return False
    if types.is_temporal(kind) and name not in layout.declared:
        raise dates_refused(name, layout.source, f"of type {kind}")
    _check_single(kind, name, layout)
    return True


def _check_single(kind: pa.DataType, name: str, layout: SourceLayout) -> None:
    if types.is_nested(kind):
        raise InputError(
            f"Column {name!r} of {layout.source} is of type {kind}, which holds several values per row. "
            f"Make a column of each, or leave it out with --exclude {quoted(name)}."
        )


def cells_of(
    column: Any,
    name: str,
    layout: SourceLayout,
    notation: Notation,
    place: Place,
    weightless: Array | None = None,
) -> Cells:
    """No word is refused in the rows that `weightless` marks."""
    column = column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])
    if types.is_run_end_encoded(column.type):
        column = pc.run_end_decode(column)
    if name in layout.labelled:
        return _labels(column, name, layout, notation)
    column = storage_of(column)
    if types.is_dictionary(column.type):
        return _through_dictionary(column, name, layout, notation, place, weightless)
    if holds_text(column.type, name, layout):
        text = _strings(column) if weightless is None else pc.if_else(weightless, None, _strings(column))
        return notation.numbers(_parse(text, name, layout, notation, place))
    return notation.numbers(numbers_of(column))


def storage_of(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if not isinstance(column.type, pa.BaseExtensionType):
        return column
    return pa.chunked_array([chunk.storage for chunk in column.chunks], column.type.storage_type)


def _through_dictionary(
    column: pa.ChunkedArray,
    name: str,
    layout: SourceLayout,
    notation: Notation,
    place: Place,
    weightless: Array | None,
) -> Array:
    """Each distinct text is parsed once, which makes a column of true and false as quick as any."""
    if not len(column):
        return np.zeros(0)
    column = column.unify_dictionaries()
    values = column.chunk(0).dictionary
    codes = _gather([chunk.indices for chunk in column.chunks], np.intp, len(values))
    if weightless is not None:
        codes[weightless] = len(values)
    used = np.flatnonzero(np.bincount(codes, minlength=len(values))[: len(values)])
    table = np.full(len(values) + 1, np.nan)
    values = values if len(used) == len(values) else values.take(used)
    table[used] = cells_of(
        values, name, layout, notation, lambda at: place(int((codes == used[at]).argmax()))
    )
    return table[codes]


def _values(chunk: pa.Array) -> Array:
    kind = np.dtype(
        f"{'f' if types.is_floating(chunk.type) else str(chunk.type)[0]}{chunk.type.bit_width // 8}"
    )
    return np.frombuffer(chunk.buffers()[1], kind, len(chunk), chunk.offset * kind.itemsize)


def _gather(chunks: list[pa.Array], kind: Any, null: float) -> Array:
    cells = np.empty(sum(map(len, chunks)), kind)
    start = 0
    for chunk in filter(len, chunks):
        part = cells[start : (start := start + len(chunk))]
        part[:] = _values(chunk)
        if chunk.null_count:
            bits = np.frombuffer(chunk.buffers()[0], np.uint8)[chunk.offset // 8 :]
            valid = np.unpackbits(bits, count=chunk.offset % 8 + len(chunk), bitorder="little")
            part[valid[chunk.offset % 8 :] == 0] = null
    return cells


def numbers_of(column: pa.ChunkedArray) -> Array:
    if types.is_decimal(column.type):
        column = column.cast(pa.string()).cast(pa.float64())  # the direct cast is not correctly rounded
    elif not types.is_integer(column.type) and not types.is_floating(column.type):
        column = column.cast(pa.float32())
    if column.num_chunks == 1 and len(column) and not column.null_count:
        return _values(column.chunk(0))
    return _gather(column.chunks, np.float32 if column.type == pa.float32() else np.float64, np.nan)


def _labels(column: pa.ChunkedArray, name: str, layout: SourceLayout, notation: Notation) -> Labels:
    if not len(column) or types.is_null(column.type):
        return Labels(np.zeros(len(column), np.uint8), [None])
    if types.is_integer(column.type) and not column.null_count:
        found = labels_of(np.concatenate([_values(chunk) for chunk in column.chunks if len(chunk)]))
        return Labels(found.codes, notation.labels(found.texts)) if notation.sentinels else found
    if short := _short_labels(column):
        return Labels(short.codes, notation.labels(short.texts))
    kind = column.type.value_type if types.is_dictionary(column.type) else column.type
    if pandas_types.extension_name(kind) == pandas_types.INTERVAL:
        return _interval_labels(column, kind, notation)
    column = storage_of(column)
    _check_single(column.type.value_type if types.is_dictionary(column.type) else column.type, name, layout)
    if types.is_float16(column.type):
        return labels_of(_gather(column.chunks, np.float16, np.nan))
    column = column.unify_dictionaries() if types.is_dictionary(column.type) else column.dictionary_encode()
    values = storage_of(pa.chunked_array([column.chunk(0).dictionary])).chunk(0)
    codes = _gather([chunk.indices for chunk in column.chunks], code_type(len(values) + 1), len(values))
    if len(values) > FEW_TEXTS and (many := _many_labels(codes, values, kind)):
        return Labels(many.codes, notation.labels(many.texts))
    texts, raw = _texts(values, kind)
    return Labels(codes, notation.labels(texts + [None] * bool(column.null_count)), raw)


def _many_labels(codes: Array, values: pa.Array, kind: pa.DataType) -> Labels | None:
    """Strings or integers as `Texts`, or None for other values. The code after the last is a missing cell."""
    if values.null_count or not any(test(kind) for test in _SPELT_PLAINLY):
        return None
    codes, used = renumbered(codes, len(values) + 1)  # a dictionary may serve far more rows than these
    present = used[used < len(values)]
    if types.is_integer(kind):
        texts = Texts.of_integers(_values(values)[present])
    else:
        strings = values.cast(pa.large_string())
        offsets = np.frombuffer(strings.buffers()[1], np.int64, len(strings) + 1, 8 * strings.offset)
        data = np.frombuffer(strings.buffers()[2] or b"", np.uint8)[offsets[0] : offsets[-1]]
        texts = Texts(data, offsets - offsets[0])
        texts = texts if len(present) == len(texts) else texts.take(present)
        try:
            if texts.data.max(initial=0) > 127:
                strings.validate(full=True)
        except pa.ArrowInvalid:  # some writers do not check that their strings are UTF-8
            return None
    return Labels(codes, texts if len(present) == len(used) else Texts.join([texts, Texts.of([""])]))


def _strings(cells: Any) -> Any:
    """As valid text, each cell by itself: some writers do not check that a string is UTF-8."""
    if types.is_temporal(cells.type):
        try:
            return cells.cast(pa.large_string())
        except pa.ArrowInvalid:  # a time beyond the calendar is missing
            if len(cells) == 1:
                return pa.nulls(1, pa.large_string())
            halves = _strings(cells[: len(cells) // 2]), _strings(cells[len(cells) // 2 :])
            return pa.concat_arrays(halves) if isinstance(cells, pa.Array) else pa.chunked_array(halves)
    try:
        strings = cells.cast(pa.large_string())
        strings.validate(full=True)
    except pa.ArrowInvalid:
        strings = pa.array(map(text_of, cells.cast(pa.large_binary()).to_pylist()), pa.large_string())
        return strings if isinstance(cells, pa.Array) else pa.chunked_array([strings])
    return strings


def _texts(values: pa.Array, kind: pa.DataType) -> tuple[list[str | None], list[str | None]]:
    """The texts of distinct values of this type, and their `Labels.raw`."""
    if any(test(values.type) for test in _STRINGS):
        return _strings(values).to_pylist(), []
    if types.is_floating(kind):  # the shortest digits, whatever the float's width
        printed = values.cast(pa.string()).to_pylist()
        return [plain_number(t) if t and is_number(t) else None if t == "nan" else t for t in printed], []
    if types.is_duration(kind):
        counts = values.cast(pa.int64()).to_pylist()
        return list(map(text_of, np.array(counts, f"m8[{kind.unit}]"))), list(map(text_of, counts))
    if types.is_temporal(kind) and not types.is_interval(kind):
        return _strings(values).to_pylist(), []
    cells = values.to_pylist()
    texts = list(map(text_of, cells))
    if pandas_types.extension_name(kind) == pandas_types.PERIOD:
        return pandas_types.texts_of(values, kind), texts
    if pandas_types.extension_name(kind) == "arrow.uuid":
        return [cell and str(uuid.UUID(bytes=cell)) for cell in cells], texts
    return texts, []


def _interval_labels(column: pa.ChunkedArray, kind: pa.DataType, notation: Notation) -> Labels:
    """Arrow can neither hash nor unify pairs, so each chunk gives texts of its own."""
    texts: list[str | None] = [None]
    raw: list[str | None] = [None]
    codes = []
    for chunk in filter(len, column.chunks):
        if types.is_dictionary(chunk.type):
            values, found = chunk.dictionary.storage, _gather([chunk.indices], np.intp, -1)
        else:
            ends = [pc.dictionary_encode(end).indices for end in chunk.storage.flatten()]
            left, right = (_gather([end], np.int64, -1) for end in ends)
            _, first, found = np.unique(left * (len(chunk) + 1) + right, True, True)
            values = chunk.storage.take(first)
        codes.append(np.where(found < 0, 0, found + len(texts)))
        texts += pandas_types.texts_of(values, kind)
        raw += map(text_of, values.to_pylist())
    distinct = {text: at for at, text in enumerate(texts)}
    return Labels(np.array([distinct[t] for t in texts])[np.concatenate(codes)], notation.labels(texts), raw)


def _short_labels(column: pa.ChunkedArray) -> Labels | None:
    """Codes of up to three bytes, as for countries or airports, index a table: quicker than hashing."""
    large = types.is_large_string(column.type)
    if len(column) < 1 << 20 or column.null_count or not (large or types.is_string(column.type)):
        return None
    table, keys = np.zeros(1 << 24, np.uint16), [0]  # a key is the bytes as an integer; code 0 is unused
    codes, start, width = np.empty(len(column), np.uint16), 0, len(column[0].as_buffer())
    for part in (chunk[a:b] for chunk in column.chunks for a, b in spans(len(chunk), 1 << 16)):
        offsets = np.frombuffer(part.buffers()[1], "i8" if large else "i4", part.offset + len(part) + 1)
        offsets = offsets[part.offset :]
        if not 0 < width <= 3 or (offsets[1:] - offsets[:-1] != width).any():
            return None
        padded = part.buffers()[2][int(offsets[0]) : int(offsets[-1])].to_pybytes() + bytes(3)
        key = np.ndarray(len(part), "<u4", padded, strides=(width,)).astype(np.intp) & (256**width - 1)
        found = table.take(key, out=codes[start : (start := start + len(part))], mode="clip")
        if not found.all():
            fresh = np.unique(key[found == 0])
            if len(keys) + len(fresh) > 1 << 16:
                return None
            table[fresh] = len(keys) + np.arange(len(fresh))
            keys += fresh.tolist()
            table.take(key, out=found, mode="clip")
    texts = [key.to_bytes(width, "little").decode(errors="backslashreplace") for key in keys[1:]]
    return Labels(np.subtract(codes, 1, dtype=code_type(len(texts)), casting="unsafe"), texts)


def _parse(text: pa.ChunkedArray, name: str, layout: SourceLayout, notation: Notation, place: Place) -> Array:
    """Numbers as people write them. This is the slow path, for what the CSV parser does not take."""
    raw = pc.utf8_trim_whitespace(text)
    text = pc.replace_substring(pc.utf8_lower(raw), "−", "-")
    missing = pc.is_in(text, pa.array(notation.missing_numbers, text.type))
    text = pc.replace_substring_regex(pc.replace_substring_regex(text, "^true$", "1"), "^false$", "0")
    valid = pc.match_substring_regex(
        text, f"^(?:{number_pattern(notation.decimal).pattern}|[+-]?inf(?:inity)?|nan)$"
    )
    row = pc.index(pc.or_(valid, missing), False).as_py()
    if row >= 0 and not layout.lenient:
        word = raw[row].as_py()
        if Notation(decimal=",").is_number(word) or Notation(decimal=".").is_number(word):
            raise InputError(
                f"{place(row)}, column {name!r}: {quoted(word)} is not written as the other numbers are. "
                "Correct it, or say what the decimal mark is with --decimal point or --decimal comma."
            )
        raise stray_word(place(row), name, word)
    text = pc.replace_substring_regex(
        pc.if_else(pc.and_not(valid, missing), text, None), f"[{notation.separators}]", ""
    )
    return numbers_of(pc.replace_substring(text, ",", ".").cast(pa.float64()))
