import itertools

import equinox as eqx
import jax
import numpy as np
import pytest
from hidden_oracle import NODES, Hidden, random_hidden, random_steps
from numpy.testing import assert_allclose
from oracle import random_case

import cjax
from cjax.likelihood import logarithm, plan, stepwise, surface, tabled
from cjax.likelihood.packing import pack
from cjax.models.design import Design


def check_against_oracle(case, seed):
    likelihood = cjax.Likelihood(case.model(), case.data(), nodes=NODES)
    random = np.random.default_rng(seed)
    theta = 0.25 * random.normal(size=len(likelihood.names))
    named = dict(zip(likelihood.names, theta, strict=True))
    expected = case.per_history(named).real
    assert_allclose(likelihood.per_history(theta), expected, rtol=1e-9, atol=1e-12)
    value, gradient = jax.jit(lambda f, x: jax.value_and_grad(f)(x))(likelihood, theta)
    assert_allclose(value, expected @ case.data().counts, rtol=1e-10)
    for direction in random.normal(size=(2, len(theta))):
        assert_allclose(gradient @ direction, case.slope(named, direction), rtol=1e-8)
    return likelihood._surface


@pytest.mark.parametrize("seed", range(12))
def test_the_plan_equals_a_plain_forward_pass(seed):
    layout = check_against_oracle(random_case(seed), seed)
    assert isinstance(layout, stepwise.Stepwise if 4 <= seed < 8 else tabled.Tabled)


@pytest.mark.parametrize("seed", range(8))
def test_the_plan_with_classes_and_effects_equals_a_plain_forward_pass(seed):
    check_against_oracle(random_hidden(seed), seed)


@pytest.mark.parametrize(("seed", "n_animals"), [(0, 25), (1, 80)])
def test_the_plan_of_arbitrary_steps_equals_a_plain_forward_pass(seed, n_animals):
    check_against_oracle(Hidden(random_steps(seed, n_animals)), seed)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(("seed", "n_states"), [(21, 3), (22, 9)])
def test_lanes_with_and_without_shared_contexts_in_several_blocks(
    seed, n_states, shared, monkeypatch
):
    monkeypatch.setattr(stepwise, "_LOOKUP_COST", 1e9 if shared else 0)
    monkeypatch.setattr(stepwise, "widest_block", lambda *_: 8)
    layout = check_against_oracle(random_case(seed, n_states, True, 80), seed)
    assert (layout.steps.shared is not None) == shared
    assert len(layout.steps.weights) > 1


def test_tables_of_many_states_in_several_blocks(monkeypatch):
    monkeypatch.setattr(tabled, "widest_block", lambda *_: 4)
    layout = check_against_oracle(random_case(23, 9, False, 30), 0)
    assert isinstance(layout, tabled.Tabled)
    assert len(layout.steps.weights) > 1


@pytest.mark.parametrize("seed", [0, 2, 5])
def test_a_cohorts_histories_sum_to_one(seed):
    case = random_case(seed, n_animals=1)
    codes, first = list(case.events), case.n_occasions - 4
    tails = itertools.product(["0", *codes], repeat=3)
    starts = codes if case.kind == "multievent" else codes[:1]
    animal = case.animals[0] | {"first": first, "removed": False, "count": 1, "fat": np.arange(6.0)}
    case.animals = [animal | {"history": ["0", "0", s, *t]} for t in tails for s in starts]
    likelihood = cjax.Likelihood(case.model(), case.data())
    theta = np.random.default_rng(seed).normal(size=len(likelihood.names))
    assert_allclose(np.exp(likelihood.per_history(theta)).sum(), 1, rtol=1e-12)


def cjs_probabilities(strings, counts=None, **options):
    data = cjax.Histories.from_strings(strings, counts, **options)
    likelihood = cjax.Likelihood(cjax.CJS(0.8, 0.3), data)
    return np.exp(likelihood.per_history([])), float(likelihood([]))


