import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sketchless import InputError, theory


def averaged_gaps(rng, d, sizes, trials):
    """Gaps of sketch-and-solve with orthonormal A and f* = 1, weighted by m − d − 1."""
    total = np.zeros((trials, d))
    for m in sizes:
        a, r = rng.standard_normal((trials, m, d)), rng.standard_normal((trials, m, 1))
        total += (m - d - 1) * np.linalg.solve(a.mT @ a, a.mT @ r)[..., 0]
    return np.sum((total / sum(m - d - 1 for m in sizes)) ** 2, axis=1)


def agrees(samples, expected):
    return abs(samples.mean() - expected) < 4.5 * stats.sem(samples)


@pytest.mark.parametrize("sizes", [[30], [30] * 4, [16, 30, 70]])
def test_expected_gap(sizes):
    gaps = averaged_gaps(np.random.default_rng(0), 6, sizes, 4000)
    assert agrees(gaps, theory.expected_gap(6, sizes))
    assert theory.gap_lower_bound(6, max(sizes), len(sizes), unbiased=False) < gaps.mean()


def test_one_size_stands_for_every_worker():
    assert (
        theory.expected_gap(20, 100, 4) == theory.expected_gap(20, [100] * 4) == pytest.approx(20 / (4 * 79))
    )
    assert theory.gap_lower_bound(20, 100, 4) == theory.expected_gap(20, 100, 4)


def test_inverse_wishart_moments_and_what_follows_from_them():
    d, m = 5, 25
    s = np.random.default_rng(1).standard_normal((20000, m, d))
    steps = np.linalg.inv(s.mT @ s / m)[:, 0]  # sketched Newton steps, where the true one is e₀
    first, second = theory.inverse_wishart_moments(d, m)
    assert agrees(steps[:, 0], first)
    assert agrees(np.sum(steps**2, axis=1), second)

    def errors(scale, q=1):
        return np.sum((scale * steps.reshape(-1, q, d).mean(axis=1) - np.eye(d)[0]) ** 2, axis=1)

    assert agrees(errors(theory.step_scale(d, m), 4), theory.ihs_contraction(d, m, 4))
    best = theory.step_scale(d, m, "least-error")
    assert errors(best).mean() < min(errors(0.95 * best).mean(), errors(1.05 * best).mean())


@given(st.integers(1, 500), st.integers(6, 2000), st.integers(2, 100), st.floats(1e-14, 0.9))
def test_rounds_needed_is_the_first_round_that_is_enough(d, spare, q, reduction):
    m = 2 * d + spare
    rounds, rate = theory.rounds_needed(d, m, q, reduction), theory.ihs_contraction(d, m, q)
    assert rate**rounds <= reduction * (1 + 1e-9) < rate ** (rounds - 1) * (1 + 2e-9)


def test_workers_needed_keeps_its_promise_without_waste():
    d, m, gap = 6, 30, 0.1
    q = theory.workers_needed(d, m, gap, 0.9)
    assert np.mean(averaged_gaps(np.random.default_rng(2), d, [m] * q, 2000) <= gap) >= 0.9
    assert theory.expected_gap(d, m) / gap < q < theory.expected_gap(d, m) / gap / 0.1 / 2  # half of Markov's


@pytest.mark.parametrize("replace", [True, False])
def test_bounds_hold_for_uniform_sampling(replace):
    rng = np.random.default_rng(3)
    n, d, m, q = 3000, 2, 1500, 4
    u = np.linalg.qr(rng.uniform(-1, 1, (n, d + 1)))[0]
    u, r = u[:, :d], u[:, d]
    errors = []
    for _ in range(100 * q):
        rows = rng.choice(n, m, replace=replace)
        assert np.abs(1 / np.linalg.eigvalsh(u[rows].T @ u[rows] * n / m) - 1).max() < 0.25
        errors.append(np.linalg.lstsq(u[rows], r[rows])[0])
    given = {"coherence": n / d * np.max(np.sum(u**2, axis=1)), "n": None if replace else n}
    gaps = np.sum(np.reshape(errors, (-1, q, d)).mean(axis=1) ** 2, axis=1)
    assert np.sum(np.mean(errors, axis=0) ** 2) < theory.bias_bound("uniform", d, m, 0.25, **given)
    assert np.mean(gaps <= theory.gap_upper_bound("uniform", d, m, q, 0.25, 0.5, **given)) >= 0.5


def test_bounds_have_the_papers_values():
    assert theory.bias_bound("hadamard", 10, 1000, 0.1) == pytest.approx(0.004)
    assert theory.bias_bound("uniform", 10, 1000, 0.1, coherence=3, n=2001) == pytest.approx(
        0.012 * 1001 / 2000
    )
    assert theory.gap_upper_bound("leverage", 10, 1000, 11, 0.1, 0.9) == pytest.approx(0.1 * (0.11 + 0.4))


def test_the_rules_agree_when_all_singular_values_are_equal():
    dimension = theory.effective_dimension(np.ones(100), 5)
    assert theory.scaled_l2(5, dimension, 20) == pytest.approx(5 / 6)
    assert theory.sigma_l2_ridge(5, 100, 20, 1) == pytest.approx(5 / 6)


def test_the_newton_rule_removes_the_bias():
    s = np.random.default_rng(4).standard_normal((30, 60, 100))
    hessians = s.mT @ s / 60 + theory.sigma_l2_newton(1, 100, 60, 1) * np.eye(100)
    assert np.trace(np.linalg.inv(hessians).mean(axis=0)) / 100 == pytest.approx(1 / 2, rel=1 / 60)  # O(1/m)


@pytest.mark.parametrize("m", [60, 300])
def test_a_worker_finds_the_scaled_penalty_from_its_own_sketch(m):
    singular = 10 * 0.9 ** np.arange(100)
    sketch = np.random.default_rng(5).standard_normal((m, 100)) * singular / np.sqrt(m)
    w = np.linalg.eigvalsh(sketch.T @ sketch)
    t = theory.scaled_l2_from_sketch(1, w, m)
    assert t == pytest.approx(1 - np.sum(w / (w + t)) / m)
    assert t == pytest.approx(theory.scaled_l2(1, theory.effective_dimension(singular**2, 1), m), abs=2 / m)


def test_an_unpenalised_column_takes_one_whole_dimension():
    assert theory.effective_dimension([np.inf, 2, 0], 2) == 1.5
    assert theory.scaled_l2_from_sketch(2, [np.inf], 10) == pytest.approx(1.8)


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: theory.expected_gap(20, 21), "use 22"),
        (lambda: theory.expected_gap(20, [30, 40], 3), "one per worker"),
        (lambda: theory.least_norm_gap(50, 40, 100), "at least n"),
        (lambda: theory.inverse_wishart_moments(20, 23), "use 24"),
        (lambda: theory.rounds_needed(50, 60, 2, 1e-8), "7 or more"),
        (lambda: theory.scaled_l2(1, 30.5, 30), "use 31"),
        (lambda: theory.scaled_l2_from_sketch(1, np.full(10, 50.0), 10), "too small"),
        (lambda: theory.workers_needed(20, 100, float("nan")), "above 0"),
        (lambda: theory.bias_bound("uniform", 5, 100, 0.1), "coherence"),
        (lambda: theory.private_ridge(1, 1e-6, 100, neighbours="swap"), "replace"),
    ],
)
def test_arguments_outside_the_domain_are_refused(call, remedy):
    with pytest.raises(InputError, match=remedy):
        call()
