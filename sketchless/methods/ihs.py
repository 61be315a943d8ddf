"""Distributed iterative Hessian sketch (BP Algorithm 2): the Newton sketch for least squares.

The gradient is exact and only the Hessian is sketched, so each round multiplies the gap by about
d / (q(m − d)). The step is the exact minimum along the mean direction, so no round makes things worse.
One sketch that is kept, as in `pcg`, reads the data less often.
"""

from sketchless.methods.newton import iterate
from sketchless.methods.shared.objective import Objective
from sketchless.methods.shared.run import Outcome, Plan, Run
from sketchless.methods.sketching.line_search import minimise_along
from sketchless.methods.sketching.sketch_plan import Choice, check_sketch, choose_sketch
from sketchless.options import Options


def defaults(objective: Objective, options: Options, slots: int) -> Choice:
    return choose_sketch(objective, options, one_round=False)


def check(objective: Objective, options: Options, plan: Plan) -> None:
    check_sketch(objective, options, plan, spare=4)


def solve(run: Run, objective: Objective) -> Outcome:
    return iterate(run, objective, minimise_along)
