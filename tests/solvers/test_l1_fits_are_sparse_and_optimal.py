"""Optimality is checked by other libraries' objectives, and by the conditions on the gradient."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import sparse, special
from sklearn.linear_model import ElasticNet, LinearRegression, LogisticRegression
from sklearn.metrics import log_loss

import sketchless
from sketchless import InputError, Solution
from sketchless.base.listener import Listener
from sketchless.cli import commands
from sketchless.fit.fitting import fit
from sketchless.options import Options
from sketchless.solvers.path import lasso
from sketchless.solvers.proximal import hessians, working_set
from tests.solvers.test_every_value_of_a_path_is_optimal import Forgetful, Lost, mask_of, training_table


def drawn(rows, columns, seed=0):
    """Correlated columns that are not centred, of which a fifth matter; and margins of unit size."""
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((rows, columns))
    a[:, 1:] += 0.8 * a[:, :-1] + 0.3
    z = a[:, ::5] @ rng.standard_normal(len(range(0, columns, 5)))
    return rng, a, (z - z.mean()) / z.std()


def squares(a, y, weights, l1, l2, coef, intercept):
    return np.sum(weights @ (a @ coef + intercept - y) ** 2) + np.sum(l2 * coef**2 + 2 * l1 * np.abs(coef))


def assert_stationary(a, slopes, model, l1, accuracy=1e-6):
    gradient, coef = a.T @ slopes + model.l2 * model.coef, model.coef
    assert model.status == "converged" and 0 < np.count_nonzero(coef) < coef.size
    assert_allclose(gradient[coef != 0], -l1 * np.sign(coef[coef != 0]), rtol=accuracy)
    assert np.abs(gradient).max() <= l1 * (1 + accuracy) and np.abs(slopes.sum(axis=0)).max() <= l1 * accuracy


@pytest.mark.parametrize(("rows", "columns", "targets"), [(500, 40, ()), (300, 30, (3,)), (150, 900, ())])
@pytest.mark.parametrize("l2", [0, 7])
@pytest.mark.parametrize("container", [np.asarray, np.asfortranarray, sparse.csr_array])
def test_the_elastic_net_is_that_of_scikit_learn(rows, columns, targets, l2, container):
    rng, a, z = drawn(rows, columns)
    y, weights, l1 = (z + rng.standard_normal((*targets, rows))).T, 2 * rng.random(rows), 15
    model = sketchless.solve(container(a), y, weights=weights, l1=l1, l2=l2)
    peer = ElasticNet((l1 + l2) / weights.sum(), l1_ratio=l1 / (l1 + l2), tol=1e-13, max_iter=10**5)
    peer.fit(a, y, weights)
    best = squares(a, y, weights, l1, l2, peer.coef_.T, peer.intercept_)
    assert squares(a, y, weights, l1, l2, model.coef, model.intercept) == pytest.approx(best, rel=1e-8)
    assert model.objective == pytest.approx(best, rel=1e-8) and (model.l1, model.l2) == (l1, l2)
    assert model.status == "converged" and model.rounds <= 10
    np.testing.assert_array_equal(model.coef == 0, peer.coef_.T == 0)


def test_the_elastic_net_is_that_of_skglm(monkeypatch):
    monkeypatch.setattr("numba.config.DISABLE_JIT", True)  # compiling takes far longer than this fit
    import skglm

    monkeypatch.setattr("skglm.penalties.separable.bool_", bool)
    rng, a, z = drawn(200, 60)
    y = z + rng.standard_normal(200)
    peer = skglm.ElasticNet(alpha=20 / 200, l1_ratio=0.75, tol=1e-12).fit(a, y)
    best = squares(a, y, np.ones(200), 15, 5, peer.coef_, peer.intercept_)
    assert sketchless.solve(a, y, l1=15, l2=5).objective == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize("problem", ["logistic", "multinomial", "poisson", "tweedie", "negative-binomial"])
@pytest.mark.parametrize("matrix", [True, False])
def test_every_family_meets_the_conditions_with_weights_offsets_and_categories(problem, matrix, monkeypatch):
    if not matrix:
        monkeypatch.setattr(working_set, "MOST_UNKNOWNS", 0)
    rng, a, z = drawn(600, 10)
    frame = pd.DataFrame(a).add_prefix("x").assign(g=rng.choice(list("abcd"), 600))
    a, weights = pd.get_dummies(frame).to_numpy(float), 2 * rng.random(600)
    offset, noisy = rng.normal(0, 0.3, 600), z + (frame.g == "a").to_numpy() + rng.logistic(size=600)
    y = {"logistic": 1 * (noisy > 0), "multinomial": np.digitize(noisy, [-1, 1])}.get(
        problem, rng.poisson(np.exp(z))
    )
    given = {"multinomial": {}, "negative-binomial": {"theta": 2, "offset": "o"}}.get(
        problem, {"offset": "o"}
    )
    frame = frame.assign(o=offset) if given else frame
    model = sketchless.solve(frame, y, problem=problem, weights=weights, l1=12, **given)
    z = a @ model.coef + model.intercept + (offset if given else 0)
    slopes = {
        "logistic": lambda: special.expit(z) - y,
        "multinomial": lambda: special.softmax(z, axis=1) - np.eye(3)[y],
        "poisson": lambda: np.exp(z) - y,
        "tweedie": lambda: (np.exp(z) - y) * np.exp(-z / 2),
        "negative-binomial": lambda: (np.exp(z) - y) / (1 + np.exp(z) / 2),
    }[problem]()
    assert_stationary(a, (slopes.T * weights).T, model, 12)
    assert "g=a" in model.features and (model.rounds <= 30 or not matrix)


def test_a_large_sparse_support_needs_no_matrix(monkeypatch):
    monkeypatch.setattr(hessians, "SMALL_SECONDS", 0)
    monkeypatch.setattr(hessians.WorkingSetHessian, "__init__", None)
    rng = np.random.default_rng(0)
    a = sparse.random_array((4000, 8000), density=0.003, format="csr", rng=rng)
    y = 1 * (a @ rng.standard_normal(8000) > rng.logistic(size=4000))
    monkeypatch.setattr(working_set, "MOST_UNKNOWNS", 300)
    model = sketchless.solve(a, y, problem="logistic", l1=0.7, intercept=False)
    peer = LogisticRegression(C=1 / 0.7, l1_ratio=1, solver="liblinear", fit_intercept=False, tol=1e-7).fit(
        a, y
    )
    best = log_loss(y, peer.predict_proba(a), normalize=False) + 0.7 * np.abs(peer.coef_).sum()
    assert model.objective == pytest.approx(best, rel=1e-8) and np.count_nonzero(model.coef) > 1000
    assert model.status == "converged"
    for round_ in model.trace["rounds"]:
        assert round_["gap"] >= round_["objective"] / best - 1 - 1e-12


@pytest.mark.parametrize("finishing", [0, 10**6])
def test_a_sampled_hessian_gives_the_optimum_even_if_it_misses_a_column(finishing, monkeypatch):
    for name, value in {"SMALL_SECONDS": 0, "SAMPLED_ROUNDS": finishing}.items():
        monkeypatch.setattr(hessians, name, value)
    monkeypatch.setattr(hessians.Hessians, "_passes", lambda *_: 20)
    rng, a, z = drawn(6000, 30)
    y = z + rng.standard_normal(6000)
    for rare in (False, True):
        a[:, 3] = 300 * (np.arange(6000) == 17) if rare else a[:, 3]
        model = sketchless.solve(a, y, l1=60, seed=0)
        assert_stationary(a, a @ model.coef + model.intercept - y, model, 60)
        assert model.rounds <= 30


def test_a_penalty_below_the_rounding_of_the_gradient_is_still_proved():
    rng, a, z = drawn(2000, 8)
    a, y = a * np.geomspace(1, 1e9, 8), z + rng.standard_normal(2000)
    model = sketchless.solve(a, y, l1=1e-6)
    assert model.status == "converged" and model.rounds <= 10
    assert model.objective == pytest.approx(sketchless.solve(a, y).objective, rel=1e-8)


@pytest.mark.parametrize("problem", ["least-squares", "logistic"])
def test_auto_starts_where_everything_is_zero_and_chooses_on_held_out_rows(problem):
    rng, a, z = drawn(400, 25)
    y, weights = 1.0 * (z > rng.logistic(size=400)), rng.integers(1, 9, 400)
    model = sketchless.solve(a, y, problem=problem, weights=weights, l1="auto", seed=3)
    largest = np.abs(weights * (y - np.average(y, weights=weights)) @ a).max()
    values, held = [entry["l1"] for entry in model.path], ~mask_of(training_table(400, 3))
    assert_allclose(values, largest * np.geomspace(1, 1e-3, 50), rtol=1e-7)
    assert not model.path[0]["coef"].any() and model.status == "converged" and not model.warnings
    for entry in model.path:
        z = (a @ entry["coef"] + entry["intercept"])[held]
        losses = (z - y[held]) ** 2 if problem == "least-squares" else np.logaddexp(0, z) - y[held] * z
        assert entry["score"] == pytest.approx(np.average(losses, weights=weights[held]))
    assert model.l1 == min(model.path, key=lambda entry: entry["score"])["l1"]
    for fitted, l1, kept in ((vars(model), model.l1, True), (model.path[30], values[30], ~held)):
        alone = sketchless.solve(a, y, problem=problem, weights=weights * kept, l1=l1)
        assert fitted["objective"] == pytest.approx(alone.objective, rel=2e-8)
    assert not sketchless.solve(a, y, problem=problem, weights=weights, l1=values[0]).coef.any()


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"l1": [100, 150, 200]}, "--l1, 100, is at an end of the path. Try smaller"),
        ({"l1": 1, "l2": [1e3, 1e4, 1e5]}, "--l2, 1000, is at an end"),
        ({"l2": [1e-9, 1e-8, 1e-7]}, "is at an end of the path. The score is nearly level"),
    ],
)
def test_a_best_value_at_an_end_is_warned_of(options, text):
    rng, a, z = drawn(500, 10)
    assert text in "".join(sketchless.solve(a, z + rng.standard_normal(500), seed=0, **options).warnings)


def finished(a, y, options, journal):
    while journal.saves < 1000:
        try:
            return fit(a, y, Options.parse(options), Listener(), journal)
        except Lost:
            continue
    raise AssertionError("the fit makes no progress between losses")


@pytest.mark.parametrize("l1", [4, [30, 10, 3, 1], "auto"])
def test_a_fit_resumes_from_its_checkpoints(l1):
    rng, a, z = drawn(300, 8)
    y, options = 1 * (z > rng.logistic(size=300)), {"problem": "logistic", "l1": l1, "seed": 0}
    model, whole = (
        finished(a, y, options, journal := Forgetful(17 if l1 == "auto" else 3)),
        sketchless.solve(a, y, **options),
    )
    assert journal.saves > 3 and (model.status, model.l1) == ("converged", whole.l1)
    assert model.objective == pytest.approx(whole.objective, rel=1e-8)


@pytest.mark.parametrize("name", ["l1", "l2"])
def test_a_path_resumed_on_reordered_rows_scores_only_fits_of_its_own_split(name):
    rng, a, z = drawn(300, 8)
    y, order = 1 * (z > rng.logistic(size=300)), rng.permutation(300)
    options = {"problem": "logistic", name: [30, 10, 3, 1], "seed": 0}
    journal, rounds = Forgetful(10**6), 8 if name == "l1" else 6
    stopped = fit(a, y, Options.parse(options | {"max_rounds": rounds}), Listener(), journal)
    assert {entry["status"] for entry in stopped.path} == {"converged", "stopped"}
    model, whole = (
        finished(a[order], y[order], options, journal),
        sketchless.solve(a[order], y[order], **options),
    )
    assert model.trace["rounds"][:rounds] == stopped.trace["rounds"]
    for resumed, known in zip(model.path, whole.path, strict=True):
        assert resumed["objective"] == pytest.approx(known["objective"], rel=2e-8)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"std_errors": "robust"}, "would mislead with --l1"),
        ({"epsilon": 1, "delta": 1e-6, "row_bound": 1}, "--l1 cannot be private"),
        ({"problem": "least-norm"}, "--l1 has no meaning"),
        ({"method": "pcg"}, "does not fit --l1"),
        ({"method": "proximal", "l1": 0}, "is for fits with --l1"),
        ({"sketch": "sjlt"}, "draws no sketch"),
        ({"l1": "auto", "l2": [1, 2]}, "varies one penalty"),
        ({"l1": ["auto", 1]}, "or auto alone"),
        ({"l1": -1}, "at least 0"),
        ({"l1": []}, "empty list"),
    ],
)
def test_what_cannot_work_is_refused_before_the_data_is_read(options, text):
    with pytest.raises(InputError, match=text):
        sketchless.solve("no-such-file.csv", "y", **{"l1": 1} | options)


def test_the_commands_plan_fit_show_and_report_a_path(tmp_path):
    rng, a, z = drawn(200, 6)
    data, out, page = (str(tmp_path / name) for name in ("data.csv", "model.json", "report.html"))
    pd.DataFrame(a).add_prefix("x").assign(y=z + rng.standard_normal(200)).to_csv(data, index=False)

    def command(*words):
        result = CliRunner().invoke(commands, words)
        assert result.exit_code == 0, result.output
        return result.output

    assert "L1" in command("plan", data, "--target", "y", "--l1", "auto")
    command("run", data, "--target", "y", "--l1", "auto", "--out", out)
    model = Solution.load(out)
    assert json.loads((tmp_path / "model.json").read_text())["l1"] == model.l1 > 0
    assert f"l1 {model.l1:g}" in command("show", out) and "nonzero" in model.summary()
    command("report", out, "--out", page)
    assert f"chosen: {model.l1:g}" in (tmp_path / "report.html").read_text()


def test_a_lasso_runs_on_lambda(offline, tmp_path):
    rng, a, z = drawn(500, 12)
    frame = pd.DataFrame(a).add_prefix("x").assign(g=rng.choice(list("abc"), 500), y=z + rng.random(500))
    frame.to_csv(path := tmp_path / "lasso.csv", index=False)
    model = sketchless.solve(offline.upload(path), "y", l1=10, backend="lambda", workers=2)
    a = pd.get_dummies(frame.drop(columns="y")).to_numpy(float)
    assert_stationary(a, a @ model.coef + model.intercept - frame.y.to_numpy(), model, 10)
    assert model.cost_usd > 0


@pytest.mark.parametrize("case", ["all rows", "some rows", "no room for a Hessian"])
def test_the_value_0_on_a_path_is_not_converged_if_the_classes_are_separated(case, monkeypatch):
    rng, a, _ = drawn(300, 3)
    y = a[:, 0] > 0
    if case == "some rows":
        a[:, 2] = rng.random(300) < 0.1
        y = (a[:, 2] > 0) | (rng.random(300) < 0.5)
    if case == "no room for a Hessian":
        monkeypatch.setattr(lasso, "most_unknowns", lambda _: 0)
    model = sketchless.solve(a, y, problem="logistic", l1=[0, 1], seed=0)
    assert [model.status, *(entry["status"] for entry in model.path)] == ["stopped", "stopped", "converged"]
    assert any(text.startswith("At --l1 0: The classes are separated") for text in model.warnings)


@pytest.mark.parametrize("room", [0, 100])
@pytest.mark.parametrize("problem", ["least-squares", "logistic"])
def test_the_value_0_on_a_path_is_the_fit_without_a_penalty(problem, room, monkeypatch):
    monkeypatch.setattr(lasso, "most_unknowns", lambda _: room)
    rng, a, z = drawn(400, 4)
    y = 1.0 * (rng.random(400) < special.expit(z))
    model = sketchless.solve(a, y, problem=problem, l1=[0, 1e3], seed=0, tol=1e-12)
    peer = LogisticRegression(C=np.inf, tol=1e-12) if problem == "logistic" else LinearRegression()
    assert (model.status, model.l1) == ("converged", 0)
    assert_allclose(model.coef, peer.fit(a, y).coef_.ravel(), atol=1e-5)
