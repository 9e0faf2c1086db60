from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import enumerate_paths, random_case
from results import result_at

import cjax
from cjax import DataError, ModelError


def spread(frame, key, keys):
    return frame.set_index(key)["probability"].reindex(keys, fill_value=0)


@pytest.mark.parametrize("seed", [2, 5])
def test_every_frame_equals_enumeration(seed):
    case = random_case(seed, n_animals=70 if seed > 4 else 25, fractional=False)
    result = result_at(case.model(), case.data(), seed)
    theta, names = dict(zip(result.names, result.theta, strict=True)), [*case.states, "dead"]
    lives = cjax.decode(result, {"B": 2})
    for k, animal in enumerate(case.animals[:25], 1):
        paths, joint = enumerate_paths(*case.arrays(theta, animal))
        chances, row = joint / joint.sum(), lives.table.loc[k]
        t = animal["first"] + np.arange(paths.shape[1])
        ages = np.array([case.variables(animal, j, "A")["age"] for j in t])
        smoothed = lives.states.query("id == @k").astype({"state": str})
        visits = lives.visits.query("id == @k")
        for s, name in enumerate(names):
            found = spread(smoothed[smoothed["state"] == name], "occasion", t + 1)
            assert_allclose(found, chances @ (paths == s), atol=1e-12)
            expected = np.bincount((paths == s).sum(axis=1), chances)
            found = spread(visits[visits["state"] == name], "visits", range(len(expected)))
            assert_allclose(found, expected, atol=1e-12)
        assert visits["visits"] @ visits["probability"] == pytest.approx(len(t))

        last = np.maximum((paths < len(case.states)).sum(axis=1) - 1, 0)
        found = spread(lives.lifespan.query("id == @k"), "age", ages)
        assert_allclose(found, np.bincount(last, chances, len(t)), atol=1e-12)
        first = np.where((paths == 1).any(axis=1), (paths == 1).argmax(axis=1), len(t))
        found = spread(lives.first_reproduction.query("id == @k"), "age", [*ages, np.nan])
        assert_allclose(found, np.bincount(first, chances, len(t) + 1), atol=1e-12)

        best = [names.index(state) for state in lives.best_path.query("id == @k")["state"]]
        assert chances[(paths == best).all(axis=1)] == pytest.approx(chances.max())
        assert row["best_path_probability"] == pytest.approx(chances.max())
        counts = lives.lrs.query("id == @k")
        assert row["lrs"] == pytest.approx(chances @ (2 * (paths == 1).sum(axis=1)))
        assert row["lrs"] == pytest.approx(counts["lrs"] @ counts["probability"])
        assert row["offspring_seen"] <= counts["lrs"].min()
        if k < 4:
            likely = lives.paths(k, 1.0)
            assert_allclose(likely.table["probability"], np.sort(chances[joint > 0])[::-1])
            assert likely.lrs == pytest.approx(row["lrs"])


def fixed_fit(strings, counts=None, covariates=None, survival=0.6, detection=0.5):
    data = cjax.Histories.from_strings(strings, counts, covariates)
    return cjax.fit(cjax.CJS(survival, detection), data)


def test_the_growth_rate_over_paths_by_hand():
    likely = cjax.decode(fixed_fit(["10"]), {"alive": 2}).paths(1)
    assert likely.states.to_numpy().tolist() == [["alive", "dead"], ["alive", "alive"]]
    assert likely.lambda_ind == pytest.approx(4 / 7 + 3 / 7 * (1 + 5**0.5) / 2)
    assert "2 paths cover 1.0000" in str(likely)


def test_draws_are_averaged():
    data = cjax.Histories.from_strings(["10", "11"], [7, 3])
    draws = cjax.fit(cjax.CJS(detection=0.5), data).normal_draws(50)
    survival = 1 / (1 + np.exp(-draws.draws[:, 0]))
    expected = np.mean(survival / (2 - survival))
    assert cjax.decode(draws).table["alive_at_end"][1] == pytest.approx(expected)
    assert cjax.lrs_distribution(draws, {"alive": 1})[2][1] == pytest.approx(expected)
    with pytest.raises(ModelError, match="offspring="):
        cjax.decode(draws).first_reproduction  # noqa: B018
    with pytest.raises(DataError, match="No row has the id 9"):
        cjax.decode(draws).paths(9)


