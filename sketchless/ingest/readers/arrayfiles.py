"""NumPy's .npy and SciPy's .npz files. Nothing in them is ever unpickled."""

import io
import math
import zipfile
from dataclasses import dataclass
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from sketchless import store
from sketchless.base.arrays import Array
from sketchless.base.errors import DAMAGE, InputError, RunError
from sketchless.ingest.readers.files import ARCHIVE_DAMAGE, File, check_expansion
from sketchless.runtime import machine

HEADER_BYTES = 8 << 20  # NumPy's own limit has room for the names of only some hundred columns


@dataclass(frozen=True)
class Npy:
    url: str
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran: bool
    offset: int

    @classmethod
    def open(cls, file: File) -> "Npy":
        with store.open_read(file.url) as stream:
            return cls._from(stream, file.url, file.size)

    @classmethod
    def _from(cls, stream: IO[bytes], url: str, size: int) -> "Npy":
        try:
            shape, fortran, dtype = _header(stream, size)
        except (*DAMAGE, SyntaxError, TokenError) as error:
            raise InputError(
                f"{url} is truncated, or is not a .npy file ({error}). Write it again with numpy.save."
            ) from None
        if dtype.hasobject:
            raise InputError(
                f"{url} holds Python objects, which only unpickling could read, and that is never done. "
                "Save an array of numbers: numpy.save(path, array.astype(float))."
            )
        needed = stream.tell() + math.prod(shape) * dtype.itemsize
        if size < needed or min(shape, default=0) < 0:
            raise InputError(
                f"{url} is truncated: it has {size:,} of its {needed:,} bytes. Copy or write it again."
            )
        return cls(url, shape, dtype, fortran, stream.tell())

    @property
    def row_bytes(self) -> int:
        return max(1, math.prod(self.shape[1:]) * self.dtype.itemsize)

    def load(self) -> Array:
        """A local file is mapped, not read."""
        order: Any = "F" if self.fortran else "C"
        if not math.prod(self.shape):
            return np.empty(self.shape, self.dtype)
        if store.is_remote(self.url):
            return np.ndarray(self.shape, self.dtype, store.read(self.url, self.offset), order=order)
        return np.asarray(np.memmap(self.url, self.dtype, "r", self.offset, self.shape, order))

    def read(self, start: int, stop: int) -> Array:
        """Rows of a table, by ranged requests."""
        rows, width, cell = self.shape[0], math.prod(self.shape[1:]), self.dtype.itemsize
        if self.fortran:
            ranges = [(column * rows + start, column * rows + stop) for column in range(width)]
        else:
            ranges = [(start * width, stop * width)]
        data = b"".join(
            store.read(self.url, self.offset + a * cell, self.offset + b * cell) for a, b in ranges
        )
        if len(data) < (stop - start) * width * cell:
            raise InputError(f"{self.url} changed while it was being read. Run again when it is complete.")
        return np.ndarray(
            (stop - start, *self.shape[1:]), self.dtype, data, order="F" if self.fortran else "C"
        )


def _header(stream: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type."""
    formats = np.lib.format
    major, _ = formats.read_magic(stream)
    prefix = stream.read(2 if major == 1 else 4)
    length = min(int.from_bytes(prefix, "little"), size, HEADER_BYTES)  # NumPy would make room for any
    read = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
    shape, fortran, dtype = read(io.BytesIO(prefix + stream.read(length)), HEADER_BYTES)
    if major == 3 and dtype.names:  # it differs from version 2 only in that its names are UTF-8
        dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
    return shape, fortran, dtype


def load_npz(file: File) -> Any:
    """A sparse matrix that scipy.sparse.save_npz wrote, or the one array of an archive."""
    try:
        with store.open_read(file.url) as stream:
            with zipfile.ZipFile(stream) as archive:
                _check_archive(archive, file)
                names = [name.removesuffix(".npy") for name in archive.namelist()]
            stream.seek(0)
            if len(names) == 1:
                return np.load(stream, allow_pickle=False, max_header_size=HEADER_BYTES)[names[0]]
            if "format" not in names:
                raise InputError(
                    f"{file.url} holds the arrays {', '.join(names[:8])}, not a sparse matrix. "
                    "Save the features and the target as two .npy files."
                )
            from scipy import sparse

            matrix = sparse.load_npz(stream)
            if matrix.format in ("csr", "csc", "bsr"):
                matrix.check_format(full_check=True)  # SciPy's kernels trust the indices
            return matrix
    except (InputError, RunError):
        raise
    except ARCHIVE_DAMAGE as error:
        raise InputError(f"{file.url} is truncated or damaged ({error}). Copy or write it again.") from None


def _check_archive(archive: zipfile.ZipFile, file: File) -> None:
    size = sum(member.file_size for member in archive.infolist())
    check_expansion(file.url, size, file.size)
    if size > machine.usable_memory_mb() << 19:
        raise InputError(
            f"{file.url} expands to {size / 1e9:.1f} GB, and a .npz file is read whole, into half of the "
            "memory at most. Save it as LIBSVM, which is read in parts."
        )
    for member in archive.infolist():
        with archive.open(member) as stream:
            Npy._from(stream, f"{member.filename} in {file.url}", member.file_size)
