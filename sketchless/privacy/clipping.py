"""DᵀD, where each row of D is a scaled row [a 1 b], shortened to the bound if it is longer.

The guarantee rests on one property: what a row adds depends on that row alone, and is an outer product
of a vector no longer than the bound. So nothing here raises, warns or counts aloud.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sketchless.arrays import Array
from sketchless.data.block import Block, Layout
from sketchless.data.block_sums import GramSum
from sketchless.data.design import CACHE_CELLS, MOST_ROWS
from sketchless.data.rows import count, cut, pick, spans
from sketchless.data.table import Csr, Rows
from sketchless.linalg.kernels import Compressed
from sketchless.privacy import noise

MARGIN = 1 - 1e-9  # keeps the rounding of a norm on the safe side of the bound
TINY = np.finfo(float).tiny


class Clipped(NamedTuple):
    block: Block  # the usable rows, scaled
    weights: Array  # the square of the factor on each
    usable: Array
    faults: Array | None  # for each other row, one of the columns that made it unusable


@dataclass(frozen=True)
class Clipper:
    """Missing numbers are NaN, and a missing or unlisted level has the code past the last."""

    layout: Layout
    bound: float
    scaling: Array  # centres and spreads of the numeric columns
    target_scaling: Array

    @property
    def targets(self) -> int:
        return self.target_scaling.shape[1]

    def clip(self, rows: Rows) -> Iterator[Clipped]:
        layout = self.layout
        step = np.clip(CACHE_CELLS // (layout.numeric + 1), min(8 * layout.numeric, 4096), MOST_ROWS)
        for start, stop in spans(count(rows), int(step)):
            yield self._clip(cut(rows, start, stop))

    @np.errstate(all="ignore")
    def _clip(self, rows: Rows) -> Clipped:
        layout = self.layout
        centres, spreads = self.target_scaling
        rows = rows._replace(numeric=self._scaled(rows.numeric), target=(rows.target - centres) / spreads)
        squares = _squares(rows.numeric) + _squares(rows.target) + (layout.intercept + TINY)
        weights = np.ones(len(squares)) if rows.weights is None else rows.weights
        usable = np.isfinite(squares) & np.isfinite(weights) & (weights >= 0)
        for codes, levels in zip(rows.codes, layout.levels, strict=True):
            usable &= codes < levels
            squares += codes >= layout.intercept  # with an intercept, the first level has no column
        weights = np.minimum(weights, MARGIN * self.bound**2 / squares)

        faults = None
        if not usable.all():
            faults = self._faults(pick(rows, np.flatnonzero(~usable)))
            rows, weights = pick(rows, np.flatnonzero(usable)), weights[usable]
        numeric = _compressed(rows.numeric) if isinstance(rows.numeric, Csr) else rows.numeric
        return Clipped(Block(layout, numeric, rows.codes, rows.target, None), weights, usable, faults)

    def _scaled(self, numeric: Array | Csr) -> Array | Csr:
        centres, spreads = self.scaling
        if isinstance(numeric, Csr):
            if not centres.any():
                return numeric._replace(data=numeric.data / spreads[numeric.indices])
            numeric = _compressed(numeric).scipy().toarray()
        if centres.any() or (spreads != 1).any():
            numeric = numeric - centres
            numeric /= spreads
        return numeric.astype(np.float64, copy=False)

    def _faults(self, rows: Rows) -> Array:
        """Columns count as: numeric, categories, targets, weights. A random one of a row's faults is
        named, so that every column that loses all rows is found at once."""
        numeric = (
            _compressed(rows.numeric).scipy().toarray() if isinstance(rows.numeric, Csr) else rows.numeric
        )
        weights = np.ones(count(rows)) if rows.weights is None else rows.weights
        unlisted = [codes >= levels for codes, levels in zip(rows.codes, self.layout.levels, strict=True)]
        bad = np.column_stack(
            [~np.isfinite(numeric**2), *unlisted, ~np.isfinite(rows.target**2), ~np.isfinite(weights**0.5)]
        )
        chosen = np.ceil(noise.uniform(len(bad)) * bad.sum(axis=1))
        return np.argmax(bad.cumsum(axis=1, dtype=np.int32) >= chosen[:, None], axis=1)


class Sums:
    """Raw: nothing of this may leave the process except through `mechanism`."""

    def __init__(self, clipper: Clipper) -> None:
        self.clipper, layout = clipper, clipper.layout
        self.gram = GramSum(layout, clipper.targets)
        self.faults = np.zeros(layout.numeric + len(layout.levels) + clipper.targets + 1)

    def add(self, rows: Rows) -> None:
        for block, weights, _, faults in self.clipper.clip(rows):
            if block.rows:
                self.gram.add(block, weights)
            if faults is not None:
                self.faults += np.bincount(faults, minlength=len(self.faults))


def _compressed(matrix: Csr) -> Compressed:
    indptr, indices = (part.astype(np.int32, copy=False) for part in (matrix.indptr, matrix.indices))
    return Compressed(indptr, indices, matrix.data, matrix.width)


def _squares(matrix: Array | Csr) -> Array:
    if not isinstance(matrix, Csr):
        return np.einsum("ij,ij->i", matrix, matrix)
    summed: sparse.csr_array = _compressed(matrix).scipy().copy()
    summed.sum_duplicates()  # repeated entries add up before they are squared
    return summed.power(2).sum(axis=1)
