"""The text in a file, whatever its compression and encoding, as UTF-8 in blocks of whole records."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any, NamedTuple

import pyarrow as pa

from sketchless import store
from sketchless.base.errors import InputError, RunError
from sketchless.ingest.columns import limits
from sketchless.ingest.readers.files import ARCHIVE_DAMAGE, File, check_expansion, is_data
from sketchless.options.reading import ReadOptions

HEAD_BYTES = 1 << 16
_PACKERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"\x93NUMPY": "a .npy file, which is read only alone and uncompressed",
    b"PAR1\x15": "compressed Parquet",
    b"\x04\x22\x4d\x18": "compressed with LZ4",
    b"SQLite format 3\0": "an SQLite database",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"ARROW1": "an Arrow file",
    b"\x89HDF": "an HDF5 file",
    b"Obj\x01": "an Avro file",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
    b'{"': "JSON",
    b"[{": "JSON",
}
_LINE_END = re.compile(rb"\r\n|\r|\n")
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x19]")
_WINDOWS = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]


def _as_windows(error: Any) -> tuple[str, int]:
    return _WINDOWS[error.object[error.start]], error.start + 1


codecs.register_error("sketchless-cp1252", _as_windows)


class TextBlock(NamedTuple):
    data: bytes
    stored: int  # the bytes of the file that it took
    first_line: Callable[[], int]  # slow: it reads the file again
    notes: tuple[str, ...]


def texts_of(file: File, magic: bytes, options: ReadOptions, lenient: bool) -> Iterator["Text"]:
    if not magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        yield Text(file, magic, None, options, lenient)
        return
    with _explained(file.url), store.open_read(file.url) as stream, zipfile.ZipFile(stream) as archive:
        members = sorted(
            m.filename for m in archive.infolist() if m.file_size and is_data(m.filename.split("/"))
        )
        if "[Content_Types].xml" in members or "mimetype" in members:
            raise InputError(f"{file.url} is a spreadsheet. Save it as CSV or Parquet.")
        check_expansion(file.url, sum(member.file_size for member in archive.infolist()), file.size)
        if any(member.flag_bits & 1 for member in archive.infolist()):
            raise InputError(f"{file.url} is encrypted. Unpack it first.")
    for member in members:
        yield Text(file, magic, member, options, lenient)


@contextmanager
def _explained(url: str) -> Iterator[None]:
    try:
        yield
    except NotImplementedError as error:  # such as Deflate64, which Windows uses for large files
        raise InputError(
            f"{url} is packed in a way that cannot be read ({error}). Unpack it first."
        ) from None
    except (InputError, RunError):
        raise
    except ARCHIVE_DAMAGE as error:
        raise InputError(f"{url} is truncated or damaged ({error}). Copy or write it again.") from None


def count_lines(data: bytes) -> int:
    return data.count(b"\n") + data.count(b"\r") - data.count(b"\r\n")


def last_line_end(data: bytes) -> int:
    """0 if there is none. A final carriage return may be half of a line end."""
    newline = data.rfind(b"\n")
    return max(newline, data.rfind(b"\r", newline + 1, len(data) - 1)) + 1


class Text:
    def __init__(
        self, file: File, magic: bytes, member: str | None, options: ReadOptions, lenient: bool
    ) -> None:
        self.url = file.url if member is None else f"{file.url} ({member})"
        self.file, self.lenient, self._member = file, lenient, member
        self._unpack = next((unpack for mark, unpack in _PACKERS.items() if magic.startswith(mark)), None)
        self.packed = member is not None or self._unpack is not None
        with self._open() as (stream, _):
            top = stream.read(HEAD_BYTES)
        self._guessed = options.text_encoding is None
        self._encoding = self._encoding_of(top, options.text_encoding)
        self.divisible = not self.packed and not self._encoding.startswith(("utf-16", "utf-32", "iso2022"))
        self.head = self._head(options.skip_lines or 0)

    def _encoding_of(self, top: bytes, given: str | None) -> str:
        for mark, kind in _OTHER_FORMATS.items():
            if top.startswith(mark):
                raise InputError(f"{self.url} is {kind}. Save it as CSV or Parquet.")
        for mark, name in _MARKS.items():
            if top.startswith(mark):
                return name
        if given is not None:
            try:
                "a".encode(given)
            except LookupError:
                raise InputError(f"--text-encoding is {given!r}, which is no encoding. Try cp1252.") from None
            return codecs.lookup(given).name
        even, odd = top[:256:2].count(0), top[1:256:2].count(0)
        if max(even, odd) > len(top[:256]) // 4 and min(even, odd) <= max(even, odd) // 8:
            return "utf-16-le" if odd > even else "utf-16-be"
        if b"\0" in _LINE_END.split(top, 1)[0] or (
            not self.lenient and len(_CONTROL.findall(top[:1024].rstrip(b"\0"))) > 32
        ):
            raise InputError(f"{self.url} is not text, Parquet or a NumPy file. Save it as CSV or Parquet.")
        return "utf-8"

    def _head(self, skipped: int) -> str:
        """The first whole lines: enough of them to tell the dialect, unless they are very long."""
        data, lines = bytearray(), 0
        for block in self.blocks(0, self.file.size, HEAD_BYTES):
            data += block.data
            lines += count_lines(block.data if lines or skipped else block.data.lstrip())
            if lines >= 20 + skipped or (lines and len(data) > limits.LINE_BYTES):
                break
            if len(data) > limits.LINE_BYTES:
                raise InputError(f"{self.url} begins with {len(data) >> 20} MB of blank lines. Remove them.")
        return data.decode()

    @contextmanager
    def _open(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        with _explained(self.url), ExitStack() as stack:
            raw = stack.enter_context(store.open_read(self.file.url))
            stream: IO[bytes] = raw
            if self._member is not None:
                stream = stack.enter_context(stack.enter_context(zipfile.ZipFile(raw)).open(self._member))
            elif self._unpack is not None:
                stream = stack.enter_context(self._unpack(raw))
            yield stream, raw

    def _chunks(self, start: int, stop: int, step: int) -> Iterator[tuple[bytes, int]]:
        """Bytes in UTF-8, or in what claims to be, and how far the file has been read."""
        strict = self._encoding != "utf-8" or not self._guessed
        decoder = codecs.getincrementaldecoder(self._encoding)("replace" if self.lenient else "strict")
        with self._open() as (stream, raw):
            if start:
                stream.seek(start)
            origin, expanded = raw.tell(), 0
            while True:
                data = stream.read(step if self.packed else min(step, stop - start - expanded))
                first, expanded, last = not start and not expanded, expanded + len(data), not data
                check_expansion(self.url, expanded, raw.tell() - origin)
                try:
                    data = decoder.decode(data, last).encode() if strict else data
                except UnicodeError as error:
                    raise InputError(
                        f"{self.url} is truncated, or is not {self._encoding} text ({error}). "
                        "Name its encoding with --text-encoding."
                    ) from None
                yield (data.removeprefix(codecs.BOM_UTF8) if first else data), raw.tell() - origin
                if last:
                    return

    def blocks(
        self, start: int, stop: int, step: int, cut: Callable[[bytes], int] = last_line_end
    ) -> Iterator[TextBlock]:
        """`cut` finds where the last whole record ends. Every block ends a line."""

        def first_line(before: int) -> Callable[[], int]:
            return lambda: 1 + self.lines_before(start) + self._lines(start, stop, step, before)

        rest, before, stored = b"", 0, 0
        for chunk, position in self._chunks(start, stop, step):
            data = rest + chunk if rest else chunk
            end = cut(data)
            if len(data) - end > limits.LINE_BYTES:
                raise InputError(
                    f"In {self.url}, line {first_line(before + end)()} is longer than "
                    f"{limits.LINE_BYTES >> 20} MB, which is the limit. Look for an unclosed quote."
                )
            rest = data[end:]
            if end:
                yield self._block(data[:end], position - stored, first_line(before))
                before, stored = before + end, position
        if rest := rest.rstrip(b"\x1a\0"):  # what DOS, and some loggers, pad a file with
            rest += b"\n"
            if (end := cut(rest)) < len(rest):
                line = first_line(before + end)()
                raise InputError(
                    f"In {self.url}, line {line}: a quote is never closed. Close it. "
                    "If the cell is only very long, compress the file so that it is read in one piece."
                )
            yield self._block(rest, 0, first_line(before))

    def _block(self, data: bytes, stored: int, first_line: Callable[[], int]) -> TextBlock:
        if not data.isascii():
            try:
                data.decode()
            except UnicodeDecodeError:
                data = data.decode(errors="sketchless-cp1252").encode()
                note = "Text that is not UTF-8 was read as cp1252. If names look wrong, set --text-encoding."
                return TextBlock(data, stored, first_line, () if self.lenient else (note,))
        return TextBlock(data, stored, first_line, ())

    def lines_before(self, position: int) -> int:
        return self._lines(0, position, 1 << 22)

    def _lines(self, start: int, stop: int, step: int, most: int = 1 << 62) -> int:
        lines, previous = 0, b""
        for chunk, _ in self._chunks(start, stop, step) if stop > start else ():
            lines += count_lines(chunk[:most]) - (previous + chunk[: min(1, most)] == b"\r\n")
            most, previous = most - len(chunk), chunk[-1:]
            if most <= 0:
                break
        return lines

    def line_start(self, position: int, window: int) -> tuple[int, bytes]:
        """Where the first line to start at or after `position` does, and the bytes that follow."""
        if position <= 0 or position >= self.file.size:
            return max(0, min(position, self.file.size)), b""
        for size in (2 * window, limits.LINE_BYTES + window):
            data = store.read(self.file.url, position - 1, position - 1 + size)
            if (end := _LINE_END.search(data)) and (end.end() + window <= size or size > 2 * window):
                return position - 1 + end.end(), data[end.end() : end.end() + window]
        return self.file.size, b""  # the last line; or one too long, which the part before will refuse
