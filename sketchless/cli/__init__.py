"""The `sketchless` command. Each subcommand is the `command` of the module with its name."""

import atexit
import difflib
import gc
import sys

import click

from sketchless.base.errors import InputError, RunError, is_bad_input
from sketchless.base.version import __version__
from sketchless.cli import (
    cancel,
    deploy,
    destroy,
    doctor,
    offline,
    plan,
    predict,
    release,
    report,
    resume,
    run,
    score,
    shard,
    show,
    status,
    upload,
)

# Each imports what is slow to load only when it runs. The help lists them in this order.
MODULES = (
    run,
    plan,
    shard,
    predict,
    score,
    show,
    report,
    release,
    status,
    resume,
    cancel,
    deploy,
    doctor,
    upload,
    destroy,
    offline,
)
COMMANDS = {module.command.name: module.command for module in MODULES}
USUAL_WORDS = {"fit": "run", "train": "run", "solve": "run"}  # what other tools call a command


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return COMMANDS.get(cmd_name)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in COMMANDS and not ctx.resilient_parsing:
            for near in difflib.get_close_matches(args[0].lower(), [*COMMANDS, *USUAL_WORDS], n=1):
                ctx.fail(f"No such command {args[0]!r}. Did you mean {USUAL_WORDS.get(near, near)!r}?")
        return super().resolve_command(ctx, args)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="sketchless")
def commands() -> None:
    """Fit linear models on data too large for one machine. Add --debug to any command for tracebacks."""


def main(arguments: list[str] | None = None) -> None:
    """Exit status: 0 done; 2 bad input or usage; 3 stopped, with the best model written; 1 anything else."""
    arguments = sys.argv[1:] if arguments is None else arguments
    atexit.register(gc.freeze)  # spares the last search for garbage, which takes a tenth of a second
    try:
        commands.main([a for a in arguments if a != "--debug"], prog_name="sketchless")
    except Exception as error:
        if "--debug" in arguments:
            raise
        if isinstance(error, InputError | RunError):
            click.echo(f"Error: {error}", err=True)
        else:
            click.echo(f"Error: {type(error).__name__}: {error}. Add --debug to see where.", err=True)
        sys.exit(2 if is_bad_input(error) else 1)
