"""Default settings against marked, MARK and TMB on public data. `reference.py` has the figures."""

import warnings

import numpy as np
import pytest
from reference import CASES

import cjax

pytestmark = pytest.mark.optimised

ABC, SITES, BREEDING = ["A", "B", "C"], ["1", "2", "3"], ["1", "2"]
SEXES = {"groups": {"sex": ["M", "F"]}}
FLOOD = {"occasion_covariates": {"flood": [False, True, True, False, False, False]}}
YOUNG = "~ I(ReleaseAge == 'Young' and age == 0)"
SHEARWATERS = cjax.Multievent(
    ["NB", "B"], {"1": "NB", "2": "B", "3": ["NB", "B"]}, "~ state", "~ state"
)

SETUPS = {
    "dipper_phi._p.": ("dipper.inp", SEXES, cjax.CJS()),
    "dipper_phit_p.": ("dipper.inp", SEXES, cjax.CJS("~ time")),
    "dipper_phit_pt": ("dipper.inp", SEXES, cjax.CJS("~ time", "~ time")),
    "dipper_phisex_p.": ("dipper.inp", SEXES, cjax.CJS("~ sex")),
    "dipper_phiflood_p.": ("dipper.inp", SEXES | FLOOD, cjax.CJS("~ flood")),
    "dipper_unequal_intervals": (
        "dipper.inp",
        SEXES | {"intervals": [1, 0.5, 2, 1, 1.5, 0.75]},
        cjax.CJS(),
    ),
    "dipper_wing_linear": ("dipper.csv", {}, cjax.CJS("~ scale(wing_length)")),
    "mstrata_const": ("mstrata.csv", {}, cjax.Multistate(ABC, "~ state", "~ state")),
    "geese_const": ("geese.inp", {}, cjax.Multistate(SITES, "~ state", "~ state")),
    "geese_Sst_psit": (
        "geese.inp",
        {},
        cjax.Multistate(SITES, "~ state * time", "~ state", "~ state:to:time"),
    ),
    "titis_multievent": ("titis2.txt", {}, SHEARWATERS),
    "capsid_phi._p.": ("capsid.inp", {}, cjax.CJS()),
    "indhet_ms_Sstate": ("multistate.inp", {}, cjax.Multistate(BREEDING, "~ state")),
    "indhet_ms_S.": ("multistate.inp", {}, cjax.Multistate(BREEDING)),
    "indhet_ms_Sstate_x_quality": (
        "multistate_cov.inp",
        {"groups": {"quality": ["frail", "robust"]}},
        cjax.Multistate(BREEDING, "~ state * quality"),
    ),
    "locmin_dupuis_global": ("locmin_dupuis.csv", {}, cjax.Multistate(BREEDING)),
    "random_age_noRE": ("random.inp", {"age": 1}, cjax.CJS("~ age")),
    "random_age_RE": ("random.inp", {"age": 1}, cjax.CJS("~ age + (1|id)")),
    "mixture_hom": ("mixture.inp", {}, cjax.CJS()),
    "mixture_hom_age": ("mixture.inp", {"age": 1}, cjax.CJS("~ age")),
    "mixture_2class": ("mixture.inp", {}, cjax.CJS("~ mixture", mixtures=2)),
    "mixture_2class_age": (
        "mixture.inp",
        {"age": 1},
        cjax.CJS("~ 0 + mixture + mixture:age", mixtures=2),
    ),
    "wolf_phi._p.": ("wolf.txt", {}, cjax.CJS()),
    "wolf_p_2class": ("wolf.txt", {}, cjax.CJS(detection="~ mixture", mixtures=2)),
    "brownie_S_age_r_age": (
        "brownie.inp",
        {"live_dead": True},
        cjax.recipes.recoveries(YOUNG, YOUNG),
    ),
}


def fitted(name, public_file, **options):
    file, reading, model = SETUPS[name]
    data = cjax.read(public_file(file), **reading)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = cjax.fit(model, data, **options)
    assert [str(warning.message) for warning in caught] == list(fit.warnings)
    return fit


def check(fit, case):
    assert fit.converged
    assert -2 * fit.log_likelihood == pytest.approx(case["deviance"], abs=1e-3)
    assert fit.n_parameters == case["coefficients"]
    for rate, new, estimate, se in case["cells"]:
        found = fit.predict(rate, new).iloc[0]
        assert found["estimate"] == pytest.approx(estimate, abs=1e-4), (rate, new)
        assert np.isnan(found["se"]) if se is None else found["se"] == pytest.approx(se, rel=0.01)
    for name, estimate, se in case.get("link", ()):
        assert fit.coefficients.loc[name, "estimate"] == pytest.approx(estimate, abs=1e-4)
        assert fit.coefficients.loc[name, "se"] == pytest.approx(se, rel=0.01)


@pytest.mark.xdist_group("reference")
@pytest.mark.parametrize("name", SETUPS)
def test_default_settings_match_the_reference(name, public_file):
    fit, case = fitted(name, public_file), CASES[name]
    check(fit, case)
    assert fit.rank == fit.n_parameters - (name == "dipper_phit_pt")
    if "aicc" in case:
        expected = 679.588 if name == "dipper_phit_pt" else case["aicc"]
        assert fit.aicc == pytest.approx(expected, abs=2e-3)


@pytest.mark.xdist_group("reference")
def test_confounding_is_told_from_a_boundary(public_file):
    dipper = fitted("dipper_phit_pt", public_file)
    assert dipper.confounded == (("survival (time=6)", "detection (time=7)"),)
    assert not dipper.boundaries
    last = [dipper.estimates(rate)["estimate"].iloc[-1] for rate in dipper.model.rates]
    assert np.prod(last) == pytest.approx(0.530612291, abs=1e-4)
    geese = fitted("geese_Sst_psit", public_file)
    assert geese.boundaries == {f"transition (state=1, to=3, time={t})": 0 for t in (1, 2)}
    assert not geese.confounded


@pytest.mark.xdist_group("reference")
def test_a_second_optimum_is_reported_and_can_be_started_from(public_file):
    best = fitted("locmin_dupuis_global", public_file)
    assert -2 * best.optima["log_likelihood"][1] == pytest.approx(411.5823048, abs=1e-3)
    assert "other optima, at -2 log L 411.58" in str(best)
    local = fitted("locmin_dupuis_global", public_file, start=[6, -1.1, -0.65, 0.34])
    check(local, CASES["locmin_dupuis_local"])


@pytest.mark.xdist_group("reference")
def test_fifteen_nodes_give_marks_frailty_and_its_test(public_file):
    fit = fitted("random_age_RE", public_file, nodes=15)
    check(fit, CASES["random_age_RE_15nodes"])
    assert fit.random_effects["sd"].item() == pytest.approx(1.2163, abs=5e-5)
    assert fit.quadrature_error == pytest.approx((3608.924864 - 3608.915743) / 2, rel=0.1)
    test = cjax.likelihood_ratio(fitted("random_age_noRE", public_file), fit)
    assert (test.statistic, test.df) == (pytest.approx(5.2367118, abs=1e-4), 1)
    assert test.p == pytest.approx(0.0221150355 / 2, rel=1e-4)
    assert "nodes are too few" in fitted("random_age_RE", public_file, nodes=5).warnings[0]
