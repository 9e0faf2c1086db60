"""Saved results and checkpoints."""

import errno
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from results import result_at

import cjax
from cjax import DataError, ModelError, Rate, recipes

pytestmark = pytest.mark.xdist_group("saving")
SAVED = Path(__file__).parent / "saved"


@pytest.fixture(scope="module")
def old():
    """Simulated breeders, sampled and saved in the first format."""
    return cjax.load(SAVED / "format_1.nc")


def test_the_first_format_opens_whole(old):
    expected = pd.read_csv(SAVED / "format_1.csv")
    found = pd.concat([old.estimates(rate) for rate in old.model.rates])
    assert_allclose(found[list(expected)], expected, rtol=1e-9)
    assert (old.seed, old.draws.shape[:2], old.data.n_individuals) == (7, (2, 40), 60)
    assert list(old.data.covariates) == ["site", "mass"]


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_loaded_posterior_gives_the_same_fitness_and_others_open_it(old, tmp_path):
    import arviz

    again = cjax.load(path := old.save(tmp_path / "a.nc"))
    assert repr(again) == repr(old)
    tables = [cjax.individual_fitness(x, {"B": 1}, draws=80).table for x in (old, again)]
    assert_frame_equal(*tables, check_exact=True)
    with xarray.open_datatree(path) as tree:
        assert tree.attrs["cjax_format_version"] == 1 and tree.attrs["seed"] == "7"
        assert "jax" in tree.attrs["library_versions"] and "Multievent" in tree.attrs["model"]
        assert_array_equal(tree["observed_data"]["events"], old.data.events)
    found = arviz.from_netcdf(path)
    assert_array_equal(found.posterior["theta"], old.draws)
    assert tuple(found.posterior["coefficient"].values) == old.names
    assert found.sample_stats["diverging"].dtype == bool


def animals(codes="1", **options):
    random = np.random.default_rng(0)
    cells = random.choice(["0", *codes], (30, 6))
    cells[:, 0] = codes[0]
    covariates = {
        "sex": pd.Categorical(random.choice(["m", "é"], 30), ["é", "m", "unused"]),
        "mass": random.normal(size=30),
        "born": pd.date_range("2001-01-01", periods=30),
        "note": [np.nan, "=1+1", 3] * 10,
        "size": np.where(cells != "0", random.normal(size=(30, 6)), np.nan),
    }
    given = {"ids": [f"<{k}>" for k in range(30)], "occasion_covariates": {"rain": range(5)}}
    return cjax.Histories.from_array(cells, [1, 2, -1] * 10, covariates, **given | options)


