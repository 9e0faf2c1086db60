import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import LINKS

import cjax
from cjax import CjaxWarning, ModelError, Rate

pytestmark = pytest.mark.xdist_group("fit")


@pytest.fixture(scope="module")
def birds():
    random = np.random.default_rng(0)
    covariates = {"mass": random.normal(20, 3, 600), "sex": random.choice(["f", "m"], 600)}
    options = {"covariates": covariates, "occasion_covariates": {"rain": [3, 1, 4, 1, 5]}}
    truth = [-2.0, 0.15, 0.5]
    return cjax.CJS("~ mass").simulate([150] * 4 + [0] * 2, truth, **options).data


@pytest.fixture(scope="module")
def fit(birds):
    return cjax.fit(cjax.CJS("~ mass + sex + rain"), birds)


def binomial(successes=30, failures=70):
    return cjax.Histories.from_strings(["11", "10"], [successes, failures])


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "loglog"])
def test_a_binomial_in_closed_form(link):
    fit = cjax.fit(cjax.CJS(Rate(link=link), 1), binomial())
    row = fit.predict("survival", {}).iloc[0]
    assert_allclose([row["estimate"], row["se"]], [0.3, np.sqrt(0.21 / 100)], rtol=1e-7)
    ends = fit.theta + 1.959963985 * fit.coefficients["se"].iloc[0] * np.array([-1, 1])
    assert_allclose(row[["lower", "upper"]], LINKS[link](ends), rtol=1e-8)
    assert_allclose(fit.log_likelihood, 30 * np.log(0.3) + 70 * np.log(0.7))
    assert_allclose([fit.aic, fit.aicc], -2 * fit.log_likelihood + 2 + np.array([0, 4 / 98]))
    assert fit.predict("detection").iloc[0].tolist() == [1, 0, 1, 1]


def test_a_multinomial_in_closed_form_with_its_reference_fixed_and_forbidden_cells():
    data = cjax.Histories.from_strings(["AA", "AB", "AC", "AD"], [10, 20, 30, 40])
    fixed = {"state != 'A'": 0, ("A", "A"): 0.1, ("A", "E"): 0}
    fit = cjax.fit(cjax.Multistate(list("ABCDE"), 1, 1, Rate("~ to", fixed=fixed)), data)
    found = fit.predict("transition", {"state": "A", "to": list("ABCDE")})
    shares = np.array([0, 2, 3, 4, 0]) / 9
    assert_allclose(found["estimate"], [0.1, 0.2, 0.3, 0.4, 0], atol=1e-9)
    assert_allclose(found["se"], 0.9 * np.sqrt(shares * (1 - shares) / 90), rtol=1e-7)


def test_the_truth_is_recovered_and_the_covariance_is_the_inverse_hessian(fit, birds):
    found = fit.coefficients
    assert (abs(found["estimate"] - [-2, 0.15, 0, 0, 0.5]) < 3 * found["se"]).all()
    likelihood, steps = cjax.Likelihood(fit.model, birds), 1e-4 * np.eye(5)
    assert likelihood.names == fit.names
    assert_allclose(likelihood(fit.theta), fit.log_likelihood)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(i * j * likelihood(fit.theta + i * a + j * b) for i, j in signs) for a in steps]
        for b in steps
    ]
    assert_allclose(fit.covariance, np.linalg.inv(-np.array(hessian) / 4e-8), rtol=2e-3, atol=1e-6)


def test_one_row_or_many_give_the_same_predictions(fit):
    new = pd.DataFrame({"mass": np.linspace(10, 30, 100), "sex": "m", "rain": 4}, range(5, 105))
    many = fit.predict("survival", new)
    pd.testing.assert_frame_equal(fit.predict("survival", new.iloc[[7]]), many.iloc[[7]])
    by_time = fit.predict("survival", new.drop(columns="rain").assign(time=3))
    assert_allclose(by_time["estimate"], many["estimate"])
    score = fit.theta[:4] @ [1, 10, 1, 4]
    assert_allclose(many["estimate"].iloc[0], 1 / (1 + np.exp(-score)))


def test_estimates_list_each_cell_with_a_continuous_covariate_at_its_mean(fit, birds):
    found = fit.estimates("survival")
    assert len(found) == 8
    assert_allclose(found["mass"], birds.covariates["mass"].mean())
    assert "survival ~ mass + sex + rain" in str(fit)


