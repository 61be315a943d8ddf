"""How late will a flight leave? One model by three methods, and then the chance of a 15-minute delay."""

import pandas as pd
from flights import CATEGORICAL, FEATURES, flights_path

import sketchless


def fit(**options):
    """The file is sharded on the first call, and later ones reuse the shards."""
    columns = {"features": FEATURES, "categorical": CATEGORICAL}
    model = sketchless.solve(flights_path(), "dep_delay", seed=0, **columns, **options)
    print(
        f"{model.problem:14}{model.method:8}{model.status:12}objective {model.objective:<16.10g}"
        f"gap {model.gap:<9.1e}rounds {model.rounds}"
    )
    return model


exact = fit()
rough = fit(method="average", sketch_size=4000, workers=8)
iterated = fit(method="ihs", workers=4)
late = fit(problem="logistic", threshold=15, l2=1)

expected = sketchless.theory.expected_gap(len(exact.features) + 1, 4000, 8)
print(
    f"\nAveraging left a gap of {rough.objective / exact.objective - 1:.4f}; theory expects {expected:.4f}."
)

flight = {"month": 7, "day": 12, "carrier": "UA", "origin": "EWR", "dest": "SFO", "distance": 2565}
day = pd.DataFrame([flight | {"hour": hour} for hour in (6, 12, 18)])
minutes, chances = exact.predict(day), late.predict(day, probabilities=True)[:, 1]
for hour, delay, chance in zip(day.hour, minutes, chances, strict=True):
    print(f"Newark to San Francisco on 12 July at {hour:2}:00: {delay:3.0f} minutes, {chance:.0%} to be late")
