"""Identifiability, profiles, model choice and study design."""

import warnings

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from numpy.testing import assert_allclose
from scipy.special import betaln, expit, logit

import cjax
from cjax import CjaxWarning, Histories, ModelError, Rate
from cjax.checks import loo

pytestmark = pytest.mark.optimised
shared = pytest.mark.xdist_group("reference")


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CjaxWarning)
        return function(*arguments, **options)


@pytest.fixture
def dippers(public_file):
    flood = {"flood": [False, True, True, False, False, False]}
    return cjax.read(
        public_file("dipper.inp"), groups={"sex": ["M", "F"]}, occasion_covariates=flood
    )


@shared
def test_the_dippers_last_pair_is_confounded_by_the_model(dippers):
    found = cjax.identifiability(cjax.CJS("~ time", "~ time"), dippers)
    assert (found.rank, found.model_rank, found.n_parameters) == (11, 11, 12)
    assert found.confounded == {("survival (time=6)", "detection (time=7)"): "model"}


@shared
@pytest.mark.slow
def test_the_geeses_zeros_are_boundaries_not_confounding(public_file):
    model = cjax.Multistate(["1", "2", "3"], "~ state * time", "~ state", "~ state:to:time")
    found = cjax.identifiability(quietly(cjax.fit, model, cjax.read(public_file("geese.inp"))))
    assert (found.rank, found.confounded, len(found.boundaries)) == (48, {}, 2)


def test_a_redundant_multievent_model_and_sparse_data_are_told_apart():
    # If states are redrawn at random, a code's share is all that shows of the two assignments.
    moves = Rate(fixed={("A", "B"): 0.5, ("B", "A"): 0.5})
    model = cjax.Multievent(
        ["A", "B"], {"1": ["A", "B"], "2": ["A", "B"]}, 0.8, 0.5, moves, initial=0.5
    )
    found = cjax.identifiability(model, model.simulate([200, 0, 0], [0.3, -1]).data)
    assert (found.rank, found.model_rank, list(found.confounded.values())) == (1, 1, ["model"])
    emigration = cjax.recipes.temporary_emigration(absence="~ 1")
    data = cjax.CJS(0.8, 0.5).simulate([200, 0, 0, 0]).data
    assert cjax.identifiability(emigration, data).confounded == {("absence", "detection"): "model"}
    sparse = cjax.identifiability(cjax.CJS(), Histories.from_strings(["1000"], [30]))
    assert (sparse.rank, sparse.model_rank) == (1, 2)
    assert sparse.confounded == {("survival", "detection"): "data"}


@shared
def test_profile_limits_agree_with_refits_at_fixed_values(dippers):
    fit = cjax.fit(cjax.CJS("~ time"), dippers)
    found = cjax.profile(fit, "survival", {"time": 1})
    for limit in (found.lower, found.upper):
        fixed = cjax.fit(cjax.CJS(Rate("~ time", fixed={"time == 1": limit})), dippers)
        assert 2 * (fit.log_likelihood - fixed.log_likelihood) == pytest.approx(3.841459, abs=1e-4)
    assert found.lower < found.estimate < found.upper


def test_a_profile_at_a_boundary_is_the_binomials():
    fit = quietly(cjax.fit, cjax.CJS(detection=1), Histories.from_strings(["11"], [20]))
    for c_hat in (1, 2):
        found = cjax.profile(fit.with_overdispersion(c_hat), "survival")
        assert_allclose([found.lower, found.upper], [np.exp(-3.841459 * c_hat / 40), 1], rtol=1e-6)


@shared
@pytest.mark.slow
def test_a_profile_of_a_move_shows_the_second_optimum(public_file):
    fit = quietly(
        cjax.fit, cjax.Multistate(["1", "2"]), cjax.read(public_file("locmin_dupuis.csv"))
    )
    found = cjax.profile(fit, "transition", {"state": "1", "to": "2"})
    assert len(found.intervals) == 2
    second = found.table.query("value < 0.33")["deviance"].min()
    assert second == pytest.approx(411.5823 - 408.5309, abs=0.05)
    assert len(cjax.report.plot_profile(found).axes) == 1


@shared
def test_dipper_models_are_ranked_averaged_and_tested(dippers):
    formulas = {"constant": "~ 1", "flood": "~ flood", "time": "~ time", "typo": "~ sx"}
    with pytest.warns(CjaxWarning, match="typo was not fitted.*Did you mean 'sex'"):
        fits = cjax.fit_all(cjax.CJS, dippers, survival=formulas, detection="~ 1")
    assert list(fits.failures) == ["survival typo"]
    table = cjax.compare(fits)
    assert table.index.tolist() == ["survival flood", "survival constant", "survival time"]
    assert_allclose(table["aicc"], [666.1596, 670.866, 673.998], atol=1e-3)
    assert_allclose(table["weight"] / table["weight"].iloc[0], np.exp(-table["delta"] / 2))
    quasi = cjax.compare(fits, c_hat=2)["qaicc"]["survival constant"]
    assert quasi == pytest.approx(666.8376626 / 2 + 4 + 12 / 423)

    constant, flood, time = fits.values()
    wide = constant.with_overdispersion(4).predict("survival")["se"]
    assert_allclose(wide, 2 * 0.0251329563, rtol=1e-4)
    values, errors = np.array([[0.468827, 0.560243, 0.454191], [0.0432355, 0.025133, 0.0666224]])
    mean = table["weight"] @ values
    found = cjax.model_average(fits).predict("survival", {"time": 2})
    expected = [mean, np.sqrt(table["weight"] @ (errors**2 + (values - mean) ** 2))]
    assert_allclose(found[["estimate", "se"]].iloc[0], expected, rtol=1e-4)

    gains = 666.8376626 - 660.1027746, 660.1027746 - 659.7300853
    assert cjax.likelihood_ratio(constant, flood).p == pytest.approx(
        scipy.stats.chi2.sf(gains[0], 1), rel=1e-4
    )
    anodev = cjax.analysis_of_deviance(constant, flood, time)
    assert_allclose(
        anodev[["F", "df_residual", "explained"]],
        [4 * gains[0] / gains[1], 4, gains[0] / sum(gains)],
        rtol=1e-4,
    )