@pytest.mark.parametrize(
    ("rate", "new", "message"),
    [
        ("survival", {"mass": 20, "sex": "x", "rain": 1}, r"Row 1 of new: sex cannot be 'x'.*f, m"),
        ("survival", {"mass": [20, np.nan], "sex": "f", "rain": 1}, "Row 2.*Give a number"),
        ("survival", {"mass": 20, "sex": "f"}, "Add 'rain' or 'time'"),
        ("survival", {"mass": [1, 2], "sex": ["f"]}, "differ in length"),
        ("survivl", {}, "Did you mean 'survival'"),
    ],
)
def test_bad_predictions(fit, rate, new, message):
    with pytest.raises(ModelError, match=message):
        fit.predict(rate, new)


def test_a_cell_that_the_data_lack_is_not_predicted(birds):
    fit = cjax.fit(cjax.CJS("~ cohort:time", 0.6), birds[birds.first < 2])
    assert len(fit.estimates("survival")) == 9
    with pytest.raises(ModelError, match="do not determine survival"):
        fit.predict("survival", {"cohort": 2, "time": 1})
    with pytest.raises(ModelError, match="not estimated where time is 6"):
        fit.predict("survival", {"cohort": 2, "time": 6})


def test_eleven_occasions_give_ten_of_each_with_the_last_pair_confounded():
    data = cjax.CJS(0.7, 0.6).simulate([200] * 10 + [0]).data
    with pytest.warns(CjaxWarning, match=r"separate survival \(time=10\), detection \(time=11\)"):
        fit = cjax.fit(cjax.CJS("~ time", "~ time"), data)
    assert (fit.n_parameters, fit.rank, fit.converged) == (20, 19, True)
    for rate in fit.model.rates:
        assert fit.estimates(rate)["se"].isna().tolist() == [False] * 9 + [True]


def test_animals_that_are_always_seen_are_on_the_boundary():
    with pytest.warns(CjaxWarning, match="boundary: survival at 1, detection at 1"):
        fit = cjax.fit(cjax.CJS(), cjax.Histories.from_strings(["1111"] * 5))
    assert (fit.rank, fit.converged, fit.confounded) == (2, True, ())
    assert fit.log_likelihood == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("start", [[45, 0], [0, 60], [30, 30]])
def test_a_start_on_the_flat_end_does_not_stall(birds, start):
    rows = birds if start != [30, 30] else birds[birds.first == 3]
    expected = cjax.fit(cjax.CJS(), rows)
    assert_allclose(cjax.fit(cjax.CJS(), rows, start=start).theta, expected.theta, atol=1e-6)


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.lbfgs()])
def test_any_optax_optimiser(birds, optimizer):
    calls = []
    spy = optax.stateless(lambda updates, _: calls.append(None) or updates)
    found = cjax.fit(cjax.CJS(), birds, optimizer=optax.chain(optimizer, spy))
    assert calls
    assert_allclose(found.theta, cjax.fit(cjax.CJS(), birds).theta, atol=1e-7)


def test_a_large_plan_is_searched_on_a_sample_and_finished_on_all(fit, birds, monkeypatch):
    monkeypatch.setattr("cjax.inference.search._MOST_STEPS", 0)
    monkeypatch.setattr("cjax.inference.search._SAMPLE", 200)
    assert_allclose(cjax.fit(fit.model, birds).theta, fit.theta, atol=1e-6)


def test_a_fit_simulates_its_own_releases(fit, birds):
    again = fit.simulate(seed=3).data
    assert (again.first == birds.first).all()
    assert (again.events > 0).sum() == pytest.approx((birds.events > 0).sum(), rel=0.08)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": [0]}, "Give 2 finite"),
        ({"start": {"survival: Intercep": 0}}, "Did you mean"),
        ({"starts": 0}, "at least 1"),
        ({"optimizer": "adam"}, r"optax\.adam"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ModelError, match=message):
        cjax.fit(cjax.CJS(), binomial(), **options)


@pytest.mark.parametrize("method", [cjax.fit, cjax.sample])
def test_data_that_say_nothing_are_refused(method):
    with pytest.raises(cjax.DataError, match="say nothing of any rate"):
        method(cjax.CJS(), cjax.Histories.from_strings(["001", "100"], [2, -1]))
