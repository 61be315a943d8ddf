"""A path with an L1 penalty. It runs from the largest value down, so that supports grow from nothing, and
each fit starts with the point, the gradient and the Hessian of the last."""

from dataclasses import replace

import numpy as np

from sketchless.base.errors import InputError
from sketchless.hessian.separation import Verdict, examine, warn_of_separation
from sketchless.options.fitting import AUTO_VALUES
from sketchless.passes.context import Context
from sketchless.passes.objective import Objective
from sketchless.penalties import ElasticNet, Ridge
from sketchless.solvers.base import Iterates
from sketchless.solvers.driver import Driver
from sketchless.solvers.exact import Exact
from sketchless.solvers.path.fits import FINAL, Fits, penalised
from sketchless.solvers.path.validated import OneValue, best_value, nearest, training_rows
from sketchless.solvers.proximal.descent import Descent
from sketchless.solvers.proximal.working_set import most_unknowns

# The least value of a grid, over its largest. With more columns than rows, small values fit the noise.
DEPTH, WIDE_DEPTH = 1e-3, 1e-2
MARGIN = 1 + 1e-9  # so that rounding lets no coefficient in at the largest value
PROHIBITIVE = 1e150


def grid(context: Context, objective: Objective) -> list[float]:
    """Down from the least value that zeroes every coefficient, both on all rows and on the training rows."""
    if (saved := context.load("grid")) is None:
        top = max(_largest_slope(context, o) for o in (objective, training_rows(context, objective, "l1")))
        if top == 0:
            raise InputError(
                "--l1 auto finds no values to try: every coefficient is 0 even with no penalty. Check that "
                "the target and the features vary."
            )
        depth = DEPTH if objective.design.rows > objective.design.width else WIDE_DEPTH
        saved = {"values": MARGIN * top * np.geomspace(1, depth, AUTO_VALUES)}
        context.save("grid", saved)
    return list(saved["values"].tolist())


def _largest_slope(context: Context, objective: Objective) -> float:
    """Of the loss along any coefficient, at the best constant model for these weights and offsets."""
    marks, driver = penalised(objective), Driver(context.aside(tol=1e-16, max_rounds=context.plan.max_rounds))
    descent = Descent(driver.context, objective, objective.start)
    driver.follow(descent.iterates(driver.context, ElasticNet(0 * marks, l1=PROHIBITIVE * marks)))
    return float(np.abs(descent.point.gradient[marks > 0]).max(initial=0))


def _unpenalised(context: Context, descent: Descent, penalty: ElasticNet) -> Iterates:
    """The optimum may then be one of many, or not exist, which the exact Hessian tells."""
    objective = replace(descent.objective, penalty=Ridge(penalty.diagonal))
    if objective.unknowns <= most_unknowns(context.runtime.memory_mb):
        return (yield from Exact().iterate(context, objective, {"x": descent.x}))
    status = yield from descent.iterates(context, penalty)
    # Without room for it, only a complete separation shows: doubling x then raises no row's loss.
    if (
        objective.family.quadratic
        or examine(context, objective, descent.x, descent.x)[0] is not Verdict.SEPARATED
    ):
        return status
    warn_of_separation(context, objective, descent.x)
    return "stopped"


def solve(context: Context, objective: Objective, fits: Fits) -> None:
    training, marks = training_rows(context, objective, fits.name), penalised(objective)
    given = objective.penalty
    assert isinstance(given, ElasticNet)

    def fit(descent: Descent, driver: OneValue, value: float) -> None:
        penalty = replace(given, **{"l1" if fits.name == "l1" else "diagonal": value * marks})
        if penalty.coercive:
            driver.finish(descent.iterates(driver.context, penalty))
        else:
            driver.finish(_unpenalised(driver.context, descent, penalty))

    descent = Descent(context, training, objective.start)
    fits.train_on(descent.point.gradient)
    for count, position in enumerate(np.flatnonzero(fits.status == "pending")[::-1].tolist()):
        driver = OneValue(fits, position)
        if not count and (start := nearest(fits, position)) is not None:
            descent = Descent(context, training, start)
        fit(descent, driver, fits.values[position])

    value, start = best_value(context, training, fits)
    driver = OneValue(fits, FINAL)
    fit(Descent(context, objective, start), driver, value)
