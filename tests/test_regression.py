"""Regressions against lme4, closed forms and brute force."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose
from reference_demography import REGRESSIONS

import cjax
from cjax import CjaxWarning, DataError, ModelError, demography, report
from cjax.demography import regress

pytestmark = pytest.mark.xdist_group("regression")


@pytest.fixture(scope="module")
def frame():
    random, n = np.random.default_rng(0), 600
    year, animal, z = (
        random.integers(12, size=n),
        random.integers(80, size=n),
        random.normal(size=n),
    )
    eta = 0.3 + 0.5 * z + random.normal(0, 0.5, 12)[year] + random.normal(0, 0.6, 80)[animal]
    age = random.integers(4, size=n)
    columns = {"year": year, "id": animal, "z": z, "age": age, "count": random.poisson(np.exp(eta))}
    noise = random.normal(0, np.exp(-0.5 + 0.2 * age))
    return pd.DataFrame(columns | {"y": eta + noise, "bred": random.logistic(size=n) < eta})


@pytest.mark.parametrize("case", REGRESSIONS)
def test_the_reference_fits(case, public_file):
    known = REGRESSIONS[case]
    table = pd.read_csv(public_file(known["data"]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = regress(known["formula"], table, known["family"], method=known["method"])
    assert fit.converged and fit.singular == known["singular"] == bool(caught)
    assert_allclose(fit.log_likelihood, known["log_likelihood"], atol=1e-5)
    assert_allclose(fit.coefficients["estimate"], known["estimates"], atol=1e-4)
    assert_allclose(fit.coefficients["se"], known["errors"], rtol=1e-3)
    sds = {**fit.random_effects["sd"], "Residual": fit.residual_sd}
    assert_allclose([sds[name] for name in known["sds"]], list(known["sds"].values()), atol=1e-4)


def test_the_soay_tables_are_the_published_ones(public_file):
    public_file("Soay_data.Rdata")
    tables = cjax.datasets.soay()
    for name in ("survival", "growth", "breeding", "twinning", "inheritance"):
        known = pd.read_csv(public_file(f"soay_{name}.csv"), dtype={"id": str})
        found = tables[name][(tables[name]["id"] != "5976") | (name != "inheritance")]
        order = ["id", "year"]
        found, known = (x.sort_values(order).reset_index(drop=True) for x in (found, known))
        pd.testing.assert_frame_equal(found, known, check_dtype=False, check_like=True)


def indicators(frame):
    return [pd.get_dummies(frame[name]).to_numpy(float) for name in ("year", "id")]


def test_a_regressed_variance_is_the_multivariate_normals_maximum(frame):
    fit = regress("y ~ z + (1|year) + (1|id)", frame, variance="~ age")
    year, animal = indicators(frame)

    def covariance(x):
        residual = np.diag(np.exp(2 * (x[2] + x[3] * frame["age"])))
        return residual + x[4] ** 2 * year @ year.T + x[5] ** 2 * animal @ animal.T

    def density(x):
        left, matrix = frame["y"] - x[0] - x[1] * frame["z"], covariance(x)
        return (
            -(left @ np.linalg.solve(matrix, left) + np.linalg.slogdet(2 * np.pi * matrix)[1]) / 2
        )

    assert_allclose(fit.log_likelihood, density(fit.theta))
    assert_allclose(scipy.optimize.approx_fprime(fit.theta, density, 1e-7), 0, atol=1e-3)
    x = fit.theta
    gain = x[4] ** 2 * year.T @ np.linalg.inv(covariance(x))
    effects = fit.predicted_effects.query("group == 'year'")
    assert_allclose(effects["estimate"], gain @ (frame["y"] - x[0] - x[1] * frame["z"]))
    assert_allclose(effects["se"] ** 2, x[4] ** 2 * (1 - np.diag(gain @ year)))
    assert_allclose(fit.predict(frame)["estimate"], fit.fitted)
    assert_allclose(fit.predict("y", {"z": 2})["estimate"], x[0] + 2 * x[1])


def test_a_poisson_fit_is_the_dense_laplace_approximation(frame):
    fit = regress("count ~ z + (1|year) + (1|id)", frame, "poisson", offset="age / 10")
    x, (year, animal) = fit.theta, indicators(frame)
    Z, u = np.hstack([x[2] * year, x[3] * animal]), np.zeros(92)
    for _ in range(30):
        mean = np.exp(x[0] + x[1] * frame["z"] + frame["age"] / 10 + Z @ u).to_numpy()
        hessian = np.eye(92) + Z.T * mean @ Z
        u += np.linalg.solve(hessian, Z.T @ (frame["count"] - mean) - u)
    expected = scipy.stats.poisson.logpmf(frame["count"], mean).sum() - u @ u / 2
    assert_allclose(fit.log_likelihood, expected - np.linalg.slogdet(hessian)[1] / 2)
    assert scipy.stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.01
    assert all(axes.has_data() for axes in report.plot_residuals(fit).axes)


def test_tests_and_comparisons(frame):
    full, less = (regress(f"bred ~ z + (1|year){x}", frame, "binomial") for x in (" + (1|id)", ""))
    gain = 2 * (full.log_likelihood - less.log_likelihood)
    assert_allclose(
        full.test_effects().loc["id"], [gain, 1, scipy.stats.chi2.sf(gain, 1) / 2], rtol=1e-5
    )
    assert_allclose(cjax.likelihood_ratio(less, full).p, scipy.stats.chi2.sf(gain, 1) / 2)
    assert_allclose(
        cjax.compare({"a": full, "b": less}, criterion="aic")["delta"].max(), abs(gain - 2)
    )
    variances = full.random_effects["sd"] ** 2
    assert_allclose(full.random_effects["share"], variances / (variances.sum() + np.pi**2 / 3))
    with pytest.raises(ModelError, match="different data"):
        cjax.compare({"a": full, "b": regress("bred ~ z", frame[1:], "binomial")})


def test_trials_are_rows_pooled(frame):
    pooled = frame.groupby("year")["bred"].agg(["sum", "size"]).reset_index()
    apart = regress("bred ~ (1|year)", frame, "binomial")
    together = regress("sum ~ (1|year)", pooled, "binomial", trials="size")
    assert_allclose(together.theta, apart.theta, atol=1e-6)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_nuts_agrees_with_the_maximum(frame, response, family):
    formula = f"{response} ~ z + (1|year) + (1|id)"
    fit, posterior = regress(formula, frame, family), regress(formula, frame, family, method="nuts")
    assert posterior.converged
    assert_allclose(posterior.coefficients["estimate"], fit.coefficients["estimate"], atol=0.03)
    assert_allclose(posterior.coefficients["se"], fit.coefficients["se"], rtol=0.3)
    assert_allclose(
        posterior.predicted_effects["estimate"], fit.predicted_effects["estimate"], atol=0.15
    )


@pytest.mark.slow
def test_regressions_as_vital_rates(frame):
    table = frame.assign(stage=np.where(frame["age"] > 1, "old", "young"))
    lives = regress("bred ~ z + stage + (1|year)", table, "binomial")
    grows = regress("y ~ z + (1|year) + (1|id)", table, variance="~ age")
    model = demography.IPM(
        size=(-8, 9, 40),
        ages=range(4),
        survival=lives,
        growth=grows,
        recruitment=demography.Recruitment(demography.FromAge(1, lives)),
        inheritance=(0.0, 1.0),
        covariates={"stage": lambda age: "old" if age > 1 else "young"},
    )
    rates, new = model.rates(), {"z": model.sizes, "stage": "old"}
    assert_allclose(rates["survival"][2], lives.predict(new)["estimate"])
    assert_allclose(rates["growth_sd"][3], np.exp(grows.variance_coefficients["estimate"] @ [1, 3]))
    assert not rates["fertility"][0].any()
    slopes = model.sensitivities()
    variance = 0
    for fit, names in ((lives, ["survival", "fertility"]), (grows, ["growth"])):
        slope = np.array([sum(slopes.get(f"{k}: {x}", 0) for k in names) for x in fit.names])
        variance += slope @ fit.covariance @ slope
    assert_allclose(model.intervals("growth_rate", draws=400)["se"], variance**0.5, rtol=0.12)
    sd = grows.random_effects["sd"]["id"]
    assert_allclose(np.ptp(model.with_quality(2).rates()["growth"], axis=0), 2 * sd)
    with pytest.raises(ModelError, match="depends on 'stage'"):
        demography.IPM(
            survival=regress("bred ~ stage", table, "binomial"), recruitment=1, ages=range(3)
        )


def test_bad_data_are_named(frame):
    with pytest.warns(CjaxWarning, match="perfect separation.* in 600 rows"):
        regress("I(z > 0) ~ z", frame, "binomial")
    old = frame.assign(bred=frame["bred"] & (frame["age"] < 3))
    with pytest.warns(CjaxWarning, match=f"perfect separation.* in {sum(frame['age'] == 3)} rows"):
        fit = regress("bred ~ factor(age)", old, "binomial")
    assert fit.coefficients["se"].isna().tolist() == [False, False, False, True]
    with pytest.warns(CjaxWarning, match="did not converge"):
        regress("bred ~ z + (1|year)", frame, "binomial", max_iterations=1)
    with pytest.raises(DataError, match="Row 3 of the frame: 'z' is missing"):
        regress("y ~ z", frame.assign(z=frame["z"].mask(frame.index == 2)))
    with pytest.raises(DataError, match="which a binomial response cannot be"):
        regress("count ~ z", frame, "binomial")
    with pytest.raises(ModelError, match="not an intercept"):
        regress("y ~ (z|id)", frame)
    with pytest.raises(ModelError, match="not allowed"):
        regress("__import__('os').sep ~ z", frame)
