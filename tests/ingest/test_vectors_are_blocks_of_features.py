import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sketchless
from tests.ingest.reading import load, refusal

RNG = np.random.default_rng(0)
V = (RNG.normal(size=(60, 4)) * (RNG.random((60, 4)) < 0.6)).astype(np.float32)
X, G = RNG.normal(size=60), RNG.choice(["a", "b"], 60)
Y = V @ [1, 2, 3, 4] + X + (G == "b") + RNG.normal(size=60)
SPARK = pa.struct(
    [
        ("type", pa.int8()),
        ("size", pa.int32()),
        ("indices", pa.list_(pa.int32())),
        ("values", pa.list_(pa.float64())),
    ]
)


def spark(sparse):
    def row(at, cells):
        if not sparse(at):
            return {"type": 1, "values": cells}
        return {"type": 0, "size": len(cells), "indices": np.flatnonzero(cells), "values": cells[cells != 0]}

    return pa.array([row(*pair) for pair in enumerate(V.astype(float))], SPARK)


FORMS = {
    "list": pa.array(V.tolist()),
    "large list": pa.array(V.tolist(), pa.large_list(pa.float32())),
    "fixed": pa.FixedSizeListArray.from_arrays(V.ravel(), 4),
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(V.reshape(60, 2, 2)),
    "Spark dense": spark(lambda at: False),
    "Spark sparse": spark(lambda at: True),
    "Spark mixed": spark(lambda at: at % 3),
    "Spark, sparse later": spark(lambda at: at > 40),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_vector_fits_and_predicts_as_its_columns_do(form, tmp_path):
    table = pa.table({"g": G, "v": FORMS[form], "x": X, "y": Y})
    table = pa.concat_tables([table[:25], table[25:]])
    pq.write_table(table, tmp_path / "t.parquet", row_group_size=25)
    matrix = np.column_stack([np.ones(60), G == "b", V, X])
    truth = np.linalg.lstsq(matrix, Y)[0]
    flat = {"g": G, "x": X} | {f"v[{at}]": V[:, at] for at in range(4)}
    for data in table, tmp_path / "t.parquet":
        model = sketchless.solve(data, "y", method="exact")
        assert list(model.features) == ["g=b", "v[0]", "v[1]", "v[2]", "v[3]", "x"]
        np.testing.assert_allclose([model.intercept, *model.coef], truth, atol=1e-9)
        for rows in table, tmp_path / "t.parquet", flat:
            np.testing.assert_allclose(model.predict(rows), matrix @ truth, atol=1e-9)
    assert model.predict(table[:0]).shape == (0,)


def test_frames_and_options_take_a_vector_by_its_name():
    truth = np.linalg.lstsq(np.c_[V, np.ones(60)], Y)[0][:4]
    for data in pd.DataFrame({"v": list(V), "x": X}), pl.DataFrame({"v": V, "x": X}), {"v": V, "x": X}:
        model = sketchless.solve(data, Y, features=["v"], method="exact")
        np.testing.assert_allclose(model.coef, truth, atol=1e-6)
        np.testing.assert_allclose(model.predict(V), model.predict(data))
        assert [column.name for column in load(data, Y, exclude="v").schema.columns] == ["x"]


def test_a_dense_vector_is_not_copied_and_a_sparse_one_stays_sparse():
    (rows,) = load(pa.table({"v": FORMS["fixed"]}), Y).table.chunks()
    assert np.shares_memory(rows.numeric, V)
    wide = pa.array([{"type": 0, "size": 2**18, "indices": [at], "values": [1.0]} for at in range(60)], SPARK)
    assert load(pa.table({"v": wide, "x": X}), Y).schema.nonzeros == 120


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (pa.array([[1, 2], [3, 4], [5]]), "has 1 numbers"),
        (pa.array([[1, 2], [3, 4], None]), "is null"),
        (pa.array([{"type": 1, "values": [1, 2]}] * 2 + [None], SPARK), "is null"),
        *(
            (
                pa.array([{"type": 0, "size": 2, "indices": i, "values": [1, 2]} for i in rows], SPARK),
                "rising order",
            )
            for rows in ([[0, 1], [0, 1], last] for last in ([0, 2], [1, 1], [0], [-1, 0]))
        ),
    ],
)
def test_a_row_that_does_not_fit_is_named(cells, words, tmp_path):
    table = pa.table({"v": cells, "y": [1, 2, 4]})
    pq.write_table(table, tmp_path / "t.parquet")
    for data, row in (table, "row 2 (counting from 0)"), (tmp_path / "t.parquet", "row 3 (counting from 1)"):
        assert f"{row}, column 'v'" in refusal(data)
        assert words in refusal(data)


def test_other_misuses_are_named():
    table = {"v": [[1, 2], [3, None], [5, 7]], "y": [1, 2, 4]}
    assert "1 in 'v[1]'" in load(table).warnings[0]
    assert "several values per row" in refusal(table, categorical="v")
    assert "several values per row" in refusal(table, "v")
    with pytest.raises(sketchless.InputError, match="has 3 numbers, but every row needs 2"):
        sketchless.solve(table, "y", l2=1).predict({"v": [[1, 2, 3]]})


@pytest.mark.parametrize("form", ["list", "Spark sparse", "Spark mixed"])
def test_a_row_of_weight_0_needs_no_vector(form, tmp_path):
    weights, rows = np.arange(60) % 4, np.arange(60)
    lacking = FORMS[form].take(pa.array(rows, mask=weights == 0))
    table = pa.table({"v": lacking, "y": Y, "w": weights})
    pq.write_table(table, tmp_path / "t.parquet")
    root = np.sqrt(weights)
    expected = np.linalg.lstsq(np.c_[V, np.ones(60)] * root[:, None], Y * root)[0]
    for source in table, tmp_path / "t.parquet":
        assert sketchless.solve(source, "y", weights="w").coef == pytest.approx(expected[:4], abs=1e-6)
    one_more = table.set_column(2, "w", pa.array(weights + (rows == 8)))
    assert "row 8 (counting from 0), column 'v': the vector is null" in refusal(one_more, weights="w")
