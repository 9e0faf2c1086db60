"""Each recipe against its own formula, written as a sum over what could have happened."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import cjax
from cjax import DataError, ModelError, Rate, Step, recipes

S, P, K = 0.8, 0.4, 4


def cjs(history, detection=lambda t: P):
    last = max(t for t, code in enumerate(history) if code != "0")
    known = np.prod(
        [S * (detection(t) if history[t] != "0" else 1 - detection(t)) for t in range(1, last + 1)]
    )
    never = 1.0
    for t in range(K - 1, last, -1):
        never = 1 - S + S * (1 - detection(t)) * never
    return known * never


def over_lives(history, states, start, move, sight):
    """Sums over the last occasion alive and the states until then."""
    total = 0.0
    for n in range(1, K + 1):
        for path in itertools.product(states, repeat=n) if set(history[n:]) <= {"0"} else ():
            chance = start(path[0]) * S ** (n - 1) * (1 - S) ** (n < K)
            chance *= np.prod([move(*path[max(0, t - 2) : t + 1]) for t in range(1, n)])
            total += chance * np.prod([sight(path[t], history[t], t) for t in range(n)])
    return total


def caught(code, t, p=P):
    return (code != "0") if t == 0 else p if code != "0" else 1 - p


def burnham(history, p, r, fidelity):
    total = 0.0
    for dies, leaves in itertools.product(range(1, K + 1), repeat=2):
        chance = (
            S ** (dies - 1)
            * (1 - S) ** (dies < K)
            * fidelity ** (leaves - 1)
            * (1 - fidelity) ** (leaves < K)
        )
        for t, code in list(enumerate(history))[1:]:
            here = {"1": p, "0": 1 - p} if t < leaves else {"0": 1}
            chance *= (here if t < dies else {"D": r, "0": 1 - r} if t == dies else {"0": 1}).get(
                code, 0
            )
        total += chance
    return total


def trapped(history):
    return cjs(history, lambda t: 0.7 if history[t - 1] == "1" else P)


def emigrating(history):
    def move(*path):
        away = {"in": 0.2, "out": 0.6}[path[-2]]
        return away if path[-1] == "out" else 1 - away

    def sight(state, code, t):
        return caught(code, t) if state == "in" else code == "0"

    return over_lives(history, ["in", "out"], lambda x: x == "in", move, sight)


def recruiting(history):
    def sight(state, code, t):
        return caught(code, t, {"1": 0.1, "2": P}[state]) * (code in ("0", state))

    moves = {("1", "1"): 0.7, ("1", "2"): 0.3, ("2", "2"): 1, ("2", "1"): 0}
    return over_lives(history, "12", lambda _: 1, lambda *path: moves[path[-2:]], sight)


def remembering(history):
    def given(before):
        def move(*path):
            previous, now, following = (before, *path)[-3:]
            leaves = 0.1 if previous == now else 0.5
            return leaves if following != now else 1 - leaves

        def sight(state, code, t):
            return caught(code, t) * (code in ("0", state))

        return over_lives(history, "AB", lambda x: 0.4 if before + x == "AA" else 0.2, move, sight)

    return given("A") + given("B")


def misread(history):
    def sight(state, code, t):
        return caught(code, t) * (1 if code == "0" else 0.9 if code == state else 0.1)

    return over_lives(
        history, "AB", {"A": 0.7, "B": 0.3}.get, lambda *x: 0.25 if x[-1] != x[-2] else 0.75, sight
    )


def sexed(history):
    def given(sex, told):
        chances = {"0": 1, "U": 1 - told, sex: 0.95 * told}
        return np.prod([chances.get(code, 0.05 * told) for code in history])

    return cjs(history) * (0.7 * given("F", 0.5) + 0.3 * given("M", 0.9))


def fixed(**cells):
    return Rate(fixed=cells)


MEMORY = Rate(
    fixed={"previous == site and to_site != site": 0.1, "previous != site and to_site != site": 0.5}
)
CASES = {
    "recoveries": (lambda: recipes.recoveries(S, 0.3), "1", "1D", lambda h: burnham(h, 0, 0.3, 1)),
    "live_dead": (
        lambda: recipes.live_dead(S, P, 0.3, 0.9),
        "1",
        "1D",
        lambda h: burnham(h, P, 0.3, 0.9),
    ),
    "transience": (
        lambda: recipes.transience(S, P, 0.3),
        "1",
        "1",
        lambda h: 0.7 * cjs(h) + 0.3 * (h == "1000"),
    ),
    "trap_dependence": (
        lambda: recipes.trap_dependence(S, fixed(caught=0.7, missed=P)),
        "1",
        "1",
        trapped,
    ),
    "temporary_emigration": (
        lambda: recipes.temporary_emigration(S, P, fixed(present=0.2, absent=0.6)),
        "1",
        "1",
        emigrating,
    ),
    "recruitment": (
        lambda: recipes.recruitment(S, fixed(prebreeder=0.1, breeder=P), 0.3),
        "1",
        "12",
        recruiting,
    ),
    "memory": (lambda: recipes.memory(["A", "B"], S, P, MEMORY, 0.2), "AB", "AB", remembering),
    "misclassification": (
        lambda: recipes.misclassification(["A", "B"], S, P, 0.25, 0.1, 0.3),
        "AB",
        "AB",
        misread,
    ),
    "uncertain_sex": (
        lambda: recipes.uncertain_sex(S, P, fixed(female=0.5, male=0.9), 0.05, 0.3),
        "FMU",
        "FMU",
        sexed,
    ),
}


def test_every_recipe_has_a_case():
    assert sorted(CASES) == sorted(recipes.__all__)


@pytest.mark.parametrize("name", CASES)
def test_a_recipe_equals_its_formula_sums_to_one_and_simulates_so(name):
    make, starts, codes, formula = CASES[name]
    strings = [
        a + "".join(rest) for a in starts for rest in itertools.product("0" + codes, repeat=K - 1)
    ]
    model, data = make(), cjax.Histories.from_strings(strings)
    chances = np.exp(cjax.Likelihood(model, data).per_history([]))
    assert_allclose(chances, list(map(formula, strings)), rtol=1e-12, atol=1e-15)
    assert_allclose(chances.sum(), 1, rtol=1e-12)
    n = 4000
    drawn = model.simulate(cjax.Histories.from_strings(strings[:1], [n])).data.to_strings()
    shares = np.array([drawn.count(history) for history in strings]) / n
    assert (np.abs(shares - chances) <= 4.5 * np.sqrt(chances / n) + (chances > 0) / n).all()


def test_a_capture_step_takes_the_occasion_reached_and_skips_unsampled_ones():
    data = cjax.Histories.from_strings(["11.1", "1001", "1011", "1100"])
    plain, trap = cjax.CJS(S, "~ time"), recipes.trap_dependence(S, "~ time")
    assert plain.coefficient_names(data) == trap.coefficient_names(data)
    theta = [0.3, -0.5, 1.0]
    assert_allclose(*(cjax.Likelihood(m, data).per_history(theta) for m in (plain, trap)))
    aware = recipes.trap_dependence(S, fixed(caught=0.7, missed=P))
    assert_allclose(np.exp(cjax.Likelihood(aware, data).per_history([])[0]), S**3 * 0.7 * P)


def test_live_dead_pairs_end_with_an_interval_that_has_no_live_search():
    data = cjax.Histories.from_strings(["1010", "1011", "1100", "0010"], live_dead=True)
    assert data.to_strings() == ["110", "11D", "1D0", "010"]
    found = np.exp(cjax.Likelihood(recipes.live_dead(S, P, 0.3), data).per_history([]))
    reported = (1 - S) * 0.3
    assert_allclose(found, [S * P * (1 - reported), S * P * reported, reported, 1 - reported])
    with pytest.warns(cjax.CjaxWarning, match="no live capture.*time == 3"):
        cjax.fit(recipes.live_dead(S, P, 0.3), cjax.Histories.from_frame(data.to_frame()))


@pytest.mark.parametrize(
    ("history", "message"),
    [
        ("101", "not pairs"),
        ("0110", "pair 1.*before it is marked"),
        ("1110", "pair 2.*after its death"),
        ("1200", "other than 1"),
        ("10.0", "pair 2.*fix detection"),
    ],
)
def test_bad_pairs(history, message):
    with pytest.raises(DataError, match=message):
        cjax.Histories.from_strings([history], live_dead=True)


def test_misread_states_keep_their_meaning_from_any_start():
    model = recipes.misclassification(["A", "B"], "~ state", 0.8)
    truth = np.array([0.5, 1.5, -1.0, -2.0, -2.0, 0.5])
    data = model.simulate([800] + [0] * 6, truth).data
    mirrored = cjax.fit(model, data, start=[2.0, -1.5, -2.0, -1.0, 2.0, -0.5])
    assert (np.abs(mirrored.theta - truth) < 3.5 * mirrored.coefficients["se"]).all()


def steps(transition="s *; - *", event="* p; * -", events=("1",), **options):
    chain = [Step(f"move{k}", x) for k, x in enumerate(np.atleast_1d(transition))]
    return cjax.StepModel(
        options.pop("states", ["A"]),
        events,
        transition=chain,
        event=Step("see", event, capture=True),
        **options,
    )


def test_steps_give_cjs_and_show_their_matrices():
    data = cjax.Histories.from_strings(["1101", "1000", "0110"])
    assert_allclose(*(cjax.Likelihood(m, data)([0.3, -0.2]) for m in (steps(), cjax.CJS())))
    shown = str(cjax.Multistate(["A", "B"], transition=Rate(fixed={("A", "B"): 0.2})))
    lines = [line.split() for line in shown.splitlines()]
    for row in (
        ["A", "s", "-", "*"],
        ["A", "*", "0.2", "-"],
        ["B", "t", "*", "-"],
        ["B", "*", "-", "d"],
    ):
        assert row in lines


def test_cells_are_predicted_by_name_row_or_column():
    model = cjax.StepModel(
        ["A", "B"], ["1", "2"],
        transition=[Step("survival", "a - *; - b *; - - *"), Step("move", "* m 0.1; m * -; - - *")],
        event=Step("see", "* p -; * - p; * - -", 0.6, capture=True),
    )  # fmt: skip
    fit = cjax.fit(model, model.simulate([[200, 200]] + [[0, 0]] * 4, [1, 1, -1]).data)
    a, b, m = expit(fit.theta[0]), expit(fit.theta[:2].sum()), expit(fit.theta[2])
    assert_allclose(fit.estimates("survival")["estimate"], [a, b])
    assert_allclose(fit.predict("survival", {"state": ["B", "A"]})["estimate"], [b, a])
    assert_allclose(fit.predict("survival", {"state": "B", "to": "dead"})["estimate"], 1 - b)
    moves = fit.predict("move", {"state": "A", "to": ["A", "B", "dead"]})["estimate"]
    assert_allclose(moves, [0.9 * (1 - m), 0.9 * m, 0.1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"transition": ["s * -; - - *", "* -; - *"]},
            r"step 2 \(move1\).*2 rows.*move0 before it has 3",
        ),
        ({"transition": "s * -; - - *"}, r"step 1.*3 columns.*2 states \(A, dead\)"),
        ({"transition": "s s; - *"}, r"move0, row 1 \(s s\).*no complement.*Mark exactly one"),
        ({"transition": "s *; * *"}, "move0, row 2.*2 complement"),
        ({"transition": "s *; *"}, "row 2.*1 cells"),
        ({"transition": "1.5 *; - *"}, "cannot read the cell '1.5'"),
        ({"transition": "s *; r *"}, "dead state 'dead' can lead to the live state 'A'"),
        (
            {"event": "* p -; * - -", "events": ["1", "2"]},
            "No state can give the event '2'.*column 3 of see",
        ),
        (
            {"states": ["A", "B"], "transition": "s - *; - s *; - - *", "event": "* p; * p; * -"},
            "several states.*initial=",
        ),
        ({"initial": Step("start", "* i")}, "cannot start as 'dead'"),
        ({"initial": Step("see", "* -"), "proportion": "~ 1"}, "mixtures=2"),
    ],
)
def test_bad_steps(options, message):
    with pytest.raises(ModelError, match=message):
        steps(**options)


def test_detection_must_be_marked_as_the_capture():
    with pytest.raises(ModelError, match=r"'A' can be missed at first capture.*capture=True"):
        cjax.StepModel(
            ["A"], ["1"], transition=Step("live", "s *; - *"), event=Step("see", "* p; * -")
        )
