"""The numerical promises of the manual."""

import os
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from deer import deer_model, published_model
from numpy.testing import assert_allclose, assert_array_equal

import cjax
from cjax.inference import objective


def python(code, **environment):
    clean = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"}
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=clean | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.parametrize("imports", ["import cjax, jax", "import jax, cjax"])
def test_64_bits_whichever_is_imported_first(imports):
    assert python(f"{imports}; print(jax.numpy.ones(1).dtype)") == ["float64"]


def test_the_users_precision_stands():
    code = """import cjax, jax
data = cjax.Histories.from_strings(["110", "101", "100", "111"], [20, 10, 40, 9])
print(jax.numpy.ones(1).dtype, cjax.fit(cjax.CJS(), data).log_likelihood)"""
    dtype, value = python(code, JAX_ENABLE_X64="0")
    data = cjax.Histories.from_strings(["110", "101", "100", "111"], [20, 10, 40, 9])
    assert dtype == "float32"
    assert_allclose(float(value), cjax.fit(cjax.CJS(), data).log_likelihood, rtol=1e-5)


def test_importing_leaves_devices_open_and_the_count_changes_nothing():
    code = """import cjax, sys
print("jax" in sys.modules)
from cjax import *
import jax
jax.config.update("jax_num_cpu_devices", 3)
data = Histories.from_strings(["110", "101"])
print(jax.device_count(), Likelihood(CJS(), data)([0.0, 0.0]))"""
    loaded, devices, value = python(code)
    assert (loaded, devices) == ("False", "3")
    assert_allclose(float(value), np.log(0.25 * 0.75 * 0.25**2))


