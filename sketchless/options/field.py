"""One declaration per option serves `solve`, the command line and validation."""

import math
import numbers
import os
from collections.abc import Collection, Sized
from dataclasses import dataclass, field
from typing import Any

from sketchless.base.errors import InputError


@dataclass(frozen=True)
class Spec:
    help: str
    kind: type = str  # str, int, float or bool; `object` passes through unchecked
    choices: Collection[str] = ()
    many: bool = False  # a list, kept as a tuple; comma-separated on the command line
    word: str | None = None  # may stand in place of the whole list
    metavar: str | None = None
    at_least: float | None = None
    above: float | None = None
    below: float | None = None

    def check(self, name: str, value: Any) -> Any:
        """`value` in its canonical form, or an error that names the option."""
        if not self.many:
            return self._check_one(name, value)
        single = isinstance(value, str) or not isinstance(value, Sized) or getattr(value, "ndim", 1) == 0
        items: list[Any] = [value] if single else list(value)
        if len(items) == 1 and isinstance(items[0], str) and items[0] == self.word:
            return (self.word,)
        return tuple(self._check_one(name, item) for item in items)

    def _check_one(self, name: str, value: Any) -> Any:
        def refuse(need: str) -> InputError:
            return InputError(f"{flag(name)} is {value!r}, but it must be {need}.")

        if self.choices and (not isinstance(value, str) or value not in self.choices):
            raise refuse("one of " + ", ".join(self.choices))
        if self.kind is object:
            return value
        if self.kind is str:
            return os.fspath(value) if isinstance(value, os.PathLike) else str(value)
        if self.kind is bool:
            if value not in (True, False):
                raise refuse("True or False")
            return bool(value)
        if not isinstance(value, numbers.Real) or isinstance(value, bool) or not _is_finite(value):
            raise refuse("a finite number" + (f", or {self.word} alone" if self.word else ""))
        number = self.kind(value)
        if self.kind is int and number != value:
            raise refuse("a whole number")
        if self.at_least is not None and number < self.at_least:
            raise refuse(f"at least {self.at_least:g}")
        if self.above is not None and number <= self.above:
            raise refuse(f"above {self.above:g}")
        if self.below is not None and number >= self.below:
            raise refuse(f"below {self.below:g}")
        return number


def _is_finite(value: numbers.Real) -> bool:
    try:
        return math.isfinite(value)
    except OverflowError:  # an integer that no float can hold
        return False


def option(default: Any, help: str, kind: type = str, **spec: Any) -> Any:
    """Declare a field of an option group. A bool that defaults to True becomes the flag `--no-NAME`."""
    return field(default=default, metadata={"spec": Spec(help, kind, **spec)})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
