"""The manifest: the one object whose presence makes a folder of shards complete."""

import json
import re
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from sketchless import store
from sketchless.base.errors import DAMAGE, InputError
from sketchless.matrix.table import Dataset, Schema
from sketchless.shards import checks, facts
from sketchless.shards.chunk import Form
from sketchless.shards.index import ShardIndex, recoding_name
from sketchless.shards.table import ShardTable

FORMAT = 3
MANIFEST = "sketchless-shards.json"
GENERATION = re.compile(r"shards-(\d{10})-[0-9a-f]{12}")  # the folder of one sharding, beside the manifest
ABANDONED_SECONDS = 2 * 24 * 3600  # after which unfinished shards belong to no living run
LISTED = 10_000  # objects: ten requests to S3


@dataclass(frozen=True, kw_only=True)
class Stored(Dataset):
    table: ShardTable
    url: str  # the folder that holds the manifest
    origin: dict[str, Any] = field(default_factory=dict)  # what was read, to tell when it has changed
    dropped: int = 0

    @property
    def generation(self) -> str:
        return self.table.folder.replace("\\", "/").rpartition("/")[2]


def new_generation(url: str) -> str:
    """Each sharding writes to a folder of its own, so no name is ever reused and no two runs collide."""
    return store.join(url, f"shards-{int(time.time()):010d}-{uuid.uuid4().hex[:12]}")


def age(generation: str) -> float:
    return time.time() - int(generation.split("-")[1])


def read(url: str) -> Stored | None:
    try:
        return _parse(store.read(store.join(url, MANIFEST)), url)
    except store.Missing:
        return None


def published_generation(url: str) -> str | None:
    """The folder that the manifest at `url` names, even if what is in it is damaged."""
    try:
        return _generation(store.read(store.join(url, MANIFEST)), url)
    except store.Missing:
        return None


def intact(stored: Stored) -> bool:
    """Whether the shards are there and of the right size. Of very many, only the first are looked at.

    The others, and all checksums, are verified as they are read.
    """
    folder, index = stored.table.folder, stored.table.index
    sizes = {entry.url: entry.size for entry in islice(store.listing(folder), LISTED)}
    wanted: dict[str, int | None] = dict(zip(index.names, index.column("size").tolist(), strict=True))
    wanted |= dict.fromkeys(map(recoding_name, index.recodings))
    last = max(sizes) if len(sizes) == LISTED else None
    urls = ((store.join(folder, name), size) for name, size in wanted.items())
    return all(url in sizes and size in (None, sizes[url]) for url, size in urls if not last or url <= last)


def publish(stored: Stored, share: bool) -> Stored:
    """Write the manifest and delete the shards that it replaces.

    With `share`, a run that sharded the same thing sooner may be reading its shards, so those are kept.
    """
    url = store.join(stored.url, MANIFEST)
    content = json.dumps(_document(stored), separators=(",", ":")).encode()
    while store.create(url, content) is None:
        try:
            present, version = store.read_versioned(url)
        except store.Missing:
            continue
        old = theirs = None
        with suppress(InputError) if share else nullcontext():  # in the cache, all is ours
            old = _generation(present, stored.url)
            theirs = _parse(present, stored.url) if share and old != stored.generation else None
        if theirs is not None and theirs.origin == stored.origin and intact(theirs):
            store.delete_tree(stored.table.folder)
            return theirs
        if store.replace(url, content, version) is not None:
            if old is not None and old != stored.generation:
                store.delete_tree(store.join(stored.url, old))
            break
    _sweep(stored)
    return stored


def _sweep(stored: Stored) -> None:
    """Delete what killed runs left long ago."""
    for name in set(store.folders(stored.url, "shards-")) - {stored.generation}:
        if GENERATION.fullmatch(name) and age(name) > ABANDONED_SECONDS:
            store.delete_tree(store.join(stored.url, name))


def _document(stored: Stored) -> dict[str, Any]:
    table = stored.table
    document = {
        "format": FORMAT,
        "rows": table.rows,
        "dropped": stored.dropped,
        "shuffled": table.shuffled,
        "mixed": table.mixed or table.shuffled,
        "warnings": stored.warnings,
        "origin": stored.origin,
        **facts.write(stored.schema, table.folder),
        "folder": stored.generation,
        **table.index.document(),
    }
    return document | {"checksum": _checksum(document)}


def _checksum(document: dict[str, Any]) -> int:
    """Of the values and not of the text, so that a tool may indent the file or sort its keys."""
    return zlib.crc32(json.dumps(document, separators=(",", ":"), sort_keys=True).encode())


def _generation(content: bytes, url: str) -> str:
    with _opened(content, url) as document:
        return str(document["folder"])


def _parse(content: bytes, url: str) -> Stored:
    with _opened(content, url) as document:
        return _stored(document, url)


@contextmanager
def _opened(content: bytes, url: str) -> Iterator[dict[str, Any]]:
    path = store.join(url, MANIFEST)
    try:
        document = json.loads(content)
        if document["format"] > FORMAT:
            raise InputError(
                f"{url} has shard format {document['format']}, and this version reads up to {FORMAT}. "
                "Upgrade sketchless."
            )
        if not GENERATION.fullmatch(document["folder"]):
            raise ValueError("it points outside its folder")  # which replacing it would delete
        yield document
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or is not a manifest ({type(error).__name__}: {error}). "
            "Move it away, and shard the source again."
        ) from None


def _stored(document: dict[str, Any], url: str) -> Stored:
    verified = document["format"] >= 3 or "checksum" in document
    if verified and document.pop("checksum") != _checksum(document):
        raise ValueError("it has changed since it was written")
    checks.check_document(document)
    shards = ShardIndex.from_document(document)
    if any("/" in name for name in shards.names):
        raise ValueError("a shard is outside its folder")
    table = ShardTable(
        store.join(url, document["folder"]),
        shards,
        document["shuffled"],
        mixed=document.get("mixed", True),
        unverified_manifest=None if verified else store.join(url, MANIFEST),
    )
    schema = facts.read(document, table.folder)
    if table.rows != document["rows"] or not facts.describes(schema, _as_read(shards, schema)):
        raise ValueError("its shards do not match its columns and rows")
    checks.check_forms(shards.forms, schema)
    checks.check_schema(schema, table.rows)
    warnings = tuple(document["warnings"])
    return Stored(
        table=table,
        schema=schema,
        warnings=warnings,
        url=url,
        origin=document["origin"],
        dropped=document["dropped"],
    )


def _as_read(shards: ShardIndex, schema: Schema) -> list[Form]:
    """A sparse shard knows only the columns that it met. Its recoding gives it the whole width."""
    width, recoded = len(schema.numeric), bool(shards.recodings)
    return [form._replace(width=width) if form.sparse and recoded else form for form in shards.forms]
