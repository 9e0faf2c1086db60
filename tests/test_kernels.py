"""The tuned kernels against the plain forward pass, and their export for a GPU."""

import jax
import numpy as np
import pytest
from hidden_oracle import NODES, Hidden, random_hidden, random_steps
from numpy.testing import assert_allclose
from oracle import Case, random_case
from results import result_at
from test_likelihood import check_against_oracle

import cjax
from cjax.fitness import distribution, paths, structured
from cjax.likelihood import flows, kinds, plan, products, surface, tabled
from cjax.likelihood.cohorts import Cohorts
from cjax.models.arrays import Animals
from cjax.models.chains import Chains
from cjax.models.design import Design


@pytest.fixture
def always_in_cohorts(monkeypatch):
    monkeypatch.setattr(kinds, "LEAST_STEPS", 0)
    monkeypatch.setattr(kinds, "_MOST_WASTE", 1e9)
    monkeypatch.setattr(plan, "suits", lambda design: False)


CASES = {f"plain {seed}": lambda seed=seed: random_case(seed) for seed in (0, 4, 5, 6)}
CASES |= {f"hidden {seed}": lambda seed=seed: random_hidden(seed) for seed in (0, 1, 6)}
CASES["steps"] = lambda: Hidden(random_steps(1, 80))


@pytest.mark.parametrize("name", CASES)
def test_cohorts_equal_a_plain_forward_pass(name, always_in_cohorts):
    assert isinstance(check_against_oracle(CASES[name](), 0), Cohorts)


