"""Sums whose rounding does not depend on the order in which the terms arrive."""

from typing import Any


def add(left: Any, right: Any) -> Any:
    """By field. Never in place: a task may return an array that it shares."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, tuple):
        sums = [add(a, b) for a, b in zip(left, right, strict=True)]
        return type(left)(*sums) if hasattr(left, "_fields") else tuple(sums)
    return left + right


class PairwiseSum:
    """Adds neighbours in a fixed binary tree as soon as both are in.

    Terms that come nearly in order leave about log₂(count) partial sums in memory, also behind a straggler.
    """

    def __init__(self, count: int) -> None:
        self._count = count
        self._waiting: dict[tuple[int, int], Any] = {}

    def put(self, position: int, term: Any) -> None:
        width = self._count  # of this level of the tree
        while width > 1:
            sibling = position ^ 1
            if sibling < width:
                if (width, sibling) not in self._waiting:
                    break
                other = self._waiting.pop((width, sibling))
                term = add(term, other) if position < sibling else add(other, term)
            position, width = position // 2, (width + 1) // 2
        self._waiting[width, position] = term

    def result(self) -> Any:
        return self._waiting[1, 0]
