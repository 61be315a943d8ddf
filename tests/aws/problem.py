"""A small regression that takes many rounds, so that there is a mid-run to strike at."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

# A sketch barely larger than d = 21 only about halves the gap each round.
SLOWLY = {
    "method": "ihs",
    "sketch": "gaussian",
    "sketch_size": 40,
    "workers": 2,
    "max_rounds": 200,
    "seed": 1,
}


@dataclass
class Problem:
    path: Path
    rows: np.ndarray

    @classmethod
    def written(cls, path, n=2000, d=20):
        rng = np.random.default_rng(0)
        a = rng.normal(size=(n, d)) * rng.uniform(0.1, 10, d)
        rows = np.column_stack([a, a @ rng.normal(size=d) + 3 + rng.normal(size=n)])
        np.savetxt(
            path, rows, delimiter=",", header=",".join([*(f"a{j}" for j in range(d)), "y"]), comments=""
        )
        return cls(path, rows)

    @classmethod
    def read(cls, path):
        return cls(path, np.loadtxt(path, delimiter=",", skiprows=1))

    def gap(self, document):
        """The true relative gap of a model document, against numpy.linalg.lstsq."""
        a, b = np.column_stack([self.rows[:, :-1], np.ones(len(self.rows))]), self.rows[:, -1]
        x = np.append(document["coef"], document["intercept"])
        return np.sum((a @ x - b) ** 2) / np.linalg.lstsq(a, b)[1][0] - 1


def flags(options):
    return [text for name, value in options.items() for text in (f"--{name.replace('_', '-')}", str(value))]


def run_name(text):
    return re.search(r"Run (\S+)", text)[1]


def rounds_in(text, prefix=""):
    return [int(number) for number in re.findall(rf"{prefix}round (\d+)", text)]
