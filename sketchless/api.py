"""The one verb."""

import os
from typing import Any

from sketchless.fit import fit
from sketchless.listener import Listener
from sketchless.options import Options
from sketchless.solution import Solution


def solve(
    data: Any, target: Any = None, *, out: str | os.PathLike[str] | None = None, **options: Any
) -> Solution:
    """Fit a linear model.

    `data` is a path or s3:// address (file, folder or glob), an array, a sparse matrix or a dataframe.
    `target` is a column name, a list of names, an array, or the path of a .npy file. The options are those
    of `sketchless run`, with the same defaults. With `out`, the model is also saved there.

    Raises `InputError` for bad input and `RunError` when workers fail. Check `status` and `warnings`:
    a model that is `stopped` is the best one found, not the optimum.
    """
    solution = fit(data, target, Options.parse(options), Listener())
    if out is not None:
        solution.save(out)
    return solution
