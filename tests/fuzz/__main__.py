import argparse
import itertools
import resource
import shutil
import signal
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from tests import isolation

isolation.isolate()

from tests.fuzz.campaign import fuzz  # noqa: E402
from tests.fuzz.parsers import PARSERS  # noqa: E402

parser = argparse.ArgumentParser(
    description="Give the parsers damaged input. Only InputError may come of it."
)
parser.add_argument("parsers", nargs="*", metavar="PARSER", help=f"any of {', '.join(PARSERS)}; default: all")
parser.add_argument("--seconds", type=float, default=600, help="of CPU time for each")
parser.add_argument("--first", type=int, default=0, help="the number of the first case, which is its seed")
parser.add_argument("--case", type=int, help="run only this one, and copy its input to fuzz-input")
arguments = parser.parse_args()
if unknown := set(arguments.parsers) - set(PARSERS):
    parser.error(f"no parser {unknown.pop()!r}: choose from {', '.join(PARSERS)}")

# An input of a few kilobytes that takes all the memory, or hangs, is to be a failure like any other.
MOST_BYTES, MOST_SECONDS = 4 << 30, 120
resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, resource.getrlimit(resource.RLIMIT_DATA)[1]))


def hung(*_):
    raise AssertionError(f"No end after {MOST_SECONDS} s")


signal.signal(signal.SIGALRM, hung)


def cases():
    end = time.process_time() + arguments.seconds
    for case in itertools.takewhile(lambda _: time.process_time() < end, itertools.count(arguments.first)):
        signal.alarm(MOST_SECONDS)
        yield case
    signal.alarm(0)


def tell(name, case, report):
    print(f"make fuzz ARGS='{name} --case {case}'\n{report}", flush=True)


failed = False
for name in arguments.parsers or PARSERS:
    with tempfile.TemporaryDirectory() as folder:
        chosen = cases() if arguments.case is None else [arguments.case]
        ends, failures = fuzz(PARSERS[name], Path(folder), chosen, partial(tell, name))
        if arguments.case is not None:
            shutil.copy(Path(folder) / "input", "fuzz-input")
    counts = ", ".join(f"{ends[end]:,} {end}" for end in ("read", "refused", "failed"))
    print(f"{name}: {ends.total():,} cases: {counts}", flush=True)
    failed |= bool(failures)
sys.exit(failed)
