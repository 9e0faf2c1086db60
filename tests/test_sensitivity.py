import re
from dataclasses import replace

import numpy as np
import pytest
from deer import OFFSPRING, published_model
from numpy.testing import assert_allclose
from oracle import Case, enumerate_paths, random_case
from results import result_at
from scipy.optimize import brentq

import cjax
from cjax import ModelError, quantities


def text(value):
    return f"{value:.10g}" if isinstance(value, float) else str(value)


class Shifted(Case):
    """The oracle, with one cell or one variable moved."""

    cell, variable, added, scaled, compensation = None, None, 0.0, 0.0, "proportional"

    def variables(self, animal, t, state):
        found = super().variables(animal, t, state)
        if self.variable:
            found[self.variable] = found[self.variable] * (1 + self.scaled) + self.added
        return found

    def row(self, rate, theta, cells):
        values = np.array(super().row(rate, theta, cells), complex).real
        if not self.cell or not self.cell.startswith(rate) or len(cells) == 1:
            return values
        pairs = re.findall(r"(\w+)=([^,)]+)", self.cell)
        for k, (known, key) in enumerate(cells):
            if key is not None and all(text(known[name]) == value for name, value in pairs):
                takers = np.where(np.arange(len(cells)) == k, 0, values)
                if self.compensation == "reference" or len(cells) == 2:
                    takers = np.eye(len(cells))[-1 if k < len(cells) - 1 else 0]
                change = self.added + self.scaled * values[k]
                return values + change * (np.eye(len(cells))[k] - takers / takers.sum())
        return values


def moving_case():
    rates = {
        "survival": ("~ state + mass + I(mass ** 2) + rain", {}, "logit"),
        "detection": ("~ sex + fat", {}, "probit"),
        "transition": ("~ state:to + mass", {("A", "B"): 0.2}, "logit"),
        "assignment": ("~ state:event", {}, "logit"),
        "initial": ("~ state + mass", {}, "logit"),
    }
    events = {"A": ["A"], "B": ["B"], "C": ["C"], "u": list("ABC")}
    case = Shifted("multievent", list("ABC"), events, rates, np.array([1, 0.5, 2]))
    return case.populate(np.random.default_rng(0), 70)


def oracle_value(case, theta, growth):
    values = []
    for animal in case.animals[:6]:
        paths, joint = enumerate_paths(*case.arrays(theta, animal))
        young = joint @ np.array([0, 1, 2, 0])[paths] / joint.sum()
        ages = [
            Case.variables(case, animal, animal["first"] + k, "A")["age"] for k in range(len(young))
        ]

        def excess(rate, young=young, ages=ages):
            return 0.5 * young @ rate ** -np.array(ages) - 1

        root = brentq(excess, 1e-6, 9, xtol=1e-15) if growth and young.any() else 0
        values.append(root if growth else young.sum())
    return np.array(values)


@pytest.mark.parametrize(("growth", "compensation"), [(False, "proportional"), (True, "reference")])
def test_each_animals_derivatives_agree_with_finite_differences(growth, compensation):
    case = moving_case()
    result = result_at(case.model(), case.data(), 0)
    theta, h = dict(zip(result.names, result.theta, strict=True)), 1e-6
    make = quantities.individual_growth_rate if growth else quantities.individual_lrs
    found = cjax.sensitivities(result, make({"B": 1, "C": 2}), compensation=compensation)
    value = oracle_value(case, theta, growth)
    assert_allclose(found.value[:6], value, rtol=1e-10)

    def difference(**changes):
        ends = []
        for sign in (1, -1):
            moved = replace(case)
            moved.compensation = compensation
            vars(moved).update({k: sign * h if v is None else v for k, v in changes.items()})
            name = changes.get("coefficient")
            ends.append(
                oracle_value(
                    moved, theta | ({name: theta[name] + sign * h} if name else {}), growth
                )
            )
        return (ends[0] - ends[1]) / (2 * h)

    def check(frame, name, column, expected):
        got = frame.xs(name, level=1)[column].to_numpy()[:6]
        got = np.nan_to_num(got * value) if column == "elasticity" else got
        assert_allclose(got, expected, atol=2e-7, err_msg=name)

    for name in result.names:
        check(found.coefficients, name, "sensitivity", difference(coefficient=name))
    assert set(found.covariates.index.unique(1)) == {"mass", "rain", "fat"}
    assert len(found.rates.index.unique(1)) == (29 if compensation == "proportional" else 22)
    for frame, kind in ((found.covariates, "variable"), (found.rates, "cell")):
        for name in frame.index.unique(1):
            check(frame, name, "sensitivity", difference(**{kind: name}, added=None))
            check(frame, name, "elasticity", difference(**{kind: name}, scaled=None))

    if not growth:
        mean = cjax.sensitivities(result, make({"B": 1, "C": 2}, mean=True))
        for kind in ("rates", "covariates", "coefficients"):
            each = getattr(found, kind)["sensitivity"].unstack()
            expected = result.data.counts @ each / result.data.counts.sum()
            assert_allclose(getattr(mean, kind)["sensitivity"][each.columns], expected, atol=1e-12)


