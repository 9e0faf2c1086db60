"""Decoding, fitness and derivatives with classes, effects and several dead states."""

from dataclasses import replace

import numpy as np
import pytest
from hidden_oracle import NODES, random_hidden
from numpy.testing import assert_allclose
from results import result_at

import cjax
from cjax import quantities


def lives_by_enumeration(hidden, theta, animal):
    """Each path of the user's states, and its probability given the history."""
    found = {}
    for weight, own in hidden.nodes(theta):
        initial, moves, events = (x.real for x in hidden.arrays(own, animal))
        shown = np.arange(len(initial)) % (len(initial) // hidden.k)
        paths = {(): weight * initial}
        for t, seen in enumerate(events):
            paths = {
                (*path, state): following
                for path, so_far in paths.items()
                for state in set(shown)
                if (
                    following := (so_far @ moves[t - 1] if t else so_far) * seen * (shown == state)
                ).any()
            }
        for path, last in paths.items():
            found[path] = found.get(path, 0) + last.sum()
    return np.array(list(found)), np.array(list(found.values())) / sum(found.values())


@pytest.mark.parametrize("seed", [2, 3])
def test_lives_agree_with_enumeration(seed):
    hidden = random_hidden(seed, 12)
    data = replace(hidden.data(), counts=np.ones(12))
    result, states = result_at(hidden.model(), data, seed, nodes=NODES), hidden.case.states
    result = replace(result, theta=3 * result.theta)
    theta, offspring = dict(zip(result.names, result.theta, strict=True)), {"A": 1, "B": 2}
    decoding, counts = cjax.decode(result, offspring), cjax.lrs_distribution(result, offspring)
    sampled = cjax.individual_fitness(result, offspring, metrics=["lrs"], draws=2000).table
    names = [*states, *getattr(hidden.case, "dead", ["dead"])]
    for k, animal in enumerate(hidden.case.animals):
        paths, chances = lives_by_enumeration(hidden, theta, animal)
        sums, row = (paths == 0).sum(axis=1) + 2 * (paths == 1).sum(axis=1), decoding.table.iloc[k]
        assert_allclose(counts.iloc[k], np.bincount(sums, chances, counts.shape[1]), atol=1e-12)
        mean, variance = chances @ sums, np.cov(sums, aweights=chances, ddof=0)
        assert_allclose(row["lrs"], mean)
        assert abs(sampled["lrs"].iloc[k] - mean) < 4.5 * np.sqrt(variance / 2000) + 1e-9
        ages = animal["first_age"] + data._times[animal["first"] :] - data._times[animal["first"]]
        assert_allclose(row["lifespan"], chances @ ages[(paths < len(states)).sum(axis=1) - 1])
        best = (paths == [names.index(x) for x in row["best_path"].split()]).all(axis=1)
        assert_allclose(row["best_path_probability"], chances[best].item())
    listed = decoding.paths(data.ids[-1], 1.0).table["probability"]
    assert_allclose(listed, np.sort(chances)[::-1], atol=1e-12)


def test_a_newcomer_is_averaged_over_classes_and_effects():
    model = cjax.CJS("~ mixture + (1|id)", 0.5, mixtures=2)
    result = result_at(model, cjax.Histories.from_strings(["1101", "1000"]), 0)
    a, b, share, sd = result.theta
    second = 1 / (1 + np.exp(-share))
    # With a logit x, a life lasts 1 + exp(x) occasions.
    each = 1 + np.exp(np.array([a, a + b]) + sd**2 / 2)
    found = cjax.sensitivities(result, quantities.life_expectancy())
    assert_allclose(found.value, each @ [1 - second, second])
    assert_allclose(found.coefficients["sensitivity"].iloc[-1], (found.value - 1) * sd)
    assert_allclose(cjax.derive(result, quantities.life_expectancy(mixture=2))["estimate"], each[1])


def test_each_animals_derivatives_pass_through_its_effects():
    model = cjax.CJS("~ age + (1|id)", "~ 1")
    result = result_at(model, cjax.Histories.from_strings(["1101", "1000", "0110"]), 1, nodes=5)
    quantity = quantities.individual_lrs({"alive": 1})
    found = cjax.sensitivities(result, quantity).coefficients["sensitivity"].unstack(sort=False)

    def at(theta):
        return cjax.sensitivities(replace(result, theta=theta), quantity).value

    differences = [(at(result.theta + h) - at(result.theta - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    assert_allclose(found, np.transpose(differences), atol=1e-8)


def test_lives_with_a_changing_covariate_are_completed():
    model = cjax.CJS(0.5, 1, changing=cjax.Changing("mass", (0, 6, 3)))
    mass = np.array([[1.0, 3, 5], [3, 3, np.nan]])
    result = result_at(model, cjax.Histories.from_strings(["111", "110"], None, {"mass": mass}), 0)
    counts = cjax.lrs_distribution(result, {"alive": 1}, complete=30)
    assert_allclose(counts @ counts.columns, [4, 2], rtol=1e-8)
