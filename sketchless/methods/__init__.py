"""Algorithms, one per file: a short loop over the two kinds of round, and the tasks that it sends."""
