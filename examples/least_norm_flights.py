"""With every pair of attributes as a feature, a few hundred flights have more columns than rows.

Many models then fit their delays exactly. Least norm finds the shortest, here exactly and by averaging
sketches of the columns. Each average fits exactly too, and is only longer.
"""

from flights import with_pairs

import sketchless

flights = with_pairs(300)
# Some pairs are nearly as many as the flights, and would be taken for identifiers unless named.
problem = {"problem": "least-norm", "categorical": list(flights.columns.drop("dep_delay"))}
exact = sketchless.solve(flights, "dep_delay", **problem)
n, d, m = exact.rows, len(exact.features), 600
print(f"{n} flights and {d:,} features. The least squared norm is {exact.objective:,.1f}.")

for workers in (1, 4, 16):
    model = sketchless.solve(flights, "dep_delay", sketch_size=m, workers=workers, seed=0, **problem)
    miss = abs(model.predict(flights) - flights.dep_delay).max()
    expected = sketchless.theory.least_norm_gap(n, d, m, workers)
    print(f"q = {workers:2}: gap {model.gap:.2f} (theory {expected:.2f}), largest residual {miss:.0e}")
