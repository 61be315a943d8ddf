"""What `plan` shows of a private run. It uses the options and the header, and spends no budget."""

import math
import textwrap
from dataclasses import asdict
from typing import Any

from sketchless import theory
from sketchless.options import Options
from sketchless.privacy.api import is_release, open_release
from sketchless.privacy.mechanism import Guarantee
from sketchless.privacy.solving import expected_gap
from sketchless.privacy.trusted import curator_of


def describe(data: Any, target: Any, options: Options) -> dict[str, Any]:
    if is_release(data):
        found = open_release(data, target, options)
        return _facts(found.problem, found.guarantee, found.unknowns, found.sizes)
    curator = curator_of(data, target, options)
    return _facts(options.problem, curator.guarantee, curator.clipper.layout.width, curator.sizes)


def _facts(problem: str, guarantee: Guarantee, unknowns: int, sizes: tuple[int, ...]) -> dict[str, Any]:
    epsilon, delta, neighbours, bound, rows, ridge = asdict(guarantee).values()
    views = {"one_worker": max(sizes), "all_workers": rows}
    calibrations = []
    for rule, hidden in (("exact", "add-remove"), ("exact", "replace"), ("paper", "replace")):
        for view, seen in views.items():
            if rule == "exact":
                needed = theory.private_ridge(epsilon, delta, seen, bound, hidden)
            elif delta < 1 / math.e:
                needed = theory.paper_ridge(epsilon, delta, seen, bound)
            else:
                continue
            calibrations.append(
                {
                    "rule": rule,
                    "neighbours": hidden,
                    "against": view,
                    "ridge": needed,
                    "rows_for_one_percent": math.ceil(99 * needed),  # w² / (n + w²) = 0.01
                    "used": (rule, hidden, view) == ("exact", neighbours, "all_workers"),
                }
            )
    return {
        "problem": problem,
        "method": "average",
        "sketch": "gaussian",
        "sketch_size": sizes[0] if len(set(sizes)) == 1 else list(sizes),
        "workers": len(sizes),
        "rows": None,
        "unknowns": unknowns,
        "gap": expected_gap(problem, unknowns, sizes),
        "privacy": asdict(guarantee),
        "epsilon_seen_by": {
            view: theory.privacy_epsilon(delta, ridge, seen, bound, neighbours)
            for view, seen in views.items()
        },
        "paper_largest_sketch": {
            view: theory.paper_largest_sketch(epsilon, delta, ridge, q, bound) if delta < 1 / math.e else None
            for view, q in zip(views, (1, len(sizes)), strict=True)
        },
        "calibrations": calibrations,
    }


def render(facts: dict[str, Any]) -> str:
    privacy, seen, largest = facts["privacy"], facts["epsilon_seen_by"], facts["paper_largest_sketch"]
    units = "columns" if facts["problem"] == "least-norm" else "rows"
    lines = [
        f"Private {facts['problem']}: {facts['unknowns']:,} unknowns, {facts['workers']} sketches of "
        f"{facts['sketch_size']} rows. Nothing below depends on the protected {units}.",
        f"epsilon {privacy['epsilon']:g} against all workers together and {seen['one_worker']:.3g} against "
        f"one, at delta {privacy['delta']:g}, with {units} clipped to {privacy['row_bound']:g}.",
        "",
        f"{'calibration':<13}{'neighbours':<12}{'against':<13}{'ridge':>12}{units + ' for 1% loss':>22}",
    ]
    for row in facts["calibrations"]:
        lines.append(
            f"{row['rule']:<13}{row['neighbours']:<12}{row['against'].replace('_', ' '):<13}"
            f"{row['ridge']:>12.6g}{row['rows_for_one_percent']:>22,}" + "  used" * row["used"]
        )
    lines += [
        "",
        f"Expected loss of accuracy: the sketches add a gap of {facts['gap']:.3g}. With N {units} that are "
        "uncorrelated at unit variance, the ridge shrinks the solution by ridge / (N + ridge). Clipping "
        "adds a bias that cannot be foreseen. Larger sketches lower the gap and raise the ridge.",
    ]
    if largest["all_workers"] is not None:
        lines.append(
            f"At this ridge the papers' bound allows a sketch size of {largest['all_workers']:,} against all "
            f"workers, or {largest['one_worker']:,} against one."
        )
    return "\n".join(textwrap.fill(line, 100) for line in lines)
