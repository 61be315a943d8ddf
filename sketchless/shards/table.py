"""Shards: objects made of chunks, so that any range of rows is one range of bytes."""

import io
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import tee
from typing import BinaryIO

import numpy as np

from sketchless import store
from sketchless.base.arrays import Array
from sketchless.base.errors import InputError, RunError
from sketchless.matrix.rows import count as count_rows
from sketchless.matrix.rows import cut, even_spans, join, pick, simple_sample, size, spans
from sketchless.matrix.table import Rows, Table
from sketchless.shards.chunk import Form, narrowed, pack, unpack, widened
from sketchless.shards.fetch import Request, read_ahead, requests
from sketchless.shards.index import Shard, ShardIndex, recoding_name
from sketchless.shards.recoding import Recoding

CHUNK_BYTES = 1 << 20
LARGEST_CHUNK_BYTES = 8 << 20


class DamagedShard(RunError):
    """A stored object is missing, or is not what was written."""


class ShardMismatch(DamagedShard, InputError):
    """A shard does not match a manifest that has no checksum, so either may be the damaged one."""


def write_shard(folder: str, name: str, rows: Rows) -> Shard:
    """Store rows for the solvers."""
    rows = narrowed(rows)
    return write_chunks(folder, name, rows, chunk_bytes_for(rows))


