"""Other tools, each as a function from a workload and its own tolerance to coefficients and intercept."""

import warnings
from collections.abc import Callable
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
from dask_ml import linear_model as dask_models
from glum import GeneralizedLinearRegressor
from scipy import linalg
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.preprocessing import OneHotEncoder

from benchmarks.workloads import Workload

Fit = tuple[np.ndarray, float]
warnings.simplefilter("ignore")  # a peer that stops short shows in its true gap


def normal_equations(work: Workload, tolerance: float) -> Fit:
    """No copy of the data, and validation for nothing: a bad cell shows in the Gram matrix."""
    a, b = work.data, work.target
    sums, products = np.ones(len(a)) @ a, b @ a
    gram = a.T @ a - np.outer(sums, sums / len(a))
    coef = linalg.cho_solve(linalg.cho_factor(gram, check_finite=True), products - sums * b.mean())
    return coef, b.mean() - sums @ coef / len(a)


def scikit_learn(solver: str, work: Workload, tolerance: float) -> Fit:
    data = work.data
    if isinstance(data, pd.DataFrame):
        encoder = (OneHotEncoder(drop="first"), list(data.select_dtypes("category")))
        data = make_column_transformer(encoder, remainder="passthrough").fit_transform(data)
    if work.logistic:
        model = LogisticRegression(C=1 / work.l2, solver=solver, tol=tolerance, max_iter=100_000)
    else:
        model = Ridge(0, solver=solver, tol=tolerance, max_iter=100_000)
    model.fit(data, work.target)
    return model.coef_, model.intercept_


def glum(work: Workload, tolerance: float) -> Fit:
    model = GeneralizedLinearRegressor(
        family="binomial" if work.logistic else "normal",
        alpha=work.l2 / len(work.target),
        l1_ratio=0,
        solver="irls-ls",
        gradient_tol=tolerance,
        drop_first=True,
    ).fit(work.data, work.target)
    return model.coef_, model.intercept_


def dask_ml(solver: str, work: Workload, tolerance: float) -> Fit:
    rows = -(-len(work.target) // 8)
    a, b = (da.from_array(array, (rows, *array.shape[1:]), name=False) for array in (work.data, work.target))
    kind = dask_models.LogisticRegression if work.logistic else dask_models.LinearRegression
    # Its Newton solver has no penalty, and its others penalise columns after scaling them.
    model = kind(solver=solver, C=1 / max(work.l2, 1e-12), tol=tolerance, max_iter=10_000).fit(a, b)
    return model.coef_, model.intercept_


def rivals(work: Workload) -> dict[str, Callable[[Workload, float], Fit]]:
    """The likely fastest first: it sets the time limit for the others."""
    if isinstance(work.data, pd.DataFrame):  # dask-ml takes no categories
        return {"glum": glum, "scikit-learn newton-cholesky": partial(scikit_learn, "newton-cholesky")}
    solvers = ("newton-cholesky", "newton-cg", "lbfgs") if work.logistic else ("cholesky", "lsqr")
    found: dict[str, Callable[[Workload, float], Fit]] = {} if work.logistic else {"NumPy": normal_equations}
    found |= {f"scikit-learn {solver}": partial(scikit_learn, solver) for solver in solvers}
    solver = "lbfgs" if work.logistic else "newton"
    return found | {"glum": glum, f"dask-ml {solver}": partial(dask_ml, solver)}
