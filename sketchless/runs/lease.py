"""The lease: the right of one coordinator at a time to write a run's checkpoints and progress."""

import math
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from sketchless import store
from sketchless.base.arrays import Array
from sketchless.base.errors import InputError, LimitReached, RunError, is_bad_input
from sketchless.base.journal import Journal
from sketchless.base.listener import Listener
from sketchless.runs import checkpoint
from sketchless.runs.folder import RunFolder
from sketchless.runs.state import State

BEATS_PER_LEASE = 15
KEPT_EVENTS = 40


# These are not Exceptions, so that no handler in a solver or the runtime catches them.
class LeaseLost(BaseException):
    """Another coordinator has the run."""


class OutOfTime(BaseException):
    """The function must hand over before Lambda stops it."""


class Interrupted(BaseException):
    """Someone pressed Ctrl-C in a terminal that watches the run."""


def finite(number: float) -> float | None:
    """JSON has no infinity."""
    return float(number) if math.isfinite(number) else None


def take(run: RunFolder, coordinator: str, wanted: Callable[[State], bool]) -> State | None:
    """Take the lease. None if the run is not `wanted`, or if its holder shows a sign of life."""
    token = secrets.token_hex(6)
    first, since = run.state(), time.monotonic()

    def claim(state: State) -> None:
        # Clocks may differ, so a whole lease of silence by our own clock also counts.
        silent = state.beat == first.beat and time.monotonic() - since > state.lease
        if state.holder != token and wanted(state) and (silent or not state.held()):
            state.request = state.request if state.phase == "running" and coordinator == "lambda" else None
            state.phase, state.coordinator, state.holder = "running", coordinator, token
            state.host, state.pid = (
                (socket.gethostname(), os.getpid()) if coordinator == "local" else (None, None)
            )
            state.beat, state.has_model, state.error, state.bad_input = time.time(), False, None, False
            state.starts += 1
            state.starts_since_checkpoint += 1

    while (state := run.update(claim)).holder != token:
        if not wanted(state) or state.beat != first.beat:
            return None
        time.sleep(state.lease / BEATS_PER_LEASE / 2)
    return state


class Lease(Journal, Listener):
    """A lease that this process holds, and renews in the background. A fit saves and reports through it."""

    def __init__(self, run: RunFolder, state: State, listener: Listener, seconds: float = math.inf) -> None:
        """`state` is what `take` returned. After `seconds`, or when no round fits in them, `check` raises."""
        self.run, self.state = run, state
        self._token, self._listener = state.holder, listener
        self._events, self._workers = list(state.events), state.workers
        self._ends = time.monotonic() + seconds
        self._last_round: float | None = None
        self._lost = False
        self._lock = threading.Lock()
        self._over = threading.Event()
        threading.Thread(target=self._keep_renewing, name="sketchless-lease", daemon=True).start()

    def load(self, name: str) -> dict[str, Array] | None:
        if name not in self.state.entries:
            return None
        url = store.join(self.run.checkpoints, self.state.entries[name])
        try:
            return checkpoint.unpack(store.read(url))
        except ValueError:  # as store.Missing is
            self.note(f"The checkpoint {url} is damaged or missing, so its work is done again.")
            return None

    def save(self, name: str, arrays: dict[str, Array]) -> None:
        # Each holder alternates between two files of its own, so the committed one is never overwritten.
        previous = self.state.entries.get(name)
        file = f"{name}-{self._token}-{int(previous == f'{name}-{self._token}-0.npz')}.npz"
        store.write(store.join(self.run.checkpoints, file), checkpoint.pack(arrays))

        def commit(state: State) -> None:
            state.entries[name], state.starts_since_checkpoint = file, 0
            if name == "round" and "history" in arrays:
                history = arrays["history"]
                state.last_round = [len(history), *map(finite, history[-1][1:])]

        self.publish(commit)
        if name == "round":
            now = time.monotonic()
            if self._last_round is not None and now + (now - self._last_round) > self._ends:
                self._ends = now  # another such round would be cut short
            self._last_round = now

    def check(self) -> None:
        if self._lost:
            raise LeaseLost
        if self.state.request == "cancelled":
            raise LimitReached("The run was cancelled.")
        if self.state.request == "interrupted":
            raise Interrupted
        if time.monotonic() >= self._ends:
            raise OutOfTime

    def note(self, text: str) -> None:
        self._listener.note(text)
        self._add_event("note", text)

    def round(self, number: int, objective: float, gap: float) -> None:
        self._listener.round(number, objective, gap)
        self._add_event("round", int(number), finite(objective), finite(gap))

    def workers(self, done: int, total: int) -> None:
        self._listener.workers(done, total)
        self._workers = [done, total]

    def _add_event(self, *event: Any) -> None:
        number = self._events[-1][0] + 1 if self._events else 0
        self._events = [*self._events, [number, *event]][-KEPT_EVENTS:]

    def publish(self, change: Callable[[State], None] = lambda state: None) -> None:
        """Renew the lease, with any `change`. Nothing is written unless the lease is still ours."""

        def renew(state: State) -> None:
            if state.holder != self._token:
                self._lost = True
                raise LeaseLost
            state.beat, state.events, state.workers = time.time(), self._events, self._workers
            change(state)

        with self._lock:
            self.state = self.run.update(renew)

    def _keep_renewing(self) -> None:
        with suppress(LeaseLost):
            while not self._over.wait(self.state.lease / BEATS_PER_LEASE):
                with suppress(InputError, RunError):  # if the store stays out of reach, `save` will say so
                    self.publish()

    def end(self, phase: str, error: BaseException | None = None) -> None:
        """Give the lease up. If that cannot be written, it runs out by itself."""

        def release(state: State) -> None:
            state.end(phase if phase == "finished" else state.request or phase)
            state.has_model = phase in ("finished", "stopped")
            if phase == "finished":
                state.entries = {}
            if error:
                known = isinstance(error, InputError | RunError)
                state.error = str(error) if known else f"{type(error).__name__}: {error}"
                state.bad_input = is_bad_input(error)

        self._over.set()
        with suppress(LeaseLost, InputError, RunError):
            self.publish(release)
            if phase == "finished":
                store.delete_tree(self.run.checkpoints)
