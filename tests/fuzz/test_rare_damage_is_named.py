"""Damage that is too rare for the quick run of the fuzzers to meet."""

import io
import itertools
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

import sketchless
from sketchless import InputError, Solution, store
from sketchless.base.listener import Listener
from sketchless.runs import checkpoint
from sketchless.runs.folder import RunFolder
from sketchless.runs.lease import Lease, take
from sketchless.shards.manifest import MANIFEST
from tests.fuzz.stored import FIXTURES, ROWS
from tests.ingest.reading import command, read, refusal, save


def changed(fixture, name, keys, value, tmp_path):
    """A copy of the folder, in whose file `name` the entry at `keys` has this value."""
    folder = shutil.copytree(FIXTURES / fixture, tmp_path / "copy")
    parent = document = json.loads((folder / name).read_text())
    for key in keys[:-1]:
        parent = parent[key]
    parent[keys[-1]] = value
    (folder / name).write_text(json.dumps(document))
    return folder


def saved(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def test_a_million_digits_in_a_row_do_not_hang(tmp_path):
    path = save(tmp_path / "a.svm", f"1 1:2\n0 1:0.{'3' * 10**6} 2:1\n1 {'9' * 10**6}\n")
    assert "line 3" in refusal(path, None)


def test_a_file_of_one_comma(tmp_path):
    assert "a.csv" in refusal(save(tmp_path / "a.csv", ","), None)


@pytest.mark.parametrize(
    ("keys", "value"), [(("shards", "chunk_bytes"), [[[64]], [[72]]]), (("columns", 1, "mean"), 10**30)]
)
def test_a_manifest_without_a_checksum(keys, value, tmp_path):
    assert f"{MANIFEST} is damaged" in refusal(changed("shards-2/dense", MANIFEST, keys, value, tmp_path))


@pytest.mark.parametrize(
    ("keys", "value", "words"),
    [
        (("encoding", "drop_first"), 2**31, "'drop_first' holds"),  # would be so many intercepts
        (("encoding", "columns", 1, "levels", 0), True, "'levels' holds"),
        (("encoding", "targets"), [], "no target"),
        (("b",), [1.0, 2.0], "'b' holds"),
        (("problem",), "least-norm", "no target"),
        (("arrays", 0, "rows"), 10**30, "'rows' holds"),
        (("privacy", "noise"), 1e308, "its noise"),
        (("privacy", "epsilon"), -1, "above 0"),
        (("scales", "y", 1), 0, "a spread above 0"),
    ],
)
def test_a_release(keys, value, words, tmp_path):
    with pytest.raises(InputError, match=f"release.json is damaged.*{words}.*Copy the release again"):
        sketchless.solve(changed("release-2", "release.json", keys, value, tmp_path))


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("state.json", "lease", 1e300),
        ("state.json", "lease", 0),
        ("state.json", "beat", 1e300),
        ("state.json", "turns", "1"),
        ("state.json", "events", [[0, "round", 1]]),
        ("state.json", "host", "elsewhere"),
        ("record.json", "options", {}),
        ("record.json", "options", {"stack": "sketchless", "levels": float("nan")}),
        ("record.json", "directory", None),
    ],
)
def test_a_run(name, key, value, tmp_path, capsys):
    run = changed("run-1/run", name, [key], value, tmp_path)
    assert command("status", run) == command("resume", run) == 2
    assert capsys.readouterr().err.count(f"{name} is damaged") == 2
    assert RunFolder(str(run)).exists()