def test_a_newcomer_agrees_with_simulated_lives_and_with_finite_differences():
    model = published_model()
    fit = cjax.fit(model, model.simulate([20] + [0] * 9, age=2).data)
    built_in = [
        quantities.life_expectancy(),
        quantities.expected_lrs(OFFSPRING),
        quantities.lrs_variance(OFFSPRING),
    ]
    found = cjax.sensitivities(fit, lambda rates: [f(rates) for f in built_in])
    # Forwards, over the joint distribution of state and offspring so far.
    moves = np.array([[0.75, 0.13, 0.12], [0.54, 0.21, 0.25], [0.49, 0.17, 0.34]])
    alive, ended, years, n = np.eye(3, 500) * [[0.64], [0.15], [0.21]], 0, 0, np.arange(500)
    for age in range(2, 200):
        survival = np.array([0.84, 0.97, 0.97] if age < 8 else [0.69, 0.83, 0.83])
        years, ended = years + alive.sum(), ended + (1 - survival) @ alive
        moved = moves.T @ (survival[:, None] * alive)
        alive = np.array([np.roll(row, k) for k, row in enumerate(moved)])
    assert_allclose(found.value, [years, ended @ n, ended @ n**2 - (ended @ n) ** 2], rtol=1e-10)
    paths = model.simulate([200_000] + [0] * 59, age=2).paths
    fawns = np.array([0, 1, 2, 0])[paths].sum(axis=1)
    assert_allclose(
        found.value, [(paths < 3).sum(axis=1).mean(), fawns.mean(), fawns.var()], rtol=0.02
    )

    def at(rate, cells):
        rates = {name: model._step(name).rate for name in model.rates}
        rates[rate] = cjax.Rate(fixed=rates[rate].fixed | cells)
        changed = cjax.Multievent(
            model.states, model.events, **rates, state_covariates={"breeder": [False, True, True]}
        )
        return cjax.derive(result_at(changed, fit.data, 0), lambda r: [f(r) for f in built_in])[
            "estimate"
        ]

    ends = [
        at("transition", {("NB", "B1"): 0.13 + h, ("NB", "B2"): 0.12 * (1 - h / 0.87)})
        for h in (1e-6, -1e-6)
    ]
    slope = found.rates.xs("transition (state=NB, to=B1)", level=1)["sensitivity"]
    assert_allclose(slope, (ends[0] - ends[1]) / 2e-6, rtol=1e-6)


@pytest.fixture(scope="module")
def fit():
    mass = np.random.default_rng(0).normal(20, 3, 800)
    model = cjax.CJS("~ log(mass) + I(mass > 20)")
    return cjax.fit(
        model, model.simulate([200] * 4 + [0] * 2, [-5, 2, 0, 0.5], covariates={"mass": mass}).data
    )


