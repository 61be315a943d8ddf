"""What is stored about a run: the record of what was asked, and the state of how far it has come."""

import json
import os
import socket
import time
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal, TypeVar

from sketchless.base.errors import DAMAGE, InputError
from sketchless.base.json_types import check_type

FORMAT = 1
LEASE_SECONDS = 15.0
STORED_AS = {"starts": "turns", "starts_since_checkpoint": "barren_turns"}  # keys that format 1 fixes
ACTIVE = ("waiting", "running")
LONGEST_LEASE, LAST_TIME = 3600, 1e11  # seconds; the time is in the year 5138
Event = tuple[int, Literal["note"], str] | tuple[int, Literal["round"], int, float | None, float | None]


@dataclass
class Record:
    data: str
    target: Any
    options: dict[str, Any]
    out: str | None
    directory: str  # where relative paths start

    def check(self) -> None:
        """Of one that was read. `Options.parse` checks the other options."""
        check_type(self.target, str | list[str] | None, "target")
        check_type(self.options.get("stack"), str, "stack")
        json.dumps(self.options, allow_nan=False)  # as it must be written again


@dataclass
class State:
    """Changed only by conditional writes. It is the lease and the index of checkpoints in one, so a
    coordinator that has lost the first cannot change the second."""

    # waiting (for a coordinator), running, finished, stopped (at a limit), cancelled, interrupted or failed
    phase: str = "waiting"
    coordinator: str = "local"
    holder: str | None = None
    host: str | None = None  # of a local holder
    pid: int | None = None
    beat: float = field(default_factory=time.time)  # the last sign of life
    lease: float = field(default_factory=lambda: LEASE_SECONDS)
    request: str | None = None  # the phase that someone has asked the holder to end in
    starts: int = 0  # times that a coordinator has taken the lease
    starts_since_checkpoint: int = 0
    entries: dict[str, str] = field(default_factory=dict)  # the journal's names, and their files
    events: list[list[Any]] = field(default_factory=list)  # the latest, as [number, kind, *arguments]
    last_round: list[Any] | None = None  # number, objective and gap
    workers: list[int] | None = None
    has_model: bool = False  # whether the last coordinator wrote model.json
    error: str | None = None
    bad_input: bool = False

    def check(self) -> None:
        """Of one that was read. A wrong time could keep others waiting for ever."""
        check_type(self.events, list[Event], "events")
        check_type(self.last_round, tuple[int, float | None, float | None] | None, "last_round")
        check_type(self.workers, tuple[int, int] | None, "workers")
        if not (0 < self.lease <= LONGEST_LEASE and 0 <= self.beat < LAST_TIME):
            raise ValueError("its times cannot be right")
        if self.host is not None and not 0 < (self.pid or 0) < 2**31:
            raise ValueError("it names no process")

    def held(self) -> bool:
        """Whether a coordinator seems to be at work. A wrong guess wastes time, and never harms the run."""
        if self.phase != "running" or time.time() > self.beat + self.lease:
            return False
        if self.host == socket.gethostname() and self.pid != os.getpid():
            import psutil

            return bool(psutil.pid_exists(self.pid))
        return True

    def end(self, phase: str) -> None:
        self.phase, self.beat = phase, time.time()
        self.holder = self.host = self.pid = self.request = self.workers = None


Stored = TypeVar("Stored", Record, State)


def encode(value: Record | State) -> bytes:
    document = {STORED_AS.get(name, name): item for name, item in asdict(value).items()}
    return json.dumps({"format": FORMAT} | document, default=os.fspath, allow_nan=False).encode()


def decode(kind: type[Stored], content: bytes, url: str) -> Stored:
    try:
        document = json.loads(content)
        if document["format"] <= FORMAT:
            value = kind(*(document[STORED_AS.get(item.name, item.name)] for item in fields(kind)))
            for item in fields(kind):
                check_type(getattr(value, item.name), item.type, STORED_AS.get(item.name, item.name))
            value.check()
            return value
    except DAMAGE as error:
        raise InputError(f"{url} is damaged ({error!r}). Start the run again.") from error
    raise InputError(
        f"{url} has format {document['format']}, and this release reads up to {FORMAT}. Upgrade sketchless."
    )
