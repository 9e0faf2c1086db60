"""Mixtures, random effects, functions and changing covariates: identities, and known truths."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats
from numpy.testing import assert_allclose
from results import result_at
from scipy.special import expit, logsumexp

import cjax
from cjax import CjaxWarning, DataError, ModelError, Rate
from cjax.inference.individuals import own_moments
from cjax.likelihood import integrated
from cjax.likelihood.plan import Plan
from cjax.models.arrays import Animals
from cjax.models.chains import Chains
from cjax.models.design import Design
from cjax.models.inheritance import Descent
from cjax.models.relabelling import canonical


def recovers(result, truth, errors=3.5):
    table = result.coefficients
    assert (np.abs(table["estimate"] - truth) < errors * table["se"]).all(), table


def two_states(**options):
    return cjax.Multievent(["A", "B"], {"1": "A", "2": "B", "3": ["A", "B"]}, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"survival": "~ mixture", "initial": "~ mixture", "mixtures": 3, "switching": "~ 1"},
        {"survival": "~ (1 + age|id) + (1|time)", "transition": "~ state:to + latent(q)"},
    ],
)
def test_equal_classes_and_effects_without_variance_are_the_plain_model(options):
    data = two_states().simulate([30, 30, 0, 0], np.full(7, 0.5)).data
    plain, wider = (
        cjax.Likelihood(two_states(), data),
        cjax.Likelihood(two_states(**options), data, nodes=2),
    )
    theta = dict(zip(plain.names, np.linspace(-1, 1, 7), strict=True))
    theta |= {name: 0.7 for name in wider.names if name.startswith(("proportion", "switching"))}
    found = wider([theta.get(name, 0) for name in wider.names])
    assert_allclose(found, plain(np.linspace(-1, 1, 7)), rtol=1e-13)


def test_relabelling_orders_the_classes_and_keeps_the_likelihood():
    model = cjax.Multistate(
        ["A", "B"],
        "~ mixture * age",
        "~ mixture + state",
        mixtures=3,
        switching="~ mixture:to_mixture",
    )
    data = cjax.Multistate(["A", "B"], 0.8, 0.5, 0.3).simulate([[20, 20]] * 3 + [[0, 0]]).data
    design, likelihood = Design.of(model, data), cjax.Likelihood(model, data)
    thetas = np.random.default_rng(0).normal(size=(12, len(design.names)))
    ordered = canonical(design)(thetas)
    assert (ordered != thetas).any(axis=1).sum() > 6
    assert_allclose(*(jax.vmap(likelihood)(x) for x in (thetas, ordered)), rtol=1e-10)
    assert_allclose(canonical(design)(ordered), ordered)
    misread = cjax.recipes.misclassification(["A", "B", "C"], "~ state", assignment="~ state:event")
    sites = cjax.Histories.from_strings(["ABC", "C0A", "BB0"])
    thetas = np.random.default_rng(0).normal(size=(12, len(misread.coefficient_names(sites))))
    ordered = canonical(Design.of(misread, sites))(thetas)
    assert (ordered != thetas).any(axis=1).sum() > 6
    assert_allclose(*(jax.vmap(cjax.Likelihood(misread, sites))(x) for x in (thetas, ordered)))
    named = Design.of(
        cjax.CJS("~ mixture", Rate(fixed={"mixture == 1": 0.3}), mixtures=2),
        data.recode({"B": "A"}),
    )
    assert_allclose(canonical(named)(np.array([[1.0, -2, 0, 0]])), [[1, -2, 0, 0]])


@pytest.mark.optimised
@pytest.mark.slow
def test_switching_classes_are_recovered():
    model = cjax.CJS(0.9, "~ mixture", mixtures=2, proportion="~ sex", switching="~ mixture")
    truth, sex = [-1.5, 3.5, -1.0, 1.5, -2.0, 0.5], np.tile(["f", "m"], 750)
    simulated = model.simulate([1500] + [0] * 9, truth, covariates={"sex": sex})
    fit = cjax.fit(model, simulated.data)
    recovers(fit, truth)
    assert (fit.optima["log_likelihood"][1:] < fit.log_likelihood - 1).all()
    chances, classes = fit.class_probabilities, simulated.hidden["mixture"][:, 0]
    assert_allclose(chances.sum(axis=1), 1)
    # Calibrated chances have the squared error that they claim, and a coin's would be 0.25.
    error = ((classes == 2) - chances[2]) ** 2
    assert abs(error.mean() - chances.prod(axis=1).mean()) < 3 * error.sem()
    assert error.mean() < 0.25 - 3 * error.sem()


@pytest.mark.optimised
@pytest.mark.slow
def test_chains_agree_on_the_classes_and_the_bootstrap_finds_them():
    model = cjax.CJS(0.9, "~ mixture", mixtures=2)
    data = model.simulate([200] + [0] * 7, [-1.5, 3, 0]).data
    posterior = cjax.sample(model, data, draws=400, warmup=200)
    assert (posterior.draws[..., 1] > 0).all()
    recovers(posterior, [-1.5, 3, 0])
    test = cjax.likelihood_ratio(cjax.fit(cjax.CJS(0.9), data), cjax.fit(model, data), bootstrap=19)
    assert (test.p, test.df) == (0.05, 2)
    assert 0.2 < test.replicates.mean() < 3 < test.statistic


@pytest.mark.optimised
def test_correlated_effects_are_recovered_and_predicted():
    model = cjax.CJS("~ (1|id)", "~ (1|id)")
    truth = [1.5, 0.0, 1.0, 0.6, 0.8]
    simulated = model.simulate([2000] + [0] * 8, truth)
    fit = cjax.fit(model, simulated.data)
    recovers(fit, truth)
    assert fit.quadrature_error < 4e-3
    assert_allclose(fit.random_effects["sd"], [fit.theta[2], np.hypot(*fit.theta[3:])])
    assert fit.effect_correlations["lower"].item() < 0.6 < fit.effect_correlations["upper"].item()
    predicted = fit.predicted_effects.query("rate == 'detection'")
    scores = (simulated.hidden["detection: (1|id)"] - predicted["estimate"]) / predicted["se"]
    assert (abs(scores.mean()), scores.std()) == (
        pytest.approx(0, abs=0.1),
        pytest.approx(1, abs=0.1),
    )

    def average(theta):
        return scipy.integrate.quad(
            lambda z: expit(theta[0] + theta[2] * z) * scipy.stats.norm.pdf(z), -9, 9
        )[0]

    slopes = (
        np.array([average(fit.theta + h) - average(fit.theta - h) for h in 1e-5 * np.eye(5)]) / 2e-5
    )
    found = fit.predict("survival", average=True).iloc[0]
    assert_allclose(
        found[["estimate", "se"]],
        [average(fit.theta), np.sqrt(slopes @ fit.covariance @ slopes)],
        rtol=1e-5,
    )
    assert_allclose(fit.predict("survival")["estimate"], expit(fit.theta[0]))


@pytest.mark.optimised
@pytest.mark.slow
def test_one_trait_on_the_first_state_and_on_moves_is_recovered():
    rates = {"transition": "~ state:to + latent(q):to", "initial": "~ latent(q)"}
    model = cjax.Multievent(["N", "B"], {"1": "N", "2": "B"}, 0.9, 0.9, **rates)
    truth = [-0.5, -1.0, 0.3, 0.8, -0.8, -1.2]
    recovers(cjax.fit(model, model.simulate([1000] + [0] * 7, truth).data, starts=2), truth)


def test_no_variance_is_a_boundary_and_its_test_is_not_significant():
    data = cjax.Histories.from_strings(["1110", "1101", "1011", "1111"], [30, 30, 30, 5])
    with pytest.warns(CjaxWarning, match=r"SD of detection: \(1\|id\) at 0"):
        fit = cjax.fit(cjax.CJS(1, "~ (1|id)"), data)
    assert np.isnan(fit.random_effects["se"].item())
    assert cjax.likelihood_ratio(cjax.fit(cjax.CJS(1), data), fit).p == 1
    with pytest.raises(ModelError, match="different data"):
        cjax.likelihood_ratio(cjax.fit(cjax.CJS(1), data[1:]), fit)


def test_nodes_side_by_side_equal_two_passes(monkeypatch):
    random, model = np.random.default_rng(0), cjax.CJS("~ mass + (1|id)", "~ time")
    data = cjax.CJS(0.8, 0.5).simulate([40] * 4, covariates={"mass": random.normal(size=160)}).data
    plain = cjax.Likelihood(model, data, nodes=6)
    monkeypatch.setattr(integrated, "_LARGE", 0)
    fused, theta = cjax.Likelihood(model, data, nodes=6), random.normal(size=6)
    assert isinstance(fused._surface, integrated.Fused)
    found, expected = (jax.jit(jax.value_and_grad(f))(theta) for f in (fused, plain))
    assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-11)


def test_laplace_agrees_with_brute_force_and_finite_differences():
    strings, theta = ["111", "110", "101", "100", "011", "010"], np.array([0.3, 0.7])
    z = np.linspace(-4, 4, 1201)
    a, b = np.meshgrid(*[expit(theta[0] + theta[1] * z)] * 2)
    later = 1 - 0.6 * b
    chances = [0.36 * a * b, 0.6 * a * later, 0.24 * a * b, 1 - a + 0.4 * a * later, 0.6 * b, later]
    compiled, errors = jax.jit(lambda f, x: jax.value_and_grad(f)(x)), []
    for counts in np.outer([10, 100, 1000], [6, 9, 4, 21, 13, 17]):
        data = cjax.Histories.from_strings(strings, counts)
        likelihood = cjax.Likelihood(cjax.CJS("~ (1|time)", 0.6), data)
        joint = np.tensordot(counts, np.log(chances), 1) + np.add.outer(
            *[scipy.stats.norm.logpdf(z)] * 2
        )
        value, gradient = compiled(likelihood, theta)
        errors.append(abs(value - logsumexp(joint) - 2 * np.log(z[1] - z[0])))
    # The approximation's error falls as one over the animals.
    assert errors[2] < errors[1] / 5 < errors[0] / 25
    assert errors[2] < 1e-3
    moved = [
        compiled(likelihood, theta + h)[0] - compiled(likelihood, theta - h)[0]
        for h in 1e-4 * np.eye(2)
    ]
    assert_allclose(gradient, np.array(moved) / 2e-4, rtol=1e-6)


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:.*draws diverged")
def test_year_effects_are_recovered_by_laplace_and_by_sampling():
    model, truth = cjax.CJS("~ (1|time)"), [1.0, 0.5, 0.6]
    simulated = model.simulate([80] * 12, truth)
    fit, posterior = (
        cjax.fit(model, simulated.data),
        cjax.sample(model, simulated.data, draws=700, warmup=200),
    )
    years = []
    for result in (fit, posterior, fit.normal_draws()):
        recovers(result, truth)
        effects = result.predicted_effects
        assert (
            abs(effects["estimate"] - simulated.hidden["survival: (1|time)"]) < 3 * effects["se"]
        ).all()
        years.append(result.predict("survival", {"time": range(1, 12)}))
    assert_allclose(years[0]["estimate"], years[1]["estimate"], atol=0.02)
    assert_allclose(years[0]["se"], years[1]["se"], rtol=0.2)
    assert_allclose(years[0][["lower", "upper"]], years[2][["lower", "upper"]], atol=0.015)
    with pytest.warns(CjaxWarning, match="resamples animals, not the levels"):
        fit.bootstrap(2)
    assert_allclose(fit.predict("survival")["estimate"], expit(fit.theta[0]))


def test_a_smooth_finds_a_curve():
    data = cjax.CJS("~ sin(age / 2)", 0.8).simulate([1500] + [0] * 12, [2, 1]).data
    ages = np.arange(12)
    found = cjax.fit(cjax.CJS("~ s(age, k=7)", 0.8), data, starts=1).predict(
        "survival", {"age": ages}
    )
    assert (abs(found["estimate"] - expit(2 + np.sin(ages / 2))) < 3 * found["se"]).all()
    assert found["se"].max() < 0.05


def test_a_function_equals_the_formula_that_it_spells_out():
    mass = np.random.default_rng(0).uniform(1, 9, 400)
    formula = cjax.CJS("~ log(mass) + age", 0.6)
    data = formula.simulate([100] * 4 + [0], [0, 0.8, -0.1], covariates={"mass": mass}).data

    def logit(p, mass, age):
        return p["a"] + p["b"] * jnp.log(mass) + p["c"] * age

    own = cjax.CJS(Rate("~ mass + age", function=logit, parameters=dict.fromkeys("abc", 0)), 0.6)
    fits, new = (
        [cjax.fit(model, data, starts=1) for model in (formula, own)],
        {"mass": [2, 20], "age": 1},
    )
    assert_allclose(*(fit.coefficients for fit in fits), rtol=1e-6)
    assert_allclose(*(fit.predict("survival", new) for fit in fits), rtol=1e-6)
    quantity = cjax.quantities.life_expectancy(mass=3)
    assert_allclose(*(cjax.sensitivities(fit, quantity).covariates for fit in fits), rtol=1e-6)


def herd(size, generations, random):
    ids = np.arange(1, size * generations + 1)
    before = (ids - 1) // size * size - size
    dam, sire = (
        before + random.integers(1, size // 2 + 1, len(ids)),
        before + size - random.integers(max(2, size // 10), size=len(ids)),
    )
    return pd.DataFrame({"id": ids, "dam": dam * (before >= 0), "sire": sire * (before >= 0)})


def test_breeding_values_have_the_tabular_relatedness():
    random = np.random.default_rng(0)
    table = herd(6, 5, random)
    table.loc[[9, 20], "sire"], table.loc[27, "dam"] = 0, 2
    expected = np.zeros((31, 31))
    for i, dam, sire in table.to_numpy():
        expected[i, :i] = expected[:i, i] = (expected[dam, :i] + expected[sire, :i]) / 2
        expected[i, i] = 1 + expected[dam, sire] / 2
    assert expected.diagonal().max() > 1.1
    data = cjax.Histories.from_strings(["11"] * 30).with_pedigree(
        table.sample(frac=1, random_state=0)
    )
    members = data._pedigree.find(data.ids)
    for root in (
        data._pedigree.breeding_values(np.eye(30))[members],
        Descent.of(data._pedigree, members)(jnp.eye(30)),
    ):
        assert_allclose(root @ root.T, expected[1:, 1:], atol=1e-12)


def test_sampled_effects_reach_their_own_animals():
    random = np.random.default_rng(0)
    events, mass = (
        np.column_stack([np.ones(30, int), random.integers(2, size=(30, 5))]),
        random.normal(size=30),
    )
    data = cjax.Histories.from_array(events, None, {"mass": mass}, ids=random.permutation(30) + 1)
    data = data.with_pedigree(herd(8, 4, random))
    design = Design.of(cjax.CJS(1, "~ (1|pedigree) + (0 + mass|id)"), data)
    surface, pedigree = Plan.of(design).joint(), data._pedigree

    def normals(x):
        return pedigree.breeding_values(x[16:48])[pedigree.find(data.ids)], x[48:]

    def logs(x):
        p = expit(x[0] + x[1] * normals(x)[0] + x[2] * mass * normals(x)[1])
        return scipy.stats.bernoulli.logpmf(events[:, 1:], p[:, None]).sum(axis=1)

    x, direction = random.normal(size=(2, 78))
    value, gradient = jax.jit(lambda s, x: s.value_and_gradient(x))(surface, x)
    assert_allclose(value, logs(x).sum())
    assert_allclose(
        gradient @ direction,
        (logs(x + 1e-6 * direction) - logs(x - 1e-6 * direction)).sum() / 2e-6,
        rtol=1e-6,
    )
    draw = np.append(x[:3], surface.normals(jnp.asarray(x[16:])))
    assert_allclose(own_moments(design, draw[None])[0], x[1:3, None] * normals(x))
    arrays = jax.jit(Chains.arrays)(
        Chains.of(design), Animals.personal(design, np.arange(30)), design.padded(draw)
    )
    assert_allclose(np.log(arrays[2][..., 0]).sum(axis=1), logs(x))


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:The chains disagree", "ignore:There are only")
@pytest.mark.slow
def test_heritability_is_recovered():
    model, table = cjax.CJS(0.95, "~ (1|pedigree) + (1|id)"), herd(100, 4, np.random.default_rng(0))
    releases = cjax.Histories.from_strings(["1" + "0" * 13] * 400).with_pedigree(table)
    simulated = model.simulate(releases, [0, 1.2, 0.6])
    posterior = cjax.sample(
        model, simulated.data, chains=2, warmup=160, draws=200, max_tree_depth=6
    )
    recovers(posterior, [0, 1.2, 0.6])
    found, variances = posterior.heritability.loc["detection"], posterior.draws[..., 1:] ** 2
    shares = variances[..., 0] / (variances.sum(axis=-1) + np.pi**2 / 3)
    assert_allclose(found["estimate"], [variances[..., 0].mean(), shares.mean()])
    assert found["se"]["heritability"] < 0.08
    assert posterior.predicted_effects["level"].tolist() == [*simulated.data.ids] * 2
    with pytest.raises(ModelError, match=r"cjax\.sample"):
        cjax.fit(model, simulated.data)


@pytest.mark.parametrize(
    ("dams", "message"),
    [
        ([3, 1, 2], "row 1: '1' is its own ancestor, in the cycle 1, 3, 2, 1"),
        ([0, 1, 7], "row 3: the parent '7' of '3'.*founder"),
    ],
)
def test_bad_pedigrees(dams, message):
    with pytest.raises(DataError, match=message):
        cjax.Histories.from_strings(["11"] * 3).with_pedigree(
            {"id": [1, 2, 3], "dam": dams, "sire": None}
        )


def test_a_changing_covariate_equals_a_sum_over_its_values():
    model = cjax.CJS("~ mass", 0.6, changing=cjax.Changing("mass", (0, 6, 3)))
    strings, nan = ["1.01", "1100", "1.11"], np.nan
    mass = np.array([[1.2, nan, nan, 5.9], [nan, 3.0, nan, nan], [4.5, nan, nan, 0.0]])
    data, points = cjax.Histories.from_strings(strings, None, {"mass": mass}), np.array([1, 3, 5])

    def normal(mean, sd):
        return scipy.special.softmax(scipy.stats.norm.logpdf(points, mean, sd))

    expected = np.zeros(3)
    for (k, history), n in itertools.product(enumerate(strings), range(1, 5)):
        for path in itertools.product(range(3), repeat=n) if "1" not in history[n:] else ():
            x = points[list(path)]
            chance = normal(2.5, 2)[path[0]] * (1 - expit(0.2 * x[-1])) ** (n < 4)
            for t in range(1, n):
                chance *= expit(0.2 * x[t - 1]) * normal(1 + 0.7 * x[t - 1], 1.5)[path[t]]
                chance *= {"1": 0.6, "0": 0.4, ".": 1}[history[t]]
            expected[k] += chance * (np.nan_to_num(abs(x - mass[k, :n])) <= 1).all()
    theta = [0, 0.2, 1, 0.7, np.log(1.5), 2.5, np.log(2)]
    assert_allclose(np.exp(cjax.Likelihood(model, data).per_history(theta)), expected)


@pytest.mark.optimised
@pytest.mark.slow
def test_a_changing_covariate_is_recovered_and_its_grid_checked():
    def model(grid):
        return cjax.CJS("~ mass", "~ mass", changing=cjax.Changing("mass", grid))

    truth = [-3, 0.22, 2.5, -0.1, 6, 0.7, np.log(1.5), 19, np.log(2)]
    simulated = model((10, 30, 60)).simulate([150] * 3 + [0] * 3, truth)
    fit = cjax.fit(model((10, 30, 30)), simulated.data, starts=1)
    recovers(fit, truth)
    assert_allclose(
        fit.predict("mass", {"mass": 20.1})["estimate"], fit.theta[4] + 20.1 * fit.theta[5]
    )
    found = cjax.decode(fit).changing.query("sd > 1e-6")
    scores = (
        simulated.hidden["mass"][found["id"] - 1, found["occasion"] - 1] - found["mean"]
    ) / found["sd"]
    assert scores.std() == pytest.approx(1, abs=0.15)
    inside = simulated.data[~(np.abs(simulated.data.time_varying["mass"] - 20) > 4).any(axis=1)]
    for grid, data, message in (
        ((10, 30, 8), simulated.data, "too coarse"),
        ((16, 24, 16), inside, "too narrow"),
    ):
        design = Design.of(model(grid), data)
        assert message in cjax.inference.adequacy.grid_complaints(design, fit.theta)[0]
    with pytest.raises(DataError, match=r"occasion \d: mass is .* outside the grid"):
        cjax.fit(model((16, 24, 16)), simulated.data)


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (
            ("~ (1 + age|id)", "~ (1 + age|id)"),
            r"4 effects \(survival: \(1\|id\).*latent\(quality\)",
        ),
        (("~ mixture",), "mixtures=2"),
        (("~ (1|site)",), "unknown variable 'site'"),
        (("~ (1|)",), "cannot read the random term"),
        (("~ I(2 * latent(q))",), "term of its own"),
        (("~ latent(age)",), "known variable"),
        (
            (Rate("~ age + trend", function=lambda p, trend, age: 0, parameters={"a": 1}),),
            "Reorder",
        ),
        ((Rate("~ age", function=lambda p, age: np.exp(age), parameters={"a": 1}),), "jax.numpy"),
        (("~ s(age, k=2)",), "from 4 to 100"),
        (
            (Rate("~ age", function=lambda p: 0, parameters={"a": 1}),),
            r"1 columns of the formula \(age\)",
        ),
        (
            (Rate("~ age", function=lambda p, age: jnp.ones(2), parameters={"a": 1}),),
            "Return one number",
        ),
    ],
)
def test_bad_models(rates, message):
    with pytest.raises(ModelError, match=message):
        cjax.fit(cjax.CJS(*rates), cjax.Histories.from_strings(["11010", "10011"]))


def test_class_probabilities_need_classes():
    with pytest.raises(ModelError, match="no classes"):
        _ = result_at(cjax.CJS(), cjax.Histories.from_strings(["110"]), 0).class_probabilities
