import json
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

import sketchless
from sketchless import InputError, RunError, store
from sketchless.base.listener import Listener
from sketchless.ingest.open import open_stored
from sketchless.ingest.sharding.write import write_dataset
from sketchless.matrix.table import Column, Rows, Schema
from sketchless.options import Options
from sketchless.runtime import open_runtime
from sketchless.shards import manifest
from sketchless.shards.chunk import narrowed
from sketchless.shards.manifest import MANIFEST
from sketchless.shards.table import ShardTable, write_chunks
from tests.ingest.reading import command, decode, load, read, refusal, rows_of, save
from tests.reference import FLIGHTS, FLIGHTS_FLAGS

N = 2000
ROWS = [(f"k{at // 300}", at / 4, at) for at in range(N)]
TEXT = "kind,a,y\n" + "".join(f"{kind},{a},{y}\n" for kind, a, y in ROWS)
FIXTURES = Path(__file__).parents[1] / "fixtures" / "shards-1"


@pytest.fixture
def table(tmp_path):
    return save(tmp_path / "in" / "t.csv", TEXT)


def files(folder):
    return sorted(path for path in Path(folder).rglob("*") if path.is_file())


@pytest.mark.usefixtures("tiny")
@pytest.mark.parametrize("from_sorted_shards", [False, True])
def test_every_row_is_there_once_and_any_range_is_a_uniform_sample(
    from_sorted_shards, table, tmp_path, monkeypatch
):
    if from_sorted_shards:
        monkeypatch.setattr("sketchless.ingest.sharding.sizes.SMALL_SOURCE", 1 << 30)
        table = sketchless.shard(table, tmp_path / "sorted", "y", shuffle=False)
        assert rows_of(load(table)) == ROWS
    made = sketchless.shard(table, tmp_path / "out", "y")
    dataset = load(made, None)
    rows = rows_of(dataset)
    assert sorted(rows) == ROWS
    assert len(files(made)) == made.shards + 2 > 5
    kind, a = dataset.schema.columns
    assert (kind.levels, tuple(kind.counts)) == (tuple(f"k{at}" for at in range(7)), (300,) * 6 + (200,))
    assert (a.mean, a.scale) == pytest.approx((np.mean(range(N)) / 4, np.std(range(N)) / 4))
    # Under a uniform shuffle, each of 50 ranges and each tenth of the source share 4 rows on average.
    order = np.array([row[-1] for row in rows], int)
    assert (
        stats.chisquare(np.bincount(np.arange(N) // 40 * 10 + order // 200, minlength=500), ddof=58).pvalue
        > 1e-6
    )
    assert abs(np.corrcoef(order[1:], order[:-1])[0, 1]) < 5 / np.sqrt(N)
    assert rows_of(load(sketchless.shard(table, tmp_path / "again", "y"), None)) == rows


def test_flights_are_sharded_from_the_command_line(tmp_path, capsys):
    assert command("shard", FLIGHTS, tmp_path, *FLIGHTS_FLAGS) == 0
    assert "Dropped 8,255 of 336,776 rows" in capsys.readouterr().err
    dataset = load(tmp_path, "dep_delay")
    assert dataset.table.rows == 328_521
    assert 1 + sum(len(column.levels or "ab") - 1 for column in dataset.schema.columns) == 181
    assert dataset.table.nbytes < 11 * dataset.table.rows


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder, cells = str(tmp_path_factory.mktemp("shards")), np.arange(90.0)[:, None]
    parts = [Rows(cells[a:b], (), -cells[a:b], None) for a, b in ((0, 37), (37, 38), (38, 90))]
    return ShardTable(
        folder, tuple(write_chunks(folder, str(at), part, 100) for at, part in enumerate(parts))
    )


@settings(max_examples=40)
@given(start=st.integers(0, 89), length=st.integers(1, 99), parts=st.integers(1, 12), data=st.data())
def test_slices_splits_and_picks_agree_with_a_list(small, start, length, parts, data):
    schema = Schema((Column("a"),), (Column("y"),))
    expected, part = (
        [(at, -at) for at in range(90)][start : start + length],
        small.slice(start, start + length),
    )
    pieces = part.split(parts)
    assert len(pieces) == min(parts, len(expected))
    assert [row for piece in pieces for row in decode(piece.chunks(), schema)] == expected
    wanted = sorted(data.draw(st.lists(st.integers(0, len(expected) - 1))))
    assert decode(part.take(np.array(wanted, int)), schema) == [expected[at] for at in wanted]


@settings(max_examples=60)
@given(st.lists(st.floats(-1e150, 1e150) | st.integers(-(2**33), 2**33) | st.integers(-200, 300), min_size=1))
def test_narrow_storage_loses_nothing(values):
    cells = np.r_[np.zeros(300), values][:, None].astype(float)
    assert narrowed(Rows(cells, (), cells, None)).numeric.tolist() == cells.tolist()


@pytest.mark.usefixtures("tiny")
def test_a_range_of_rows_is_one_request_per_shard(bucket):
    matrix = sparse.random(600, 9, 0.3, "csr", random_state=0)
    dataset = load(sketchless.shard(matrix, f"{bucket}/out", np.arange(600)), None)
    assert sorted(rows_of(dataset)) == sorted(map(tuple, np.c_[matrix.toarray(), range(600)].tolist()))
    part, before = dataset.table.slice(150, 250), store.meter.totals()
    assert len(list(part.chunks())) > 4
    used = store.meter.totals() - before
    assert used["gets"] == len(part.shards) == 2
    assert used["bytes_read"] < 1.5 * part.nbytes


@pytest.mark.parametrize("fault", ["damaged", "truncated", "missing"])
def test_a_bad_shard_is_an_error_that_names_it(fault, table, tmp_path):
    made = sketchless.shard(table, tmp_path / "out", "y")
    (shard,) = Path(made).rglob("0*.bin")
    content = bytearray(shard.read_bytes())
    content[100] ^= 1
    shard.unlink() if fault == "missing" else shard.write_bytes(
        content[: -8 if fault == "truncated" else None]
    )
    with pytest.raises(RunError, match=f"{shard} is {fault}.*again"):
        read(made)


def test_shards_without_a_manifest_are_not_taken_for_data(table, tmp_path):
    Path(sketchless.shard(table, tmp_path / "out", "y"), MANIFEST).unlink()
    assert "did not finish" in refusal(tmp_path / "out")


def test_sharding_again_replaces_only_its_own_files(table, tmp_path):
    theirs = [
        table,
        save(table.with_name("manifest.json"), "mine"),
        save(table.parent / "shards-1" / "a", "mine"),
    ]
    for target in "a", "y":
        sketchless.shard(table, table.parent, target)
    assert len(set(files(tmp_path)) - set(theirs)) == 3
    assert [path.read_text() for path in theirs] == [TEXT, "mine", "mine"]
    foreign = save(tmp_path / "other" / MANIFEST, "mine")
    for source, dest, words in (
        (table, foreign.parent, "not a manifest"),
        (table, table, "is a file"),
        (tmp_path, tmp_path / "x", "inside the source"),
    ):
        with pytest.raises(InputError, match=words):
            sketchless.shard(source, dest, "y")
    assert foreign.read_text() == "mine"


def test_shards_refuse_options_that_they_do_not_hold(table, tmp_path):
    made = sketchless.shard(table, tmp_path / "out", "y")
    assert read(made, "Y", features=["a", "kind"], categorical="kind")[1] == ROWS
    assert "--target 'y'" in refusal(made, "a")
    assert "--target 'y'" in refusal(made, np.ones(N))
    for name, value in ("features", "a"), ("exclude", "a"), ("categorical", "a"), ("weights", "a"):
        assert "shard the source again" in refusal(made, **{name: value})
    assert read(sketchless.shard(made, tmp_path / "copy"))[1] == ROWS


def test_a_run_reuses_shards_until_the_source_or_the_columns_change(table, tmp_path):
    work = str(tmp_path / "work")
    first = load(table, work=work).table
    assert load(table, work=work, l2=3, threshold=1, intercept=False).table == first
    assert load(table, work=work, features="a").table.folder != first.folder
    assert load(table, work=work).table == first
    next(Path(first.folder).iterdir()).unlink()
    assert read(table, work=work)[1] == ROWS
    save(table, TEXT.replace("k0", "k9"))
    assert "k9" in load(table, work=work).schema.columns[0].levels
    assert len(list(Path(work).rglob("0*.bin"))) == 1


def test_old_shards_for_other_columns_do_not_pile_up(table, tmp_path, monkeypatch):
    start = time.time()
    for day in range(6):
        monkeypatch.setattr(time, "time", lambda day=day: start + day * 90_000)
        load(table, work=str(tmp_path / "work"), missing_values=f"none{day}")
    assert len(list(tmp_path.rglob("0*.bin"))) == 3


def test_data_in_memory_is_stored_once_per_content(tmp_path):
    frame, options = pd.DataFrame(ROWS, columns=["kind", "a", "y"]), Options(work=str(tmp_path))
    with open_runtime(options) as runtime:
        frames = frame, frame.copy(), frame.replace("k1", "k8")
        first, same, other = (open_stored(data, "y", options, runtime, Listener()) for data in frames)
    assert first.table == same.table != other.table
    assert sorted(rows_of(first)) == ROWS


def test_two_runs_that_shard_at_once_share_one_result(table, tmp_path, monkeypatch):
    both_ready, publish = threading.Barrier(2), manifest.publish
    monkeypatch.setattr(manifest, "publish", lambda *a, **k: (both_ready.wait(60), publish(*a, **k))[1])
    with ThreadPoolExecutor(2) as pool:
        one, other = pool.map(lambda _: load(table, work=str(tmp_path / "work")), range(2))
        list(pool.map(lambda _: sketchless.shard(table, tmp_path / "out", "y"), range(2)))
    assert one.table == other.table
    assert sorted(rows_of(one)) == read(tmp_path / "out")[1] == ROWS
    assert [len(list((tmp_path / name).rglob("0*.bin"))) for name in ("work", "out")] == [1, 1]


@pytest.mark.parametrize("change", [TEXT + "k0,1,1\n", TEXT[:-4]])
def test_a_source_that_changes_while_it_is_read_is_refused(change, table, tmp_path):
    class Meddler(Listener):
        def note(self, text):
            save(table, change)

    assert "t.csv changed while" in refusal(table, listener=Meddler(), work=str(tmp_path / "work"))
    assert not files(tmp_path / "work")


def test_generated_rows_can_be_stored_directly(tmp_path):
    parts = [
        Rows(np.array([[at + 0.5]]), (np.array([at % 2], "u1"),), np.array([[at]]), None) for at in range(3)
    ]
    write_dataset(str(tmp_path), [Column("c", ("p", "q")), Column("a")], [Column("y")], parts)
    dataset = load(tmp_path)
    assert rows_of(dataset) == [("p", 0.5, 0), ("q", 1.5, 1), ("p", 2.5, 2)]
    assert (tuple(dataset.schema.columns[0].counts), dataset.schema.columns[1].mean) == ((2, 1), 1.5)


def test_stored_shards_of_format_1_still_load(tmp_path):
    rows = [("Oslo", 0.1, 1, "no", 2), ("Oslo", 300, 0, "yes", 0.5), ("Zürich", -2.5, 1, "yes", 1)]
    assert read(FIXTURES / "dense") == (["city", "area", "ok"], rows)
    assert read(FIXTURES / "sparse", None) == (
        ["x1", "x2", "x3"],
        [(0, 0, 0, 2), (0, 7, 0, -1), (0.5, 0, 3, 1)],
    )
    newer = shutil.copytree(FIXTURES / "dense", tmp_path / "newer") / MANIFEST
    newer.write_text(json.dumps(json.loads(newer.read_text()) | {"format": 4}))
    assert "format 4" in refusal(newer.parent)


def test_ingestion_needs_no_scipy_and_reading_shards_no_pyarrow(table, tmp_path):
    script = """
import sys
class Absent:
    def find_spec(self, name, *_):
        if name in ("scipy", "pandas"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent())
import sketchless.prediction.api
from sketchless.ingest import api
from sketchless.shards import manifest
assert len(next(manifest.read(sys.argv[1]).table.chunks()).target) == 3 and "pyarrow" not in sys.modules
assert api.shard(sys.argv[2], sys.argv[3], "y").rows == 2000
"""
    subprocess.run([sys.executable, "-c", script, FIXTURES / "dense", table, tmp_path / "out"], check=True)
