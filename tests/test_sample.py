import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.special
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import cjax
from cjax import CjaxWarning, ModelError, Rate
from cjax._tables import pad
from cjax.models.design import Design
from cjax.models.priors import prior_of

MOVES = cjax.Histories.from_strings(["AA", "AB", "BA", "BC", "CC", "A0"], [6, 2, 1, 3, 4, 5])
MOVING = cjax.Multistate(["A", "B", "C"], "~ state", 1)


@pytest.fixture(scope="module")
def posterior():
    return cjax.sample(MOVING, MOVES, seed=1, draws=2500)


def assert_beta(found, a, b):
    """Within about four Monte Carlo errors of 5,000 effective draws."""
    exact = scipy.stats.beta(np.array(a), np.array(b))
    assert (abs(found["estimate"] - exact.mean()) < 0.06 * exact.std()).all()
    assert_allclose(found["se"], exact.std(), rtol=0.06)
    assert_allclose(exact.cdf(found["lower"]), 0.025, atol=0.01)
    assert_allclose(exact.cdf(found["upper"]), 0.975, atol=0.01)


@pytest.mark.xdist_group("posterior")
def test_default_priors_give_the_conjugate_posterior(posterior):
    assert_beta(posterior.estimates("survival"), [9, 5, 5], [6, 1, 1])
    counts = 1 + np.array([[6, 2, 0], [1, 0, 3], [0, 0, 4]])
    others = counts.sum(axis=1, keepdims=True) - counts
    assert_beta(posterior.estimates("transition"), counts.ravel(), others.ravel())
    assert posterior.converged
    assert "survival uniform; transition flat Dirichlet" in str(posterior)


@pytest.mark.xdist_group("posterior")
@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")
def test_diagnostics_agree_with_arviz(posterior):
    arviz = pytest.importorskip("arviz")
    converted, found = posterior.to_arviz(), posterior.diagnostics
    assert list(converted.posterior["coefficient"].values) == list(posterior.names)
    assert int(converted.sample_stats["diverging"].sum()) == posterior.divergences
    assert_allclose(found["r_hat"], arviz.rhat(converted)["theta"], atol=1e-4)
    assert_allclose(found["ess_bulk"], arviz.ess(converted)["theta"], rtol=0.03)
    tail = arviz.ess(converted, method="tail", prob=(0.05, 0.95))["theta"]
    assert_allclose(found["ess_tail"], tail, rtol=0.03)


@pytest.mark.xdist_group("posterior")
def test_a_seed_fixes_the_draws_and_short_runs_warn(capsys, compilations):
    def short(data, **options):
        with pytest.warns(CjaxWarning) as caught:
            found = cjax.sample(MOVING, data, draws=30, **options)
        assert any("effective draws" in str(warning.message) for warning in caught)
        assert not found.converged
        return found.draws

    first = short(MOVES, seed=2)
    compilations.clear()
    assert not capsys.readouterr().err
    assert_array_equal(short(MOVES[::-1], seed=2, progress=True), first)
    assert "Sampling" in capsys.readouterr().err
    assert (short(MOVES, seed=3) != first).all()
    assert not compilations


def test_other_links_and_given_priors():
    data = cjax.Histories.from_strings(["AA", "AB", "A0", "B0"], [6, 2, 3, 1])
    survival = Rate(link="cloglog", prior=dist.Beta(8, 2))
    transition = Rate(prior=dist.Normal(1, 0.5), fixed={"B": 0})
    model = cjax.Multistate(["A", "B"], survival, 1, transition)
    # The cloglog has a wall on one side, which needs short steps.
    found = cjax.sample(model, data, draws=2500, target_accept=0.98)
    assert_beta(found.estimates("survival"), [16], [6])
    grid = np.linspace(-4, 4, 2001)
    moving = scipy.special.expit(grid)
    density = scipy.stats.norm(1, 0.5).pdf(grid) * moving**2 * (1 - moving) ** 6
    assert found.theta[1] == pytest.approx(np.average(grid, weights=density), abs=0.025)


def test_chains_in_different_modes_are_reported():
    truth = cjax.Multievent(
        ["A", "B"], {"1": ["A", "B"]}, 1, Rate(fixed={"A": 0.1, "B": 0.9}), 0, initial=0.5
    )
    data = truth.simulate([300] + [0] * 7).data
    model = cjax.Multievent(["A", "B"], {"1": ["A", "B"]}, 1, "~ state", 0)
    with pytest.warns(CjaxWarning) as caught:
        cjax.sample(model, data, draws=200)
    assert "The chains disagree" in str(caught[0].message)
    with pytest.warns(CjaxWarning, match="fit exactly as well"):
        cjax.fit(model, data)


def log_prior(model, data):
    design = Design.of(model, data)
    prior = prior_of(design)[0]
    return lambda theta: float(jax.jit(lambda p, x: p(x))(prior, pad(theta, 16, 0, 0)))


@pytest.mark.parametrize("formula", ["~ site", "~ site + mass", "~ site * mass + time"])
def test_default_priors_do_not_depend_on_reference_levels_or_units(formula):
    random = np.random.default_rng(0)
    site, mass = random.choice(list("abc"), 90, p=[0.6, 0.3, 0.1]), random.normal(size=90)
    base = cjax.Histories.from_strings(["1101"] * 90)
    changed = {"site": pd.Categorical(site, list("cab")), "mass": 1000 * mass + 5000}
    both = [base.with_covariates(c) for c in ({"site": site, "mass": mass}, changed)]
    model = cjax.CJS(formula, 0.5)

    def matrix(data):
        table = Design.of(model, data).steps[0]
        rows = np.arange(90)
        at = table.table.matrix[table.contexts(rows, data.first)[:, 1:], :, 0, 0]
        features = np.broadcast_to(table.features(rows), (90, 4, table.n_features))[:, 1:]
        return (at[:, :, 0] + np.einsum("itj,itjk->itk", features, at[:, :, 1:])).reshape(270, -1)

    first, second = map(matrix, both)
    thetas = random.normal(size=(3, first.shape[1]))
    same = np.linalg.lstsq(second, first @ thetas.T)[0].T
    values = [list(map(log_prior(model, d), t)) for d, t in zip(both, (thetas, same), strict=True)]
    assert_allclose(np.diff(values[0]), np.diff(values[1]), rtol=1e-7)


@pytest.mark.parametrize(
    ("survival", "options", "message"),
    [
        (Rate(prior=dist.Uniform(0, 1)), {}, "Beta for the probabilities"),
        (Rate("~ trend", prior=dist.Beta(2, 2)), {}, "its own value"),
        (Rate(prior=dist.Normal(np.zeros(3))), {}, "each of its 1 coefficients"),
        (Rate(prior="flat"), {}, "not a NumPyro distribution"),
        (0.5, {}, "nothing to sample"),
        ("~ 1", {"target_accept": 1}, "target_accept"),
        ("~ 1", {"chains": 0}, "at least 1"),
    ],
)
def test_bad_priors_and_options(survival, options, message):
    with pytest.raises(ModelError, match=message):
        cjax.sample(cjax.CJS(survival, 0.5), cjax.Histories.from_strings(["1101"]), **options)


def test_a_short_warm_up_ends_with_a_usable_step_size():
    data = cjax.CJS(0.56, 0.9).simulate([40] * 6 + [0], seed=1).data
    posterior = cjax.sample(cjax.CJS(), data, seed=1, warmup=100, draws=1000)
    assert posterior.divergences == 0
