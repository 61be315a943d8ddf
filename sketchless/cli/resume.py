from typing import Any

import click

from sketchless.cli.common import flags
from sketchless.cli.display import display, finish
from sketchless.options import Options


@click.command("resume")
@click.argument("name", metavar="RUN")
@flags(Options, only=("stack", "coordinator", "max_rounds", "max_cost", "deadline"))
@click.option("--out", metavar="MODEL.json", help="Save the model here. Default: where `run` was to save it.")
@click.option("--json", "as_json", is_flag=True, help="Print the model document, and nothing else.")
def command(name: str, stack: str | None, out: str | None, as_json: bool, **given: Any) -> None:
    """Carry on with a run from its last finished round.

    A run that is still going on Lambda is watched to its end, and a finished one gives its model.
    Options that you leave out keep the values that the run had.
    """
    from sketchless.runs.folder import find
    from sketchless.runs.launch import resume

    run = find(name, stack or Options.stack)
    changes = {option: value for option, value in given.items() if value is not None}
    with display() as listener:
        solution = resume(run, changes, listener, out)
    finish(solution, out or run.record().out, as_json)
