"""Generated problems, and answers to them that owe nothing to the package."""

import numpy as np
from scipy import optimize, special


def mixed(rng, rows, columns, condition=10.0, tails=None):
    """Gaussian or Student-t rows, mixed to have geometric singular values."""
    raw = rng.standard_normal((rows, columns)) if tails is None else rng.standard_t(tails, (rows, columns))
    rotation = np.linalg.qr(rng.standard_normal((columns, columns)))[0]
    return raw * np.geomspace(1, 1 / condition, columns) @ rotation


def regression(rng, rows, columns, **shape):
    a = mixed(rng, rows, columns, **shape)
    return a, a @ rng.standard_normal(columns) + 2 + rng.standard_normal(rows)


def classification(rng, rows, columns, **shape):
    a = mixed(rng, rows, columns, **shape)
    margins = a @ rng.standard_normal(columns)
    margins = margins / np.median(np.abs(margins)) - 0.5
    return a, (rng.random(rows) < special.expit(margins)).astype(float)


def ridge_fit(a, b, l2=0.0, weights=None):
    """Coefficients and intercept by SVD, on centred and scaled columns."""
    w = np.ones(len(a)) if weights is None else weights
    mean, level = np.average(a, axis=0, weights=w), np.average(b, axis=0, weights=w)
    root = np.vstack([(a - mean) * np.sqrt(w)[:, None], np.sqrt(l2) * np.eye(a.shape[1])])
    right = np.concatenate([((b - level).T * np.sqrt(w)).T, np.zeros((a.shape[1], *b.shape[1:]))])
    scale = np.linalg.norm(root, axis=0)
    scale[scale == 0] = 1
    coef = (np.linalg.lstsq(root / scale, right, rcond=1e-13)[0].T / scale).T
    return coef, level - mean @ coef


def ridge_objective(a, b, coef, intercept, l2=0.0, weights=None):
    """In extended precision, so that it can tell fits apart at condition number 1e10."""
    residual = a.astype(np.longdouble) @ coef + intercept - b
    return float(np.sum(residual.T**2 * (1 if weights is None else weights)) + l2 * np.sum(coef**2))


def ridge_gap(a, b, solution, l2=0.0, weights=None):
    best = ridge_objective(a, b, *ridge_fit(a, b, l2, weights), l2, weights)
    return ridge_objective(a, b, solution.coef, solution.intercept, l2, weights) / best - 1


def logistic_objective(a, y, coef, intercept, l2=0.0):
    return np.logaddexp(0, (1 - 2 * y) * (a @ coef + intercept)).sum() + l2 / 2 * coef @ coef


def logistic_gap(a, y, solution, l2=0.0):
    """Against SciPy's exact trust-region method, in orthonormal coordinates."""
    design = np.c_[a, np.ones(len(a))]
    back = np.linalg.inv(np.linalg.qr(design, mode="r"))
    q, pull = design @ back, l2 * back[:-1].T @ back[:-1]

    def value(u):
        x = back @ u
        return logistic_objective(a, y, x[:-1], x[-1], l2)

    def hessian(u):
        return (q.T * (special.expit(q @ u) * special.expit(-q @ u))) @ q + pull

    best = optimize.minimize(
        value,
        np.zeros(len(back)),
        jac=lambda u: q.T @ (special.expit(q @ u) - y) + pull @ u,
        hess=hessian,
        method="trust-exact",
        options={"gtol": 1e-12, "max_trust_radius": 1e12, "initial_trust_radius": 100},
    ).fun
    return logistic_objective(a, y, solution.coef, solution.intercept, l2) / best - 1