def test_averaged_fitness_lies_between_its_models():
    data = Histories.from_strings(["1000", "1100", "1010", "1000"], [20, 5, 4, 1])
    fits = {str(p): cjax.fit(cjax.CJS(s, p), data) for s, p in ((0.5, 0.3), (0.8, 0.12))}
    average = cjax.model_average(fits)
    assert average.weights.min() > 0.1
    exact = [cjax.decode(fits[name], {"alive": 1}).table["lrs"] for name in average.weights.index]
    found = average.fitness({"alive": 1}, metrics=["lrs"], draws=4000).table
    assert_allclose(found["lrs"], average.weights @ np.array(exact), atol=0.06)


def test_unlike_likelihoods_are_refused():
    data = Histories.from_strings(["AB0", "B0A"])
    given = cjax.fit(cjax.Multistate(["A", "B"], 0.8, 0.5, 0.3), data)
    modelled = cjax.fit(
        cjax.Multievent(["A", "B"], {"A": "A", "B": "B"}, 0.8, 0.5, 0.3, initial=0.5), data
    )
    with pytest.raises(ModelError, match="one and other condition on different things"):
        cjax.compare({"one": given, "other": modelled})
    with pytest.raises(ModelError, match="different data"):
        cjax.compare({"one": given, "other": cjax.fit(given.model, data[:1])})
    assert len(cjax.compare({"one": given, "other": cjax.fit(given.model, data[::-1])})) == 2
    with pytest.raises(ModelError, match="1 or more"):
        cjax.compare({"one": given}, c_hat=0.5)


def test_loo_agrees_with_leaving_animals_out_and_priors_with_their_betas():
    # With certain detection the posterior is a beta, so each refit is known exactly.
    lived, died, counts = np.array([0, 1, 2, 3]), np.array([1, 1, 1, 0]), np.array([6, 4, 2, 3])
    data = Histories.from_strings(["1000", "1100", "1110", "1111"], counts)
    posterior = cjax.sample(cjax.CJS(detection=1), data, draws=3000)
    a, b = 1 + counts @ lived, 1 + counts @ died
    exact = betaln(a, b) - betaln(a - lived, b - died)
    assert_allclose(loo.pointwise(posterior).loo, exact, atol=0.02)
    table = cjax.compare({"only": posterior}).iloc[0]
    assert table["loo"] == pytest.approx(-2 * counts @ exact, abs=0.15)
    assert table["se"] == pytest.approx(2 * np.sqrt(15) * np.repeat(exact, counts).std(), rel=0.05)
    assert cjax.compare({"only": posterior}, criterion="waic")["waic"].item() == pytest.approx(
        table["loo"], abs=0.05
    )

    found, beta = cjax.identifiability(posterior).priors.iloc[0], scipy.stats.beta(a, b)
    assert found["overlap"] == pytest.approx(
        scipy.integrate.quad(lambda x: min(1, beta.pdf(x)), 0, 1)[0], abs=0.02
    )
    assert found["sensitivity"] == pytest.approx(
        ((a + 1) / (a + b + 2) - beta.mean()) / beta.std(), abs=0.015
    )
    assert cjax.simulation_check(posterior, n=20).table["p"].dropna().between(0.04, 1).all()


def test_pareto_smoothing_is_arvizs():
    arviz = pytest.importorskip("arviz")
    if not hasattr(arviz, "psislw"):
        pytest.skip("this ArviZ has no psislw")
    logs = np.random.default_rng(0).standard_t(5, 2000)
    for found, expected in zip(loo.smoothed(logs), arviz.psislw(logs.copy()), strict=True):
        assert_allclose(found, expected, rtol=1e-8)


def test_a_study_design_gives_the_binomials_precision_and_power():
    model, sex = cjax.CJS("~ sex", 1), {"sex": ["f", "m"] * 200}
    plan = cjax.study_design(model, [400, 0], [0, logit(0.64)], covariates=sex)
    assert_allclose(
        plan.estimates("survival")[["estimate", "se"]],
        [[0.5, (0.25 / 200) ** 0.5], [0.64, (0.2304 / 200) ** 0.5]],
        rtol=0.01,
    )
    shift = 200 * 2 * sum(scipy.stats.entropy([p, 1 - p], [0.57, 0.43]) for p in (0.5, 0.64))
    assert plan.power(cjax.CJS("~ 1", 1)) == pytest.approx(
        scipy.stats.ncx2.sf(3.841459, 1, shift), abs=0.03
    )
    assert plan.coefficients["power"].tolist() == pytest.approx([0.05, 0.8], abs=0.02)
    assert expit(plan.coefficients["value"].sum()) == pytest.approx(0.64)
