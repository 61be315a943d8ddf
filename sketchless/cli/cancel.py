import click

from sketchless.cli.common import flags
from sketchless.options.running import RuntimeOptions


@click.command("cancel")
@click.argument("name", metavar="RUN")
@flags(RuntimeOptions, only=("stack",))
def command(name: str, stack: str | None) -> None:
    """Stop a run and its workers.

    The best model so far is kept, and `resume` can still carry on.
    """
    from sketchless.runs.folder import find
    from sketchless.runs.stopping import stop

    run = find(name, stack or RuntimeOptions.stack)
    state = stop(run, "cancelled")
    if state.phase == "running":
        click.echo(f"{run.name} is in the middle of a step, and will stop at its end.", err=True)
    elif state.phase == "cancelled":
        again = run.command("resume", run.record().options["stack"])
        click.echo(f"{run.name} is cancelled. To carry on after all: {again}", err=True)
    else:
        click.echo(f"{run.name} had already ended: it is {state.phase}.", err=True)
    if state.has_model:
        click.echo(f"Its model is {run.model_url}", err=True)
