"""Projection models against dense eigenproblems, finite differences and simulated individuals."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.nn import sigmoid
from numpy.testing import assert_allclose
from reference_demography import LRS, PROJECTIONS
from results import result_at

import cjax
from cjax import CjaxWarning, ModelError, demography, report
from cjax.demography import IPM, MatrixModel

pytestmark = pytest.mark.xdist_group("projection")

NAMES = {
    "lam": "growth_rate",
    "R0": "net_reproductive_rate",
    "R0_cohort": "cohort_reproductive_rate",
    "T_R0": "replacement_time",
    "T_a": "age_of_parents",
    "T_cohort": "cohort_generation_time",
    "mean_z": "mean_size",
    "var_z": "size_variance",
    "mean_z_newborn": "mean_newborn_size",
}


def linear(p, key, age, z):
    return p[f"{key}0"] + p.get(f"{key}z", 0) * z + p.get(f"{key}a", 0) * age


def sheep(case="soay_age_size", extra=(), **options):
    by_age = case == "soay_age_size"

    def recruitment(p, age, z):
        parts = [sigmoid(linear(p, key, age, z)) for key in "sbr"]
        return parts[0] * parts[1] * parts[2] / 2 * (age > 0 if by_age else 1)

    defaults = {
        "size": (1.6, 3.7, 100),
        "ages": range(22) if by_age else None,
        "parameters": PROJECTIONS[case]["coefficients"] | dict(extra),
        "survival": lambda p, age, z: sigmoid(linear(p, "s", age, z)),
        "growth": lambda p, age, z: (linear(p, "g", age, z), p["gsd"]),
        "recruitment": recruitment,
        "inheritance": lambda p, age, z: (p["c0"] + p["cz"] * z, p["csd"]),
    }
    return IPM(**defaults | options)


def monocarp(size=(-2.65, 4.5, 250), **changes):
    def flowers(p, z):
        return sigmoid(p["f0"] + p["fz"] * z)

    return IPM(
        size=size,
        parameters=PROJECTIONS["monocarp"]["coefficients"] | changes,
        survival=lambda p, age, z: (1 - flowers(p, z)) * sigmoid(linear(p, "s", age, z)),
        growth=lambda p, age, z: (linear(p, "g", age, z), p["gsd"]),
        recruitment=lambda p, age, z: flowers(p, z) * jnp.exp(linear(p, "k", age, z)) * p["pr"],
        inheritance=lambda p, age, z: (p["c0"], p["csd"]),
    )


@pytest.fixture(scope="module")
def small():
    return sheep(size=(1.6, 3.7, 30), ages=range(4), eviction="renormalise")


def matches(model, answers):
    found = dict(model.summary())
    if "elasticity_P" in answers:
        whole = model.kernel_elasticities()
        found |= {
            "elasticity_P": whole["survival"].sum(),
            "elasticity_F": whole["recruitment"].sum(),
        }
        w = np.asarray(model.stable_structure())
        found |= {"w": w, "v": model.reproductive_value(), "stable_age": w.sum(axis=-1)}
        found["elasticity"] = whole["survival"] + whole["recruitment"]
        if model.sizes is not None:
            found["mean_mass_kg"] = (w @ np.exp(model.sizes)).sum()
        if model.ages is not None:
            by_age = model.kernel_elasticities("age")
            found["elasticity_P_by_age"] = by_age["survival"]
            found["elasticity_F_by_age"] = by_age["recruitment"]
    for name, value in answers.items():
        assert_allclose(found[NAMES.get(name, name)], value, rtol=1e-8, atol=1e-10, err_msg=name)


@pytest.mark.filterwarnings("ignore:.*leave the mesh")
@pytest.mark.parametrize("case", PROJECTIONS)
def test_the_reference_cases(case):
    known, wide = PROJECTIONS[case], (-3.5, 5.5, 250)
    if case == "killer_whale":
        return matches(MatrixModel(known["P"], known["F"]), known["answers"])
    matches(monocarp() if case == "monocarp" else sheep(case), known["answers"])
    variants = {
        "0.05z added to logit r": lambda: sheep(extra={"rz": 0.05}),
        "columns renormalised": lambda: sheep(case, eviction="renormalise"),
        "12 ages x 200 (timing case)": lambda: sheep(ages=range(12), size=(1.6, 3.7, 200)),
        "m=400": lambda: sheep(case, size=(1.6, 3.7, 400)),
        "L=0.5,U=4.5,m=400": lambda: sheep(case, size=(0.5, 4.5, 400)),
        "L=-3.5,U=5.5": lambda: monocarp(wide),
        "pr=0.005325442,L=-3.5,U=5.5": lambda: monocarp(wide, pr=0.005325442),
        "pr=0.005325442,L=-2.65,U=4.5": lambda: monocarp(pr=0.005325442),
    }
    for name, answers in known["variants"].items():
        matches(variants[name](), answers)


@pytest.mark.parametrize("breeders", ["any", "survivors"])
def test_the_reference_lrs(breeders):
    groups = {}
    for name, litter in LRS["litters"].items():
        births = np.outer([1, 0, 0], np.array(litter) @ [0, 1, 2])
        model = MatrixModel(LRS["P"][name], births, stages=["yearling", "prime", "old"])
        groups[name] = model.lifetime_offspring(litter, breeders=breeders, start="yearling")
    found = demography.pool(groups, {"low": 0.5, "high": 0.5})
    for name, value in LRS[breeders].items():
        if name.startswith("group_"):
            assert_allclose(found.groups[name[6:]], list(value.values()), rtol=1e-8)
        else:
            own = found.probabilities[:10] if name.startswith("pmf") else getattr(found, name)
            assert_allclose(own, value, rtol=1e-8)


def dense(model):
    """The whole P and F of a model with ages and sizes, written out plainly."""
    rates, z = jax.device_get(model.rates()), model.sizes
    (n, m), kernels = rates["survival"].shape, []
    for rate, normal in (("survival", "growth"), ("recruitment", "inheritance")):
        whole = np.zeros((n, m, n, m))
        for a in range(n):
            density = np.exp(
                -(((z[:, None] - rates[normal][a]) / rates[f"{normal}_sd"][a]) ** 2) / 2
            )
            to = min(a + 1, n - 1) if rate == "survival" else 0
            whole[to, :, a] = density / density.sum(axis=0) * rates[rate][a]
        kernels.append(whole.reshape(n * m, -1))
    return kernels


@pytest.mark.slow
def test_every_outputs_derivatives_match_differences(small):
    h, names = 1e-5, ["s0", "gsd", "cz"]
    moved = [[small.with_parameters({k: small.parameters[k] + x}) for x in (h, -h)] for k in names]
    differences = [(up.summary() - down.summary()) / (2 * h) for up, down in moved]
    for output in ("growth_rate", "replacement_time", "lifespan_variance"):
        found = small.sensitivities(output)
        assert_allclose([found[k] for k in names], [x[output] for x in differences], rtol=1e-5)

    def every(model):
        scalars = jnp.stack([model._output(name) for name in model._scalars])
        return jnp.append(scalars, model.reproductive_value()[1, 20])

    found = small.sensitivities(every)
    assert_allclose([found[k][:-1] for k in names], differences, rtol=1e-5, atol=1e-8)
    values = [(up.reproductive_value() - down.reproductive_value())[1, 20] for up, down in moved]
    assert_allclose([found[k][-1] for k in names], np.array(values) / (2 * h), rtol=1e-5)
    elasticity = small.parameters["s0"] * differences[0] / small.summary()
    assert_allclose(small.elasticities()["s0"], elasticity["growth_rate"], rtol=1e-6)


def test_the_growth_rates_derivative_matches_a_difference(small):
    up, down = (small.with_parameters(s0=-17 + h).growth_rate() for h in (1e-5, -1e-5))
    assert_allclose(small.sensitivities()["s0"], (up - down) / 2e-5, rtol=1e-6)


def test_outputs_work_under_transformations(small):
    def rate(s0):
        return small.with_parameters(s0=s0).growth_rate()

    points = np.array([-17.001, -17.0, -16.999])
    values = jax.jit(jax.vmap(rate))(points)
    assert_allclose(values[1], np.abs(np.linalg.eigvals(sum(dense(small)))).max(), rtol=1e-11)
    assert_allclose(jax.hessian(rate)(-17.0), np.diff(values, 2)[0] / 1e-6, rtol=1e-4)
    slopes = jax.grad(lambda model: model.growth_rate())(small).parameters
    assert_allclose(slopes["s0"], (values[2] - values[0]) / 0.002, rtol=1e-6)


def test_the_kernels_derivatives_and_projection_match_the_dense_matrix(small):
    (P, F), w, v = dense(small), small.stable_structure(), small.reproductive_value()
    each = np.outer(v, w).reshape(4, 30, 4, 30)
    found = small.kernel_sensitivities()
    assert_allclose(found["survival"][1], each[2, :, 1], atol=1e-14)
    assert_allclose(small.kernel_sensitivities("size")["recruitment"], each[0].sum(axis=(0, 1)))
    for by in ("age", "size", "state", None):
        assert_allclose(sum(x.sum() for x in small.kernel_elasticities(by).values()), 1)
    start = np.random.default_rng(0).random((4, 30))
    expected = np.linalg.matrix_power(P + F, 7) @ start.ravel()
    assert_allclose(small.project(7, start)[-1].ravel(), expected)


@pytest.mark.parametrize(
    ("P", "F", "rate"),
    [
        ([[0, 0], [0.2, 0]], [[0, 6.05], [0, 0]], 1.1),  # A strict biennial.
        (np.eye(17, k=-1) * 0.9, np.eye(17, k=16) * 0.9, 0.9),
        ([[0.1, 0], [0.5, 0.95]], [[0.2, 0], [0, 0]], 0.95),  # Those past breeding dominate.
    ],
)
def test_periodic_and_reducible_cycles(P, F, rate):
    model = MatrixModel(P, F)
    assert_allclose(model.growth_rate(), rate, rtol=1e-11)
    assert_allclose(sum(x.sum() for x in model.elasticities().values()), 1, rtol=1e-9)


def test_generation_time_is_smooth_through_a_growth_rate_of_one():
    model = MatrixModel([[0, 0], [0.5, 0.75]], [[0, 0.5], [0, 0]])
    assert_allclose([model.growth_rate(), model.generation_time()], [1, 5])
    up, down = (model.shifted(recruitment=x).generation_time() for x in (1e-3, -1e-3))
    slope = model.sensitivities("replacement_time")["recruitment"][0, 1] * 0.5
    assert_allclose(slope, (up - down) / 2e-3, rtol=1e-5)


def simulate(model, n, years, random, shifts=(0,), sd=0.0, births=True):
    """Individuals of continuous size. Returns each year's growth, and the founders' lives."""
    p = jax.device_get(model.parameters)
    born = np.asarray(model.project(0)[0]).reshape(-1, len(model.sizes)).sum(axis=0)
    z, age = random.choice(model.sizes, n, p=born), np.zeros(n, int)
    quality, founder = random.choice(shifts, n), np.arange(n)
    growth, lrs, lifespan = [], np.zeros(n + 1, int), np.zeros(n + 1, int)
    for _ in range(years):
        chance = {k: linear(p, k, age, z) for k in "sbr"}
        chance["s"] += quality + sd * random.normal()
        lives, breeds, recruits = (random.logistic(size=len(z)) < chance[k] for k in "sbr")
        daughter = lives & breeds & recruits & (age > 0) & (random.random(len(z)) < 0.5)
        lrs[founder] += daughter
        lifespan[founder] += 1
        if not (births or lives.any()):
            break
        growth.append((lives.sum() + daughter.sum()) / len(z))
        daughter &= births
        lambs = random.normal(p["c0"] + p["cz"] * z[daughter], p["csd"])
        z = np.append(random.normal(linear(p, "g", age, z), p["gsd"])[lives], lambs)
        age = np.append(np.minimum(age[lives] + 1, 3), np.zeros(len(lambs), int))
        quality = np.append(quality[lives], random.choice(shifts, len(lambs)))
        founder = np.append(founder[lives], np.full(len(lambs), n))
        if sd:
            kept = random.integers(len(z), size=n)
            z, age, quality, founder = z[kept], age[kept], quality[kept], founder[kept]
    return np.log(growth), lrs[:n], lifespan[:n]


@pytest.mark.slow
def test_simulated_individuals_agree(small):
    model = small.with_parameters(s0=-18.0).with_classes({"s0": [-1, 1]})
    growth, *_ = simulate(model, 60_000, 90, np.random.default_rng(1), (-1, 1))
    _, lrs, lifespan = simulate(
        model, 60_000, 2000, np.random.default_rng(1), (-1, 1), births=False
    )
    assert abs(growth[40:].mean() - np.log(model.growth_rate())) < 0.002
    found = model.lifetime_offspring("bernoulli", breeders="survivors"), model.lifespan()
    for life, counts in zip(found, (lrs, lifespan), strict=True):
        assert_allclose(life.probabilities[:8], np.bincount(counts)[:8] / len(counts), atol=0.006)
        assert_allclose(life.variance, counts.var(), rtol=0.05)
        assert 0.02 < life.share_between < 0.5
    assert_allclose(found[0].mean, model.net_reproductive_rate("cohort"))
    assert_allclose(
        [found[1].mean, found[1].variance],
        model.summary()[["life_expectancy", "lifespan_variance"]],
    )


def test_random_years(small):
    growth = simulate(small, 1500, 2500, np.random.default_rng(2), sd=2.0)[0][50:]
    found = small.stochastic_growth_rate({"s0": 2.0}, years=6000)
    assert (
        abs(np.log(found.estimate) - growth.mean())
        < 0.02
        < np.log(small.growth_rate() / found.estimate) / 4
    )
    steady = small.stochastic_growth_rate({"s0": 0.0}, years=6000)
    assert_allclose(steady.estimate, small.growth_rate())


def test_poisson_offspring_over_a_geometric_life():
    found = MatrixModel([[0.5]], [[2.0]]).lifetime_offspring("poisson")
    years = np.arange(1, 80)
    assert_allclose(
        found.probabilities[:2], [0.5**years @ (np.exp(-2 * years) * x) for x in (1, 2 * years)]
    )
    assert_allclose([found.mean, found.variance], [4, 4 + 4 * 2])
    once = MatrixModel([[0.5]], [[0.25]]).lifetime_offspring("bernoulli", breeders="dying")
    assert_allclose(once.probabilities, [0.5, 0.5])


def test_recruitment_from_parts_and_its_litters():
    parts = demography.Recruitment(0.8, twinning=0.25, sex_ratio=0.5, after_survival=True)
    model = IPM(
        survival=lambda p, age, z: 0.5 if age == 0 else 0.0, recruitment=parts, ages=range(2)
    )
    assert_allclose(model.growth_rate(), 0.5 * 0.8 * 1.25 / 2)
    two = 0.4 * 0.25 * 0.25
    one = 0.4 * (0.75 * 0.5 + 0.25 * 0.5)
    assert_allclose(model.lifetime_offspring().probabilities, [1 - one - two, one, two])


def test_perturbations_and_decomposition(small):
    table = demography.perturbations(small, quality={"b0": 1.0}, year={"s0": 0.5, "growth": 0.02})
    assert list(table.loc["year"].index.unique(0)) == ["s0", "growth", "all"]
    assert_allclose(table.loc[("quality", "b0", "low"), "shift"], -0.6745 / 250**0.5, rtol=1e-4)
    good = small.with_parameters(s0=-17 + 0.67448975 * 0.5, g0=1.27 + 0.67448975 * 0.02)
    assert_allclose(table.loc[("year", "all", "high"), "growth_rate"], good.growth_rate())
    parts = demography.decompose(small, good)
    assert_allclose(parts.sum(), good.growth_rate() - small.growth_rate())
    assert (parts[["survival", "growth", "recruitment"]] > 0).all() and parts["inheritance"] == 0
    for figure in (
        report.plot_perturbations(table),
        report.plot_structure(small),
        report.plot_rates(small),
        report.plot_kernel_elasticities(small),
    ):
        assert all(axes.has_data() for axes in figure.axes)


def test_the_bridge_solves_euler_lotka():
    model = cjax.Multievent(
        ["N", "B"],
        {"1": "N", "2": "B"},
        survival="~ I(age >= 4)",
        transition="~ state:to",
        initial="~ state",
    )
    data = cjax.Histories.from_strings(["12012", "21102", "11221", "22210"], age=2)
    result = result_at(model, data, 3)
    bridged = demography.BridgedModel(result, {"B": 1.5}, juvenile_survival=0.6)
    cells = {"state": ["N", "N", "B", "B"], "to": ["N", "B"] * 2}
    moves = result.predict("transition", cells)["estimate"].to_numpy().reshape(2, 2)
    alive, rate, total = (
        0.6 * result.predict("initial", {"state": ["N", "B"]})["estimate"].to_numpy(),
        float(bridged.growth_rate()),
        0,
    )
    survival = result.predict("survival", {"age": np.arange(2, 300)})["estimate"]
    for age, lives in enumerate(survival, 2):
        total, alive = total + alive[1] * 0.75 * rate**-age, lives * alive @ moves
    assert_allclose(total, 1, rtol=1e-10)
    up = bridged.with_parameters(juvenile_survival=0.600001).growth_rate()
    assert_allclose(bridged.sensitivities()["juvenile_survival"], (up - rate) / 1e-6, rtol=1e-5)
    with pytest.raises(ModelError, match="Give juvenile_survival"):
        demography.BridgedModel(result, {"B": 1.5})


def test_the_bridge_averages_over_individual_effects():
    data = cjax.Histories.from_strings(["1101", "1110", "1011"], age=1)
    result = result_at(cjax.CJS("~ (1|id)"), data, 3)
    offspring = {result.model.states[0]: 1}
    bridged = demography.BridgedModel(result, offspring, juvenile_survival=0.5)
    sd, centre = result.random_effects["sd"].iloc[0], result.theta[0]
    assert sd > 0
    assert_allclose(bridged.life_expectancy(), 1 + np.exp(centre + sd**2 / 2), rtol=1e-6)


def test_intervals_from_given_draws(small):
    draws = pd.DataFrame({"s0": np.linspace(-18, -16, 41)})
    found = small.intervals(["growth_rate"], draws=draws).iloc[0]
    ends = [small.with_parameters(s0=x).growth_rate() for x in (-17.95, -16.05)]
    assert_allclose(found[["lower", "upper"]], ends)


def test_what_leaves_the_mesh_is_measured_and_corrected():
    with pytest.warns(CjaxWarning, match="In growth.*leave the mesh"):
        model = monocarp()
    kept = model.stable_structure() @ model.rates()["survival"]
    assert_allclose(
        model.mesh_loss().loc["growth", "stable"], 1 - model.mean_survival() / kept, rtol=0.01
    )
    edges = sheep(size=(2.4, 3.2, 30), ages=range(4), eviction="edges")
    assert_allclose(
        edges.mean_survival(), (edges.stable_structure() * edges.rates()["survival"]).sum()
    )


def test_bad_models_are_named(small):
    options = {"size": (1.6, 3.7, 30), "ages": range(4), "eviction": "renormalise"}
    negative = demography.Normal(lambda p, age, z: z, lambda p, age, z: 0.1 - 0.03 * z)
    for changes, message in (
        ({"survival": lambda p, age, z: z / 3}, r"survival is 1\.01.* at age 0 and size 3\.035"),
        ({"growth": negative}, "variance of growth is not positive at age 0 and size 3.38"),
        ({"recruitment": 0}, "never breeds"),
        ({"survival": lambda p, age, z: 0.5 * (age > 0)}, "never breeds"),
        ({"growth": 0.5}, r"a pair, \(mean, sd\)"),
        ({"survival": lambda p, age, z: p["phi"]}, "needs the parameter 'phi'"),
        ({"ages": [0, 1, 5]}, "one for each census"),
    ):
        with pytest.raises(ModelError, match=message):
            sheep(**options | changes)
    with pytest.warns(CjaxWarning, match="too coarse for growth"):
        small.with_parameters(gsd=0.02)
    assert np.isnan(jax.jit(lambda x: small.with_parameters(gsd=x).growth_rate())(-0.1))
    P, F = np.array([[0, 0], [0.5, 0.75]]), np.array([[0, 0.5], [0, 0]])
    with pytest.raises(ModelError, match="did not converge in 3 steps"):
        MatrixModel(P, F, max_iterations=3).growth_rate()
    with pytest.raises(ModelError, match=r"survival is 1\.25 at stage 1"):
        MatrixModel([[0.75, 0], [0.5, 0.5]], F)
    with pytest.raises(ModelError, match="never die"):
        MatrixModel([[0, 0], [0.5, 1]], F).life_expectancy()
    with pytest.raises(ModelError, match="needs more"):
        MatrixModel(P, F).lifetime_offspring()