FIXED = Rate("~ state:to", fixed={("1", "2"): 0.1, "time == 2 and state == '2' and to == '1'": 0.2})
MODELS = {
    "priors": lambda: cjax.CJS(
        Rate("~ sex * mass + rain", link="probit", prior=dist.StudentT(3, 0, np.arange(1.0, 6))),
        Rate(prior=dist.Beta(2, 3)),
    ),
    "effects": lambda: cjax.CJS("~ s(mass, k=4) + (1|id)", "~ mixture", mixtures=2),
    "changing": lambda: cjax.CJS("~ size", changing=cjax.Changing("size", (-4, 4, 8))),
    "fixed": lambda: cjax.Multistate([1, 2], 0.7, "~ big", FIXED, state_covariates={"big": [0, 1]}),
    "steps": lambda: recipes.memory(["1", "2"]),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model_and_column_comes_back(name, tmp_path):
    data = animals("12" if name in ("fixed", "steps") else "1", age=2, intervals=[1, 2, 1, 1, 0.5])
    fit = result_at(MODELS[name](), data, 0).with_overdispersion(1.5)
    if shared := fit._design.effects.n_shared:
        parts = np.ones(shared), np.zeros((shared, fit.n_parameters)), np.eye(shared)
        fit = replace(fit, _conditional=cjax.likelihood.laplace.Conditional(*parts))
    again = cjax.load(fit.save(tmp_path / "a.nc"))
    assert_frame_equal(again.data.to_frame(), data.to_frame())
    assert_array_equal(again.data.time_varying["size"], data.time_varying["size"])
    assert again.model._structure.misread == fit.model._structure.misread
    for rate in fit.model.rates:
        assert_frame_equal(again.estimates(rate), fit.estimates(rate), check_exact=True)
        priors = [x.model._step(rate).rate.prior for x in (fit, again)]
        assert priors[0] is None or np.array_equal(*(x.log_prob(0.3) for x in priors))


def test_draws_and_regressions_come_back(tmp_path):
    draws = result_at(cjax.CJS(), animals(), 0).normal_draws(20, seed=3)
    frame = animals().covariates.assign(z=np.arange(30.0) % 7)
    regression = cjax.demography.regress("mass ~ z + sex", frame, variance="~ z")
    for k, result in enumerate((draws, regression)):
        assert repr(cjax.load(result.save(tmp_path / f"{k}.nc"))) == repr(result)


def test_a_users_function_is_asked_for(tmp_path):
    def curve(p, mass):
        return p["a"] * jnp.tanh(mass)

    fit = result_at(cjax.CJS(Rate("~ mass", function=curve, parameters={"a": 1.0})), animals(), 0)
    path = fit.save(tmp_path / "a.nc")
    with pytest.raises(ModelError, match=r"your own function for survival.*functions="):
        cjax.load(path)
    with pytest.raises(ModelError, match="other values"):
        cjax.load(path, functions={"survival": lambda p, mass: p["a"] * mass})
    again = cjax.load(path, functions={"survival": curve})
    assert_frame_equal(*(x.predict("survival", {"mass": [-1, 2]}) for x in (fit, again)))


def test_an_earlier_result_survives_every_failure(old, tmp_path, monkeypatch):
    content = (path := old.save(tmp_path / "a.nc")).read_bytes()
    with pytest.raises(DataError, match="overwrite=True"):
        old.save(path)

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(DataError, match=r"No space left.*Make room"):
        old.save(path, overwrite=True)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (content, [path])


def test_damaged_and_newer_files_are_named(tmp_path):
    content, path = (SAVED / "format_1.nc").read_bytes(), tmp_path / "a.nc"
    for size in (0, 3, 500, len(content) // 2, len(content) - 1):
        path.write_bytes(content[:size])
        with pytest.raises(DataError, match="cut short or damaged"):
            cjax.load(path)
    path.write_bytes(content)
    with h5py.File(path, "r+") as file:
        file["posterior/theta"][0, 0, 0] += 1
    with pytest.raises(DataError, match="damaged"):
        cjax.load(path)
    with h5py.File(path, "r+") as file:
        file.attrs["cjax_format_version"] = 99
    with pytest.raises(DataError, match=r"newer cjax.*Upgrade"):
        cjax.load(path)


RUN = """
import cjax
data = cjax.Histories.from_strings(["1101", "1010", "0110", "1000", "0111"], [9, 4, 7, 20, 8])
def run(draws, **options):
    return cjax.sample(cjax.CJS(), data, seed=5, chains=2, draws=draws, **options)
"""


@pytest.mark.optimised
def test_a_killed_run_resumes_to_the_same_draws(tmp_path):
    path, names = tmp_path / "run", {}
    exec(RUN, names)
    jax.clear_caches()  # Other tests compile with other options, which round differently.
    with subprocess.Popen(
        [sys.executable, "-c", f"{RUN}run(10**6, checkpoint={str(path)!r})"]
    ) as process:
        while process.poll() is None and not (path.exists() and path.stat().st_size > 100_000):
            time.sleep(0.01)
        process.kill()
    whole = names["run"](3000)
    os.truncate(path, 300_000)  # In the middle of a record, as a power cut would leave it.
    before = path.read_bytes()[:80_000]
    assert_array_equal(names["run"](3000, checkpoint=path).draws, whole.draws)
    assert path.read_bytes().startswith(before) and path.stat().st_size > 400_000
    with pytest.raises(DataError, match="checkpoint of other data"):
        cjax.sample(cjax.CJS(), names["data"][1:], seed=5, checkpoint=path)


def test_a_fit_resumes_without_repeating_its_work(tmp_path):
    first = cjax.fit(
        cjax.CJS(), data := cjax.CJS(0.6, 0.6).simulate([50] * 4).data, checkpoint=tmp_path / "run"
    )
    content = (tmp_path / "run").read_bytes()
    assert_array_equal(cjax.fit(cjax.CJS(), data, checkpoint=tmp_path / "run").theta, first.theta)
    assert (tmp_path / "run").read_bytes() == content
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(DataError, match="not a checkpoint"):
        cjax.fit(cjax.CJS(), data, checkpoint=tmp_path / "notes")
