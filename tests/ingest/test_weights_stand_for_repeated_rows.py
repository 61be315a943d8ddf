"""Weight 0 removes a row, and a whole weight repeats it, in every source and every fact."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import sketchless
from sketchless.ingest.columns import moments
from sketchless.ingest.sources import inplace
from tests.ingest.reading import load, read, refusal

RNG = np.random.default_rng(0)
WEIGHTS = RNG.integers(0, 4, 300)
CLEAN = pd.DataFrame(
    {
        "a": RNG.normal(50, 1, 300).round(3),
        "b": RNG.poisson(0.5, 300) * 1.0,
        "kind": RNG.choice(["p", "q", "r"], 300),
        "y": RNG.integers(1, 4, 300) * 1.0,
        "w": WEIGHTS,
    }
)
WILD = CLEAN.copy()
GONE = np.flatnonzero(WEIGHTS == 0)
WILD.loc[GONE, "a"] = np.resize([np.nan, np.inf, 1e200, -9e99], len(GONE))
WILD.loc[GONE, "kind"] = np.resize(["absent", None], len(GONE))
WILD.loc[GONE, "y"] = np.resize([1e20, np.nan, 0], len(GONE))
REPEATED = CLEAN.loc[CLEAN.index.repeat(WEIGHTS)]


def opened(form, folder):
    if form in ("array", "sparse", "npy"):
        data = sparse.csr_array(WILD[["a", "b"]]) if form == "sparse" else WILD[["a", "b"]].to_numpy()
        if form == "npy":
            np.save(folder / "a.npy", data)
            return load(sketchless.shard(folder / "a.npy", folder / "s", WILD.y, weights=WEIGHTS), None)
        return load(data, WILD.y, weights=WEIGHTS, missing="error")
    if form == "frame":
        return load(WILD, weights="w", missing="error")
    WILD.to_csv(folder / form, index=False) if form == "csv" else WILD.to_parquet(folder / form)
    return load(folder / form, weights="w", missing="error", work=folder / "work")


@pytest.mark.parametrize("form", ["frame", "array", "sparse", "npy", "csv", "parquet"])
def test_facts_are_those_of_the_repeated_rows(form, tmp_path, tiny):
    dataset = opened(form, tmp_path)
    assert (dataset.table.rows, dataset.warnings) == (np.count_nonzero(WEIGHTS), ())
    schema = dataset.schema
    for column, name in zip([*schema.columns[:2], *schema.targets], "aby", strict=True):
        cells = REPEATED[name]
        facts = (column.mean, column.scale, column.minimum, column.maximum)
        assert facts == pytest.approx((cells.mean(), cells.std(ddof=0), cells.min(), cells.max()), rel=1e-12)
    for column in [*schema.columns[2:], *schema.targets]:
        found = dict(zip(column.levels or column.values, column.masses, strict=True))
        assert found == REPEATED[column.name].value_counts().to_dict()


@pytest.mark.parametrize("problem", ["least-squares", "poisson", "multinomial"])
def test_the_model_is_that_of_the_repeated_rows(problem):
    options = {"problem": problem, "l2": 1, "tol": 1e-13, "seed": 0}
    weighted = sketchless.solve(WILD, "y", weights="w", **options)
    repeated = sketchless.solve(REPEATED, "y", exclude="w", **options)
    assert weighted.features == repeated.features
    assert weighted.coef == pytest.approx(repeated.coef, abs=1e-5)


def test_a_class_without_weight_does_not_exist():
    with pytest.raises(sketchless.InputError, match="one class only"):
        sketchless.solve(CLEAN[["a"]], CLEAN.y > 2, weights=CLEAN.y > 2, problem="logistic")
    assert "Every weight" in refusal(WILD.assign(w=0), weights="w")


@pytest.mark.parametrize("light_first", [True, False])
@pytest.mark.parametrize("unit", [1e-100, 1, 1e140])
def test_light_rows_with_wild_cells_do_not_take_the_digits_of_the_rest(light_first, unit, monkeypatch):
    monkeypatch.setattr(moments, "BLOCK", 64)
    cells, weights = np.r_[np.full(64, 1e14), CLEAN.a], np.r_[np.full(64, 1e-15), np.ones(300)] * unit
    if not light_first:
        cells, weights = cells[::-1], weights[::-1]
    pairs = [(Fraction(w), Fraction(x)) for w, x in zip(weights, cells, strict=True)]
    total = sum(w for w, _ in pairs)
    mean = sum(w * x for w, x in pairs) / total
    variance = sum(w * (x - mean) ** 2 for w, x in pairs) / total
    column = load(cells, cells, weights=weights).schema.columns[0]
    assert (column.mean, column.scale**2) == pytest.approx((float(mean), float(variance)), rel=1e-13)


def test_a_sample_finds_the_few_rows_that_hold_the_weight(monkeypatch):
    monkeypatch.setattr(inplace, "SCAN_BYTES", 0)
    monkeypatch.setattr(inplace, "SAMPLE_CELLS", 1000)
    cells, weights = np.full(100_000, 1e3), np.full(100_000, 1e-15)
    cells[1::2], weights[1::2] = np.nan, 0
    cells[[10, 70_000]], weights[[10, 70_000]] = (1, 5), (3, 1)
    dataset = load(cells, np.ones(100_000), weights=weights)
    assert dataset.schema.sampled
    column = dataset.schema.columns[0]
    # Stratified draws give the two rows 375 and 125 points, each to within one.
    assert (column.mean, column.scale) == pytest.approx((2, 3**0.5), rel=0.01)


def test_weighted_shards_of_format_1_lose_their_weightless_rows(tmp_path):
    old = Path(__file__).parents[1] / "fixtures" / "shards-1" / "weightless"
    rows = [("a", 0.5, 5, 1), ("a", 1, 1, 1), ("a", 4, 2, 3), ("b", -1, 0, 1), ("b", 2, 3, 2)]
    for shards in (old, sketchless.shard(old, tmp_path / "copy")):
        assert read(shards, work=tmp_path) == (["city", "x"], rows)
        schema = load(shards, work=tmp_path).schema
        assert (schema.columns[0].levels, schema.targets[0].mean) == (("a", "b"), pytest.approx(18 / 8))


def stored(table, form, folder):
    if form == "memory":
        return table
    table.to_csv(folder / "t.csv", index=False) if form == "csv" else table.to_parquet(folder / "t.parquet")
    return folder / f"t.{form}"


@pytest.mark.parametrize("form", ["memory", "csv"])
@pytest.mark.parametrize("weightless", [GONE, np.arange(250)], ids=["few", "most"])
def test_a_weightless_row_may_hold_words_for_numbers(form, weightless, tmp_path):
    table = CLEAN.astype({"b": object, "y": object}).assign(w=WEIGHTS + 1)
    table.loc[weightless, ["b", "y", "w"]] = "withdrawn", "-", 0
    expected = read(CLEAN.assign(w=WEIGHTS + 1).drop(weightless), weights="w")
    assert read(stored(table, form, tmp_path), weights="w") == expected


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_word_is_refused_only_in_a_row_that_has_a_weight(form, tmp_path):
    numbers, words = CLEAN.head(50), CLEAN.head(3).assign(b=["none yet", "2", "none yet"], w=[0, 1, 1])
    stored(numbers, form, tmp_path).rename(tmp_path / f"first.{form}")
    stored(words, form, tmp_path)
    place = "line 4" if form == "csv" else "row 3 (counting from 1)"
    assert f"{place}, column 'b': 'none yet' is not a number" in refusal(tmp_path, weights="w")
    stored(words.head(2), form, tmp_path)
    assert len(read(tmp_path, weights="w")[1]) == np.count_nonzero(numbers.w) + 1


@pytest.mark.parametrize("form", ["memory", "csv", "parquet"])
def test_a_weightless_row_may_hold_a_word_for_a_date(form, tmp_path):
    dates = np.resize(["2024-01-05", "2024-02-06", "2024-03-07"], 300).astype(object)
    options = {"formula": "y ~ a + C(month(day))", "weights": "w"}
    expected = sketchless.solve(CLEAN.assign(day=dates).drop(GONE), **options)
    dates[GONE] = "never"
    model = sketchless.solve(stored(CLEAN.assign(day=dates), form, tmp_path), **options)
    assert (model.features, model.coef) == (expected.features, pytest.approx(expected.coef))


@pytest.mark.parametrize("problem", ["least-squares", "poisson"])
def test_a_row_that_is_repeated_by_its_weight_is_no_singleton(problem):
    table = CLEAN.assign(firm=np.minimum(np.arange(300), 40))  # the first 40 rows are each alone
    options = {"problem": problem, "features": ["a", "b"], "absorb": "firm", "tol": 1e-13}
    weighted = sketchless.solve(table, "y", weights="w", **options)
    repeated = sketchless.solve(table.loc[REPEATED.index], "y", **options)
    assert weighted.warnings == repeated.warnings
    assert weighted.predict(table) == pytest.approx(repeated.predict(table), abs=1e-6)
    several = np.flatnonzero(WEIGHTS[:40] > 1)
    assert weighted.predict(table.loc[several]) == pytest.approx(table.y[several], abs=1e-6)
