import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import sketchless
from tests.ingest.reading import load, refusal, save

FRAME = pd.DataFrame({"city": list("abcabc"), "x": [1, 2, 3, 4, 5, 7], "y": [12, 11, 10, 9, 14, 2.5]})
TOTAL = pd.DataFrame({"city": ["All"], "x": [22], "y": [58.5]})


def warned(data, target="y", **options):
    return " ".join(load(data, target, **options).warnings)


@pytest.mark.parametrize("end", ["first", "last"])
def test_a_total_is_told_by_its_sum_in_any_container(end, tmp_path, tiny):
    frame = pd.concat([FRAME] * 100)
    frame = pd.concat([frame, TOTAL.assign(y=5850)][:: 1 if end == "last" else -1], ignore_index=True)
    frame.to_csv(tmp_path / "t.csv", index=False)
    frame.to_parquet(tmp_path / "t.parquet", row_group_size=100)
    for data in frame, tmp_path / "t.csv", tmp_path / "t.parquet":
        assert f"The {end} row" in warned(data, features="x")
    assert not warned(frame.assign(w=frame.y < 100), features="x", weights="w")
    assert not warned(FRAME)
    assert not warned({"x": [5, 1, 2], "y": [1, 2, 3]})  # 3 = 1 + 2 by chance


def test_a_last_row_that_calls_itself_a_total_is_told_though_that_column_is_not_read(tmp_path):
    text = FRAME.to_csv(index=False)
    assert "'Grand Total'" in warned(
        save(tmp_path / "a.csv", text + "Grand Total,22,9.75\n,,\n"), features="x"
    )
    assert not warned(save(tmp_path / "b.csv", text + "total,1,2\ntotal,3,5\n"), features="x")


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("options", [{"features": "x"}, {"features": "city", "categorical": "y"}])
def test_a_repeated_header_is_refused_with_its_line(mark, options, tmp_path):
    path = save(tmp_path / "t.csv", (mark + FRAME.to_csv(index=False)) * 2)
    message = refusal(path, **options)
    assert "line 8" in message
    assert "header is repeated" in message


def test_a_row_that_may_be_a_header_of_numbers_is_told(tmp_path):
    assert "equals its header" in warned(save(tmp_path / "t.csv", "0,1,2\n5,3,4\n0,1,2\n7,7,1\n"), "2")


@pytest.mark.parametrize("word", [".", "-", ".a", "#DIV/0!", "n.a."])
def test_a_placeholder_among_numbers_is_refused_however_common(word, tmp_path):
    frame = pd.DataFrame({"x": [word] * 8 + ["1", "2"], "y": range(10)})
    frame.to_csv(tmp_path / "t.csv", index=False)
    for data in frame, tmp_path / "t.csv":
        assert f"--missing-values {word!r}" in refusal(data)
    assert load(tmp_path / "t.csv", missing_values=[word]).schema.columns[0].mean == 1.5


def test_the_target_among_the_features_is_told(tmp_path, tiny):
    matrix = FRAME[["x", "y"]].to_numpy()
    assert "'y' equals the target" in warned(FRAME, FRAME["y"])
    assert "'city' equals the target" in warned(FRAME, FRAME["city"].to_numpy())
    for data in matrix, sparse.csr_array(matrix):
        assert "'x1' equals the target" in warned(data, matrix[:, 1].copy())
    frame = pd.concat([FRAME.assign(copy=FRAME.y)] * 100, ignore_index=True)
    assert "'copy' equals the target 'y'" in warned(save(tmp_path / "a.csv", frame.to_csv(index=False)))
    frame.loc[400, "copy"] = 0
    assert not warned(save(tmp_path / "b.csv", frame.to_csv(index=False)))


def test_a_copy_of_the_target_is_told_in_single_precision_and_beside_rows_that_do_not_count():
    cells = np.c_[FRAME.x, FRAME.y / 3]
    assert "'x1' equals the target" in warned(cells.astype(np.float32), cells[:, 1])
    assert "'x1' equals the target" in warned(cells, cells[:, 1].astype(np.float32))
    weights = FRAME.x > 1
    assert "'x1' equals the target" in warned(cells, np.where(weights, cells[:, 1], -999), weights=weights)
    assert "'city' equals the target" in warned(
        FRAME, FRAME.city.where(weights, "z").to_numpy(), weights=weights
    )
    starts = 1.7e9 + 1000 * FRAME.x + 1  # single precision cannot tell them from the ends
    assert not warned(starts.to_numpy(), starts.to_numpy() + 5)


def test_libsvm_indices_one_off_from_the_model_are_refused_or_told(tmp_path):
    def libsvm(name, first, rows):
        pairs = (" ".join(f"{first + at}:{v}" for at, v in enumerate(row) if v) for row in rows)
        return save(
            tmp_path / name, "".join(f"{y} {line}\n" for y, line in zip(rows @ slopes, pairs, strict=True))
        )

    rows, slopes = np.random.default_rng(0).normal(size=(9, 3)), np.array([1.0, 2, 3])
    for first in 0, 1:
        model = sketchless.solve(same := libsvm("same.svm", first, rows))
        np.testing.assert_allclose(model.predict(same), rows @ slopes)
        with pytest.raises(sketchless.InputError, match=f"with indices from {first}"):
            model.predict(libsvm("other.svm", 1 - first, rows))
    with pytest.warns(sketchless.FitWarning, match="never use index 0"):
        sketchless.solve(rows, rows @ slopes).predict(libsvm("short.svm", 1, rows * [1, 1, 0]))


@pytest.mark.parametrize("delimiter", [",", "  "])
def test_the_refusal_of_a_wide_file_counts_its_columns(delimiter, tmp_path):
    line = delimiter.join(['"a,b c"'] + ["1"] * 300_000) + "\n"
    assert "300,001 columns" in refusal(save(tmp_path / "t.csv", line * 2))
