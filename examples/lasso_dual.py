"""The lasso, min ½‖Xz − y‖² + λ‖z‖₁, through its dual: the point r nearest to y with ‖Xᵀr‖∞ ≤ λ.

The dual has one constraint for each feature, so the features are the rows that workers share out. That
suits few samples and very many features. Its answer r is the lasso's residual y − Xz.
"""

import numpy as np
from sklearn.linear_model import Lasso

import sketchless

rng = np.random.default_rng(0)
samples, features = 100, 5000
x = rng.standard_normal((samples, features))
y = x[:, :5] @ [3, -2, 2, -1.5, 1] + 0.5 * rng.standard_normal(samples)
penalty = 0.1 * np.abs(x.T @ y).max()

dual = sketchless.solve(x.T, y, problem="constrained", bound=penalty, tol=1e-10)
residual = dual.coef

# Only features whose constraint is tight can have a coefficient, and those solve Xz = y − r.
tight = np.abs(x.T @ residual) > penalty * (1 - 1e-5)
z = np.zeros(features)
z[tight] = np.linalg.lstsq(x[:, tight], y - residual)[0]

reference = Lasso(penalty / samples, fit_intercept=False, tol=1e-12).fit(x, y).coef_
print(f"{dual.status} in {dual.rounds} rounds, with a gap of {dual.gap:.1e}")
print(f"{tight.sum()} of {features:,} features are in use. The first five: {z[:5].round(3)}")
print(f"The largest difference from scikit-learn's Lasso is {np.abs(z - reference).max():.1e}.")
