"""`make offline`: run a shell command against the offline AWS, and exit with its status."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import click
import psutil

from infra.offline.environment import pointed_at
from infra.offline.faults import Faults
from lambda_layer.build import MACHINE
from sketchless import InputError


@click.command()
@click.option("--cmd", envvar="CMD", required=True, help="A shell command. With make: CMD='...'.")
@click.option("--faults", envvar="FAULTS", default="", help="Such as slow=0.2,kill=0.1,concurrency=4,seed=1.")
@click.option("--record", envvar="RECORD", type=click.Path(file_okay=False, path_type=Path))
def main(cmd: str, faults: str, record: Path | None) -> None:
    try:
        Faults.parse(faults)
    except InputError as error:
        raise click.UsageError(str(error)) from error
    if record:
        record.mkdir(parents=True, exist_ok=True)
    listener = socket.socket()
    listener.bind(("127.0.0.1", 0))
    environment = pointed_at("http://{}:{}".format(*listener.getsockname()), os.environ)
    os.environ.clear()
    os.environ.update(environment)
    from infra.offline.cloud import Cloud  # moto reads the environment as it loads

    cloud = Cloud(listener)
    try:
        ledger = cloud.reset(faults)
        status = run(cmd, environment)
        cloud.functions.abort()
        click.echo(ledger.summary(), err=True)
        if record:
            (record / "functions.log").write_text(cloud.functions.logs())
            (record / "ledger.json").write_text(json.dumps(ledger.document(), indent=1))
    finally:
        cloud.close()
    sys.exit(status if status >= 0 else 128 - status)


def run(command: str, environment: dict[str, str]) -> int:
    environment = environment | {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), environment.get("PATH", os.defpath)]),
        "ARCH": MACHINE,
        "GNUMAKEFLAGS": "--no-print-directory",
    }
    # Ctrl-C reaches the command through the terminal, and it needs AWS until it has stopped its workers.
    signal.signal(signal.SIGINT, lambda *_: None)
    child = subprocess.Popen(command, shell=True, env=environment)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: end(child.pid, received))
    return child.wait()


def end(pid: int, number: int) -> None:
    """Pass a signal on to the command's shell and to all that it started."""
    with contextlib.suppress(psutil.NoSuchProcess):
        shell = psutil.Process(pid)
        for process in [shell, *shell.children(recursive=True)]:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.send_signal(number)


main(prog_name="python -m infra.offline")
