import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from deer import deer_model, published_model
from numpy.testing import assert_allclose, assert_array_equal

import cjax
from cjax import DataError, ModelError, Rate

DATA = cjax.Histories.from_strings(
    ["1101", "1010", "0111", "1100", "0011", "1001"],
    covariates={
        "sex": pd.array(list("fmfmfm"), "string"),
        "mass": [1.0, 2.5, 3, 4, 6, 7],
        "body size": [1, 1, 2, 2, 3, 5],
    },
    occasion_covariates={"flood": [False, True, False]},
)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("~ time", ["Intercept", "time[2]", "time[3]"]),
        ("~ 0 + sex", ["sex[f]", "sex[m]"]),
        ("~ sex * mass", ["Intercept", "sex[m]", "mass", "sex[m]:mass"]),
        ("~ sex:mass", ["Intercept", "sex[f]:mass", "sex[m]:mass"]),
        ("~ flood + time", ["Intercept", "flood[True]", "time[3]"]),
        ("~ mass + I(2 * mass)", ["Intercept", "mass"]),
        ("~ `body size`", ["Intercept", "body size"]),
        ("~ cut(age, [1])", ["Intercept", "cut(age, [1])[1+]"]),
        ("~ I(time in [1, 3])", ["Intercept", "I(time in [1, 3])[True]"]),
        ("~ poly(mass, 2)", ["Intercept", "poly(mass, 2)[1]", "poly(mass, 2)[2]"]),
        ("~ bs(mass, df=3)", ["Intercept", *(f"bs(mass, df=3)[{k}]" for k in (1, 2, 3))]),
        ("~ 0", []),
    ],
)
def test_columns(formula, names):
    found = cjax.CJS(formula, 0.5).coefficient_names(DATA)
    assert found == tuple(f"survival: {name}" for name in names)


def test_twelve_states_keep_their_order_and_each_move_is_freed_once():
    model = cjax.Multistate(range(1, 13), "~ 0 + state", 0.5)
    names = model.coefficient_names(cjax.Histories.from_array([[10, 2, 0]]))
    assert names[:12] == tuple(f"survival: state[{k}]" for k in range(1, 13))
    moves = itertools.permutations(range(1, 13), 2)
    assert names[12:] == tuple(f"transition: state[{a}]:to[{b}]" for a, b in moves)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ mas", r"survival uses the unknown variable 'mas'. Did you mean 'mass'"),
        ("~ I(sex == 'male')", r"no level 'male'.*f, m"),
        ("~ I(time * 2)", "trend"),
        ("~ lg(mass)", "Did you mean 'log'"),
        ("~ I(mass.real)", "not allowed"),
        ("~ I(__import__('os'))", "no function"),
        ("~ I(mass ^ 2)", r"\*\* for a power"),
        ("~ (1|id):time", "added on its own"),
        ("y ~ mass", "right-hand side"),
        ("~ mass +", "cannot read"),
        (1.5, "from 0 to 1"),
        (None, "not a rate"),
        (Rate(fixed={"alve": 1}), "Did you mean 'alive'"),
        (Rate(fixed={3: 1}), "time == 3"),
    ],
)
def test_bad_rates(formula, message):
    with pytest.raises(ModelError, match=message):
        cjax.Likelihood(cjax.CJS(formula), DATA)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cjax.Multievent(["NB", "B"], {"1": "NB", "2": "Bb"}), "'2'.*Did you mean 'B'"),
        (lambda: cjax.Multievent(["NB", "B"], {"1": "NB"}), "'B' has no event"),
        (lambda: cjax.Multievent(["A"], {"0": "A"}), "implied"),
        (lambda: cjax.Multistate(["A", "A"]), "once"),
        (lambda: cjax.Multistate(["A", "B"], state_covariates={"x": [1]}), "each of the states"),
        (lambda: deer_model(transition=Rate(fixed={("NB", "B3"): 0})), "no level 'B3'"),
        (lambda: deer_model(transition=Rate(link="probit")), "Use the logit"),
        (lambda: deer_model(transition=0.6).simulate([5, 0], [0] * 9), "state NB sum to 1.2"),
        (lambda: Rate(link="logt"), "Did you mean 'logit'"),
    ],
)
def test_bad_models(make, message):
    with pytest.raises(ModelError, match=message):
        make()


