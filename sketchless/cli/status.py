import json
from typing import Any

import click

from sketchless.cli.common import flags
from sketchless.cli.display import printable
from sketchless.options.running import RuntimeOptions


@click.command("status")
@click.argument("name", metavar="[RUN]", required=False)
@flags(RuntimeOptions, only=("stack",))
@click.option("--json", "as_json", is_flag=True, help="Print JSON, and nothing else.")
def command(name: str | None, stack: str | None, as_json: bool) -> None:
    """Say how far a run has come.

    Without RUN, list the recent runs on this machine and in the stack.
    """
    from sketchless.runs.folder import find
    from sketchless.runs.status import recent, status

    if name is not None:
        facts = status(find(name, stack or RuntimeOptions.stack))
        lines = (f"{key:12} {shown(value)}" for key, value in facts.items() if value is not None)
        click.echo(json.dumps(facts) if as_json else "\n".join(lines))
        return
    runs = recent(stack, lambda text: click.echo(printable(text), err=True))
    rows = (f"{r['run']}  {r['state']:11}  round {r['rounds']:<4} {shown(r['data'])}" for r in runs)
    click.echo(json.dumps(runs) if as_json else "\n".join(rows) or "There are no runs.")


def shown(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else printable(str(value))
