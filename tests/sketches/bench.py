"""The package's own objects for arrays in memory, so that a test can call one round at a time."""

from contextlib import contextmanager
from dataclasses import replace

from sketchless.data.open import open_dataset
from sketchless.formulate import formulate
from sketchless.journal import Journal
from sketchless.listener import Listener
from sketchless.methods.run import Run
from sketchless.options import Options
from sketchless.planner import Site, propose
from sketchless.runtime import open_runtime


@contextmanager
def started(data, target, parts=None, **given):
    """A planned run and its objective. Unless asked for, there is no intercept, so A is the data."""
    options = Options.parse({"seed": 0, "intercept": False, "method": "ihs"} | given)
    with open_runtime(options) as runtime:
        objective, encoding = formulate(open_dataset(data, target, options, runtime, Listener()), options)
        plan = propose(objective, options, Site.of(runtime, options)).plan
        plan = replace(plan, parts=parts or plan.parts)
        yield Run(options, plan, runtime, Listener(), Journal(), encoding.names()), objective


class Notes(Listener):
    def __init__(self):
        self.said = []

    def note(self, text):
        self.said.append(text)