def test_an_unknown_event_code_is_placed():
    data = cjax.Histories.from_strings(["1020", "1031"])
    with pytest.raises(DataError, match=r"row 2, occasion 3.*'3'.*0, 1, 2.*recode"):
        cjax.Likelihood(cjax.Multistate(["1", "2"]), data)


def test_a_covariate_that_is_needed_and_missing_is_placed():
    fat = np.ones((6, 4))
    fat[2, :3] = np.nan
    data = DATA.with_covariates({"fat": fat, "sex": ["f", None, *"fmfm"]})
    with pytest.raises(DataError, match=r"row 3, occasion 2.*'fat' is missing.*survival.*Fill"):
        cjax.Likelihood(cjax.CJS("~ log(fat)"), data)
    with pytest.raises(DataError, match=r"row 2.*'sex' is missing.*detection"):
        cjax.Likelihood(cjax.CJS(detection="~ sex"), data)
    with pytest.raises(DataError, match=r"row 1.*not a finite number where mass = 1"):
        cjax.Likelihood(cjax.CJS("~ log(mass - 1)"), data)


def test_a_covariate_may_not_shadow_a_variable_of_the_model():
    with pytest.raises(ModelError, match="age='age'"):
        cjax.Likelihood(cjax.CJS("~ age"), DATA.with_covariates({"age": range(6)}))


def test_free_cells_share_what_a_fixed_cell_leaves():
    model = cjax.Multistate(["A", "B", "C"], 1, 1, Rate(fixed={("A", "B"): 0.4}))
    likelihood = cjax.Likelihood(model, cjax.Histories.from_strings(["AA", "AB", "AC"]))
    assert_allclose(np.exp(likelihood.per_history([np.log(2)])), [0.2, 0.4, 0.4])


@pytest.mark.parametrize("kind", ["multievent", "multistate"])
def test_simulated_histories_occur_with_their_likelihood(kind):
    n, options = 30_000, {"age": 7, "intervals": [1, 0.5, 2], "unsampled": [3]}
    model, releases = published_model(), [n, 0, 0, 0]
    if kind == "multistate":
        model = cjax.Multistate(["A", "B"], Rate(fixed={"A": 0.6, "B": 0.9}), 0.5, 0.3)
        releases = [[0, n]] + [[0, 0]] * 3
    seen = pd.Series(model.simulate(releases, **options).data.to_strings()).value_counts()
    likelihood = cjax.Likelihood(model, cjax.Histories.from_strings(seen.index, **options))
    expected = n * np.exp(likelihood.per_history([]))
    assert expected.sum() > 0.999 * n
    assert scipy.stats.chi2.sf(((seen - expected) ** 2 / expected).sum(), len(seen) - 1) > 1e-3


def test_simulated_paths_agree_with_their_events():
    first, again, other = (
        published_model().simulate([40] * 5 + [0] * 5, age=2, seed=seed) for seed in (1, 1, 2)
    )
    assert_array_equal(first.paths, again.paths)
    assert (first.paths != other.paths).any()
    paths, events = first.paths, first.data.events
    dead = paths == first.states.index("dead")
    assert (dead[:, 1:] >= dead[:, :-1]).all()
    assert not events[dead].any()
    assert_array_equal(paths < 0, np.arange(10) < first.data.first[:, None])
    sure = (events > 0) & (events < 4)
    assert_array_equal(paths[sure], events[sure] - 1)


def test_simulation_keeps_releases_covariates_and_the_rate_of_removal():
    releases = cjax.Histories.from_strings(
        ["100", "100", "010"], [3000, -1000, 500], {"sex": ["f", "f", "m"]}
    )
    names = cjax.CJS("~ sex", 1).coefficient_names(releases)
    found = cjax.CJS("~ sex", 1).simulate(releases, dict(zip(names, [40, -80], strict=True)))
    frame = found.data.to_frame().groupby(["sex", "ch"])["freq"].sum()
    assert list(frame.index) == [("f", "100"), ("f", "111"), ("m", "010")]
    assert frame["f", "100"] == pytest.approx(-1000, abs=100)
    assert (found.paths[found.data.removed, 1:] == -1).all()
    with pytest.raises(ModelError, match=r"Give 2 finite numbers.*sex\[m\]"):
        cjax.CJS("~ sex", 1).simulate(releases)
