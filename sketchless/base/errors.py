"""What can go wrong. Each message names the place, the cause and the remedy."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

MOST_NAMED = 12
# What Python raises when a stored document has the wrong shape.
DAMAGE = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)


class InputError(ValueError):
    """The data or the options cannot give a model. Never retried; exit status 2."""


class RunError(RuntimeError):
    """The input is fine but the run failed: no worker answered, a shard is damaged. Exit status 1."""


class LimitReached(Exception):
    """A limit or a cancellation ends the run. The best model so far is returned as `stopped`."""


class FitWarning(UserWarning):
    """Something that the user should know before trusting a result, such as dropped rows or a stopped fit."""


def is_bad_input(error: BaseException) -> bool:
    """Whether the exit status is 2. An error that may be of either kind has the status of a failed run."""
    return isinstance(error, InputError) and not isinstance(error, RunError)


def emit_warnings(texts: Iterable[str], depth: int = 1) -> None:
    """Warn at the user's line, which is `depth` calls above the function that calls this one."""
    for text in texts:
        warnings.warn(text, FitWarning, stacklevel=depth + 2)


@contextmanager
def damage_refused() -> Iterator[None]:
    """Around the use of parts of a model that loading does not check."""
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"The model is damaged ({type(error).__name__}: {error}). Give a file that `run --out` wrote."
        ) from None


def listed(names: Iterable[str]) -> str:
    """Names for a message, which must stay short however many there are."""
    names = list(names)
    more = len(names) - MOST_NAMED
    return ", ".join(names[:MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")


def quoted_names(names: Sequence[str]) -> str:
    more = len(names) - MOST_NAMED
    return listed(map(quoted, islice(names, MOST_NAMED))) + (f" and {more:,} more" if more > 0 else "")


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)
