"""One fit from start to end: open the data, plan, run the solver, and answer in the user's terms."""

import secrets
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from sketchless.base.arrays import Array
from sketchless.base.errors import LimitReached, RunError, counted
from sketchless.base.journal import Journal
from sketchless.base.listener import Listener
from sketchless.families import family_of
from sketchless.families.negative_binomial import NegativeBinomial
from sketchless.fit.checks import check_before_reading, check_range
from sketchless.fit.encoding import Encoding
from sketchless.fit.formulate import OutOfRange, formulate, split_target
from sketchless.fit.ledger import Ledger
from sketchless.fit.rounding import as_stored
from sketchless.formula.evaluation import Undefined
from sketchless.inference import infer
from sketchless.inference.planning import prepared
from sketchless.ingest.formulas.batches import with_its_row
from sketchless.ingest.open import checked, ensure_unchanged, for_sampling, open_dataset
from sketchless.linalg.triangular import SMALL
from sketchless.matrix.table import Dataset
from sketchless.model.solution import Solution
from sketchless.options import Options
from sketchless.passes.constant import with_constant_model
from sketchless.passes.context import Context
from sketchless.passes.gradient import NotFinite
from sketchless.passes.objective import Objective
from sketchless.planner import Site, propose
from sketchless.runtime import open_runtime
from sketchless.runtime.blas import blas_threads, limit_scipy
from sketchless.runtime.interface import Runtime
from sketchless.solvers import path
from sketchless.solvers.base import Solver
from sketchless.solvers.driver import Driver, Outcome
from sketchless.solvers.theta import ThetaEstimator, estimates_theta, theta_for_path


def fit(
    data: Any, target: Any, options: Options, listener: Listener, journal: Journal | None = None
) -> Solution:
    """With the same options and a journal that has entries, this resumes. Private fits are `privacy.fit`."""
    journal = journal or Journal()
    check_before_reading(data, target, options)
    target, centre = split_target(target, options)
    if options.seed is None:
        options = replace(options, seed=secrets.randbits(32))
    ledger = Ledger(journal)
    try:
        with open_runtime(options, listener, journal.check, ledger.spent) as runtime, blas_threads(1):
            dataset = open_dataset(data, target, options, runtime, listener, ledger.for_sharding(runtime))
            check_range(dataset.schema, data, target, options, runtime)
            try:
                solution = _fit(dataset, options, runtime, listener, ledger, centre)
            except (Undefined, OutOfRange) as error:
                family = family_of(options.problem, vars(options)) if isinstance(error, OutOfRange) else None
                raise with_its_row(error, data, target, options, runtime, family) from None
            except NotFinite:
                if not dataset.schema.sampled:
                    raise
                solution = _fit(
                    checked(dataset, options, runtime), options, runtime, listener, ledger, centre
                )
            ensure_unchanged(dataset)
    except LimitReached as limit:
        raise RunError(f"{limit} No round had finished, so there is no model.") from None
    solution.seconds, solution.cost_usd = ledger.seconds(), runtime.cost_usd
    return solution


def _fit(
    dataset: Dataset,
    options: Options,
    runtime: Runtime,
    listener: Listener,
    ledger: Ledger,
    centre: Array | None,
) -> Solution:
    objective, encoding = formulate(dataset, options, centre, runtime)
    if objective.unknowns > SMALL:
        limit_scipy()
    site = Site.of(runtime, options)
    options = prepared(objective, options, site)
    proposal = propose(path.as_planned(objective, options), options, site)
    plan = proposal.plan
    rows, features = counted(encoding.rows, "row"), counted(encoding.count, "feature")
    listener.note(f"{rows}, {features}. {proposal.reason}")
    samplers = len(plan.sizes) if proposal.solver.needs_shuffled(plan) else 0
    by_range = ledger.was_shuffled or (samplers > 0 and plan.kind.partitions)
    ordered = for_sampling(dataset, samplers, by_range, runtime, listener, ledger.for_sharding(runtime))
    if ordered is not dataset:
        dataset, (objective, encoding) = ordered, formulate(ordered, options, centre, runtime)
    ledger.attach(runtime, dataset)
    ledger.check_width(objective.design.width)
    context = Context(options, plan, runtime, encoding.names(), listener, ledger)
    driver, solve = Driver(context), _solve_path if options.varied else _solve_one
    objective = with_constant_model(context, objective, dataset.schema.offset)
    outcome = solve(driver, proposal.solver, objective, encoding)
    if "theta" in outcome.extras:
        encoding = replace(encoding, options=replace(options, theta=outcome.extras.pop("theta")))
    if not np.isfinite(outcome.x).all():
        raise NotFinite("The coefficients overflow. Rescale the columns or the target.")
    outcome = as_stored(context, objective, encoding, outcome)
    extras: dict[str, Any] = {"l1": options.l1[0], "l2": options.l2[0]} | outcome.extras
    return Solution(
        features=encoding.features,
        coef=encoding.by_feature(outcome.x),
        intercept=encoding.intercept(outcome.x),
        objective=outcome.objective,
        gap=outcome.gap,
        status=outcome.status,
        problem=options.problem,
        method=plan.method,
        rows=encoding.rows,
        rounds=context.rounds,
        seed=options.seed,
        seconds=ledger.seconds(),
        cost_usd=runtime.cost_usd,
        tasks=asdict(ledger.counts()),
        warnings=[*encoding.warnings, *context.warnings],
        encoding=encoding.document() | encoding.absorbed(outcome.x),
        trace={
            "plan": proposal.document(),
            "tol": options.tol,
            "usage": asdict(runtime.usage),
            "rounds": [
                dict(zip(("seconds", "objective", "gap"), row, strict=True)) for row in driver.history
            ],
            "timeline": runtime.timeline,
            "deadlines": runtime.deadlines,
        },
        **extras,
    )


def _solve_one(driver: Driver, solver: Solver, objective: Objective, encoding: Encoding) -> Outcome:
    context, estimator = driver.context, None
    if estimates_theta(objective, context.options):
        estimator = ThetaEstimator(context, solver, objective, driver.saved)

    def finish(outcome: Outcome) -> Outcome:
        fitted = objective if estimator is None else estimator.objective
        outcome = infer(context, fitted, encoding, outcome) if context.options.std_errors else outcome
        return outcome if estimator is None else _with_theta(outcome, estimator.theta)

    try:
        return finish(driver.follow(estimator.iterates()) if estimator else driver.solve(solver, objective))
    except LimitReached as limit:
        if driver.best is None:
            raise
        context.warn(str(limit))
        return finish(driver.best)


def _solve_path(driver: Driver, solver: Solver, objective: Objective, encoding: Encoding) -> Outcome:
    context, theta = driver.context, None
    if estimates_theta(objective, context.options):
        theta = theta_for_path(context, solver, objective)
        objective = replace(objective, family=NegativeBinomial(theta))
        objective = with_constant_model(context, objective, encoding.schema.offset)
    outcome = path.solve(driver, solver, objective)
    for entry in outcome.extras["path"]:
        x = entry.pop("x")
        entry |= {"coef": encoding.by_feature(x), "intercept": encoding.intercept(x)}
    return outcome if theta is None else _with_theta(outcome, theta)


def _with_theta(outcome: Outcome, theta: float) -> Outcome:
    return replace(outcome, extras=outcome.extras | {"theta": theta})
