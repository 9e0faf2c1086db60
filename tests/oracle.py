"""A plain forward pass that shares no code with cjax, and random models and data to feed it.

It reads each coefficient's meaning from its name. It takes complex numbers, so that a complex
step gives its gradient to rounding error.
"""

import itertools
import re
from dataclasses import dataclass, field

import numpy as np
import scipy.special

import cjax

LINKS = {
    "logit": lambda x: 1 / (1 + np.exp(-x)),
    "probit": scipy.special.ndtr,
    "cloglog": lambda x: 1 - np.exp(-np.exp(x)),
    "loglog": lambda x: np.exp(-np.exp(-x)),
}
EXPRESSIONS = {"I(age >= 3)": lambda v: v["age"] >= 3, "I(mass ** 2)": lambda v: v["mass"] ** 2}
CONDITIONS = {"time == 3": lambda v: v["time"] == 3, "sex == 'm'": lambda v: v["sex"] == "m"}


@dataclass
class Case:
    kind: str
    states: list
    events: dict
    rates: dict
    intervals: np.ndarray
    animals: list = field(default_factory=list)

    @property
    def n_occasions(self):
        return len(self.intervals) + 1

    def model(self, **options):
        rates = {k: cjax.Rate(f, fixed=x or None, link=g) for k, (f, x, g) in self.rates.items()}
        rates |= options
        if self.kind == "cjs":
            return cjax.CJS(**rates)
        sizes = {"size": [0.5 * k for k in range(len(self.states))]}
        if self.kind == "multistate":
            return cjax.Multistate(self.states, **rates, state_covariates=sizes)
        return cjax.Multievent(self.states, self.events, **rates, state_covariates=sizes)

    def data(self):
        def column(name):
            return [animal[name] for animal in self.animals]

        return cjax.Histories.from_array(
            column("history"),
            column("count"),
            {"sex": column("sex"), "mass": column("mass"), "fat": np.array(column("fat"))},
            age=column("first_age"),
            intervals=self.intervals,
            removed=column("removed"),
            occasion_covariates={"rain": np.cos(np.arange(self.n_occasions))},
        )

    def variables(self, animal, t, state):
        times = np.append(0, np.cumsum(self.intervals))
        return animal | {
            "time": t + 1,
            "trend": times[t],
            "cohort": animal["first"] + 1,
            "age": animal["first_age"] + times[t] - times[animal["first"]],
            "rain": np.cos(t),
            "fat": animal["fat"][t],
            "state": state,
            "size": 0.5 * self.states.index(state),
        }

    def row(self, rate, theta, cells):
        """Each cell is its variables and its key; the reference is last."""
        _, fixed, link = self.rates[rate]
        values = [None] * len(cells)
        for key, value in fixed.items():
            for k, (variables, own) in enumerate(cells):
                if key in CONDITIONS:
                    applies = k < len(cells) - 1 and CONDITIONS[key](variables)
                else:
                    applies = key == own
                values[k] = value if applies else values[k]
        free = [k for k, value in enumerate(values) if value is None]
        left = 1 - sum(value for value in values if value is not None)
        scores = [predictor(rate, theta, cells[k][0]) for k in free[:-1]]
        if len(scores) == 1:
            shares = [LINKS[link](scores[0]), 1 - LINKS[link](scores[0])]
        else:
            shares = np.exp([*scores, 0]) / np.exp([*scores, 0]).sum()
        for k, share in zip(free, shares, strict=False):
            values[k] = left * share
        return values

    def chance(self, rate, theta, animal, t, state):
        variables = self.variables(animal, t, state)
        return self.row(rate, theta, [(variables, state), (variables, None)])[0]

    def initial(self, theta, animal):
        if self.kind != "multievent":
            return np.append(np.ones(len(self.states)), 0)
        order = [*self.states[1:], self.states[0]]
        cells = [(self.variables(animal, animal["first"], s), s) for s in order]
        return np.append(np.roll(self.row("initial", theta, cells), 1), 0)

    def transition(self, theta, animal, t):
        n = len(self.states)
        matrix = np.eye(n + 1, dtype=complex)
        for i, state in enumerate(self.states):
            survival = self.chance("survival", theta, animal, t, state) ** self.intervals[t]
            order = [*(j for j in range(n) if j != i), i]
            variables = self.variables(animal, t, state)
            cells = [(variables | {"to": self.states[j]}, (state, self.states[j])) for j in order]
            moves = self.row("transition", theta, cells) if self.kind != "cjs" else [1]
            matrix[i, order], matrix[i, n] = survival * np.array(moves), 1 - survival
        return matrix

    def emission(self, theta, animal, t, code):
        result = [float(code in "0.")] * (len(self.states) + 1)
        for i, state in enumerate(self.states if code != "." else []):
            p = 1 if t == animal["first"] else self.chance("detection", theta, animal, t, state)
            codes = [c for c, givers in self.events.items() if state in givers]
            if code == "0":
                result[i] = 1 - p
            elif code in codes and self.kind != "multievent":
                result[i] = p
            elif code in codes:
                variables = self.variables(animal, t, state)
                cells = [(variables | {"event": c}, (state, c)) for c in codes]
                result[i] = p * self.row("assignment", theta, cells)[codes.index(code)]
        return np.array(result)

    def arrays(self, theta, animal):
        """From first capture to the end of follow-up."""
        first, history = animal["first"], animal["history"]
        seen = [t for t, code in enumerate(history) if code not in "0."]
        end = seen[-1] if animal["removed"] else self.n_occasions - 1
        moves = [self.transition(theta, animal, t) for t in range(first, end)]
        events = [self.emission(theta, animal, t, history[t]) for t in range(first, end + 1)]
        n = len(events[0])
        return self.initial(theta, animal), np.reshape(moves, (-1, n, n)), np.array(events)

    def per_history(self, theta):
        values = []
        for animal in self.animals:
            states, moves, events = self.arrays(theta, animal)
            states = states * events[0]
            for matrix, seen in zip(moves, events[1:], strict=True):
                states = states @ matrix * seen
            values.append(np.log(states.sum()))
        return np.array(values)

    def slope(self, theta, direction):
        shifted = {k: v + 1e-30j * d for (k, v), d in zip(theta.items(), direction, strict=True)}
        return (self.per_history(shifted).imag @ [a["count"] for a in self.animals]) / 1e-30

    def populate(self, random, n, fractional=True):
        """Histories that are possible under the fixed cells."""
        n_occasions, codes = self.n_occasions, ["0", *self.events]
        for _ in range(n):
            first = int(random.integers(n_occasions))
            fat = np.where(np.arange(n_occasions) < first, np.nan, random.normal(size=n_occasions))
            animal = {"first": first, "fat": fat, "mass": random.normal(), "removed": False}
            animal |= {"sex": "fm"[random.integers(2)], "first_age": int(random.integers(1, 3))}
            animal["count"] = random.choice([1, 1, 2, 0.5, 0] if fractional else [1, 1, 2])
            history, weights = ["0"] * n_occasions, self.initial({}, animal).real
            for t in range(first, n_occasions):
                weights = weights * np.where(np.arange(len(weights)) < len(self.states), 1, 0.3)
                state = random.choice(len(weights), p=weights / weights.sum())
                chances = np.array([self.emission({}, animal, t, c)[state].real for c in codes])
                history[t] = random.choice(codes, p=chances / chances.sum())
                if t > first and random.random() < 0.08:
                    history[t] = "."
                if t < n_occasions - 1:
                    weights = self.transition({}, animal, t)[state].real
            self.animals.append(animal | {"history": history, "removed": random.random() < 0.15})
        return self


