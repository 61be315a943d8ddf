"""Run one parser on many damaged inputs."""

import random
import time
import traceback
import warnings
from collections import Counter

from sketchless import InputError

SLOW_SECONDS = 20  # of CPU, for an input of a few kilobytes


def origin(error):
    """Where the first cause was raised. The runtime reports the failures of all tasks from one line."""
    while error.__cause__ and error.__cause__.__traceback__:
        error = error.__cause__
    return traceback.extract_tb(error.__traceback__)[-1]


def fuzz(parser, folder, cases, tell=lambda case, report: None):
    """How many cases ended in each way, and the first case and traceback of each distinct failure.

    `tell` hears of each of those at once.
    """
    ends, failures = Counter(), {}

    def fail(kind, case, report):
        if kind not in failures:
            failures[kind] = case, report
            tell(case, report)

    with warnings.catch_warnings(action="ignore"):
        attempt = parser(folder)
        for case in cases:
            start = time.process_time()
            try:
                attempt(random.Random(case))
                end = "read"
            except InputError:
                end = "refused"
            except Exception as error:
                end, last = "failed", origin(error)
                report = "".join(traceback.format_exception(error, limit=-4))
                fail((last.filename, last.lineno), case, report)
            ends[end] += 1
            if time.process_time() - start > SLOW_SECONDS:
                fail("slow", case, f"It took more than {SLOW_SECONDS} s.\n")
    return ends, list(failures.values())
