"""The public description of the columns: names from the header, and levels and scales from the user."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sketchless import store
from sketchless.base.arrays import Array
from sketchless.base.errors import InputError
from sketchless.fit.encoding import Encoding
from sketchless.ingest.columns.levels import sort_levels, text_of
from sketchless.matrix.design import Design, Response
from sketchless.matrix.layout import Layout
from sketchless.matrix.table import Column, Schema
from sketchless.options import Options
from sketchless.planner.outline import outline

Scale = tuple[float, float]  # a cell becomes (value − centre) / spread


@dataclass(frozen=True)
class PublicColumns:
    features: tuple[Column, ...]
    targets: tuple[str, ...]
    intercept: bool
    scales: Mapping[str, Scale]

    @cached_property
    def numeric(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.features if column.levels is None)

    @cached_property
    def levels(self) -> dict[str, Sequence[str]]:
        return {column.name: column.levels for column in self.features if column.levels is not None}

    @cached_property
    def layout(self) -> Layout:
        return Layout(len(self.numeric), tuple(map(len, self.levels.values())), self.intercept)

    def scaling(self, names: tuple[str, ...]) -> Array:
        """Their centres, then their spreads."""
        return np.array([self.scales.get(name, (0, 1)) for name in names], float).reshape(-1, 2).T

    @cached_property
    def spreads(self) -> Array:
        """Of every column of A."""
        return np.r_[self.scaling(self.numeric)[1], np.ones(self.layout.width - len(self.numeric))]

    def encoding(self, options: Options) -> Encoding:
        response = Response(len(self.targets), shift=self.scaling(self.targets)[0])
        design = Design(outline(0, 0), self.layout, response, self.scaling(self.numeric)[0])
        return Encoding(Schema(self.features, tuple(map(Column, self.targets))), design, options)


def given_levels(value: Any) -> dict[str, tuple[str, ...]]:
    levels = {}
    for name, cells in _by_column(value, "--levels", "origin=EWR,JFK,LGA;month=1,2,3").items():
        texts = [text_of(cell) for cell in cells]
        if not texts or None in texts:
            raise InputError(f"--levels gives column {name!r} no level, or a blank one. List its levels.")
        levels[name] = sort_levels(text for text in texts if text)
    return levels


def given_scales(value: Any) -> dict[str, Scale]:
    scales = {}
    for name, cells in _by_column(value, "--scales", "distance=1000,700;hour=13,5").items():
        try:
            centre, spread = map(float, cells)
        except (TypeError, ValueError, OverflowError):
            centre = spread = np.nan
        if not (abs(centre) < 1e100 and 1e-100 < spread < 1e100):
            raise InputError(
                f"--scales gives column {name!r} {cells}, but it needs two numbers: a centre, and a spread "
                "above 0."
            )
        scales[name] = centre, spread
    return scales


def _by_column(value: Any, flag: str, example: str) -> dict[str, list[Any]]:
    """A list for each column, from a mapping, from a JSON file that holds one, or from 'a=x,y;b=z'."""
    advice = f"Write it as '{example}', or name a .json file with a list for each column."
    if isinstance(value, os.PathLike) or (isinstance(value, str) and value.lower().endswith(".json")):
        content = store.read(os.fspath(value))
        try:
            value = json.loads(content)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{flag}: {value} is not JSON: {error}. {advice}") from None
    elif isinstance(value, str):
        parts = [part.partition("=") for part in value.split(";") if part.strip()]
        value = {name.strip(): cells.split(",") for name, _, cells in parts}
        if len(value) < len(parts) or not all(sign for _, sign, _ in parts):
            raise InputError(f"{flag} must name each column once, with = before its values. {advice}")
    value = {} if value is None else value
    if not isinstance(value, Mapping) or not all(
        isinstance(cells, Iterable) and not isinstance(cells, str | Mapping) for cells in value.values()
    ):
        raise InputError(f"{flag} must give a list for each column. {advice}")
    return {str(name): list(cells) for name, cells in value.items()}
