"""Its checksum tells a damaged manifest from a damaged shard. Older formats have none."""

import json
import shutil
from pathlib import Path

import pytest

from sketchless import InputError, RunError
from sketchless.shards.manifest import MANIFEST
from tests.ingest.reading import command, read, refusal

FIXTURES = Path(__file__).parents[1] / "fixtures"
ROWS = [("Oslo", 0.1, 1, 2), ("Oslo", 300, 0, 0.5), ("Zürich", -2.5, 4, 1)]


def test_stored_shards_of_format_3_still_load():
    """The files are never written again."""
    assert json.loads((FIXTURES / "shards-3" / MANIFEST).read_text())["format"] == 3
    assert read(FIXTURES / "shards-3") == (["city", "area"], ROWS)


def test_a_tool_may_indent_it_and_sort_its_keys(tmp_path):
    path = shutil.copytree(FIXTURES / "shards-3", tmp_path / "copy") / MANIFEST
    path.write_text(
        json.dumps(json.loads(path.read_text()), indent=2, sort_keys=True, ensure_ascii=False), "utf-8"
    )
    assert read(path.parent)[1] == ROWS


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"maximum":300.0', '"maximum":-2.5'),  # the column would pass for a constant
        ("00000-0.bin", "00000-1.bin"),
        ('"format":3', '"format":2'),
        ('"checksum"', '"checksun"'),
    ],
)
def test_a_plausible_change_is_blamed_on_the_manifest(old, new, tmp_path):
    path = shutil.copytree(FIXTURES / "shards-3", tmp_path / "copy") / MANIFEST
    path.write_text(path.read_text().replace(old, new))
    assert f"{path} is damaged" in refusal(path.parent)


@pytest.mark.parametrize(
    ("fixture", "either"), [("shards-1/sparse", True), ("shards-2/sparse", True), ("shards-3", False)]
)
def test_a_lost_shard_fails_the_run_and_may_be_the_fault_of_an_old_manifest(fixture, either, tmp_path):
    folder = shutil.copytree(FIXTURES / fixture, tmp_path / "copy")
    next(folder.rglob("0*.bin")).unlink()
    with pytest.raises(RunError, match="is missing") as caught:
        read(folder, None)
    assert isinstance(caught.value, InputError) == (MANIFEST in str(caught.value)) == either
    assert command("run", folder, "--l2", 1) == 1
