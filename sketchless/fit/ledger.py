"""The journal as methods see it: tied to one data set, and carrying a run's totals across coordinators."""

import time
import zlib
from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np

from sketchless.base.arrays import Array
from sketchless.base.errors import InputError
from sketchless.base.journal import Journal
from sketchless.ingest.sharding.checkpoint import ENTRY as SHARDING
from sketchless.matrix.table import Dataset, NumericColumns
from sketchless.runtime.interface import Runtime, TaskCounts


class Ledger(Journal):
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        last = journal.load("round")
        # Rows are held out by their place, so a run keeps its first order. 0.1.0 always shuffled.
        self.was_shuffled = last is not None and bool(last.get("shuffled", True))
        saved = [entry["totals"].tolist() for entry in (last, journal.load(SHARDING)) if entry is not None]
        totals = max(saved, key=lambda totals: totals[1], default=[0.0] * 6)
        self.spent, seconds, self._counts = totals[0], totals[1], totals[2:]
        self._started = time.perf_counter() - seconds

    def for_sharding(self, runtime: Runtime) -> Journal:
        """A journal that carries the totals too, but is tied to no data set, as there is none yet."""
        self._runtime = runtime
        return _Totalled(self._journal, self.totals)

    def attach(self, runtime: Runtime, dataset: Dataset) -> None:
        self._runtime, self._shuffled = runtime, np.array(dataset.table.shuffled)
        schema = dataset.schema
        wide = isinstance(schema.columns, NumericColumns)
        sides = (*filter(None, [schema.weights, schema.offset]), *schema.groups)
        columns = (*(() if wide else schema.columns), *schema.targets, *sides)
        # Single precision, as facts that are summed in another order differ in their last digits.
        with np.errstate(over="ignore"):
            parts: list[Array] = (
                [np.stack(schema.numeric.facts[1:], axis=1, dtype=np.float32)] if wide else []
            )
            parts.append(np.array([(c.scale, c.minimum, c.maximum) for c in columns], np.float32))
        checksum = 0
        for part in parts + [np.asarray(c.counts, np.int64) for c in columns if c.counts]:
            checksum = zlib.crc32(part.data, checksum)
        self._data = np.array([dataset.table.rows, checksum])

    def check_width(self, width: int) -> None:
        """Refuse a checkpoint for another number of columns, which only a changed record can bring about."""
        if (last := self.load("round")) is not None and len(last["x"]) != width:
            raise InputError(
                f"The run's checkpoint has {len(last['x']):,} coefficients, but its options give {width:,}. "
                "Its record.json is damaged, or was edited. Start the run again."
            )

    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def counts(self) -> TaskCounts:
        now = astuple(self._runtime.counts)
        return TaskCounts(*(int(before) + count for before, count in zip(self._counts, now, strict=True)))

    def totals(self) -> Array:
        return np.array([self._runtime.cost_usd, self.seconds(), *astuple(self.counts())])

    def load(self, name: str) -> dict[str, Array] | None:
        """What was saved for other data is not there."""
        arrays = self._journal.load(name)
        return arrays if arrays is not None and np.array_equal(arrays["data"], self._data) else None

    def save(self, name: str, arrays: dict[str, Array]) -> None:
        self._journal.save(
            name, arrays | {"data": self._data, "shuffled": self._shuffled, "totals": self.totals()}
        )

    def check(self) -> None:
        self._journal.check()


@dataclass(frozen=True)
class _Totalled(Journal):
    journal: Journal
    totals: Callable[[], Array]

    def load(self, name: str) -> dict[str, Array] | None:
        return self.journal.load(name)

    def save(self, name: str, arrays: dict[str, Array]) -> None:
        self.journal.save(name, arrays | {"totals": self.totals()})
