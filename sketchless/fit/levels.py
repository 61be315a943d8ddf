"""Which levels of each category get a coefficient: pooling the rare ones, and choosing the reference."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sketchless.base.arrays import Array
from sketchless.base.errors import InputError, quoted, quoted_names
from sketchless.base.texts import Texts
from sketchless.families import FAMILIES
from sketchless.ingest.columns.layout import Header
from sketchless.ingest.columns.levels import Finder, text_of, with_extra_level
from sketchless.matrix.codes import code_type, tally
from sketchless.matrix.table import Column, Dataset, Schema, per_level
from sketchless.options import Options
from sketchless.shards.recoding import Recoding, recoded

FIRST, NONE = "first", "none"


def check_level_options(options: Options) -> None:
    """What can be refused before any data is read."""
    _asked(options)
    if options.min_count is not None and not FAMILIES[options.problem].regression:
        raise InputError(f"--min-count has no meaning for --problem {options.problem}. Leave it out.")


def pooled(dataset: Dataset, least: int | None) -> Dataset:
    """With one level, "(other)", for those of a category that are seen fewer than `least` times."""
    schema, warnings = dataset.schema, list(dataset.warnings)
    found = {column.name: _pooled(column, least) for column in schema.categories} if least else {}
    tables = tuple(table for _, table in found.values())
    if all(table is None for table in tables):
        return dataset
    warnings += (
        f"No level of {name!r} is seen {least:,} times, so all are pooled into one. Lower --min-count."
        for name, (column, table) in found.items()
        if table is not None and not table.any()
    )
    columns = tuple(column if column.levels is None else found[column.name][0] for column in schema.columns)
    recoding = Recoding(tables, (None,) * len(schema.targets), (None,) * len(schema.groups))
    return Dataset(recoded(dataset.table, recoding), replace(schema, columns=columns), tuple(warnings))


def _pooled(column: Column, least: int) -> tuple[Column, Array | None]:
    """Weights that are not whole have no unit to compare with `least`, so then the rows are counted."""
    counts, masses = np.asarray(column.counts), column.masses
    assert column.levels is not None and masses is not None
    common = (masses if column.has_whole_weights else counts) >= least
    if common.all():
        return column, None
    kept = np.flatnonzero(common)
    levels = with_extra_level(Texts.of(column.levels).take(kept), "(other)")
    table = np.full(len(common), len(kept), code_type(len(levels)))
    table[kept] = np.arange(len(kept))
    return replace(
        column,
        levels=levels,
        counts=per_level(tally(table, len(levels), counts)),
        totals=column.totals and per_level(tally(table, len(levels), masses)),
        other=len(kept),
        missing=None if column.missing is None else int(table[column.missing]),
    ), table


def references(schema: Schema, options: Options, intercept: bool) -> tuple[int | None, ...]:
    """For each category, the position of the level that has no coefficient."""
    default, named = _asked(options)
    columns = {column.name: column for column in schema.categories}
    chosen: dict[str, int | None] = dict.fromkeys(columns, 0 if default == FIRST and intercept else None)
    header = Header(list(columns), "the features")
    for name, level in named.items():
        if not header.matches(name):
            known = f"The categories are {quoted_names(list(columns))}. " if columns else ""
            raise InputError(
                f"--reference names {name!r}, which is not a category among the features. {known}"
                "A column of numbers becomes one with --categorical."
            )
        column = columns[header.find(name)]
        chosen[column.name] = None if level is None else _position(column, level)
    return tuple(chosen.values())


def _position(column: Column, level: str) -> int:
    levels, finder = column.levels or (), Finder(column.texts)
    if level in levels:
        return levels.index(level)
    if (position := int(finder.positions([level])[0])) == finder.absent:
        rare = "" if column.other is None else " A level that --min-count pools cannot be the reference."
        raise InputError(
            f"--reference names {quoted(level)}, which is not a level of {column.name!r} in the rows that "
            f"are fitted. Choose one of {quoted_names(levels)}.{rare}"
        )
    return position


def _asked(options: Options) -> tuple[str, dict[str, str | None]]:
    """The rule for most categories, and the level named for each of the others; None keeps all its levels."""
    given, default = options.reference, NONE if options.sparse else FIRST
    if given is None or (isinstance(given, str) and given.strip().lower() in (FIRST, NONE)):
        return default if given is None else given.strip().lower(), {}
    if isinstance(given, Mapping):
        return default, {str(k): None if v is None else text_of(v) or "" for k, v in given.items()}
    items = (
        given.split(";") if isinstance(given, str) else given if isinstance(given, list | tuple) else [given]
    )
    pairs = [[part.strip() for part in str(item).split("=", 1)] for item in items if str(item).strip()]
    if not pairs or not all(len(pair) == 2 and all(pair) for pair in pairs) or len(dict(pairs)) < len(pairs):
        raise InputError(
            f"--reference is {given!r}, but it must be none, first, or one level for each of some "
            "categories, as in 'origin=JFK;month=6'."
        )
    return default, {pair[0]: pair[1] for pair in pairs}


def reference_advice(schema: Schema, options: Options, chosen: tuple[int | None, ...]) -> tuple[str, ...]:
    """For a penalised fit that leaves out levels which the user did not choose."""
    dropped = [
        f"{column.name}={column.levels[at]}"
        for column, at in zip(schema.categories, chosen, strict=True)
        if at is not None and column.levels is not None and len(column.levels) > 1
    ]
    if options.reference is not None or not dropped or not any(options.l2):
        return ()
    return (
        f"The penalty pulls each category's levels toward the one left out ({quoted_names(dropped)}), so "
        "that choice changes the predictions. Pass --reference none to treat all levels alike.",
    )
