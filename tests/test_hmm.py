import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from oracle import enumerate_paths

import cjax
from cjax import hmm


def random_chain(seed, n_states=3, n_occasions=5):
    """With structural zeros, and at least one possible path."""
    random = np.random.default_rng(seed)

    def sparse(*shape):
        values = random.random(shape) * (random.random(shape) < 0.7)
        values[..., 0] += 0.05
        return values

    initial, transition = sparse(n_states), sparse(n_occasions - 1, n_states, n_states)
    transition /= transition.sum(axis=-1, keepdims=True)
    return initial / initial.sum(), transition, sparse(n_occasions, n_states)


SHAPES = [(3, 5)] * 6 + [(10, 3), (2, 1)]


@pytest.mark.parametrize(("seed", "shape"), list(enumerate(SHAPES)))
def test_kernels_equal_enumeration(seed, shape):
    chain = random_chain(seed, *shape)
    paths, joint = enumerate_paths(*chain)
    chances = joint / joint.sum()
    assert_allclose(hmm.log_likelihood(*chain), np.log(joint.sum()), rtol=1e-12)
    marginals = [np.bincount(column, chances, shape[0]) for column in paths.T]
    assert_allclose(hmm.smooth(*chain), marginals, atol=1e-14)
    rewards = np.random.default_rng(seed).integers(0, 4, shape[::-1])
    for given in (rewards[0], rewards):
        sums = np.broadcast_to(given, rewards.shape)[np.arange(shape[1]), paths].sum(axis=1)
        found = hmm.count_distribution(*chain, given)
        assert_allclose(found, np.bincount(sums, chances, len(found)), atol=1e-14)


@pytest.mark.parametrize(("seed", "shape"), list(enumerate(SHAPES))[3:])
def test_sampled_paths_follow_enumeration(seed, shape):
    chain, n = random_chain(seed, *shape), 40_000
    paths, joint = enumerate_paths(*chain)
    keys = jax.random.split(jax.random.key(seed), n)
    drawn = jax.vmap(hmm.sample_path, (None, None, None, 0))(*chain, keys)
    counts = np.bincount(
        np.ravel_multi_index(drawn.T, (shape[0],) * shape[1]), minlength=len(paths)
    )
    assert not counts[joint == 0].any()
    expected = n * joint / joint.sum()
    common = expected > 5
    statistic = ((counts - expected)[common] ** 2 / expected[common]).sum()
    assert scipy.stats.chi2.sf(statistic, common.sum()) > 1e-3


def test_an_impossible_history_is_not_floored():
    initial, transition, emission = random_chain(0)
    emission[2] = 0
    chain = initial, transition, emission
    assert hmm.log_likelihood(*chain) == -np.inf
    assert np.isnan(hmm.count_distribution(*chain, [0, 1, 2])).all()
    assert np.isnan(hmm.smooth(*chain)).all()
    assert (hmm.sample_path(*chain, jax.random.key(0)) == -1).all()


def test_a_long_gap_does_not_underflow():
    def chain(survival):
        transition = jax.numpy.array([[survival, 1 - survival], [0, 1]])
        emission = np.array([[1, 0]] + [[0.5, 1]] * 1998 + [[0.5, 0]])
        return np.array([1.0, 0]), jax.numpy.broadcast_to(transition, (1999, 2, 2)), emission

    value, slope = jax.value_and_grad(lambda s: hmm.log_likelihood(*chain(s)))(0.6)
    assert_allclose([value, slope], [1999 * np.log(0.3), 1999 / 0.6], rtol=1e-12)
    assert not hmm.sample_path(*chain(0.6), jax.random.key(0)).any()
    assert_allclose(hmm.smooth(*chain(0.6))[:, 0], 1)
    assert_allclose(hmm.count_distribution(*chain(0.6), [1, 0])[2000], 1)


def test_counting_works_under_jit_and_vmap():
    chains = [np.stack(arrays) for arrays in zip(*map(random_chain, range(3)), strict=True)]
    rewards = np.array([0, 1, 2])
    closed = jax.jit(jax.vmap(lambda *chain: hmm.count_distribution(*chain, rewards)))(*chains)
    assert_allclose(closed[1], hmm.count_distribution(*random_chain(1), rewards))
    traced = jax.jit(lambda r: hmm.count_distribution(*random_chain(1), r, size=4))(rewards)
    assert_allclose(traced, closed[1, :4])
    with pytest.raises(cjax.ModelError, match="Give size="):
        jax.jit(lambda r: hmm.count_distribution(*random_chain(1), r))(rewards)


@pytest.mark.parametrize("rewards", [[0, -1, 1], [0, 0.5, 1], [0, 1]])
def test_bad_rewards_are_refused(rewards):
    with pytest.raises(cjax.ModelError, match="rewards"):
        hmm.count_distribution(*random_chain(0), rewards)


def test_bad_shapes_are_shown():
    initial, transition, emission = random_chain(0)
    with pytest.raises(cjax.ModelError, match=r"transition \(3, 3\).*\(T - 1, S, S\)"):
        hmm.log_likelihood(initial, transition[0], emission)


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize(("seed", "shape"), list(enumerate(SHAPES))[3:])
def test_best_paths_equal_enumeration(seed, shape, ties):
    chain = [np.ceil(2 * x) / 2 if ties else x for x in random_chain(seed, *shape)]
    paths, joint = enumerate_paths(*chain)
    chances = dict(zip(map(tuple, paths), joint / joint.sum(), strict=True))
    ranked = np.sort(joint[joint > 0])[::-1] / joint.sum()
    for mass in (1.0, 0.8123):
        found = hmm.best_paths(*chain, mass=mass)
        n = len(ranked) if mass == 1 else np.searchsorted(np.cumsum(ranked), mass) + 1
        assert_allclose(found.probabilities, ranked[:n], rtol=1e-12)
        assert len(set(map(tuple, found.paths))) == n
        assert_allclose([chances[tuple(path)] for path in found.paths], ranked[:n], rtol=1e-12)
        assert not found.capped


def test_a_capped_list_says_what_it_covers(monkeypatch):
    chain = np.full(2, 0.5), np.full((5, 2, 2), 0.5), np.ones((6, 2))
    asked = hmm.best_paths(*chain, max_paths=16)
    assert (len(asked.paths), asked.capped, asked.mass) == (16, True, pytest.approx(0.25))
    monkeypatch.setattr("cjax.hmm.viterbi.MOST_PATHS", 32)
    with pytest.warns(cjax.CjaxWarning, match=r"cap of 32 paths.*cover 0\.5 "):
        hmm.best_paths(*chain)


@pytest.mark.parametrize("mass", [0, -1, 1.01, np.nan, "0.9"])
def test_a_threshold_outside_its_range_is_refused(mass):
    with pytest.raises(cjax.ModelError, match="above 0, up to 1"):
        hmm.best_paths(*random_chain(0), mass=mass)
