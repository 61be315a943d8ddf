"""Clocks, peak memory and tables. Peak memory needs Linux."""

import multiprocessing
import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple


class Measured(NamedTuple):
    seconds: float
    extra_mb: float  # peak resident memory beyond what the process held before
    peak_mb: float
    value: Any


def timed(call: Callable[[], Any]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def medians(calls: list[Callable[[], Any]], repeats: int) -> list[float]:
    """The calls take turns, so that a slow spell of the machine falls on all alike."""
    times = [[timed(call) for call in calls] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def _status_mb(name: str) -> float:
    return int(re.findall(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def in_child(call: Callable[[], Any], limit: float | None = None, start: str = "fork") -> Measured | None:
    """Measure `call` in its own process, which by default shares the data. None after `limit` seconds."""
    context = multiprocessing.get_context(start)
    receive, send = context.Pipe(duplex=False)
    child = context.Process(target=_measure, args=(call, send))  # type: ignore[attr-defined]
    child.start()
    send.close()
    try:
        return receive.recv() if receive.poll(limit) else None
    finally:
        child.kill()
        child.join()


def _measure(call: Callable[[], Any], send: Any) -> None:
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, started = _status_mb("VmRSS"), time.perf_counter()
    value = call()
    seconds = time.perf_counter() - started
    send.send(Measured(seconds, _status_mb("VmHWM") - before, _status_mb("VmHWM"), value))


def header(*names: str) -> None:
    print("\n| " + " | ".join(names) + " |\n|" + "---|" * len(names), flush=True)


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
