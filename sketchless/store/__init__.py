"""Files and objects behind one set of functions. A URL is a local path or s3://bucket/key.

Reading what is not there raises `Missing`, an InputError. Other faults that the user can mend (no
bucket, no credentials, access denied) are InputErrors too; those that may pass are RunErrors.
"""

import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager
from types import ModuleType
from typing import BinaryIO

from sketchless.base.abandon import stop_if_abandoned
from sketchless.base.errors import InputError
from sketchless.store import disk
from sketchless.store.base import Entry, Missing, meter
from sketchless.store.cache import RangeCache

__all__ = ["Entry", "Missing", "meter"]

# Python holds the bytes of a name that are not UTF-8 as the surrogates DC80 to DCFF. No others occur.
_UNSPELLABLE = re.compile("[\0\ud800-\udc7f\udd00-\udfff]")

range_cache: RangeCache | None = None  # set by resident workers


def is_remote(url: str) -> bool:
    return url.startswith("s3://")


def _store(url: str) -> ModuleType:
    if _UNSPELLABLE.search(url):
        raise InputError(f"{url!r} holds a character that no name of a file can. Check the path.")
    if not is_remote(url):
        return disk
    from sketchless.store import s3  # boto3 is slow to import

    return s3


def join(url: str, *names: str) -> str:
    return "/".join([url.rstrip("/"), *names]) if is_remote(url) else os.path.join(url, *names)


def read(url: str, start: int | None = None, stop: int | None = None) -> bytes:
    """The bytes from `start` up to `stop`, in one request. Fewer if the object ends sooner."""
    stop_if_abandoned()
    if stop is not None and stop <= (start or 0):
        return b""
    return _store(url).read(url, start, stop)


def read_cached(url: str, start: int | None = None, stop: int | None = None) -> bytes:
    """As `read`, for an object that never changes. A resident worker fetches each range once."""
    if range_cache is None or not is_remote(url):
        return read(url, start, stop)
    stop_if_abandoned()
    return range_cache.get((url, start, stop), lambda: read(url, start, stop))


def open_read(url: str) -> BinaryIO:
    """A seekable, buffered file."""
    return _store(url).open_read(url)


def write(url: str, data: bytes | memoryview) -> None:
    """Readers see the old content or the new, never a part. Folders are made as needed."""
    stop_if_abandoned()
    _store(url).write(url, data)


def open_write(url: str) -> AbstractContextManager[BinaryIO]:
    """A streaming `write`, not seekable. The object appears only if the block ends without an error."""
    return _store(url).open_write(url)


def stat(url: str) -> Entry | None:
    """None if there is no such file or object. A folder is not one."""
    return _store(url).stat(url)


def listing(url: str, prefix: str = "") -> Iterator[Entry]:
    """Everything at any depth in the folder `url` whose path from there starts with `prefix`, sorted."""
    return _store(url).listing(url, prefix)


def folders(url: str, prefix: str = "") -> list[str]:
    """The sorted names of the folders directly in `url` that start with `prefix`."""
    return _store(url).folders(url, prefix)


def delete(url: str) -> None:
    """It need not exist."""
    _store(url).delete(url)


def delete_tree(url: str) -> None:
    """Delete a folder and all that it holds. It need not exist."""
    _store(url).delete_tree(url)


def read_versioned(url: str) -> tuple[bytes, str]:
    """The content, and the version to give to `replace`."""
    return _store(url).read_versioned(url)


def create(url: str, data: bytes) -> str | None:
    """Write only if absent. Returns the new version, or None if somebody else was first."""
    return _store(url).write_if(url, data, None)


def replace(url: str, data: bytes, version: str) -> str | None:
    """Write only over `version`. Returns the new version, or None if the object has changed or gone."""
    return _store(url).write_if(url, data, version)