@pytest.mark.parametrize("large", [2, 50])
def test_offspring_by_chance_age_and_occasion(large):
    fit = fixed_fit(["111", "011"])
    offspring = {"alive": lambda age, time: {0: 0.25, large: 0.75} if age > 1 else time}
    exact = cjax.lrs_distribution(fit, offspring)
    assert_allclose(exact.loc[1, [1, 1 + large, 1 + 2 * large]], [1 / 16, 6 / 16, 9 / 16])
    assert_allclose(exact.loc[2, [2, 2 + large]], [0.25, 0.75])
    table = cjax.individual_fitness(fit, offspring, draws=4000).table
    assert_allclose(table["lrs"], [1 + 1.5 * large, 2 + 0.75 * large], rtol=0.03)
    assert table["offspring_seen"].tolist() == [1, 2]


def test_completed_lives_are_geometric_and_leave_lic_alone():
    survival = cjax.Rate(fixed={"time == 1": 0.9, "time == 2": 0.5})
    fit = fixed_fit(["111", "110", "101"], [1, -1, 1], survival=survival)
    exact = cjax.lrs_distribution(fit, {"alive": 1}, complete=40)
    assert_allclose(exact.loc[1, 3:8], 0.5 ** np.arange(1, 7))
    assert exact.loc[2, 2] == 1
    whole, cut = (cjax.individual_fitness(fit, {"alive": 1}, complete=c).table for c in (40, False))
    assert_allclose(whole["lrs"], [4, 2, 4], atol=0.15)
    pd.testing.assert_frame_equal(whole[["lic", "alive_at_end"]], cut[["lic", "alive_at_end"]])
    with pytest.warns(cjax.CjaxWarning, match=r"chance of 0\.25.*cut short"):
        cjax.lrs_distribution(fit, {"alive": 1}, complete=2)


def test_bins_and_their_midpoints():
    counts, seen = [[0, 4, np.nan], [np.nan, 10, np.nan]], [[1, 1, 1], [0, 1, 0]]
    bins = cjax.bin_offspring(counts, [0, 1, 6, 11], seen=seen)
    assert bins.offspring == {"n0": 0, "n1_5": 3, "n6_10": 8}
    data = cjax.Histories.from_array(bins.codes)
    assert data.to_strings() == ["n0,n1_5,U", "0,n6_10,0"]
    fit = cjax.fit(cjax.Multievent(bins.states, bins.events, 0.5, 1, 1 / 3, 0.5, 1 / 3), data)
    assert_allclose(cjax.decode(fit, bins.offspring).table["lrs"], [3 + 11 / 3, 8])
    with pytest.raises(DataError, match=r"Row 2, occasion 2: the count 10 fits no bin"):
        cjax.bin_offspring(counts, [0, 1, 6])


@pytest.fixture(scope="module")
def fitness():
    covariates = {"mass": [1.0, 2, 4, 7, 3], "sex": ["f", "m", "f", None, "m"]}
    fit = fixed_fit(["1000", "1100", "0110", "1011", "0100"], [3, 1, 1, 2, 1], covariates)
    own = {"years": lambda life: life.alive.sum(), "heavy": lambda life: life.covariates["mass"]}
    joint = {"share": lambda lives: lives.offspring.sum(axis=1) / lives.offspring.sum()}
    return cjax.individual_fitness(fit, {"alive": 2}, of_life=own, of_lives=joint)


def test_own_metrics_get_the_same_summaries(fitness):
    table = fitness.table
    assert_allclose(2 * table.filter(like="years"), table.filter(like="lrs"))
    assert table["heavy"].tolist() == [1, 2, 4, 7, 3]
    assert table["share"] @ table["count"] == pytest.approx(1)


