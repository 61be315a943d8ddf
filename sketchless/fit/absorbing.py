"""The rows that absorbed effects leave to be fitted.

A row that is alone in a level is fitted exactly by that level's effect, and says nothing of the coefficients.
A level whose counts are all zero has no finite effect. Dropping either kind can make more of them.
"""

from dataclasses import dataclass, replace

import numpy as np

from sketchless.base.arrays import Array
from sketchless.base.errors import InputError, counted
from sketchless.base.texts import Texts
from sketchless.ingest.scanning import scan_parts
from sketchless.matrix.table import Column, Dataset, per_level
from sketchless.passes.levels import CountLevels, KeepLevels
from sketchless.runtime.interface import Runtime
from sketchless.shards.recoding import mapped


@dataclass(frozen=True)
class Absorption:
    rows: int  # that are left
    zeros: tuple[Texts, ...]  # for each effect, the levels that were dropped for having only zero counts


def absorbed(dataset: Dataset, zeros_separate: bool, runtime: Runtime | None) -> tuple[Dataset, Absorption]:
    """Its rows have each effect's code after those of the categories. Without a runtime, none is dropped."""
    schema, table = dataset.schema, dataset.table
    effects = schema.groups[: len(schema.sides.absorb)]
    kept = [np.ones(len(column.levels or ()), bool) for column in effects]
    empty = [~mask for mask in kept]
    if runtime is None:
        return dataset, Absorption(table.rows, tuple(Texts.of(()) for _ in effects))

    def count() -> list[Array]:
        assert runtime is not None
        parts = scan_parts(table, runtime)
        return list(runtime.reduce([CountLevels(part, KeepLevels(tuple(kept))) for part in parts]))

    # Each is the rows, the weight and the rows with a positive target of each level.
    sums = count() if zeros_separate else [np.array([c.counts, c.masses, c.counts], float) for c in effects]
    rows, lost = table.rows, {"zero": 0, "single": 0}
    repeats = all(column.has_whole_weights for column in effects)  # a row of weight 2 is then not alone
    while True:
        zero = [mask & (own[0] > 0) & (own[2] == 0) for mask, own in zip(kept, sums, strict=True)]
        cause = "zero" if zeros_separate and any(mask.any() for mask in zero) else "single"
        gone = zero if cause == "zero" else [(own[0] == 1) & ~(repeats & (own[1] > 1)) for own in sums]
        if not any(mask.any() for mask in gone):
            break
        kept = [mask & ~now for mask, now in zip(kept, gone, strict=True)]
        empty = [mask | now for mask, now in zip(empty, gone, strict=True)] if cause == "zero" else empty
        sums = count()
        lost[cause], rows = lost[cause] + rows - int(sums[0][0].sum()), int(sums[0][0].sum())

    names = " or ".join(map(repr, schema.sides.absorb))
    if not rows:
        raise InputError(
            f"No row is left to fit: each is alone in its level of {names}"
            f"{', or in one whose counts are all zero' * zeros_separate}. Absorb columns whose levels repeat."
        )
    said = {
        "single": f"alone in a level of {names} (singletons)",
        "zero": f"in levels of {names} whose counts are all zero",
    }
    warnings = tuple(f"Dropped {counted(lost[key], 'row')} {said[key]}." for key in said if lost[key])
    present = tuple(own[0] > 0 for own in sums)
    groups = (*map(_present, effects, present, sums), *schema.groups[len(effects) :])
    zeros = tuple(
        Texts.of(c.levels or ()).take(np.flatnonzero(m)) for c, m in zip(effects, empty, strict=True)
    )
    table = mapped(table, KeepLevels(present).as_categories)
    return Dataset(table, replace(schema, groups=groups), dataset.warnings + warnings), Absorption(
        rows, zeros
    )


def _present(column: Column, present: Array, sums: Array) -> Column:
    if present.all():
        return column
    return replace(
        column,
        levels=Texts.of(column.levels or ()).take(np.flatnonzero(present)),
        counts=per_level(sums[0, present].astype(np.int64)),
        totals=per_level(sums[1, present]),
    )
