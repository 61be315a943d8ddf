"""Linear models on data too large for one machine, with no cluster to run.

The names in `__all__` are the public interface. Every other module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sketchless.errors import InputError, RunError

if TYPE_CHECKING:
    from sketchless import theory
    from sketchless.api import solve
    from sketchless.data.api import shard
    from sketchless.privacy import release
    from sketchless.solution import Solution

__version__ = "0.1.0"
__all__ = ["InputError", "RunError", "Solution", "release", "shard", "solve", "theory"]

# Loaded on first use: `--help` and the ingestion function must start without SciPy.
_HOMES = {"Solution": "solution", "release": "privacy", "shard": "data.api", "solve": "api"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"sketchless.{_HOMES[name]}"), name)
    if name == "theory":
        return import_module("sketchless.theory")
    raise AttributeError(f"module 'sketchless' has no attribute {name!r}")