def test_a_record_that_no_longer_fits_its_checkpoint(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(changed("run-1", "run/record.json", ("options", "intercept"), False, tmp_path))
    assert command("resume", "./run", "--max-rounds", 9) == 2
    assert "has 4 coefficients, but its options give" in capsys.readouterr().err


def test_the_names_in_a_checkpoint():
    with pytest.raises(ValueError, match="name of a member"):
        checkpoint.unpack(checkpoint.pack({"x": np.zeros(1)}).replace(b".npy", b" npy"))


def test_a_model_without_outputs():
    document = sketchless.solve({"a": [1, 2, 4], "y": [1, 2, 3]}, "y").document()
    with pytest.raises(InputError, match="model is damaged"):
        Solution.from_document(document | {"coef": [[]]}).score(ROWS)


@pytest.mark.parametrize("kind", ["(0,)f8", "(2,)c16", "(2,)V3"])
def test_a_field_that_holds_no_real_numbers(kind):
    assert "Column 'v' of the array" in refusal(np.zeros(3, [("v", kind), ("y", "f8")]))


@pytest.mark.parametrize("kind", ["(4,)>f4", "(2,2)<i2"])
def test_a_field_of_any_shape_and_byte_order_is_a_vector(kind):
    table = np.zeros(3, [("v", kind), ("y", "f8")])
    table["v"].flat = np.arange(12)
    assert read(table)[1] == [(*range(at, at + 4), 0) for at in (0, 4, 8)]


def test_the_classes_of_a_model(tmp_path):
    folder = changed("model-1", "classifier.json", ("encoding", "classes", 0), [[1], [1, 2]], tmp_path)
    with pytest.raises(InputError, match=r"model is damaged.*a class"):
        Solution.load(folder / "classifier.json").predict(ROWS)


@pytest.mark.parametrize(
    ("old", "new"), [(b"\x01\x00v\x00{'", b"\x02\x00\xff\xff\xff\xff"), (b"'shape'", b"1234567")]
)
def test_the_header_of_an_array(old, new, tmp_path):
    path = save(tmp_path / "a.npy", saved(np.eye(3)).replace(old, new))
    assert "a.npy is truncated, or is not a .npy file" in refusal(path, [1, 2, 3])


@pytest.mark.parametrize(("mark", "at", "byte"), [(b"PK\1\2", 8, 1), (b"PK\1\2", 10, 12), (b"PK\5\6", 19, 1)])
def test_the_directory_of_an_archive(mark, at, byte, tmp_path):
    """Its member then seems encrypted, packed with bzip2, or placed before the start of the file."""
    np.savez(path := tmp_path / "a.npz", np.eye(3))
    content = bytearray(path.read_bytes())
    content[content.index(mark) + at] = byte
    assert "a.npz is truncated or damaged" in refusal(save(path, content), [1, 2, 3])


@pytest.mark.parametrize("places", [1, 2])
def test_the_name_of_a_member(places, tmp_path):
    """It stands twice, and says both times that it is UTF-8."""
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        archive.writestr("é.csv", "a,y\n1,2\n")
    content = path.read_bytes().replace("é.csv".encode(), b"\xb4\xa9.csv", places)
    assert "is truncated or damaged" in refusal(save(path, content))


def test_a_cell_that_is_no_text(tmp_path):
    path = save(tmp_path / "a.npy", saved(np.array(["p", "q", "p"])).replace(b"q\0\0\0", b"\xff" * 4))
    assert "row 1 (counting from 0), column 'x0': the cell is not text" in refusal(path, [1, 2, 3])


@pytest.mark.filterwarnings("ignore:Stored array in format")
@pytest.mark.parametrize("names", [["größe", "цена"], [f"column {at}" for at in range(1000)]])
def test_a_sound_header_may_be_long_or_in_any_script(names, tmp_path):
    cells = np.arange(3.0 * len(names)).reshape(3, -1)
    path = save(tmp_path / "a.npy", saved(np.rec.fromarrays(cells.T, names=names)))
    assert read(path, [7, 8, 9]) == (names, [(*row, y) for row, y in zip(cells, [7, 8, 9], strict=True)])


@pytest.mark.parametrize("name", ["a\0.csv", "a\ud800.csv"])
def test_a_path_that_no_file_can_have(name):
    assert "no name of a file" in refusal(name)


def test_a_number_that_no_float_can_hold():
    with pytest.raises(InputError, match=r"--l2 is 1000.*finite"):
        sketchless.solve(np.eye(3), [1, 2, 3], l2=10**400)


def test_half_a_character_in_place_of_a_number():
    model = sketchless.solve({"a": [1, 2, 4], "y": [1, 2, 3]}, "y")
    with pytest.raises(InputError, match=r"row 1 .*is not a number"):
        model.predict({"a": [1, "\ud800"]})


def test_a_checkpoint_with_any_byte_changed_is_whole_or_is_done_again(tmp_path, monkeypatch):
    run = RunFolder(str(shutil.copytree(FIXTURES / "run-1" / "run", tmp_path / "run")))
    lease = Lease(run, take(run, "local", lambda _: True), Listener())
    lease.end("stopped")
    whole = lease.load("round")
    content = Path(run.checkpoints, lease.state.entries["round"]).read_bytes()
    for at, mask in itertools.product(range(len(content)), (1, 8, 255)):
        damaged = content[:at] + bytes([content[at] ^ mask]) + content[at + 1 :]
        monkeypatch.setattr(store, "read", lambda _, damaged=damaged: damaged)
        if (found := lease.load("round")) is not None:
            np.testing.assert_equal(found, whole, f"byte {at}")
