"""The way in: any source becomes a `Dataset`."""

import os
from dataclasses import replace
from typing import Any

from sketchless.data.arrayfiles import Npy
from sketchless.data.files import Snapshot, find_file
from sketchless.data.inplace import InMemory, encode, open_in_memory, threads
from sketchless.data.table import Dataset
from sketchless.listener import Listener
from sketchless.options.reading import ReadOptions
from sketchless.runtime.interface import Runtime


def open_dataset(
    data: Any, target: Any, options: ReadOptions, runtime: Runtime, listener: Listener
) -> Dataset:
    if isinstance(data, str | os.PathLike):
        file = find_file(data)
        dataset = open_in_memory(Npy.open(file).load(), target, options, file.url, exact=False)
        return replace(dataset, snapshot=Snapshot().plus(file.url, [file]))
    return open_in_memory(data, target, options, None, exact=False)


def checked(dataset: Dataset, options: ReadOptions, runtime: Runtime) -> Dataset:
    """The dataset with exact facts, and every cell looked at. It may have fewer rows."""
    if not isinstance(dataset, InMemory) or dataset.held is None:
        return dataset
    with threads() as mapper:
        return replace(encode(dataset.held, options, mapper, exact=True), snapshot=dataset.snapshot)


def ensure_unchanged(dataset: Dataset) -> None:
    """Refuse a fit during which a file that it read in place was written to."""
    if isinstance(dataset, InMemory):
        dataset.snapshot.verify()