def test_simple_histories_by_hand():
    chances, _ = cjs_probabilities(["11", "10", "01"])
    assert_allclose(chances, [0.24, 0.76, 1])


def test_animals_first_caught_last_inform_only_the_first_state_and_event():
    data = cjax.Histories.from_strings(["001", "002"])
    assert cjax.Likelihood(cjax.CJS(0.7, 0.4), data.recode({2: 1}))([]) == 0
    model = cjax.Multievent(["A", "B"], {"1": "A", "2": ["A", "B"]}, 0.7, 0.4, 0.1, 0.8, 0.3)
    assert_allclose(np.exp(cjax.Likelihood(model, data).per_history([])), [0.56, 0.44])


def test_a_removed_animal_has_no_tail_and_is_not_netted():
    chances, total = cjs_probabilities(["110", "110"], [-1, 3])
    assert_allclose(chances, [0.24, 0.24 * 0.76])
    assert_allclose(total, 4 * np.log(0.24) + 3 * np.log(0.76))


def test_a_dot_is_a_long_interval_under_cjs_but_two_moves_between_states():
    dotted = cjax.Histories.from_strings(["A.A00"])
    long = cjax.Histories.from_strings(["AA00"], intervals=[2, 1, 1])
    cjs, moving = cjax.CJS(0.8, 0.3), cjax.Multistate(["A", "B"], 0.8, 0.3, 0.25)
    assert_allclose(cjax.Likelihood(cjs, dotted)([]), cjax.Likelihood(cjs, long)([]))
    ratio = np.exp(cjax.Likelihood(moving, dotted)([]) - cjax.Likelihood(moving, long)([]))
    assert_allclose(ratio, (0.75**2 + 0.25**2) / 0.75)


def test_cost_does_not_grow_with_animals_when_every_sighting_fixes_the_state():
    model = cjax.Multistate(["A", "B"], "~ state * time")
    events = np.random.default_rng(0).choice(["0", "A", "B"], (20_000, 12))
    events[:, 0] = "A"
    layouts = [
        cjax.Likelihood(model, cjax.Histories.from_array(events[:n]))._surface
        for n in (2_000, 20_000)
    ]
    small, large = (int((layout.steps.weights > 0).sum()) for layout in layouts)
    assert large < 1.5 * small < 2_000


def test_derivatives_in_the_data_are_not_lost():
    data = cjax.Histories.from_strings(["110", "101", "100"], [2, 3, 4])
    layout = plan.Plan.of(Design.of(cjax.CJS(), data)).layout
    theta, weights = np.zeros(16), layout.steps.weights

    def scaled(factor):
        changed = eqx.tree_at(lambda x: x.steps.weights, layout, factor * weights)
        return surface.log_likelihood(changed, theta)

    value, slope = jax.jit(jax.value_and_grad(scaled))(1.0)
    assert_allclose(slope, value)


@pytest.mark.parametrize("seed", range(5))
def test_packed_pieces_never_overlap(seed):
    lengths = np.random.default_rng(seed).integers(1, 17, 300)
    lane, offset = pack(lengths, 16)
    filled = np.zeros((lane.max() + 1, 16), int)
    for k, start, length in zip(lane, offset, lengths, strict=True):
        filled[k, start : start + length] += 1
    assert filled.max() == 1
    assert filled.sum() == lengths.sum() > 0.9 * filled.size


def test_the_logarithm_is_accurate_everywhere():
    random = np.random.default_rng(0)
    x = np.concatenate([np.exp(random.uniform(-708, 709, 50_000)), random.uniform(0.5, 2, 50_000)])
    x = np.append(x, [1, 1 + 1e-15, 1 - 1e-16, 2**0.5, 0.5**0.5])
    assert_allclose(jax.jit(logarithm.log)(x), np.log(x), rtol=4.5e-16)
    edges = jax.jit(logarithm.log)(np.array([0, np.inf, np.nan, -1]))
    np.testing.assert_array_equal(edges, [-np.inf, np.inf, np.nan, np.nan])
