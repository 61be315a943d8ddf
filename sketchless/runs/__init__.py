"""Runs that outlive a terminal: a record, a checkpoint each round, and one coordinator at a time.

`launch` starts and resumes them. The modules that `status` and `cancel` need do not load SciPy.
"""