def predictor(rate, theta, variables):
    total = 0.0
    for name, value in theta.items():
        owner, column = name.split(": ")
        if owner != rate:
            continue
        for part in column.split(":") if column != "Intercept" else []:
            text, level = re.fullmatch(r"(.*?)(?:\[(.*)\])?", part).groups()
            found = EXPRESSIONS[text](variables) if text in EXPRESSIONS else variables[text]
            value = value * (found if level is None else str(found) == level)
        total = total + value
    return total


def random_case(seed, n_states=None, continuous=None, n_animals=None, fractional=True):
    random = np.random.default_rng(seed)
    n = n_states or 1 + seed % 4
    continuous = bool(seed // 4 % 2) if continuous is None else continuous
    kind = "cjs" if n == 1 else random.choice(["multistate", "multievent"], p=[0.3, 0.7])
    states = ["alive"] if n == 1 else list("ABCDEFGHIJKL"[:n])
    events = {"1": states} if n == 1 else {state: [state] for state in states}
    if kind == "multievent":
        events |= {"u": states, "v": states[-2:]}

    def pick(options):
        return options[random.integers(len(options))]

    def formula(*own):
        terms = [pick(["time", "sex", "I(age >= 3)", "age", "cohort", "rain", "sex * trend"])]
        if continuous and random.random() < 0.6:
            terms.append(pick(["mass", "fat", "sex:mass", "mass + I(mass ** 2)", "mass:fat"]))
        return "~ " + " + ".join([pick(own), *terms][: random.integers(1, 5)])

    def binary():
        fixed = pick([{}, {}, {"time == 3": pick([0.4, 1])}, {states[-1]: 1}, {"sex == 'm'": 0.7}])
        return formula("1", *(["state", "size"] if n > 1 else [])), fixed, pick(list(LINKS))

    rates = {"survival": binary(), "detection": binary()}
    if continuous:
        rates["survival"] = (rates["survival"][0] + " + mass", {}, rates["survival"][2])
    if n > 1:
        fixed = pick([{}, {("A", "B"): 0}, {("A", "B"): 0.2}, {("B", "B"): 0.1}, {"time == 3": 0}])
        rates["transition"] = (formula("state:to" if n < 5 else "to", "to", "1"), fixed, "logit")
    if kind == "multievent":
        fixed = pick([{}, {}, {(states[-1], "u"): 0.1}, {(states[-1], "v"): 0}])
        rates["assignment"] = (formula("state:event", "event", "size"), fixed, "logit")
        rates["initial"] = (formula("state", "1"), pick([{}, {}, {"B": 0.25}]), "logit")
    intervals = np.ones(5) if random.random() < 0.5 else random.choice([0.5, 1, 2], 5)
    case = Case(kind, states, events, rates, intervals)
    return case.populate(random, n_animals or (110 if continuous else 50), fractional)


def enumerate_paths(initial, transition, emission):
    """Every path, and its joint probability with the history."""
    n_occasions, n_states = emission.shape
    paths = np.array(list(itertools.product(range(n_states), repeat=n_occasions)))
    t = np.arange(n_occasions)
    joint = initial[paths[:, 0]] * emission[t, paths].prod(axis=1)
    return paths, (joint * transition[t[:-1], paths[:, :-1], paths[:, 1:]].prod(axis=1)).real
