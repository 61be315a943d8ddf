"""Finding the files of a source: one file, a folder or a glob, local or on S3."""

import glob
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any
from urllib.parse import unquote

from sketchless import store
from sketchless.base.errors import DAMAGE, InputError
from sketchless.ingest.columns import limits
from sketchless.ingest.readers.delta import DeltaColumns, live_files
from sketchless.ingest.readers.warehouse import delta_roots, is_redshift_manifest
from sketchless.shards.manifest import GENERATION, MANIFEST

RELEASE = "release.json"
# What Spark, Hadoop and Athena leave beside their data, and what people do.
_NOT_DATA = re.compile(r".*(\.crc|\.metadata|-manifest\.csv|_\$folder\$|\.md)|readme(\..*)?", re.IGNORECASE)
# A changed byte can make a member seem encrypted, packed in another way, or placed before the file's start.
ARCHIVE_DAMAGE = (*DAMAGE, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)


@dataclass(frozen=True)
class File:
    url: str
    size: int
    version: str
    partitions: tuple[tuple[str, str | None], ...] = ()  # from key=value folders
    table: DeltaColumns | None = None  # of the Delta table that lists it


def address(source: Any) -> str:
    url = os.fspath(source)
    if store.is_remote(url):
        return url
    url = url.removeprefix("file://")
    if "://" in url:
        raise InputError(f"{url} cannot be read: a source is a local path or s3://bucket/key.")
    return os.path.abspath(os.path.expanduser(url))


def find_file(source: Any) -> File:
    url = address(source)
    entry = store.stat(url)
    if entry is None:
        raise InputError(f"There is no file {url}. Check the path.")
    return File(url, entry.size, entry.version)


def find_files(url: str) -> list[File]:
    """The files that hold rows, in the order of their names."""
    if not store.is_remote(url) and os.path.exists(url) and not (os.path.isfile(url) or os.path.isdir(url)):
        raise InputError(
            f"{url} is a pipe or a device, which can be read only once. Save it to a file first."
        )
    entry = None if url.endswith("/") else store.stat(url)
    if entry is not None:
        return [File(url, entry.size, entry.version)]
    root, entries = url, list(store.listing(url))
    whole = bool(entries) or not re.search(r"[*?[]", url)
    if not whole:
        root, entries = _glob(url)
    paths = [(entry, entry.url[len(root.rstrip("/")) + 1 :].split("/")) for entry in entries]
    files = [
        File(entry.url, entry.size, entry.version, _partitions(path[:-1]))
        for entry, path in paths
        if entry.size and is_data(path) and not is_redshift_manifest(entry.url)
    ]
    for table in delta_roots(root.rstrip("/") or root, entries, whole) if entries else ():
        files = _live(files, table, whole and (table + "/").startswith(root.rstrip("/") + "/"))
    if any(path == [RELEASE] for _, path in paths):
        raise InputError(f"{url} is a private release, which holds no rows. Give it to `sketchless run`.")
    if files:
        return sorted(files, key=lambda file: _natural(file.url))
    if any(GENERATION.fullmatch(path[0]) for _, path in paths):
        raise InputError(f"The sharding into {url} did not finish. Run `sketchless shard` again.")
    if entries or os.path.isdir(url):
        raise InputError(f"There are no rows in {url}: it holds no data files, or only empty ones.")
    raise InputError(f"There is no file or folder {url}. Check the path.")


def _live(files: Sequence[File], root: str, whole: bool) -> list[File]:
    """With those of the Delta table at `root` cut to its live ones. `whole`: all the table is wanted."""
    live, columns = live_files(root)
    listed = {file.url: file for file in files}
    found = [file for file in files if not file.url.startswith(store.join(root, ""))]
    for url, partitions in live.items():
        entry = listed.get(url) or (store.stat(url) if whole else None)
        if entry is not None:
            outer = [
                pair for pair in listed.get(url, File(url, 0, "")).partitions if pair[0] not in columns.names
            ]
            found.append(File(url, entry.size, entry.version, (*outer, *partitions), columns))
        elif whole:
            raise InputError(f"The Delta table {root} lists {url}, which is not there. Copy the table again.")
    return found


def in_delta_table(url: str) -> bool:
    """Whether reading `url` needs the `deltalake` package."""
    return any(file.table for file in find_files(url))


def is_data(path: Sequence[str]) -> bool:
    return not any(map(_hidden, path)) and not _NOT_DATA.fullmatch(path[-1])


def format_of(file: File) -> str:
    """One of "npy", "npz", or "table" for the formats that tasks tell apart."""
    if file.url.lower().endswith(".npz"):
        return "npz"
    return (
        "npy" if file.url.lower().endswith(".npy") or store.read(file.url, 0, 6) == b"\x93NUMPY" else "table"
    )


def _hidden(name: str) -> bool:
    return (
        (name.startswith((".", "_", "~$")) and "=" not in name)
        or name == MANIFEST
        or bool(GENERATION.fullmatch(name))
    )


def _natural(url: str) -> tuple[list[Any], str]:
    """part-2 comes before part-10."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", url))], url


def _partitions(folders: Iterable[str]) -> tuple[tuple[str, str | None], ...]:
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder)
    return tuple((unquote(k), None if v == "__HIVE_DEFAULT_PARTITION__" else unquote(v)) for k, v in pairs)


def _glob(url: str) -> tuple[str, list[store.Entry]]:
    root, _, prefix = re.split(r"[*?[]", url)[0].rpartition("/")
    if store.is_remote(url):
        pattern = url[len(root) + 1 :].rstrip("/").split("/")
        listed = store.listing(root, prefix)
        return root, [entry for entry in listed if _matches(entry.url[len(root) + 1 :].split("/"), pattern)]
    found: dict[str, store.Entry] = {}
    for path in glob.glob(url, recursive=True):
        entry = store.stat(path)
        found.update((e.url, e) for e in ([entry] if entry else store.listing(path)))
    return root, list(found.values())


def _matches(path: Sequence[str], pattern: Sequence[str]) -> bool:
    """As the shell does. A pattern that matches a folder takes all that it holds."""
    if not pattern or not path:
        return not pattern
    if pattern[0] == "**":
        return any(_matches(path[skip:], pattern[1:]) for skip in range(len(path)))
    return fnmatchcase(path[0], pattern[0]) and _matches(path[1:], pattern[1:])


@dataclass(frozen=True)
class Snapshot:
    """The files at some addresses, as they were when reading began."""

    found: tuple[tuple[str, tuple[File, ...]], ...] = ()

    def plus(self, url: str, files: Iterable[File]) -> "Snapshot":
        return Snapshot((*self.found, (url, tuple(files))))

    def verify(self) -> None:
        for url, before in self.found:
            if before and all(file.table for file in before):
                continue  # a commit to a Delta table leaves the files of the version that was read
            try:
                now = find_files(url)
            except InputError:
                now = []
            for file in sorted(set(before).symmetric_difference(now), key=lambda file: file.url):
                raise InputError(
                    f"{file.url} changed while it was being read. Run again when it is complete."
                )


def check_expansion(url: str, expanded: int, stored: int) -> None:
    if expanded > max(limits.EXPANSION_FLOOR, limits.EXPANSION * stored):
        raise InputError(
            f"{url} expands to more than {limits.EXPANSION} times its size, which is the limit. "
            "If it really is data, decompress it first."
        )
