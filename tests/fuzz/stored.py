"""The parsers of what sketchless itself stores. Each is an entry of `parsers.PARSERS`."""

import json
import shutil
from contextlib import chdir
from functools import partial
from pathlib import Path

import numpy as np

import sketchless
from sketchless.base.listener import Listener
from sketchless.privacy import stored
from sketchless.report import page
from sketchless.runs.folder import RunFolder
from sketchless.runs.launch import resume
from sketchless.runs.status import status
from sketchless.shards.manifest import MANIFEST
from tests.fuzz.mutation import damaged_bytes, damaged_json

FIXTURES = Path(__file__).parents[1] / "fixtures"
TABLE = "a,g,y\n" + "".join(f"{at * 1.5},{'uvw'[at % 3]},{at * at % 7}\n" for at in range(12))
# The columns of every model and release below.
ROWS = {
    **{name: [1.0, None, 2.5] for name in ("a", "x", "z", "t", "o", "area", "ok")},
    **{name: ["u", "other", "a"] for name in ("g", "kind", "city", "user")},
    "d": ["2030-02-01", None, "2030-01-01"],
    "y": [1, 2, 0],
}


def damage(path, original, folder, rng):
    (folder / "input").write_bytes((damaged_json if path.suffix == ".json" else damaged_bytes)(original, rng))
    shutil.copy(folder / "input", path)


def manifests(folder):
    (folder / "table.csv").write_text(TABLE)
    sketchless.shard(folder / "table.csv", folder / "shards" / "new", "y", weights="a")
    for fixture in FIXTURES.glob("shards-*"):
        shutil.copytree(fixture, folder / "shards" / fixture.name)
    originals = [(path, path.read_bytes()) for path in sorted(folder.glob(f"shards/**/{MANIFEST}"))]

    def attempt(rng):
        path, original = rng.choice(originals)
        damage(path, original, folder, rng)
        sketchless.solve(path.parent, None, method="exact", l2=1, work=str(folder / "work"))
        if "checksum" in (document := json.loads(path.read_bytes())):
            assert document == json.loads(original)

    return attempt


def models(folder):
    (folder / "table.csv").write_text(TABLE)
    fits = [
        ("y", {"std_errors": "robust"}),
        ("y", {"l2": [1, 2]}),
        (None, {"formula": "log1p(y) ~ g * scale(a) + g:C(I(a > 5)) + bs(a, df=4)", "l2": 1}),
        ("g", {"problem": "multinomial", "l2": 1}),
        ("y", {"problem": "logistic", "threshold": 1, "l1": 0.1, "min_count": 5, "missing": "level"}),
        ("y", {"problem": "tweedie", "power": 1.5, "offset": "a", "reference": "g=v", "l2": 1}),
        ("y", {"absorb": "g", "std_errors": "clustered", "cluster": "g"}),
        (["y", "a"], {}),
    ]
    for at, (target, options) in enumerate(fits):
        model = sketchless.solve(folder / "table.csv", target, work=str(folder / "work"), seed=0, **options)
        model.save(folder / f"{at}.json")
    sketchless.solve(FIXTURES / "release-2").save(folder / "private.json")
    paths = [*sorted(folder.glob("*.json")), *sorted(FIXTURES.glob("model-*/*.json"))]
    originals = [path.read_bytes() for path in paths]

    def attempt(rng):
        (folder / "input").write_bytes(damaged_json(rng.choice(originals), rng))
        use(sketchless.Solution.load(folder / "input"), folder, rng)

    return attempt


def use(model, folder, rng):
    repr(model)
    shown = [model.summary, model.table, model._repr_html_, partial(page, model)]
    applied = [partial(model.predict, ROWS), partial(model.score, ROWS)]
    rng.choice([*shown, *applied, *applied, partial(model.save, folder / "again")])()


def releases(folder):
    paths = [shutil.copytree(path, folder / path.name) for path in sorted(FIXTURES.glob("release-*"))]
    wide, private = np.arange(80.0).reshape(2, 40) ** 2 % 7, {"epsilon": 9, "delta": 0.01, "row_bound": 9}
    sketchless.release(
        wide, folder / "wide", [1, 2], problem="least-norm", sketch_size=9, workers=2, **private
    )
    paths.append(folder / "wide")
    originals = [(path / stored.MANIFEST, (path / stored.MANIFEST).read_bytes()) for path in paths]

    def attempt(rng):
        path, original = rng.choice(originals)
        damage(path, original, folder, rng)
        use(sketchless.solve(path.parent), folder, rng)

    return attempt


def runs(folder):
    """An interrupted run with one damaged file: its record, its state or a checkpoint."""
    states = [*FIXTURES.glob("run-1/*/state.json"), *FIXTURES.glob("run-1-*/*/state.json")]
    originals, here = sorted(state.parent for state in states), folder / "copies" / "here"

    def attempt(rng):
        original = rng.choice(originals)
        shutil.rmtree(here / "run", ignore_errors=True)
        run = shutil.copytree(original, here / "run")
        for data in filter(Path.is_file, original.parent.iterdir()):
            shutil.copy2(data, here)
        path = rng.choice([run / "record.json", run / "state.json", rng.choice(sorted(run.rglob("*.npz")))])
        damage(path, path.read_bytes(), folder, rng)
        with chdir(here):
            json.dumps(status(RunFolder(str(run))))
            resume(RunFolder(str(run)), {"max_rounds": 50}, Listener())

    return attempt