def animals(n=150, seed=0):
    mass = np.random.default_rng(seed).normal(20, 3, n)
    releases = [n // 3] * 3 + [0] * 3
    return cjax.CJS(0.75, 0.6).simulate(releases, seed=seed, covariates={"mass": mass}).data


def test_an_impossible_history_is_minus_infinity_and_is_named():
    model = cjax.Multistate(["A", "B"], transition=cjax.Rate(fixed={("B", "A"): 0}))
    data = cjax.Histories.from_strings(["AAB0", "AB0A", "A0A0"], ids=["x", "y", "z"])
    likelihood = cjax.Likelihood(model, data)
    assert likelihood(np.zeros(3)) == -np.inf
    assert_array_equal(np.isfinite(likelihood.per_history(np.zeros(3))), [True, False, True])
    for method in (cjax.fit, cjax.sample):
        with pytest.raises(cjax.DataError, match=r"row 2 \(id y\), occasion 4.*AB0A.*impossible"):
            method(model, data)


@pytest.mark.parametrize("formula", ["~ 1", "~ fat"])
def test_derivatives_with_rates_at_0_and_1_and_unused_missing_covariates(formula):
    data = animals()
    events = np.where(np.arange(6) == 4, 0, data.events)
    fat = np.random.default_rng(0).normal(size=events.shape)
    t = np.arange(6)
    unused = (t < data.first[:, None]) | (t == 1) | (t == 5)
    survival = cjax.Rate(formula, fixed={"time == 2": 1})
    model = cjax.CJS(survival, cjax.Rate(fixed={"time == 5": 0}))

    @jax.jit
    def derivatives(likelihood, theta):
        return likelihood(theta), jax.grad(likelihood)(theta), jax.hessian(likelihood)(theta)

    results = []
    for filler in (np.nan, 1e300):
        covariates = {"fat": np.where(unused, filler, fat)}
        given = cjax.Histories.from_array(events, None, covariates, intervals=[1, 2, 0.5, 1, 1])
        likelihood = cjax.Likelihood(model, given)
        theta = np.full(len(likelihood.names), 0.2)
        results.append(derivatives(likelihood, theta))
    for first, second in zip(*results, strict=True):
        assert np.isfinite(first).all()
        assert_array_equal(first, second)
    for k, step in enumerate(1e-5 * np.eye(len(theta))):
        ends = [derivatives(likelihood, theta + sign * step) for sign in (1, -1)]
        for order in (0, 1):
            difference = (ends[0][order] - ends[1][order]) / 2e-5
            assert_allclose(results[0][order + 1][k], difference, rtol=1e-6)
    for extreme in (-800.0, 800.0):
        value, gradient, _ = derivatives(likelihood, np.full(len(theta), extreme))
        assert not np.isnan(value)
        assert np.isfinite(gradient).all()


def test_the_likelihood_works_under_every_transformation():
    likelihood = cjax.Likelihood(cjax.CJS(), animals())
    thetas = np.array([[0.1, 0.2], [1.0, -0.5]])
    values = [likelihood(theta) for theta in thetas]
    assert_allclose(jax.vmap(jax.jit(likelihood))(thetas), values)
    gradient = jax.grad(likelihood)(thetas[0])
    assert_allclose(jax.jvp(likelihood, (thetas[0],), (thetas[1],))[1], gradient @ thetas[1])
    assert_allclose(jax.jacrev(likelihood.per_history)(thetas[0]).sum(axis=0), gradient)
    reverse_twice = jax.jacrev(jax.jacrev(likelihood))(thetas[0])
    assert_allclose(reverse_twice, jax.hessian(likelihood)(thetas[0]))

    def own_model():
        numpyro.factor("histories", likelihood(numpyro.param("theta", thetas[0])))

    assert_allclose(numpyro.infer.util.log_density(own_model, (), {}, {})[0], values[0])
    with pytest.raises(cjax.ModelError, match=r"Give 2 coefficients \(survival: Intercept"):
        likelihood(np.zeros(3))


def test_row_order_and_seed():
    data, model = animals(), cjax.CJS("~ mass")
    order = np.random.default_rng(0).permutation(len(data))
    fits = [cjax.fit(model, rows) for rows in (data, data[order])]
    assert_allclose(fits[0].theta, fits[1].theta, rtol=1e-9)
    tables = [cjax.individual_fitness(fit, {"alive": 1}, draws=20).table for fit in fits]
    assert list(tables[1].index) == list(data.ids[order])
    pd.testing.assert_frame_equal(tables[0].iloc[order], tables[1])


@pytest.mark.parametrize("costly", [objective._COSTLY, 0])
def test_units_do_not_change_a_fit(costly, monkeypatch):
    monkeypatch.setattr(objective, "_COSTLY", costly)
    data = animals()
    mass, years = data.covariates["mass"], np.arange(1987, 1993)
    raw = data.with_covariates({"mass": 1000 * mass}, occasion_covariates={"year": years})
    scaled = data.with_covariates(
        {"mass": (mass - 20) / 3}, occasion_covariates={"year": years - 1990}
    )
    model = cjax.CJS("~ mass + I(mass ** 2) + year + I(year ** 2)")
    first, second = cjax.fit(model, raw), cjax.fit(model, scaled)
    assert first.rank == second.rank == 6
    assert_allclose(first.log_likelihood, second.log_likelihood, atol=1e-7)
    a = first.predict("survival", {"mass": [17_000, 26_000], "year": 1988})
    b = second.predict("survival", {"mass": [-1, 2], "year": -2})
    assert_allclose(a.iloc[:, 2:], b.iloc[:, 2:], rtol=1e-6)


@pytest.mark.parametrize("survival", ["~ 1", cjax.Rate(fixed={"time > 300": 1})])
def test_2000_occasions_match_a_log_space_reference(survival):
    strings = ["1" + "0" * 1998 + "1", "11" + "0" * 1998, "0" * 310 + "1" + "0" * 1689, "10" * 1000]
    likelihood = cjax.Likelihood(cjax.CJS(survival), cjax.Histories.from_strings(strings))

    def reference(theta):
        (live, die), (seen, miss) = ((-np.logaddexp(0, -x), -np.logaddexp(0, x)) for x in theta)
        total = 0.0
        for history in strings:
            alive, dead = 0.0, -np.inf
            for t in range(history.index("1") + 1, 2000):
                if survival == "~ 1" or t <= 300:
                    alive, dead = alive + live, np.logaddexp(dead, alive + die)
                alive, dead = (alive + seen, -np.inf) if history[t] == "1" else (alive + miss, dead)
            total += np.logaddexp(alive, dead)
        return total

    theta = np.array([0.4, 0.7])
    value, gradient = jax.value_and_grad(likelihood)(theta)
    assert_allclose(value, reference(theta), rtol=1e-12)
    differences = [(reference(theta + h) - reference(theta - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    assert_allclose(gradient, differences, rtol=1e-7)


def test_data_are_arguments_so_bootstrap_replicates_compile_nothing(compilations):
    deer = published_model().simulate([7] * 32 + [0] * 3, age=2).data
    traces = []

    @eqx.filter_jit
    def value(likelihood, theta):
        traces.append(None)
        return likelihood(theta)

    random, values = np.random.default_rng(0), set()
    for _ in range(10):
        replicate = deer[random.integers(len(deer), size=len(deer))]
        values.add(float(value(cjax.Likelihood(deer_model(), replicate), np.zeros(16))))
    assert len(values) == 10
    assert len(traces) == 1

    replicates = [animals(seed=seed) for seed in range(4)]
    cjax.fit(cjax.CJS(), replicates[0])
    compilations.clear()
    for replicate in replicates[1:]:
        cjax.fit(cjax.CJS("~ time"), replicate)
    assert not compilations
