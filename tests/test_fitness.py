from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from deer import OFFSPRING, deer_model, published_model
from numpy.testing import assert_allclose, assert_array_equal
from oracle import enumerate_paths, random_case
from results import result_at

import cjax
from cjax import DataError, ModelError
from cjax.fitness import distribution, metrics, paths


@pytest.mark.parametrize("seed", [1, 2, 5, 6])
def test_counts_and_sampled_paths_agree_with_enumeration(seed):
    case = random_case(seed, n_animals=70 if seed > 4 else 25, fractional=False)
    result = result_at(case.model(), case.data(), seed)
    theta, offspring = dict(zip(result.names, result.theta, strict=True)), {"A": 1, "B": 3}
    exact = cjax.lrs_distribution(result, offspring).to_numpy()
    fitness = cjax.individual_fitness(result, offspring, draws=2000)
    rewards = np.array([offspring.get(state, 0) for state in [*case.states, "dead"]])
    for animal, row, (_, found) in zip(case.animals, exact, fitness.table.iterrows(), strict=True):
        every, joint = enumerate_paths(*case.arrays(theta, animal))
        chances, sums = joint / joint.sum(), rewards[every].sum(axis=1)
        assert_allclose(row, np.bincount(sums[joint > 0], chances[joint > 0], len(row)), atol=1e-12)
        mean = chances @ sums
        assert abs(found["lrs"] - mean) < 4.5 * np.sqrt(chances @ (sums - mean) ** 2 / 2000) + 1e-9
        assert found["offspring_seen"] <= sums[joint > 0].min() <= found["lrs_lower"]
        outlived = len(every.T) + animal["first"] == case.n_occasions
        alive = outlived * (chances @ (every[:, -1] < len(case.states)))
        assert found["alive_at_end"] == pytest.approx(alive, abs=0.05)
    assert (fitness.draws("lrs") >= fitness.table["offspring_seen"].to_numpy()).all()
    assert_allclose(fitness._values["lic"].sum(axis=1), 0, atol=1e-12)
    assert_allclose(fitness.table["lic"] @ fitness.table["count"], 0, atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_the_growth_rate_is_the_leslie_eigenvalue(seed):
    random = np.random.default_rng(seed)
    daughters = random.choice([0, 0, 0, 0.5, 1, 40, 1e-3], (60, 12))
    daughters[0], daughters[1] = 0, np.eye(12)[11] * 0.5
    found = jax.jit(jax.vmap(metrics.growth_rate, (0, None)))(daughters, np.arange(1.0, 13))
    leslie = np.tile(np.eye(12, k=-1), (60, 1, 1))
    leslie[:, 0] = daughters
    assert_allclose(found, np.abs(np.linalg.eigvals(leslie)).max(axis=1), rtol=1e-11, atol=1e-14)


def known_lives(counts=(1, 1, 1, -1), **options):
    """Detection is certain, so each history is a life."""
    data = cjax.Histories.from_strings(["BBN0", "NB00", "0NBB", "BB00"], counts, **options)
    return cjax.fit(cjax.Multistate(["N", "B"], 0.7, 1, 0.4), data)


def test_metrics_of_known_lives_by_hand():
    table = cjax.individual_fitness(known_lives(), {"B": 2}, draws=5).table
    assert table["lrs"].tolist() == table["offspring_seen"].tolist() == [4, 2, 4, 4]
    assert table["alive_at_end"].tolist() == [0, 0, 1, 0]
    assert not table.filter(like="_sd").to_numpy().any()
    golden, plastic = (1 + 5**0.5) / 2, 1.324717957244746
    assert_allclose(table["lambda_ind"], [golden, 1, plastic, golden])
    # Survival plus offspring, less its mean, among three, three and two animals that are followed.
    terms = np.array([[2 / 3, 1, -1.5], [-4 / 3, 0, 0], [0, -1, 1.5], [2 / 3, 0, 0]])
    assert_allclose(table["lic"], terms @ [1 / 2, 1 / 2, 1])
    sized = cjax.individual_fitness(known_lives(), {"B": 2}, population_sizes=[11, 21, 5, 9])
    assert_allclose(sized.table["lic"], terms @ [1 / 10, 1 / 20, 1 / 4])


def test_ages_and_sex_ratio_enter_the_growth_rate():
    fitness = cjax.individual_fitness(known_lives(age=2), {"B": 2}, sex_ratio=1, draws=2)
    assert_allclose(fitness.table["lambda_ind"][2], 2 ** (1 / 3))
    with pytest.raises(DataError, match=r"row 1.*age 0"):
        cjax.individual_fitness(known_lives(age=0), {"B": 2})


def test_a_count_stands_for_separate_animals():
    model = cjax.CJS(0.7, 0.3)
    merged = cjax.Histories.from_strings(["1000", "1101", "1010"], [40, 2, 0])
    apart = cjax.Histories.from_strings(["1000"] * 40 + ["1101"] * 2)
    found, expected = (
        cjax.individual_fitness(cjax.fit(model, data), {"alive": 1}) for data in (merged, apart)
    )
    assert found.table["count"].tolist() == [40, 2, 0]
    assert_allclose(found.table["lic"][1], expected.table["lic"][:40].mean(), atol=1e-3)
    assert_allclose(found.table["lic_sd"][1], expected.table["lic_sd"][:40].mean(), rtol=0.05)
    assert (expected.draws("lrs")[:, 0] != expected.draws("lrs")[:, 1]).any()


def test_only_lic_refuses_fractional_and_vast_counts():
    for count, message in ((1.5, r"row 2.*1\.5.*metrics="), (1e9, "too many")):
        fit = known_lives(counts=(1, count, 1, 1))
        with pytest.raises(DataError, match=message):
            cjax.individual_fitness(fit, {"B": 1})
        table = cjax.individual_fitness(fit, {"B": 1}, metrics=["lrs"], draws=2).table
        assert table["lrs"].tolist() == [2, 1, 2, 2]


def test_chunks_and_blocks_change_nothing_and_the_dead_stay_dead(monkeypatch):
    model = published_model()
    fit = cjax.fit(model, model.simulate([10] * 4 + [0] * 4, age=2).data)
    expected = cjax.individual_fitness(fit, OFFSPRING, draws=50, seed=4).table
    monkeypatch.setattr(paths, "CHUNK", 1500)
    monkeypatch.setattr(paths, "blocks_of", lambda _, rows, *a, **k: np.split(rows, 5))
    found = cjax.individual_fitness(fit, OFFSPRING, draws=50, seed=4).table
    pd.testing.assert_frame_equal(found, expected)
    chunks = list(
        paths.over_paths(lambda p, _: p, fit._design, np.arange(40), np.zeros((48, 16)), 0)
    )
    assert max(chunk.size for chunk in chunks) <= 1500
    dead = np.concatenate(chunks) == 3
    assert dead.any()
    assert_array_equal(np.maximum.accumulate(dead, axis=-1), dead)


@pytest.mark.parametrize(
    ("offspring", "options", "message"),
    [
        ({"b": 1}, {}, "unknown state 'b'. Did you mean 'B'"),
        ({"B": -1}, {}, "not negative"),
        ([0, 1], {}, "for each state"),
        ({"B": 1}, {"metrics": ["lsr"]}, "no metric"),
        ({"B": 1}, {"sex_ratio": 0}, "sex_ratio"),
        ({"B": 1}, {"level": 95}, "0.95"),
        ({"B": 1}, {"population_sizes": [9, 2, 9, 9]}, "occasion 2, when 4"),
    ],
)
def test_bad_requests(offspring, options, message):
    with pytest.raises((ModelError, DataError), match=message):
        cjax.individual_fitness(known_lives(), offspring, **options)


def test_a_distribution_needs_whole_offspring():
    with pytest.raises(ModelError, match=r"1\.5 for 'B'.*whole numbers"):
        cjax.lrs_distribution(known_lives(), {"B": 1.5})


@pytest.mark.parametrize("n_occasions", [9, 30])
def test_counts_in_lanes_and_stages_equal_the_plain_recursion(n_occasions, monkeypatch):
    random = np.random.default_rng(0)
    model = deer_model(survival="~ mass + age", initial="~ state + mass")
    mass = {"mass": random.normal(size=10 * n_occasions)}
    data = published_model().simulate([10] * n_occasions, age=2, covariates=mass).data
    data = replace(data, removed=random.random(len(data)) < 0.1 * (n_occasions < 10))
    result, offspring = result_at(model, data, 0), {"B1": {0: 0.2, 1: 0.8}, "B2": lambda age: 2}
    monkeypatch.setattr(distribution, "_MANY_ROWS", 0)
    found = cjax.lrs_distribution(result, offspring)
    monkeypatch.setattr(distribution, "_MOST_CONVOLVED", 0)
    pd.testing.assert_frame_equal(found, cjax.lrs_distribution(result, offspring), rtol=1e-11)
