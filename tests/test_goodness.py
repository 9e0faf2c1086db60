"""The U-CARE tests against R2ucare and simulated faults, and the checks by simulation."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_gof import CASES

import cjax
from cjax import DataError, Histories, ModelError, Rate, recipes
from cjax.checks import statistics

SEXES = {"groups": {"sex": ["males", "females"]}}
COHORTS = [250] * 6 + [0]


@pytest.mark.parametrize("name", CASES)
def test_every_component_matches_r2ucare(name, public_file):
    if "dipper" in name:
        data = cjax.read(public_file("dipper.inp"), **SEXES)
        data = data if "pooled" in name else data[data.covariates["sex"] == name.split("_")[-1]]
    else:
        data = cjax.read(
            public_file("geese.inp" if "geese" in name else "calonectris_diomedea.txt")
        )
    found = cjax.goodness_of_fit(data)
    for test, (statistic, df, z, parts) in CASES[name].items():
        loose = "geese" in name and test in ("M.ITEC", "M.LTEC", "overall")
        row, own = found.table.loc[test], found.components.query("test == @test")
        assert (row["statistic"], row["df"]) == (
            pytest.approx(statistic, abs=0.1 if loose else 6e-4),
            df,
        )
        assert_allclose(own["statistic"], parts, atol=0.1 if loose else 6e-5)
        assert z is None or row["z"] == pytest.approx(z, abs=6e-4)
        assert np.isnan(row["p"]) == (df == 0) == (row["result"] == "not testable")


def test_groups_add_up_and_the_m_array_is_lebretons(public_file):
    data = cjax.read(public_file("dipper.inp"), **SEXES)
    found = cjax.goodness_of_fit(data, by="sex")
    assert found.c_hat == pytest.approx((11.062 + 10.276) / 21)
    assert found.groups.loc[("males", "3.SR"), "statistic"] == pytest.approx(6.778)
    table = cjax.m_array(data)
    assert table["released"].tolist() == [22, 60, 78, 80, 88, 98]
    assert table.loc[1].tolist() == [22, 11, 2, 0, 0, 0, 0, 9]
    assert cjax.m_array(data, by="sex").groupby("occasion").sum().equals(table)


def test_a_removed_animal_is_never_counted_as_lost():
    data = Histories.from_strings(["AB0", "AB0", "A0B", "BBA"], [5, -3, 2, 1])
    table = cjax.m_array(data)
    assert table.loc[(1, "A")].tolist() == [10, 0, 8, 0, 2, 0]
    assert table.loc[(2, "B")].tolist() == [6, 0, 0, 1, 0, 5]


def test_too_few_occasions_are_not_testable():
    found = cjax.goodness_of_fit(Histories.from_strings(["11", "10"], [20, 30]))
    assert found.table["p"].isna().all() and np.isnan(found.c_hat)
    assert "not testable" in str(found)
    with pytest.raises(DataError, match=r"row 1, occasion 2.*one schedule"):
        cjax.goodness_of_fit(Histories.from_strings(["1.1", "111"]))


def test_uncertain_events_are_collapsed_and_that_is_said():
    model = cjax.Multievent(
        ["A", "B"], {"1": "A", "2": "B", "3": ["A", "B"]}, 0.8, 0.5, 0.3, 0.7, 0.5
    )
    data = model.simulate(COHORTS).data
    found = cjax.goodness_of_fit(data, model)
    assert "Since 3 can come from several states" in found.notes[0]
    assert found.table.equals(cjax.goodness_of_fit(data.recode({"2": "1", "3": "1"})).table)


@pytest.mark.parametrize(
    ("model", "releases", "n"),
    [
        (cjax.CJS(0.75, 0.5), COHORTS, 150),
        (cjax.Multistate(["A", "B"], 0.8, 0.6, 0.25), [[200, 200]] * 5 + [[0, 0]], 60),
    ],
)
def test_a_true_model_is_rejected_at_the_nominal_rate_or_below(model, releases, n):
    tables = [cjax.goodness_of_fit(model.simulate(releases, seed=k).data).table for k in range(n)]
    rejected = np.array([table["p"] < 0.05 for table in tables])
    assert (rejected.mean(axis=0) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / n)).all()
    assert 0.01 < rejected.mean() < 0.08


MEMORY = Rate(
    fixed={
        "previous == site and to_site != site": 0.15,
        "previous != site and to_site != site": 0.5,
    }
)
UNLIKE = cjax.CJS(
    0.85, Rate(fixed={"mixture == 1": 0.2, "mixture == 2": 0.8}), mixtures=2, proportion=0.5
)


@pytest.mark.parametrize(
    ("model", "advice"),
    [
        (recipes.transience(0.8, 0.5, 0.3), "3.SR: .*transience"),
        (
            recipes.trap_dependence(0.8, Rate(fixed={"caught": 0.7, "missed": 0.4})),
            "2.CT: .*trap-happiness",
        ),
        (recipes.memory(["A", "B"], 0.85, 0.7, MEMORY, 0.25), "3G.WBWA: .*memory"),
        (UNLIKE, "differ in detection"),
    ],
)
def test_each_fault_is_found_and_named(model, advice):
    found = cjax.goodness_of_fit(model.simulate(COHORTS).data)
    assert found.c_hat > 1.5
    assert found.table["p"]["overall"] < 0.01
    assert re.search(advice, "\n".join(found.reading))


def test_statistics_by_hand():
    data = Histories.from_strings(["AB0A0A", "A00000", "AAAAAB", "B0000B"], [2, 3, 1, 1])
    assert statistics.recaptures(data) == pytest.approx(12 / 7)
    assert statistics.seen_once(data) == pytest.approx(3 / 7)
    assert statistics.in_a_row(data) == pytest.approx(7 / 12)
    assert statistics.changes(data) == pytest.approx(5 / 12)
    assert statistics.returns(data) == 0.5  # A B A goes back, and B A A does not.
    assert statistics.detection_association(data) == 1
    assert (
        statistics.detection_association(
            Histories.from_strings(["1101", "1011", "1111"], [2, 1, 5])
        )
        == -1
    )


@pytest.mark.optimised
@pytest.mark.slow
def test_simulation_finds_unlike_animals_and_passes_a_true_model():
    own = {"last": lambda data: data.counts @ (data.events[:, -1] > 0)}
    releases = [100] * 4 + [0] * 5
    wrong = cjax.fit(cjax.CJS(), UNLIKE.simulate(releases).data)
    found = cjax.simulation_check(wrong, own, n=40)
    assert (found.table["p"][["detection_association", "deviance"]] == 1 / 41).all()
    assert found.c_hat > 1.2
    right = cjax.simulation_check(cjax.fit(cjax.CJS(), wrong.simulate(seed=99).data), own, n=40)
    assert right.table["p"].between(0.025, 0.999).all()
    assert right.c_hat == pytest.approx(1, abs=0.15)
    with pytest.raises(ModelError, match="Return one number"):
        cjax.simulation_check(wrong, {"rows": lambda data: data.counts})


def test_the_neutral_check_sees_a_spread_beyond_chance():
    frail = cjax.CJS(
        Rate(fixed={"mixture == 1": 0.3, "mixture == 2": 0.95}), 0.7, mixtures=2, proportion=0.3
    )
    fit = cjax.fit(cjax.CJS(), frail.simulate([100] * 4 + [0] * 5).data)
    found = cjax.neutral_check(fit, {"alive": 1}, n=40)
    assert (found.table["p"] == 1 / 41).all()
    assert found.table["observed"].iloc[0] == pytest.approx((fit.data.events > 0).sum(axis=1).var())
    assert "does not show" in str(found)
    alike = cjax.neutral_check(cjax.fit(cjax.CJS(), fit.simulate(seed=99).data), {"alive": 1}, n=40)
    assert (alike.table["p"] > 0.05).all()
