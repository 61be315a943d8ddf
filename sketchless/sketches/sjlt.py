"""Sparse Johnson-Lindenstrauss transform: each row goes to s sketch rows with signs ±1/√s.

It costs s additions per stored entry, whatever m is. One entry is enough for a preconditioner when no
row matters much more than the others; more entries protect rows of high leverage from collisions.
"""

import math
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from sketchless.arrays import Array
from sketchless.data.block_sums import SketchSum
from sketchless.data.design import MOST_ROWS
from sketchless.linalg.kernels import Compressed, add_product
from sketchless.sketches.source import Source

if TYPE_CHECKING:
    from sketchless.sketches.sketch import Sketch


@lru_cache(maxsize=4)
def _bands(rows: int, size: int, entries: int) -> tuple[Array, Array]:
    """The middle of each band and its width over 2³², repeated: broadcasting so short an axis is slow."""
    edges = np.arange(entries + 1) * size // entries
    return np.tile((edges[1:] + edges[:-1]) / 2, (rows, 1)), np.tile(np.diff(edges) / 2**32, (rows, 1))


def draw(rows: int, size: int, entries: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Positions and values of `rows` columns of S. Entry j falls in the j-th band, so none coincide.

    A column takes whole 64-bit words, one for two entries, so S does not depend on how rows are blocked.
    """
    entries = min(entries, size)
    bits = rng.bit_generator.random_raw((rows, (entries + 1) // 2)).view(np.int32)[:, :entries]
    middle, width = _bands(rows, size, entries)
    positions = bits * width
    positions += middle
    signs = bits & 1
    signs += signs - 1
    return positions.astype(np.int32), signs * (1 / math.sqrt(entries))


def sjlt_parts(root: Source, size: int, rng: np.random.Generator, entries: int) -> list[Array]:
    """Arrays that side by side are the sketch, so that a caller can avoid joining them."""
    total = SketchSum(root.design.layout, size, root.targets)
    for piece in root.views(16 * size // entries if total.gathers else MOST_ROWS // entries):
        rows, values = draw(piece.rows, size, entries, rng)
        total.add(piece.block, rows, piece.scaled(values))
    return total.parts()


def apply(sketch: "Sketch", root: Source, rng: np.random.Generator) -> Array:
    return np.hstack(sjlt_parts(root, sketch.size, rng, sketch.entries))


def apply_transposed(sketch: "Sketch", root: Source, rng: np.random.Generator, z: Array) -> Array:
    out = np.zeros((root.rows, z.shape[1]))
    for start in range(0, root.rows, MOST_ROWS):
        part = out[start : start + MOST_ROWS]
        add_product(
            part, Compressed.regular(*draw(len(part), sketch.size, sketch.entries, rng), sketch.size), z
        )
    return out
