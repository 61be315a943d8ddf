"""A release, and its folder: release.json, and one .npy file for each sketch or for the Gram matrix."""

import hashlib
import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, TypedDict

import numpy as np

from sketchless import store
from sketchless.base.arrays import Array
from sketchless.base.errors import DAMAGE, InputError
from sketchless.base.json_types import check_type
from sketchless.matrix.table import Column
from sketchless.options import Options
from sketchless.privacy.columns import PublicColumns, Scale, given_scales
from sketchless.privacy.files import ArrayFile
from sketchless.privacy.mechanisms.base import Budget, Mechanism
from sketchless.privacy.mechanisms.sketch import GaussianSketches
from sketchless.privacy.rules import MECHANISMS, PROTECTS_COLUMNS

FORMAT = 2  # the newest; a release is written in the earliest that can hold it
MANIFEST = "release.json"


class _Column(TypedDict):
    name: str
    levels: list[str] | None


class _Encoding(TypedDict):
    columns: list[_Column]
    drop_first: bool
    targets: list[str]
    threshold: float | None
    reading: dict[str, Any]


class _Entry(TypedDict):
    rows: int
    sha256: str


class _Manifest(TypedDict):
    format: int
    problem: str
    encoding: _Encoding
    scales: dict[str, tuple[float, float]]
    b: list[list[float]] | None


@dataclass(frozen=True)
class Release:
    """All of this is public. The columns of each array are: numbers, levels, the intercept, targets."""

    problem: str
    mechanism: Mechanism
    arrays: Sequence[Array | ArrayFile]
    encoding: dict[str, Any]  # as in the model document
    scales: Mapping[str, Scale]
    b: Array | None = None  # of least norm, whose arrays have a column for each row of A

    @cached_property
    def columns(self) -> PublicColumns:
        return _columns(self.encoding, self.scales)

    @property
    def protects_columns(self) -> bool:
        return PROTECTS_COLUMNS[self.problem]

    @property
    def unknowns(self) -> int:
        return self.columns.layout.width if self.b is None else len(self.b)

    def write(self, dest: str) -> None:
        files, mechanism = [_npy(array) for array in self.arrays], self.mechanism
        manifest = {
            "format": mechanism.format,
            "problem": self.problem,
            "privacy": mechanism.document(),
            "encoding": self.encoding,
            "scales": dict(self.scales),
            "b": None if self.b is None else self.b.tolist(),
            _arrays_key(mechanism.format): [
                {"rows": len(array), "sha256": hashlib.sha256(content).hexdigest()}
                for array, content in zip(self.arrays, files, strict=True)
            ],
        }
        # The manifest goes first, as the claim: of two writers, only one publishes anything.
        if store.create(store.join(dest, MANIFEST), (json.dumps(manifest, indent=1) + "\n").encode()) is None:
            raise _taken(dest)
        for at, content in enumerate(files):
            store.write(_array_url(dest, mechanism.name, at), content)

    @classmethod
    def read(cls, folder: str) -> "Release":
        url = store.join(folder, MANIFEST)
        content = store.read(url)
        try:
            manifest = json.loads(content)
            release = None if manifest["format"] > FORMAT else cls._of(folder, manifest)
        except DAMAGE as error:
            raise InputError(
                f"{url} is damaged, or `sketchless release` did not write it "
                f"({type(error).__name__}: {error}). Copy the release again. If the folder holds ordinary "
                "data, name its files with a pattern such as '*.csv'."
            ) from None
        if release is None:
            raise InputError(
                f"{url} has release format {manifest['format']}, and this version reads up to {FORMAT}. "
                "Upgrade sketchless."
            )
        return release

    @classmethod
    def _of(cls, folder: str, manifest: dict[str, Any]) -> "Release":
        check_type(manifest, _Manifest, MANIFEST)
        privacy, problem, encoding = manifest["privacy"], manifest["problem"], manifest["encoding"]
        kind = MECHANISMS[privacy.get("mechanism", GaussianSketches.name)]
        entries = manifest[_arrays_key(manifest["format"])]
        check_type(entries, list[_Entry], _arrays_key(manifest["format"]))
        arrays = [ArrayFile(_array_url(folder, kind.name, at), **entry) for at, entry in enumerate(entries)]
        scales = given_scales(manifest["scales"])
        b = np.array(manifest["b"], float) if PROTECTS_COLUMNS[problem] else None
        if not (encoding["targets"] if b is None else b.ndim == 2 and b.size):
            raise ValueError("it has no target")
        unknowns = _columns(encoding, scales).layout.width if b is None else len(b)
        budget = Budget(*(privacy[field.name] for field in fields(Budget)))
        Options.parse(vars(budget))
        mechanism = kind.stored(budget, privacy, tuple(map(len, arrays)), unknowns)
        return cls(problem, mechanism, arrays, encoding, scales, b)


def _columns(encoding: dict[str, Any], scales: Mapping[str, Scale]) -> PublicColumns:
    features = tuple(
        Column(column["name"], None if column["levels"] is None else tuple(column["levels"]))
        for column in encoding["columns"]
    )
    return PublicColumns(features, tuple(encoding["targets"]), encoding["drop_first"], scales)


def _arrays_key(format_number: int) -> str:
    return "sketches" if format_number == 1 else "arrays"


def require_vacant(dest: str) -> None:
    if "://" in dest and not store.is_remote(dest):
        raise InputError(f"DEST is {dest}, but it must be a local folder or s3://bucket/prefix.")
    if store.stat(dest) is not None or next(iter(store.listing(dest)), None) is not None:
        raise _taken(dest)


def _taken(dest: str) -> InputError:
    return InputError(
        f"{dest} already exists, and a release is never overwritten. Fit from it with `sketchless run`, "
        "which is free, or name an empty folder: each new release spends the privacy budget again."
    )


def _array_url(folder: str, mechanism: str, at: int) -> str:
    return store.join(folder, f"{mechanism}-{at:04d}.npy")


def _npy(array: Any) -> bytes:
    np.save(buffer := io.BytesIO(), array, allow_pickle=False)
    return buffer.getvalue()
