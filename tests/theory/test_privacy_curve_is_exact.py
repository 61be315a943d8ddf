import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from sketchless import theory


@pytest.mark.parametrize(
    ("rows", "paper", "replace", "add_remove"),
    [(100, 150.9, 71.7, 35.54), (1000, 405.1, 200.9, 99.99), (10000, 1208.7, 610.0, 304.2)],
)
def test_calibration_matches_the_table(rows, paper, replace, add_remove):
    assert theory.paper_ridge(1, 1e-6, rows, 3) / 9 == pytest.approx(paper, abs=0.05)
    assert theory.private_ridge(1, 1e-6, rows, 3, "replace") / 9 == pytest.approx(replace, abs=0.05)
    assert theory.private_ridge(1, 1e-6, rows, 3) / 9 == pytest.approx(add_remove, rel=2e-4)


@given(st.floats(0, 30), st.floats(-2, 4), st.integers(1, 100_000))
def test_the_curve_equals_its_closed_form(epsilon, log_ridge, k):
    p, x = 1 / (1 + 10**log_ridge), stats.chi2(k)
    t, u = (2 * epsilon - k * math.log1p(-p)) / p, (-2 * epsilon - k * math.log1p(-p)) / p
    plus = x.sf((1 - p) * t) - math.exp(epsilon) * x.sf(t)
    minus = x.cdf(u) - math.exp(epsilon) * x.cdf((1 - p) * u)
    expected = pytest.approx(max(plus, minus), rel=1e-6, abs=1e-250)
    assert theory.privacy_delta(epsilon, 10**log_ridge, k) == expected


@pytest.mark.parametrize("epsilon", [1e-3, 1, 2000])
def test_very_many_rows_behave_as_the_gaussian_mechanism(epsilon):
    rows = 10**14
    mu = math.sqrt(rows / 2) / theory.private_ridge(epsilon, 1e-9, rows)
    tail = stats.norm.logcdf
    delta = math.exp(tail(mu / 2 - epsilon / mu)) - math.exp(epsilon + tail(-mu / 2 - epsilon / mu))
    assert delta == pytest.approx(1e-9, rel=1e-2)


@settings(max_examples=25)
@given(st.floats(-3, 3), st.floats(-30, -2), st.floats(0, 12), st.sampled_from(["add-remove", "replace"]))
def test_the_ridge_is_enough_and_only_just(log_epsilon, log_delta, log_rows, neighbours):
    epsilon, delta, rows = 10**log_epsilon, 10**log_delta, int(10**log_rows)
    ridge = theory.private_ridge(epsilon, delta, rows, 1, neighbours)
    deltas = [theory.privacy_delta(epsilon, ridge * f, rows, 1, neighbours) for f in (0.9999, 1, 1.5)]
    assert deltas[0] > delta >= deltas[1] >= deltas[2]  # so a row shorter than the bound is safer
    assert theory.privacy_epsilon(delta, ridge, rows, 1, neighbours) == pytest.approx(epsilon, rel=1e-5)


def test_one_worker_learns_less_than_all_together():
    ridge = theory.private_ridge(1, 1e-6, 1600)
    views = theory.privacy_views(1e-6, ridge, 100, 16)
    assert views["all_workers"] == pytest.approx(1)
    assert theory.private_ridge(views["one_worker"], 1e-6, 100) == pytest.approx(ridge)


def test_the_papers_largest_sketch_inverts_their_bound():
    ridge = theory.paper_ridge(1, 1e-6, 1000, 2)
    assert theory.paper_largest_sketch(1, 1e-6, ridge, 1, 2) == 1000
    assert theory.paper_largest_sketch(1, 1e-6, ridge, 8, 2) == 125
    assert theory.paper_largest_sketch(1, 1e-6, 10, 1, 2) == 0
