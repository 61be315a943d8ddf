"""What every mechanism offers. D is the matrix of clipped rows [A b], and B their bound."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

from sketchless.base.arrays import Array
from sketchless.base.errors import InputError
from sketchless.options import Options
from sketchless.privacy.files import ArrayFile
from sketchless.runtime.interface import Runtime
from sketchless.runtime.machine import usable_memory_mb

FALSE_ALARM = 1e-15  # the chance that a column without faults is named
UNSEEN_ROWS = 1e-4  # the chance that pure noise is taken for rows
LARGEST_SCALE = 1e60  # of the noise


@dataclass(frozen=True)
class Budget:
    """What the user fixes: (ε, δ), which change is hidden, and B."""

    epsilon: float
    delta: float
    neighbours: str
    row_bound: float

    @classmethod
    def of(cls, options: Options) -> "Budget":
        assert options.epsilon and options.delta and options.row_bound
        return cls(options.epsilon, options.delta, options.neighbours, options.row_bound)


class System(NamedTuple):
    """What is asked of a release: ridge regression of its last `targets` columns, or least norm for `b`."""

    penalty: Array  # --l2 for each scaled column of A, on top of the mechanism's ridge
    targets: int
    b: Array | None


class PrivateFit(NamedTuple):
    x: Array
    inverse: Array  # the diagonal of (AᵀA + ridge·I)⁻¹
    gap: float
    warnings: list[str]


@dataclass(frozen=True)
class Mechanism(ABC):
    """A calibrated mechanism. All its fields are public."""

    name: ClassVar[str]
    method: ClassVar[str]  # as a model reports it
    format: ClassVar[int]  # the earliest release format that can hold it

    budget: Budget

    @classmethod
    @abstractmethod
    def check(cls, options: Options) -> None:
        """Refuse the options that do not go with this mechanism."""

    @classmethod
    @abstractmethod
    def calibrated(cls, options: Options, unknowns: int, width: int) -> Self: ...

    @classmethod
    @abstractmethod
    def stored(cls, budget: Budget, privacy: dict[str, Any], sizes: tuple[int, ...], unknowns: int) -> Self:
        """From a manifest. Raises ValueError if it does not add up."""

    @abstractmethod
    def draw(self, gram: Array, faults: Array, mapper: Callable[..., Any]) -> "Drawn":
        """Spend the budget on DᵀD, and on the number of rows that each column has made unusable.

        A dropped row leaves its whole bound unused. So let it be B·eⱼ in extra columns of D, for the column j
        at fault. Each row is still no longer than B, so the same guarantee covers those columns too.
        """

    @abstractmethod
    def solve(self, arrays: Sequence[Array | ArrayFile], system: System, runtime: Runtime) -> PrivateFit: ...

    @abstractmethod
    def document(self) -> dict[str, Any]:
        """The `privacy` key of a release and of a model."""

    @abstractmethod
    def shape(self) -> dict[str, Any]:
        """`sketch_size` and `workers`, as a release and a plan report them."""

    @abstractmethod
    def plan(self, unknowns: int, least_norm: bool) -> dict[str, Any]:
        """The mechanism's own keys of `plan --json`."""

    @abstractmethod
    def explain(self, unknowns: int, least_norm: bool) -> list[str]:
        """The same as lines of text."""


class Drawn(NamedTuple):
    mechanism: Mechanism  # with what the draw has settled
    arrays: list[Array]
    at_fault: list[int]  # the columns that cost so many rows that the release shows none


def refuse_first(*rules: tuple[object, str]) -> None:
    for broken, message in rules:
        if broken:
            raise InputError(message)


def require_memory(needed: int, remedy: str) -> None:
    if needed >> 20 > usable_memory_mb():
        raise InputError(
            f"This release needs about {needed >> 20:,} MB, and this machine has {usable_memory_mb():,} MB. "
            + remedy
        )


def usable(scale: float) -> float:
    if not scale < LARGEST_SCALE:
        raise InputError("--epsilon and --delta are so small that only noise would be left. Raise them.")
    return scale