def birds(n=300, n_occasions=6, shift=0.0):
    mass = {"mass": shift + np.random.default_rng(0).normal(size=n)}
    releases = [n // 3] * 3 + [0] * (n_occasions - 3)
    return cjax.CJS(0.9, 0.4).simulate(releases, covariates=mass).data


def test_cohorts_under_every_transformation(always_in_cohorts):
    found = plan.Plan.of(Design.of(cjax.CJS("~ mass + trend"), birds()))
    tuned, general = found.joint(), found.general()
    thetas = found.design.padded(np.random.default_rng(0).normal(size=(2, 4)))

    def everything(own, totals):
        def total(x):
            return surface.log_likelihood(own, x)

        return (
            jax.vmap(jax.value_and_grad(total))(thetas),
            surface.curvature(own, *thetas),
            jax.grad(lambda x: jax.grad(total)(x) @ thetas[1])(thetas[0]),
            jax.grad(lambda x: surface.per_history(own, totals, x)[7])(thetas[0]),
        )

    pairs = zip((tuned, general), (found.totals, found._totals), strict=True)
    ours, plain = (jax.tree.leaves(jax.jit(everything)(*pair)) for pair in pairs)
    for a, b in zip(ours, plain, strict=True):
        assert_allclose(a, b, rtol=1e-9, atol=1e-10)


@pytest.mark.optimised
def test_cohorts_with_their_data_as_constants(always_in_cohorts):
    likelihood, theta = cjax.Likelihood(cjax.CJS("~ mass"), birds()), np.array([1.0, 0.3, -0.2])
    value, slopes = jax.jit(jax.value_and_grad(likelihood))(theta)
    assert_allclose(jax.jit(lambda: likelihood(theta))(), value, rtol=1e-13)
    steps = [likelihood(theta + h) - likelihood(theta - h) for h in 1e-5 * np.eye(3)]
    assert_allclose(slopes, np.array(steps) / 2e-5, rtol=1e-6)


def test_cohorts_with_long_lives_large_covariates_and_extreme_rates(always_in_cohorts):
    design = Design.of(cjax.CJS("~ mass"), birds(900, 200, shift=1987))
    found, both = plan.Plan.of(design), surface.value_and_gradient
    for theta in ([-1987, 1, 0], [1987 * 9 + 40, -9, 3], [-60, 0, -50]):
        padded = design.padded(np.array(theta, float))
        for a, b in zip(both(found.joint(), padded), both(found.general(), padded), strict=True):
            assert np.isfinite(a).all()
            assert_allclose(a, b, rtol=1e-9, atol=1e-9)


def sites_in_a_row(n, survival, moves, reach):
    states = [f"s{k}" for k in range(n)]
    return cjax.Multievent(
        states,
        {state: state for state in states} | {"U": states},
        survival,
        transition=cjax.Rate(moves, fixed={f"abs(to_site - site) > {reach}": 0}),
        assignment="~ 1",
        initial=1 / n,
        state_covariates={"site": np.arange(n) * 1.0},
    )


def test_more_states_are_unrolled_only_on_large_data(monkeypatch, always_in_cohorts):
    model = sites_in_a_row(9, "~ mass", "~ I(to_site > site)", reach=1)
    random = np.random.default_rng(0)
    theta, mass = random.normal(size=6), {"mass": random.normal(size=90)}
    design = Design.of(model, model.simulate([30, 30, 30, 0, 0], theta, covariates=mass).data)
    assert plan.Plan.of(design).kinds is None
    monkeypatch.setattr(kinds, "_LEAST_STEPS_OF_MANY", 0)
    found, both = plan.Plan.of(design), jax.jit(surface.value_and_gradient)
    assert isinstance(found.joint(), Cohorts)
    ours, plain = (both(x, design.padded(theta)) for x in (found.joint(), found.general()))
    for a, b in zip(ours, plain, strict=True):
        assert_allclose(a, b, rtol=1e-11, atol=1e-12)


def test_diagonals_equal_whole_matrices(monkeypatch):
    model = sites_in_a_row(14, "~ mass + site", "~ I(to_site - site)", reach=2)
    random = np.random.default_rng(0)
    theta, mass = 0.2 * random.normal(size=7), {"mass": random.normal(size=90)}
    data = model.simulate([30, 30, 30, 0, 0], theta, covariates=mass).data
    assert flows._runs(model._step("survival").pattern) is not None
    found = []
    for most in (40, 0):
        monkeypatch.setattr(flows, "_MOST_RUNS", most)
        flows._runs.cache_clear()
        design = Design.of(model, data)
        layout = plan.Plan.of(design).layout
        found.append(jax.jit(lambda f, x: f.value_and_gradient(x))(layout, design.padded(theta)))
    flows._runs.cache_clear()
    for a, b in zip(*found, strict=True):
        assert_allclose(a, b, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("seed", [22, 23])
def test_paths_and_counts_by_steps_equal_those_by_matrices(seed, monkeypatch):
    case = random_case(seed, 9, seed == 22, 40)
    fit, found = result_at(case.model(), case.data(), seed), []
    young = {fit.model.states[0]: 1, fit.model.states[4]: {1: 0.5, 2: 0.5}}
    assert structured.suits(fit._design)
    for _ in range(2):
        lrs = cjax.individual_fitness(fit, young, metrics=["lrs"], draws=20).draws("lrs")
        found.append((lrs, cjax.lrs_distribution(fit, young)))
        monkeypatch.setattr(structured, "suits", lambda design: False)
        monkeypatch.setattr(distribution, "_MOST_CONVOLVED", 0)
    for a, b in zip(*found, strict=True):
        assert_allclose(a, b, atol=1e-12)


def test_the_kernels_export_for_cuda_without_callbacks(always_in_cohorts, monkeypatch):
    """This lowers them. It does not run them."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    design = Design.of(cjax.CJS("~ mass + (1|id)"), birds(), nodes=NODES)
    found, theta = plan.Plan.of(design), np.zeros(design.length)
    chains, animals = Chains.of(design), Animals.personal(design, np.arange(16))
    random, normals = np.zeros((1, 16, 6)), np.zeros((1, 16, 1))

    def counts(x):
        arrays = jax.device_put((chains, animals))
        own = arrays[0].arrays(arrays[1], x, normals[0])
        return jax.vmap(lambda *a: cjax.hmm.count_distribution(*a, np.array([1, 0])))(*own)

    for function in (
        found.joint().value_and_gradient,
        found.general().value_and_gradient,
        lambda x: paths._paths(None, chains, x[None], jax.device_put(animals), random, normals),
        counts,
    ):
        text = jax.export.export(jax.jit(lambda x, f=function: f(x)), platforms=["cuda"])(
            theta
        ).mlir_module()
        assert "while" in text and "custom_call" not in text and "xla_cpu" not in text


def rarely_seen(kind, n_animals, n_occasions):
    rates = {
        "survival": ("~ state + rain", {"sex == 'm'": 0.99}, "logit"),
        "detection": ("~ state", {"sex == 'm'": 0.05}, "logit"),
        "transition": ("~ state:to", {("A", "B"): 0.2}, "logit"),
    }
    states, events = list("ABC"), {state: [state] for state in "ABC"}
    if kind == "multievent":
        events["u"] = states
        rates |= {"assignment": ("~ 1", {}, "logit"), "initial": ("~ state", {}, "logit")}
    case = Case(kind, states, events, rates, np.ones(n_occasions - 1))
    case.populate(np.random.default_rng(0), n_animals)
    for animal, gap in zip(case.animals, range(n_occasions - 1), strict=False):
        history = ["A", *"0" * gap, "C", *"0" * (n_occasions - gap - 2)]
        animal |= {"first": 0, "fat": np.zeros(n_occasions), "history": history}
    return case


def test_gaps_of_every_length_equal_a_plain_forward_pass():
    layout = check_against_oracle(rarely_seen("multistate", 40, 26), 0)
    assert isinstance(layout.chains, products.Products)


def test_products_and_gaps_equal_tables_and_single_steps(monkeypatch):
    case, layouts, results = rarely_seen("multievent", 2500, 12), [], []
    design = Design.of(case.model(), case.data())
    theta, direction = np.random.default_rng(0).normal(size=(2, design.length))

    def everything(own, totals, x):
        return (
            *surface.value_and_gradient(own, x),
            surface.curvature(own, x, direction),
            surface.per_history(own, totals, x),
        )

    for _ in range(2):
        found = plan.Plan.of(Design.of(case.model(), case.data()))
        layouts.append(found.layout)
        results.append(jax.tree.leaves(jax.jit(everything)(found.joint(), found.totals, theta)))
        monkeypatch.setattr(products, "_MOST_DESIGN", 0)
        monkeypatch.setattr(tabled, "_LONGEST_GAP", 0)
    assert [isinstance(x.chains, products.Products) for x in layouts] == [True, False]
    assert layouts[0].tails.n > layouts[1].tails.n
    for a, b in zip(*results, strict=True):
        assert_allclose(a, b, rtol=1e-9, atol=1e-11)
