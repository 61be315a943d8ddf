"""One fit from start to end: open the data, plan, run the method, and answer in the user's terms."""

import secrets
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from sketchless import privacy
from sketchless.data.open import checked, ensure_unchanged, open_dataset
from sketchless.data.table import Dataset
from sketchless.errors import LimitReached, RunError
from sketchless.formulate import formulate
from sketchless.journal import Journal
from sketchless.ledger import Ledger
from sketchless.listener import Listener
from sketchless.methods.passes import NotFinite
from sketchless.methods.run import Run
from sketchless.options import Options
from sketchless.planner import Site, method_module, propose
from sketchless.planner.combinations import check_combination
from sketchless.runtime import open_runtime
from sketchless.runtime.blas import blas_threads
from sketchless.runtime.interface import Runtime
from sketchless.solution import Solution


def fit(
    data: Any, target: Any, options: Options, listener: Listener, journal: Journal | None = None
) -> Solution:
    """With the same options and a journal that has entries, this resumes."""
    journal = journal or Journal()
    if privacy.is_private(data, options):
        return privacy.fit(data, target, options, listener, journal)
    check_combination(options)
    if options.seed is None:
        options = replace(options, seed=secrets.randbits(32))
    ledger = Ledger(journal)
    try:
        with open_runtime(options, listener, journal.check, ledger.spent) as runtime, blas_threads(1):
            dataset = open_dataset(data, target, options, runtime, listener)
            try:
                solution = _fit(dataset, options, runtime, listener, ledger)
            except NotFinite:
                if not dataset.schema.sampled:
                    raise
                solution = _fit(checked(dataset, options, runtime), options, runtime, listener, ledger)
            ensure_unchanged(dataset)
    except LimitReached as limit:
        raise RunError(f"{limit} No round had finished, so there is no model.") from None
    solution.seconds, solution.cost_usd = ledger.seconds(), runtime.cost_usd
    return solution


def _fit(
    dataset: Dataset, options: Options, runtime: Runtime, listener: Listener, ledger: Ledger
) -> Solution:
    objective, encoding = formulate(dataset, options)
    proposal = propose(objective, options, Site.of(runtime, options))
    plan = proposal.plan
    listener.note(f"{objective.design.rows:,} rows, {len(encoding.features):,} features. {proposal.reason}")
    ledger.attach(runtime, dataset)
    run = Run(options, plan, runtime, listener, ledger, encoding.names())
    try:
        outcome = method_module(options.problem, plan.method).solve(run, objective)
    except LimitReached as limit:
        if run.best is None:
            raise
        run.warn(str(limit))
        outcome = run.best
    if not np.isfinite(outcome.x).all():
        raise NotFinite("The coefficients overflow. Rescale the columns or the target.")
    return Solution(
        features=encoding.features,
        coef=encoding.by_feature(outcome.x),
        intercept=encoding.intercept(outcome.x),
        objective=outcome.objective,
        gap=outcome.gap,
        status=outcome.status,
        problem=options.problem,
        method=plan.method,
        rows=dataset.table.rows,
        rounds=run.rounds,
        seed=options.seed,
        seconds=ledger.seconds(),
        cost_usd=runtime.cost_usd,
        tasks=asdict(ledger.counts()),
        warnings=[*dataset.warnings, *run.warnings],
        encoding=encoding.document(),
        trace={
            "plan": proposal.document(),
            "rounds": [dict(zip(("seconds", "objective", "gap"), row, strict=True)) for row in run.history],
            "timeline": runtime.timeline,
            "deadlines": runtime.deadlines,
        },
        **{"l2": options.l2[0]} | outcome.extras,
    )