def test_groups_and_selection_carry_the_paths_uncertainty(fitness):
    rows, draws = fitness._herd.rows, fitness._values["lrs"]
    by_sex = fitness.by("sex")
    females = draws[:, np.isin(rows, [0, 2])].mean(axis=1)
    assert by_sex["count"].tolist() == [4, 2, 2]
    assert_allclose(by_sex.loc["f", ["lrs", "lrs_sd"]], [females.mean(), females.std(ddof=1)])
    assert fitness.by("cohort")["count"].to_dict() == {1: 6, 2: 2}
    assert fitness.by()["lic"].iloc[0] == pytest.approx(0, abs=1e-14)

    mass = np.array([1.0, 2, 4, 7, 3])[rows]
    slopes = np.polyfit(mass / mass.std(ddof=1), draws.T / draws.mean(axis=1), 1)[0]
    found = fitness.selection_gradient("lrs", "mass").loc["mass"]
    assert_allclose(found[["estimate", "se"]], [slopes.mean(), slopes.std(ddof=1)])
    assert found["se_total"] > found["se"]
    with pytest.raises(DataError, match=r"row 1.*'sex'"):
        fitness.selection_gradient("lrs", "sex")
    with pytest.raises(ModelError, match="relative=False"):
        fitness.selection_gradient("lic", "mass", relative=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"of_life": {"x": lambda life: life.age}},
            r"'x' returned shape \(3,\). Return one number",
        ),
        ({"of_lives": {"x": lambda lives: lives.age.sum()}}, r"shape \(\).*of shape \(2,\)"),
        ({"of_life": {"x": lambda life: jnp.log(0 * life.weight)}}, "not finite"),
        ({"of_life": {"lrs": len}}, "another name"),
        ({"offspring": {"alive": {1: 0.5}}}, "sum to 1"),
        ({"offspring": {"alive": lambda mass: 1}}, "age, time or both"),
        ({"offspring": {"alive": lambda age: 2 - age}}, r"age 3\.0 is -1"),
    ],
)
def test_bad_metrics_and_offspring(options, message):
    options = {"offspring": {"alive": 1}, "metrics": (), "draws": 2} | options
    with pytest.raises(ModelError, match=message):
        cjax.individual_fitness(fixed_fit(["111", "011"]), **options)


def test_normal_draws_and_the_bootstrap_match_a_binomials_error():
    fit = cjax.fit(cjax.CJS(detection=1), cjax.Histories.from_strings(["11", "10"], [120, 280]))
    for draws in (fit.normal_draws(4000), fit.bootstrap(600)):
        found = draws.predict("survival").iloc[0]
        assert found["estimate"] == pytest.approx(0.3, abs=0.003)
        assert found["se"] == pytest.approx(np.sqrt(0.21 / 400), rel=0.08)
    survivors = 400 / (1 + np.exp(-draws.draws))
    assert_allclose(survivors, survivors.round(), atol=1e-3)
    assert "600 draws by the bootstrap" in str(draws)
    with pytest.warns(cjax.CjaxWarning, match="boundary"):
        draws = replace(fit, boundaries={"survival": 1}).normal_draws(5)
    with pytest.warns(cjax.CjaxWarning, match=r"boundary.*cjax\.sample"):
        cjax.lrs_distribution(draws, {"alive": 1})


def test_completed_lives_keep_the_last_intervals_length():
    data = cjax.Histories.from_strings(["011"], intervals=[1, 0.5])
    chances = cjax.lrs_distribution(cjax.fit(cjax.CJS(0.25, 0.5), data), {"alive": 1}, complete=30)
    assert_allclose(chances.loc[1, [2, 3]], [0.5, 0.25])


def test_draws_do_not_invent_what_the_data_lack():
    strings, groups = ["110", "101", "100", "111", "110"], {"g": [*"aaaa", "u"]}
    data = cjax.Histories.from_strings(strings, [30, 20, 40, 25, 1], groups)
    with pytest.warns(cjax.CjaxWarning, match=r"refits.*lacked the animals"):
        cjax.fit(cjax.CJS("~ g"), data).bootstrap(20)
    with pytest.warns(cjax.CjaxWarning, match="cannot separate"):
        draws = cjax.fit(cjax.CJS("~ time", "~ time"), data).normal_draws(20)
    assert draws.estimates("survival")["se"].isna().tolist() == [False, True]
