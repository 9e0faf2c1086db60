"""The commands, the model file and the report."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from deer import OFFSPRING
from results import result_at

import cjax
from cjax import ModelError, report
from cjax.cli import main
from cjax.cli.model_file import read_model_file

ROOT = Path(__file__).parents[1]
BIRDS = "ch;freq;sex\n1101;9;f\n1010;4;m\n0110;7;f\n1000;20;m\n0111;8;m\n1111;5;f\n1000;15;f\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("birds.csv").write_text(BIRDS)

    def command(line, *more):
        monkeypatch.setattr(sys, "argv", ["cjax", *line.split(), *more])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return command


def test_help_and_describe_do_not_load_jax(tmp_path):
    (tmp_path / "birds.csv").write_text(BIRDS)
    for arguments, absent in ((["fit", "--help"], "numpy"), (["describe", "birds.csv"], "jax")):
        line = [sys.executable, "-X", "importtime", "-m", "cjax", *arguments]
        done = subprocess.run(line, capture_output=True, text=True, cwd=tmp_path, check=True)
        assert absent not in [row.split("|")[-1].strip() for row in done.stderr.splitlines()]


def test_from_a_file_to_a_report_and_fitness(run):
    code, out, err = run("fit birds.csv --json --survival", "~ sex")
    found, fit = json.loads(out), cjax.fit(cjax.CJS("~ sex"), cjax.read("birds.csv"))
    assert (code, err, found["log_likelihood"]) == (0, "", fit.log_likelihood)
    table = pd.read_csv("cjax-birds/tables/estimates_survival.csv")
    np.testing.assert_allclose(table["estimate"], fit.estimates("survival")["estimate"])
    assert sorted(os.listdir("cjax-birds")) == ["report.html", "result.nc", "tables"]
    assert run("fit birds.csv --out cjax-birds")[:2] == (2, "")
    assert "cjax-birds-2" in run("fit birds.csv")[1]
    assert "--offspring alive=1" in run("fitness cjax-birds")[2]
    found = json.loads(run("fitness cjax-birds --offspring alive=1 --json")[1])
    assert found["table"][-2]["lrs"] == 4


def test_describe_gof_and_convert(run):
    assert run("convert birds.csv birds.inp")[0] == 0
    found = json.loads(run("describe birds.inp --json --occasions 2001:2004")[1])
    assert (found["format"], found["n_individuals"]) == ("MARK", 68)
    assert [row["new"] for row in found["by_occasion"]] == [53, 15, 0, 0]
    tests = pd.DataFrame(json.loads(run("gof birds.inp --json")[1])["tests"])
    expected = cjax.goodness_of_fit(cjax.read("birds.csv")).table
    assert tests["statistic"].tolist() == expected["statistic"].tolist()


def test_an_error_names_the_flag_that_settles_it(run):
    Path("eaten.csv").write_text("ch\n1011\n11\n")
    code, out, err = run("fit eaten.csv")
    assert (code, out, err.count("\n")) == (2, "", 1) and "--n-occasions 4" in err
    assert "0011" in run("describe eaten.csv --n-occasions 4")[1]


def model_of(text, tmp_path, **flags):
    (tmp_path / "model.toml").write_text(text)
    data = cjax.Histories.from_strings(["11"])
    return read_model_file(tmp_path / "model.toml").model(data, flags)


def test_the_deers_model_file(public_file):
    settings = read_model_file(ROOT / "examples/roe_deer.toml")
    deer = settings.data(public_file("deerupdatedentree2y.txt"), {})
    assert len(settings.model(deer, {}).coefficient_names(deer)) == 16
    assert (deer.n_individuals, settings.offspring) == (221, OFFSPRING)


def test_steps_priors_and_fixed_cells_in_a_model_file(tmp_path):
    blocks = (ROOT / "docs/commands.md").read_text().split("```toml\n")[1:]
    rates, steps = (
        model_of(block.split("```")[0], tmp_path, survival="~ trend") for block in blocks
    )
    survival, transition = (rates._step(name).rate for name in ("survival", "transition"))
    assert (survival.formula, survival.prior.scale) == ("~ trend", 2)
    assert transition.fixed == {("B", "N"): 0.2}
    data = cjax.Histories.from_strings(["1101", "0110"])
    values = [
        cjax.Likelihood(x, data)(np.array([0.1, 0.2, 0.3])) for x in (steps, cjax.CJS("~ trend"))
    ]
    assert values[0] == pytest.approx(values[1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("survival = \"~ I(__import__('os'))\"", "no function"),
        ('survival = "~ I(age.real)"', "not allowed"),
        ('survival = {function = "os.system"}', "unknown key 'function'"),
        ('survival = {prior = "Normal(0, exit())"}', "cannot read the prior"),
        ('recipe = "Step"', "no recipe"),
        ('survivl = "~ 1"', "Did you mean 'survival'"),
        ("survival = ~ time", "line 1"),
    ],
)
def test_a_model_file_never_runs_code(text, message, tmp_path):
    with pytest.raises(ModelError, match=f"model.toml.*{message}"):
        model_of(text, tmp_path)


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """A report in which every label could be taken for something else."""
    ids = ["<b>x</b>", "=1+1", "a10", "a9", "</td><script>document.title='run'</script>"]
    sites = {"site": [r"$\frac$", "<i>y</i>", "=2+2", "=2+2", "<i>y</i>"]}
    strings = ["1" * 12, *(("1" * k).ljust(12, "0") for k in (2, 9, 1, 3))]
    data = cjax.Histories.from_strings(strings, None, sites, ids=ids)
    fit = result_at(cjax.CJS("~ site", "~ site + trend"), data, 0)
    fitness = cjax.individual_fitness(fit, {"alive": 1}, metrics=["lrs"], draws=20)
    page = report.write_report(
        fit, tmp_path_factory.mktemp("report"), fitness=fitness, title=ids[0]
    )
    return page, ids, [x._repr_html_() for x in (data, fit, fitness)]


@pytest.mark.xdist_group("report")
def test_users_text_stays_text_in_tables_and_notebooks(awkward):
    page, _, notebooks = awkward
    assert "\n'=1+1," in (page.parent / "tables/fitness.csv").read_text()
    for text in (page.read_text("utf-8"), *notebooks):
        assert "&lt;" in text and "<b>x" not in text and "<i>" not in text


@pytest.mark.xdist_group("report")
def test_the_report_in_a_browser(awkward):
    from selenium import webdriver

    browser, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (browser and driver):
        stop = pytest.fail if os.environ.get("CJAX_REQUIRE_BROWSER") else pytest.skip
        stop("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in f"{flags} disable-component-update disable-sync {'no-sandbox' * root}".split():
        options.add_argument(f"--{flag}")
    page, ids, _ = awkward
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        chrome.get(page.as_uri())
        ask, table = chrome.execute_script, "table[data-file='fitness.csv']"

        def column(k):
            cells = chrome.find_elements("css selector", f"{table} td:nth-child({k})")
            return [cell.get_attribute("textContent") for cell in cells]

        assert (chrome.title, column(1)) == (ids[0], ids)
        assert chrome.find_element("tag name", "section").get_attribute("id") == "warnings"
        heading = chrome.find_element("css selector", f"{table} th:nth-child(3) button")
        for expected in (["1", "2", "3", "9", "12"], ["12", "9", "3", "2", "1"]):
            heading.click()
            assert column(3) == expected
        assert ask("return [...document.images].filter(x => x.naturalWidth > 0).length") == 3
        assert ask("return performance.getEntriesByType('resource').length") == 0
        assert chrome.get_log("browser") == []
        phone = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False}
        chrome.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
        assert ask("return document.documentElement.scrollWidth") <= 360
