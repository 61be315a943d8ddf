"""A fitted model as a function of raw rows, in NumPy alone so that ingest workers can apply it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sketchless.base.arrays import Array
from sketchless.base.texts import Texts
from sketchless.families import family_of
from sketchless.families.base import Family
from sketchless.ingest.columns.batch import Batch
from sketchless.ingest.columns.levels import Finder, Labels
from sketchless.ingest.formulas.stored import FittedFormula
from sketchless.matrix.codes import tally
from sketchless.matrix.rows import Matrix
from sketchless.matrix.table import Csr
from sketchless.prediction.formulas import FormulaColumns
from sketchless.prediction.oddities import EXAMPLES, Oddities
from sketchless.prediction.terms import CategoryTerm, NumericTerm, terms_of

OFFSETS = ("offset", "exposure")


class Effect(NamedTuple):
    """What each level of a category adds to the linear predictor."""

    finder: Finder
    values: Array  # a row for each text that `finder` knows, one for any other text, one for a missing cell
    known: tuple[bool, bool]  # whether the fit gave each of the last two rows its value

    @classmethod
    def of(cls, term: CategoryTerm, coef: Array) -> "Effect":
        own, zero = coef[term.features], np.zeros((1, coef.shape[1]))
        if term.reference is not None:
            own = np.insert(own, term.reference, 0, axis=0)
        other = zero if term.other is None else own[[term.other]]
        missing = other if term.missing is None else own[[term.missing]]
        known = term.other is not None, term.other is not None or term.missing is not None
        return cls(Finder(term.texts), np.vstack([own[: len(term.texts)], other, missing]), known)

    @classmethod
    def absorbed(cls, entry: dict[str, Any]) -> "Effect":
        """A level whose counts were all zero has the mean 0."""
        levels, zeros = Texts.of(entry["levels"]), Texts.of(entry["zeros"])
        own = np.array(entry["effects"], np.float64).reshape(len(levels))
        if not np.isfinite(own).all():
            raise ValueError("an absorbed effect is not finite")
        values = np.r_[own, np.full(len(zeros), -np.inf), 0, 0][:, None]
        return cls(Finder(Texts.join([levels, zeros])), values, (False, False))


@dataclass(frozen=True, eq=False)
class Model:
    family: Family
    columns: Sequence[str]  # the input columns that it reads
    intercept: Array  # k
    slopes: Array  # numeric columns × k
    effects: dict[str, Effect]  # by column
    targets: tuple[str, ...]
    classes: list[Any] | None
    threshold: float | None
    missing_values: tuple[str, ...] | None  # as in the fit
    levelled: bool  # the fit had --missing level
    all_columns: bool  # the fit chose none, so an array must have just these
    offsets: dict[str, str]  # the column of the "offset" and of the "exposure", where the fit had one
    absorbed: dict[str, Effect]  # by column
    terms: FormulaColumns | None = None  # of a formula, which makes `columns` from those that it reads

    @classmethod
    def of(cls, problem: str, coef: Array, intercept: float | Array, encoding: dict[str, Any]) -> "Model":
        coef = np.asarray(coef[:, None] if coef.ndim == 1 else coef, np.float64)
        family, terms = family_of(problem, encoding.get("family")), terms_of(encoding, len(coef))
        names = [term.names if isinstance(term, NumericTerm) else [term.name] for term in terms]
        slopes = [coef[term.features] for term in terms if isinstance(term, NumericTerm)]
        reading = encoding.get("reading") or {}
        model = cls(
            family,
            columns=names[0] if len(names) == 1 else tuple(name for part in names for name in part),
            intercept=np.zeros(coef.shape[1]) + intercept,
            slopes=slopes[0] if len(slopes) == 1 else np.vstack([coef[:0], *slopes]),
            effects={term.name: Effect.of(term, coef) for term in terms if isinstance(term, CategoryTerm)},
            targets=tuple(map(str, encoding["targets"])),
            classes=list(encoding["classes"]) if family.classifies else None,
            threshold=None if encoding["threshold"] is None else float(encoding["threshold"]),
            missing_values=None
            if (words := reading.get("missing_values")) is None
            else tuple(map(str, words)),
            levelled=reading.get("missing") == "level",
            all_columns=not (reading.get("features") or reading.get("exclude")),
            offsets={role: str(encoding[role]) for role in OFFSETS if encoding.get(role) is not None},
            absorbed={str(entry["name"]): Effect.absorbed(entry) for entry in encoding.get("absorbed", ())},
        )
        if (formula := encoding.get("formula")) is not None:
            model = replace(
                model, terms=FormulaColumns(FittedFormula.of(formula, len(model.slopes), list(model.effects)))
            )
        if not all(isinstance(label, str | int | float) for label in model.classes or ()):
            raise ValueError("a class is neither a text nor a number")
        classes_match = model.classes is None or len(model.classes) == max(2, coef.shape[1])
        if model.intercept.shape != coef.shape[1:] or not (model.outputs and classes_match):
            raise ValueError("its outputs differ in number")
        return model

    @property
    def reading(self) -> dict[str, Any]:
        """The options that read its input."""
        return (
            self.terms.reading
            if self.terms
            else {"features": self.columns, "categorical": tuple(self.effects)}
        )

    @property
    def target_columns(self) -> tuple[str, ...]:
        return (self.terms.formula.target_columns if self.terms else ()) or self.targets

    @property
    def outputs(self) -> int:
        return len(self.intercept)

    @np.errstate(over="ignore", invalid="ignore")  # a row of weight 0 may hold anything
    def margins(
        self, batch: Batch, oddities: Oddities, levelled: bool = False, offset: Array | None = None
    ) -> Array:
        """The linear predictor, n × k. With `levelled`, a missing category is a level, seen or not."""
        # The intercept may cancel a large offset, so the two are added first.
        constant = self.intercept if offset is None else self.intercept + offset[:, None]
        margins = self._product(batch.numeric) + constant
        effects = [*self.effects.items(), *self.absorbed.items()]
        for (name, effect), labels in zip(effects, (*batch.categories, *batch.groups), strict=True):
            labels, unseen = _used(labels), effect.finder.absent
            positions = effect.finder.codes(labels._replace(codes=np.arange(len(labels.texts)))).astype(
                np.intp
            )
            positions[labels.absent] = unseen + 1
            margins += effect.values[positions].take(labels.codes, axis=0)
            for guess in effect.finder.guesses(labels.texts)[:1]:
                oddities.guesses.setdefault(name, guess)
            lost = (positions == unseen) & (not effect.known[0])
            lost |= (positions > unseen) & (levelled and not effect.known[1])
            if lost.any() and (counts := tally(labels.codes, len(lost)) * lost).any():
                examples = [labels.texts[at] or "(missing)" for at in np.flatnonzero(counts)[:EXAMPLES]]
                oddities.add_unseen(name, int(counts.sum()), examples)
        return margins

    @np.errstate(over="ignore", invalid="ignore")
    def means(self, margins: Array) -> Array:
        """The expected targets or, for a classifier, the probability of each class."""
        if self._binary:  # by symmetry, which keeps the digits of a probability near 0
            return self.family.mean(np.hstack([-margins, margins]))
        return self.family.mean(margins)

    def choices(self, margins: Array) -> Array:
        """The position of the likeliest class, or one past the last where the margins are NaN."""
        assert self.classes is not None
        best = margins[:, 0] > 0 if self._binary else margins.argmax(axis=1)
        return np.where(np.isnan(margins[:, 0]), len(self.classes), best)

    @property
    def _binary(self) -> bool:
        return self.family.classifies and self.outputs == 1

    def _product(self, matrix: Matrix) -> Array:
        if isinstance(matrix, Csr):
            count = len(matrix.indptr) - 1
            rows = np.repeat(np.arange(count), np.diff(matrix.indptr))
            sums = [
                np.bincount(rows, matrix.data * column[matrix.indices], count) for column in self.slopes.T
            ]
            return np.stack(sums, axis=1, dtype=np.float64)
        if len(self.classes or ()) == 2:
            # BLAS rounds a row by its place in the block, which would break the ties that AUC counts.
            return np.stack([np.multiply(matrix, c, order="C").sum(axis=1) for c in self.slopes.T], axis=1)
        return matrix.astype(np.float64, copy=False) @ self.slopes


def _used(labels: Labels) -> Labels:
    """A batch may come with the levels of its whole source. Looking all up for each would be quadratic."""
    if len(labels.texts) <= len(labels.codes):
        return labels
    used, codes = np.unique(labels.codes, return_inverse=True)
    raw = [labels.raw[at] if at < len(labels.raw) else None for at in used.tolist()] if labels.raw else ()
    if isinstance(labels.texts, Texts):
        return Labels(codes, labels.texts.take(used), raw)
    return Labels(codes, [labels.texts[at] for at in used.tolist()], raw)