def test_life_expectancy_in_closed_form(fit):
    quantity = quantities.life_expectancy(mass=20)
    survival, se, lower, upper = fit.predict("survival", {"mass": 20}).iloc[0, 1:]
    found = cjax.derive(fit, quantity).iloc[0]
    assert_allclose(found[["estimate", "se"]], [1 / (1 - survival), se / (1 - survival) ** 2])
    own = cjax.derive(fit, lambda rates: {"s": rates("survival", mass=20)}, scale="logit")
    assert_allclose(own.loc["s"], [survival, se, lower, upper])
    assert_allclose(cjax.derive(fit.normal_draws(4000), quantity).iloc[0], found, rtol=0.05)

    slope = cjax.derive(fit, lambda rates: rates.coefficient("survival: log(mass)"))
    assert_allclose(slope.iloc[0], fit.coefficients.iloc[1])

    slopes = cjax.sensitivities(fit, quantity)
    assert_allclose(slopes.rates.iloc[0], [(1 - survival) ** -2, survival / (1 - survival)])
    by_mass = survival / (1 - survival) * fit.theta[1] / 20
    assert_allclose(slopes.covariates.loc["mass"], [by_mass, by_mass * 20 * (1 - survival)])
    assert "in proportion" in str(slopes)


def test_influence_agrees_with_refits(fit):
    quantity, data = quantities.life_expectancy(mass=24), fit.data
    changes, of_quantity = cjax.influence(fit), cjax.influence(fit, quantity)["value"]
    assert_allclose(changes.sum(), 0, atol=1e-7)
    for row in (0, 411, 650):
        refit = cjax.fit(fit.model, data[np.arange(len(data)) != row], start=fit.theta)
        scale = fit.coefficients["se"].to_numpy()
        assert_allclose(
            changes.iloc[row] / scale, (refit.theta - fit.theta) / scale, rtol=0.04, atol=1e-3
        )
    lives = [1 / (1 - f.predict("survival", {"mass": 24})["estimate"][0]) for f in (refit, fit)]
    assert of_quantity.iloc[row] == pytest.approx(lives[0] - lives[1], rel=0.05)

    # For an outlier the second order shows, but the derivative itself is exact.
    row = int(np.argmax(of_quantity.abs()))
    weights = [1 + h * (np.arange(len(data)) == row) for h in (-0.01, 0.01)]
    less, more = (cjax.fit(fit.model, replace(data, counts=w), start=fit.theta) for w in weights)
    assert_allclose(changes.iloc[row], (less.theta - more.theta) / 0.02, rtol=1e-5)


def test_each_animals_expectation_is_the_mean_of_its_distribution():
    case = random_case(2, fractional=False)
    result = result_at(case.model(), case.data(), 0).normal_draws(6)
    found = cjax.derive(result, quantities.individual_lrs({"B": 2}))
    chances = cjax.lrs_distribution(result, {"B": 2})
    assert_allclose(found["estimate"], chances.to_numpy() @ chances.columns.to_numpy(), atol=1e-12)


@pytest.mark.parametrize(
    ("quantity", "message"),
    [
        (quantities.life_expectancy, "call a built-in"),
        (quantities.life_expectancy(), "depends on 'mass'"),
        (quantities.life_expectancy(mas=3), "Did you mean 'mass'"),
        (lambda rates: np.ones((2, 2)), r"shape \(2, 2\)"),
        (lambda rates: None, "NoneType"),
        (lambda rates: rates("detection") / 0, "not finite"),
    ],
)
def test_bad_quantities(fit, quantity, message):
    with pytest.raises(ModelError, match=message):
        cjax.derive(fit, quantity)


def test_rates_stop_changing_past_the_oldest_age_in_the_data():
    data = cjax.Histories.from_strings(["1101", "0111", "1010"], covariates={"n": [0.0, 1, 4]})
    result = result_at(cjax.CJS("~ bs(age, df=2, degree=2)", "~ sqrt(n)"), data, 0)
    a, b, c = result.predict("survival", {"age": [0, 1, 2]})["estimate"]
    found = cjax.derive(result, quantities.life_expectancy())["estimate"].iloc[0]
    assert found == pytest.approx(1 + a + a * b / (1 - c))
    lrs = cjax.lrs_distribution(result, {"alive": 1}, complete=30).loc[1]
    assert_allclose(lrs[[4, 5]], [1 - c, c * (1 - c)])
    with pytest.raises(ModelError, match="fitted from 0 to 2"):
        cjax.derive(result, quantities.life_expectancy(extrapolate=True))
    slopes = cjax.sensitivities(result, quantities.individual_lrs({"alive": 1}, mean=True))
    assert slopes.covariates["sensitivity"].isna().to_dict() == {"age": False, "n": True}