def chunk_bytes_for(rows: Rows) -> int:
    """A chunk fits in cache, unless BLAS would then get too few rows, or sparse kernels too few entries."""
    form = Form.of(rows)
    wanted = max(1024 * size(rows) // count_rows(rows), 48 * form.width * form.sparse)
    return max(CHUNK_BYTES, min(wanted, LARGEST_CHUNK_BYTES))


def write_chunks(folder: str, name: str, rows: Rows, chunk_bytes: int, order: Array | None = None) -> Shard:
    """Store the rows, or those that `order` lists."""
    url, form = store.join(folder, name), Form.of(rows)
    total = count_rows(rows) if order is None else len(order)
    salt = zlib.crc32(url.encode(errors="replace"))
    step = max(1, chunk_bytes * count_rows(rows) // max(1, size(rows)))
    sizes = []
    with _in_one_request(url) if store.is_remote(url) else store.open_write(url) as file:
        for chunk, (start, stop) in enumerate(spans(total, step)):
            part = cut(rows, start, stop) if order is None else pick(rows, order[start:stop])
            words = pack(part, form, salt + chunk)
            file.write(words.view(np.uint8).data)
            sizes.append(words.nbytes)
    return Shard(name, total, sum(sizes), form, salt, step, tuple(sizes if form.sparse else sizes[:1]))


@contextmanager
def _in_one_request(url: str) -> Iterator[BinaryIO]:
    """S3 takes 3,500 writes a second to one prefix, and each part of a streamed upload is one."""
    file = io.BytesIO()
    yield file
    store.write(url, file.getbuffer())


@dataclass(frozen=True)
class ShardTable:
    """The rows of `shards`, less `before` at the start of the first and `after` at the end of the last."""

    folder: str
    shards: Sequence[Shard]
    shuffled: bool = True
    before: int = 0
    after: int = 0
    mixed: bool = False  # the rows of each shard are in random order, even if the table is not shuffled
    unverified_manifest: str | None = None  # the address of the one that lists them, if it has no checksum

    def __post_init__(self) -> None:
        object.__setattr__(self, "shards", ShardIndex.of(self.shards))

    @property
    def index(self) -> ShardIndex:
        return ShardIndex.of(self.shards)

    @cached_property
    def _starts(self) -> Array:
        """The number of each shard's first row, which is negative if the table begins later."""
        return np.concatenate([[0], np.cumsum(self.index.column("rows"))]) - self.before

    @property
    def rows(self) -> int:
        return int(self._starts[-1]) - self.after

    @property
    def bounds(self) -> Array:
        """The table's first row in each shard, and then its number of rows."""
        return self._starts.clip(0, self.rows)

    @cached_property
    def nbytes(self) -> int:
        return int((self.index.column("size") * np.diff(self.bounds) // self.index.column("rows")).sum())

    def slice(self, start: int, stop: int) -> "ShardTable":
        stop = min(stop, self.rows)
        if start >= stop:
            return replace(self, shards=(), before=0, after=0)
        first = int(np.searchsorted(self._starts, start, side="right")) - 1
        last = int(np.searchsorted(self._starts, stop))
        before, after = int(start - self._starts[first]), int(self._starts[last] - stop)
        return replace(self, shards=self.shards[first:last], before=before, after=after)

    def split(self, count: int) -> list[Table]:
        return [self.slice(start, stop) for start, stop in even_spans(self.rows, count)]

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """A stratified sample: each shard gives its share, as a range of rows that may wrap round its end.

        Every row has the chance size / rows. Sums over the sample vary no more than under simple random
        sampling, but for the rounding of the shares, however the source was sorted.
        """
        if not (self.shuffled or self.mixed):
            return simple_sample(self.rows, size, rng)
        bounds = np.array([0, self.rows]) if self.shuffled else self.bounds
        # Python's integers, as the products may pass 2⁶³.
        ends = ((bounds.astype(object) * size + int(rng.integers(self.rows))) // self.rows).astype(np.int64)
        lengths, shares = np.diff(bounds), np.diff(ends)
        first = rng.integers(lengths)
        wrapped = np.maximum(first + shares - lengths, 0)
        starts = np.column_stack([bounds[:-1], bounds[:-1] + first]).ravel()
        counts = np.column_stack([wrapped, shares - wrapped]).ravel()
        return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(size)

    def chunks(self) -> Iterator[Rows]:
        return map(widened, self.stored([(0, self.rows)]))

    def stored(self, ranges: Iterable[tuple[int, int]]) -> Iterator[Rows]:
        """The rows in each range, with targets and weights in the types that they are stored in."""
        steps = self.index.column("chunk_rows")
        pieces, again = tee(
            (number, low, high, np.arange(low // steps[number], -(-high // steps[number])))
            for start, stop in ranges
            for number, low, high in self._within_shards(start, stop)
        )
        read = self._read((number, chunks) for number, _, _, chunks in again)
        for _, low, high, chunks in pieces:
            for _, (_, at, rows) in zip(chunks, read, strict=False):
                held = count_rows(rows)
                inside = low <= at and at + held <= high
                yield rows if inside else cut(rows, max(0, low - at), min(high - at, held))

    def _within_shards(self, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        """Each shard that has rows of the range, and which of its own rows those are."""
        starts = self._starts
        if start < stop:
            for number in range(
                np.searchsorted(starts, start, side="right") - 1, np.searchsorted(starts, stop)
            ):
                first, end = starts[number : number + 2].tolist()
                yield number, max(start, first) - first, min(stop, end) - first

    def take(self, indices: Array) -> Iterator[Rows]:
        parts, held = [], 0
        for part in self._picks(indices):
            parts.append(part)
            held += size(part)
            if held >= CHUNK_BYTES:
                yield widened(join(parts))
                parts, held = [], 0
        if parts:
            yield widened(join(parts))

    def _picks(self, indices: Array) -> Iterator[Rows]:
        bounds, steps = np.searchsorted(indices, self._starts), self.index.column("chunk_rows")
        wanted = (
            (
                number,
                np.unique(
                    (indices[bounds[number] : bounds[number + 1]] - self._starts[number]) // steps[number]
                ),
            )
            for number in np.flatnonzero(np.diff(bounds)).tolist()
        )
        for number, at, rows in self._read(wanted):
            first = self._starts[number] + at
            low, high = np.searchsorted(indices, [first, first + count_rows(rows)])
            for start, stop in spans(high - low, steps[number]):  # repeats may outnumber the rows
                yield pick(rows, indices[low + start : low + stop] - first)

    def _read(self, wanted: Iterable[tuple[int, Array]]) -> Iterator[tuple[int, int, Rows]]:
        """For each wanted chunk of each shard: the shard's number, the chunk's first row there, its rows."""
        remote = store.is_remote(self.folder)
        asked = (
            r for number, chunks in wanted for r in requests(number, self.shards[number], chunks, remote)
        )
        replies = read_ahead(asked, self._bytes) if remote else ((r, self._bytes(r)) for r in asked)
        recodings: dict[int, Recoding] = {}  # only the latest, as one may be large
        for (number, shard, chunks, offsets), data in replies:
            if shard.recoding >= 0 and shard.recoding not in recodings:
                recodings = {shard.recoding: self._recoding(shard.recoding)}
            for chunk in chunks:
                start, stop, at = offsets[chunk], offsets[chunk + 1], chunk * shard.chunk_rows
                part = data[start - offsets[chunks[0]] : stop - offsets[chunks[0]]]
                rows = unpack(part, shard.form, min(shard.chunk_rows, shard.rows - at), shard.salt + chunk)
                if rows is None:
                    fault = f"damaged: the checksum of bytes {start:,} to {stop:,} is wrong"
                    raise self._damaged(shard.name, fault)
                yield number, at, rows if shard.recoding < 0 else recodings[shard.recoding].apply(rows)

    def _bytes(self, request: Request) -> memoryview:
        start, stop = request.span
        data = self._object(request.shard.name, start, stop)
        if len(data) < stop - start:
            raise self._damaged(request.shard.name, "truncated")
        return memoryview(data)

    def _recoding(self, number: int) -> Recoding:
        data = self._object(recoding_name(number))
        try:
            return Recoding.from_bytes(data)
        except ValueError:
            raise self._damaged(recoding_name(number), "damaged") from None

    def _object(self, name: str, start: int | None = None, stop: int | None = None) -> bytes:
        try:
            return store.read_cached(store.join(self.folder, name), start, stop)
        except store.Missing:
            raise self._damaged(name, "missing") from None

    def _damaged(self, name: str, fault: str) -> DamagedShard:
        cause = f"The shard {store.join(self.folder, name)} is {fault}"
        remedy = f"Delete {self.folder}, then shard or run on the source again."
        if self.unverified_manifest is None:
            return DamagedShard(f"{cause}. {remedy}")
        return ShardMismatch(f"{cause}, or else {self.unverified_manifest} describes it wrongly. {remedy}")
