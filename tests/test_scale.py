"""One device, several devices, streaming and two processes give the same estimates."""

import json
import os
import socket
import subprocess
import sys
import time

import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import cjax
from cjax import DataError, ModelError

pytestmark = pytest.mark.xdist_group("scale")
MODEL = "cjax.CJS('~ mass + site', '~ I(site == \"c\")')"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The files, each of which lacks a site; all the data; and their fit in one piece."""
    folder, random = tmp_path_factory.mktemp("parts"), np.random.default_rng(0)
    covariates = {"mass": random.normal(20, 2, 1200), "site": random.choice(list("abc"), 1200)}
    truth = [-3, 0.2, 0.3, -0.3, 0, 0.5]
    data = eval(MODEL).simulate([300] * 4 + [0], truth, covariates=covariates).data
    files = [data[covariates["site"] == x].write(folder / f"{x}.csv") for x in "abc"]
    data.write(folder / "all.txt", "csv")
    return files, data, cjax.fit(eval(MODEL), data)


def same(found, fit):
    assert_allclose(found.log_likelihood, fit.log_likelihood, rtol=1e-12)
    assert_allclose(found.coefficients, fit.coefficients, rtol=1e-5, atol=1e-6)


def test_streaming_and_minibatches_give_the_exact_fit(study, tmp_path):
    files, data, fit = study
    parts = cjax.Parts(files, stream=tmp_path, sample=300)
    same(found := cjax.fit(fit.model, parts), fit)
    same(cjax.fit(fit.model, parts, optimizer=optax.adam(0.05), max_iterations=60, starts=1), fit)
    assert (found.aicc, list(tmp_path.iterdir())) == (pytest.approx(fit.aicc), [])
    again = cjax.load(found.save(tmp_path / "all.nc"))
    one = cjax.load(again.on(data[:50]).save(tmp_path / "one.nc"))
    chances = [cjax.lrs_distribution(x, {"alive": 1}) for x in (one, fit)]
    assert_allclose(chances[0], chances[1][:50], atol=1e-5)
    with pytest.raises(ModelError):
        cjax.individual_fitness(found, {"alive": 1})


def test_parts_that_do_not_belong_together(study, tmp_path):
    (tmp_path / "short.csv").write_text("ch,mass,site\n11,20.5,a\n")
    with pytest.raises(DataError, match=r"short\.csv differ in their occasions"):
        cjax.fit(cjax.CJS(), cjax.Parts([*study[0], tmp_path / "short.csv"]))
    with pytest.raises(DataError, match="twice"):
        cjax.Parts(study[0] * 2)


def start(code, *arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code, *map(str, arguments)], **pipes, **options)


def ended(processes):
    try:
        return [process.communicate(timeout=240) for process in processes]
    finally:
        for process in processes:
            process.kill()


DEVICES = f"""
import json, sys, warnings, cjax
cjax.use_all_cores(3)
import jax, numpy as np
from cjax.likelihood import devices, kinds, stepwise, tabled
devices.LEAST_STEPS, data, found = 1, cjax.read(sys.argv[1]), []
stepwise.widest_block = lambda *_: 32
for kinds.LEAST_STEPS in (10**9, 0):
    likelihood = cjax.Likelihood({MODEL}, data)
    theta = np.array(json.loads(sys.argv[2]))
    value, slope = jax.jit(jax.value_and_grad(likelihood))(theta)
    each = likelihood.per_history(theta).sum()
    found.append([likelihood._surface.n_devices, *map(float, (value, each, abs(slope).max()))])
warnings.simplefilter("ignore")
fit = cjax.fit({MODEL}, data)
posterior = cjax.sample({MODEL}, data, chains=2, draws=100, warmup=100)
print(json.dumps([found, fit.theta.tolist(), posterior.theta.tolist()]))
"""


def test_several_devices(study):
    files, _, fit = study
    ((out, err),) = ended([start(DEVICES, files[0].with_name("all.txt"), fit.theta.tolist())])
    assert err == "", err
    found, theta, mean = json.loads(out)
    assert_allclose(found, [[3, fit.log_likelihood, fit.log_likelihood, 0]] * 2, 1e-12, 1e-5)
    assert_allclose(theta, fit.theta, atol=1e-6)
    assert (abs(mean - fit.theta) < 0.5 * fit.coefficients["se"]).all()


PROCESS = f"""
import json, os, sys, warnings, cjax
from cjax.scale.share import Share
address, rank, life, checkpoint, *files = sys.argv[1:]
cjax.connect(address, 2, int(rank), patience=5)
calls, answer = [], Share.__call__
def counted(share, request):
    calls.append(len(share.parts))
    if len(calls) == int(life):
        os._exit(9)
    return answer(share, request)
Share.__call__ = counted
warnings.simplefilter("ignore")
files = [x if k % 2 == int(rank) else f"absent{{k}}" for k, x in enumerate(files)]
fit = cjax.fit({MODEL}, cjax.Parts(files, sample=300), checkpoint=checkpoint)
brief = {{"chains": 1, "draws": 10, "warmup": 20, "max_tree_depth": 3}}
posterior = cjax.sample({MODEL}, cjax.Parts(files), **brief)
print(json.dumps([fit.theta.tolist(), posterior.theta.tolist(), calls[-1]]))
"""


def pair(files, checkpoint, lives):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    direct = {k: x for k, x in os.environ.items() if "proxy" not in k.lower()}
    return [start(PROCESS, address, k, lives[k], checkpoint, *files, env=direct) for k in (0, 1)]


def test_two_processes_stop_together_and_resume(study, tmp_path):
    files, _, fit = study
    processes = pair(files, tmp_path / "run", (0, 12))
    processes[1].wait(240)
    died = time.monotonic()
    assert "Process 1 of 2 has been silent" in ended(processes)[0][1]
    assert processes[0].returncode and time.monotonic() < died + 60

    outputs = ended(processes := pair(files, tmp_path / "run", (0, 0)))
    assert [x.returncode for x in processes] == [0, 0], outputs
    first, second = (json.loads(out) for out, _ in outputs)
    assert first[:2] == second[:2] and (first[2], second[2]) == (2, 1)
    assert_allclose(first[0], fit.theta, atol=1e-6)
    assert (abs(first[1] - fit.theta) < 3 * fit.coefficients["se"]).all()


def test_the_cache_is_private(tmp_path):
    code = "import cjax, sys; print(cjax.use_cache(sys.argv[1]));"
    code += "cjax.Likelihood(cjax.CJS(), cjax.Histories.from_strings(['11']))([0, 0])"
    ((out, err),) = ended([start(code, tmp_path / "cache")])
    (folder,) = (tmp_path / "cache").iterdir()
    assert (out.strip(), err, folder.stat().st_mode & 0o777) == (str(folder), "", 0o700)
    assert "jaxlib-" in folder.name and any(folder.iterdir())
    (tmp_path / "cache").chmod(0o777)
    with pytest.raises(ModelError, match="Others can change"):
        cjax.use_cache(tmp_path / "cache")
