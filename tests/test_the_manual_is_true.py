"""Every command and example in the manual runs, unless a comment above it says why it cannot."""

import os
import re
import shutil
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

from sketchless import Solution
from sketchless.cli import COMMANDS, commands
from tests.reference import FLIGHTS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run: [^\n]+ -->\n)?```(sh|python)\n(.*?)```", re.DOTALL)


def runnable(page):
    return [(kind, code) for excuse, kind, code in BLOCK.findall(page.read_text()) if not excuse]


@pytest.mark.parametrize("page", list(filter(runnable, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    """A page's blocks run in order, in a folder that holds the flights."""
    shutil.copy(FLIGHTS, tmp_path)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for kind, code in runnable(page):
        command = ["bash", "-euo", "pipefail"] if kind == "sh" else [sys.executable]
        done = subprocess.run(
            [*command, "-c", code],
            cwd=tmp_path,
            env=os.environ | {"PATH": path},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, code + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_has_every_command_flag_and_key():
    text = (ROOT / "docs" / "reference.md").read_text()
    flags = [flag for parameter in commands.get_command(None, "run").params for flag in parameter.opts]
    wanted = [f"`{name} " for name in COMMANDS if name != "doctor"] + [
        f"`{f.name}`" for f in fields(Solution)
    ]
    assert [word for word in wanted + [f"`{f}`" for f in flags if f != "data"] if word not in text] == []
