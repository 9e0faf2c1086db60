"""The main job on the real file, the demo, and the other examples."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from deer import OFFSPRING, published_model
from numpy.testing import assert_allclose

import cjax

EXAMPLES = Path(__file__).parents[1] / "examples"
FILE = "deerupdatedentree2y.txt"
pytestmark = pytest.mark.optimised
together = pytest.mark.xdist_group("deer")


@pytest.fixture
def sampled_once(monkeypatch, posteriors={}):  # noqa: B006 (kept between tests)
    """Several examples draw the same posterior of the deer."""
    sample = cjax.sample

    def remembered(model, data, **options):
        key = repr(model), data.events.tobytes(), repr(options)
        return posteriors.get(key) or posteriors.setdefault(key, sample(model, data, **options))

    monkeypatch.setattr(cjax, "sample", remembered)


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    return runpy.run_path(str(EXAMPLES / name))


@together
def test_the_interface_line_for_line(public_file, sampled_once, monkeypatch, capsys):
    monkeypatch.chdir(public_file(FILE).parent)
    deer = cjax.read("deerupdatedentree2y.txt", age=2)
    deer = deer[~deer.removed]
    model = cjax.Multievent(
        states=["NB", "B1", "B2"],
        events={"1": "NB", "2": "B1", "3": "B2", "4": ["NB", "B1", "B2"]},
        state_covariates={"breeder": [False, True, True]},
        survival="~ breeder * I(age >= 8)",
        transition="~ state:to",
        detection="~ breeder",
        assignment="~ breeder",
        initial="~ state",
    )
    with pytest.warns(cjax.CjaxWarning, match=r"boundary: detection \(breeder=True\) at 1"):
        fit = cjax.fit(model, deer)
    posterior = cjax.sample(model, deer, seed=1)
    print(posterior)
    survival = posterior.predict("survival", {"state": ["NB", "B1"], "age": [3, 9]})
    fitness = cjax.individual_fitness(posterior, offspring={"B1": 1, "B2": 2})

    assert "221 animals" in capsys.readouterr().out
    assert -2 * fit.log_likelihood == pytest.approx(4295.3027, abs=1e-4)
    assert (fit.rank, fit.converged) == (16, True)
    expected = [0.845328, 0.698415, 0.987622, 0.843749]
    assert_allclose(fit.estimates("survival")["estimate"], expected, atol=2e-6)
    assert_allclose(survival["estimate"], [0.836, 0.825], atol=0.005)
    means = fitness.table.mean()
    assert len(fitness.table) == 221
    assert means["lrs"] == pytest.approx(3.13, abs=0.03)
    assert means["lambda_ind"] == pytest.approx(0.725, abs=0.005)
    assert means["offspring_seen"] == pytest.approx(2.68, abs=0.005)
    assert fitness.table["lic"].std() == pytest.approx(0.076, abs=0.001)

    with pytest.warns(cjax.CjaxWarning, match=r"boundary.*cjax\.sample"):
        collapsed = cjax.individual_fitness(fit, OFFSPRING, draws=30).table
    assert_allclose(collapsed["lrs"], collapsed["offspring_seen"])


def test_figures_at_the_published_parameters(public_file):
    deer = cjax.read(public_file(FILE), age=2)
    fit = cjax.fit(published_model(), deer[~deer.removed])
    assert -2 * fit.log_likelihood == pytest.approx(4297.954251, abs=1e-6)
    chances = cjax.lrs_distribution(fit, OFFSPRING)
    expected = chances.to_numpy() @ chances.columns.to_numpy()
    assert expected.mean() == pytest.approx(3.075688, abs=1e-6)
    assert_allclose(expected[:3], [0.267036, 2.066585, 11.300708], rtol=0, atol=1e-6)


@together
@pytest.mark.filterwarnings("ignore:The maximum is on the boundary")
def test_the_example_gives_the_papers_table(public_file, sampled_once, monkeypatch, tmp_path):
    public_file(FILE)
    run_example("roe_deer.py", monkeypatch, tmp_path)
    table = pd.read_csv(tmp_path / "estimates.csv")
    assert len(table) == 16
    assert_allclose(table["estimate"], table["paper"], rtol=0, atol=0.02)
    assert (tmp_path / "fitness.png").read_bytes().startswith(b"\x89PNG")


@together
@pytest.mark.slow
def test_the_simulation_study_runs(monkeypatch, tmp_path):
    found = run_example("simulation_study.py", monkeypatch, 2, tmp_path)
    assert found["coverage"].mean() > 0.8
    assert (found["bias"]["Fawns seen"] < 0).all()
    assert found["shares"].sum() == pytest.approx(1)


def command(*arguments, cwd):
    line = [sys.executable, "-m", "cjax", *arguments]
    return subprocess.run(line, capture_output=True, text=True, cwd=cwd)


def test_the_demo_recovers_its_truth(tmp_path):
    done = command("demo", "--json", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    found = json.loads(done.stdout)
    estimates = pd.DataFrame(found["estimates"])
    assert found["simulated"]
    assert estimates["truth"].between(estimates["lower"], estimates["upper"]).sum() >= 13
    table = pd.read_csv(tmp_path / found["files"]["table"])
    assert table["true_lrs"].between(table["lrs_lower"], table["lrs_upper"]).mean() > 0.95
    assert (tmp_path / found["files"]["plot"]).exists()


def test_a_commands_error_stands_alone(tmp_path):
    (tmp_path / "file").touch()
    done = command("demo", "--out", "file/inside", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.endswith("Give another --out.\n")
    assert done.stderr.count("\n") == 1


@together
@pytest.mark.slow
def test_the_sensitivity_study_runs(public_file, sampled_once, monkeypatch, tmp_path):
    public_file(FILE)
    found = run_example("sensitivity.py", monkeypatch, tmp_path)
    assert found["found"].rates["elasticity"].idxmax().startswith("survival")
    assert {path.name for path in tmp_path.iterdir()} == {"elasticities.png", "life.png", "lrs.png"}


def test_rouans_worked_case(monkeypatch):
    found = run_example("rouan.py", monkeypatch)
    # As printed by Rouan et al. (2009); the chain gives each to its last digit or one off.
    nine = [0.2228, 0.1827, 0.1421, 0.1359, 0.1114, 0.0866, 0.0482, 0.0395, 0.0307]
    visits = {"B1": {7: 0.3015, 8: 0.5158, 9: 0.1827}, "B2": {0: 0.8815, 1: 0.1185}}
    visits["B3"] = {1: 0.7405, 2: 0.2595}
    assert found["lrs"].tolist() == [11, 12, 14, 10, 11, 13, 12, 13, 15]
    assert_allclose(found["best"].probabilities, nine, rtol=0, atol=1.5e-4)
    for state, table in visits.items():
        assert_allclose(
            found["visits"][state][list(table)], list(table.values()), rtol=0, atol=1.5e-4
        )
    assert_allclose([found["by_paths"], found["by_counts"]], 11.897, rtol=0, atol=1e-3)


@pytest.mark.slow
def test_the_likelihood_in_a_users_own_model(monkeypatch):
    found = run_example("numpyro_model.py", monkeypatch)
    for name, truth in found["truths"].items():
        assert abs(found["draws"][name].mean() - truth) < 3 * found["draws"][name].std()


@pytest.mark.xdist_group("reference")
@pytest.mark.slow
def test_the_heterogeneity_example_gives_the_papers_table_and_figures(
    public_file, monkeypatch, tmp_path
):
    for name in ("multistate_cov.inp", "random.inp", "mixture.inp"):
        public_file(name)
    found = run_example("heterogeneity.py", monkeypatch, tmp_path)
    table = found["table"].iloc[:, :2].map(lambda text: float(text.split()[0]))
    assert table["Ignoring"].tolist() == [0.69, 0.70, 0.69, 0.70, 0.78, 0.31, 0.90]
    assert table["Incorporating"].tolist() == [0.70, 0.58, 0.69, 0.80, 0.78, 0.31, 0.90]
    assert round(found["gain"]) == 120
    assert len(list(tmp_path.glob("figure_*.png"))) == 2


@pytest.mark.slow
def test_the_network_learns_the_shape_of_survival(monkeypatch, tmp_path):
    found = run_example("network.py", monkeypatch, tmp_path)
    assert abs(pd.concat(found["errors"])).mean() < 0.02
    assert found["fit"].aic < found["straight"].aic - 100


@pytest.mark.xdist_group("reference")
@pytest.mark.slow
def test_the_dipper_example_finds_the_flood(public_file, monkeypatch, tmp_path):
    public_file("dipper.inp")
    found = run_example("dipper.py", monkeypatch, tmp_path)
    assert found["table"].index[0] == "survival ~ flood, detection ~ 1"
    assert found["tests"].table.loc["overall", "df"] == 21
    assert found["estimates"]["estimate"].tolist() == pytest.approx(
        [0.6, 0.48, 0.48, 0.6, 0.6], abs=0.02
    )


@pytest.mark.slow
def test_the_soay_example_gives_six_models(public_file, monkeypatch, tmp_path):
    found = run_example("soay.py", monkeypatch, tmp_path)
    assert len(found["models"]) == 6
    assert found["stochastic"].estimate < found["full"].growth_rate()
    assert len(list(tmp_path.glob("*.png"))) == 6


@together
@pytest.mark.slow
def test_the_deer_give_a_growth_rate(public_file, sampled_once, monkeypatch):
    public_file(FILE)
    found = run_example("deer_growth.py", monkeypatch)
    assert found["by_age"].sum().sum() == pytest.approx(1)
    assert 0.9 < found["population"].growth_rate() < 1.4
