"""The plain forward pass of `oracle.py`, with classes, individual effects and arbitrary steps."""

import itertools
import re
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
from oracle import Case, predictor, random_case

import cjax

NODES = 3


def shares(rate, theta, cells):
    """A multinomial logit whose reference is last."""
    weights = np.exp([*(predictor(rate, theta, variables) for variables in cells[:-1]), 0])
    return weights / weights.sum()


@dataclass
class Steps(Case):
    """For each chain, steps as a name, a pattern and a formula."""

    chains: dict = field(default_factory=dict)
    dead: tuple = ("found", "dead")

    def model(self, **options):
        steps = {
            chain: [
                cjax.Step(name, rows, formula, capture=name == "catch")
                for name, rows, formula in given
            ]
            for chain, given in self.chains.items()
        }
        return cjax.StepModel(self.states, list(self.events), dead=self.dead, **steps, **options)

    def product(self, chain, theta, animal, t):
        matrices = []
        for name, rows, _ in self.chains[chain]:
            matrix = np.zeros(np.shape(rows), complex)
            for row, cells in zip(matrix, rows, strict=True):
                named = [k for k, cell in enumerate(cells) if cell.isalpha()]
                row[:] = [float(cell) if "." in cell else 0 for cell in cells]
                variables = self.variables(animal, t, self.states[0])
                found = shares(
                    name, theta, [*(variables | {"cell": cells[k]} for k in named), None]
                )
                if name == "catch" and named and t == animal["first"]:
                    found = np.array([1, 0])
                row[[*named, cells.index("*")]] = (1 - row.sum()) * found
            matrices.append(matrix)
        return np.linalg.multi_dot([*matrices, np.eye(matrices[-1].shape[1])])

    def initial(self, theta, animal):
        return self.product("initial", theta, animal, animal["first"])[0]

    def transition(self, theta, animal, t):
        return self.product("transition", theta, animal, t)

    def emission(self, theta, animal, t, code):
        matrix = self.product("event", theta, animal, t)
        return matrix.sum(axis=1) if code == "." else matrix[:, ["0", *self.events].index(code)]


def random_steps(seed, n_animals=25):
    random = np.random.default_rng(seed)
    n = 2 + seed % 2

    def rows(n_rows, n_columns, before="", after=""):
        cells = random.choice(["a", "b", "-", "0.1"], (n_rows, n_columns), p=[0.4, 0.3, 0.2, 0.1])
        cells[np.arange(n_rows), random.integers(n_columns, size=n_rows)] = "*"
        cells[0] = ["a"] * (n_columns - 1) + ["*"]
        return [[*before, *row, *after] for row in cells.tolist()]

    def formula():
        return "~ cell + " + random.choice(["time", "sex", "age", "mass", "fat"])

    gone = [[*"-" * n, "-", "*"]] * 2
    survive = [[*"-" * k, "s", *"-" * (n - k - 1), "r", "*"] for k in range(n)] + gone
    middle = n + 1
    dead_rows = [[*"-" * middle, "*", "-"], [*"-" * middle, "-", "*"]]
    back = [*rows(middle, n, after="--"), [*"-" * n, "*", "-"], [*"-" * n, "-", "*"]]
    catch = [["*", *"-" * k, "p", *"-" * (n - k)] for k in range(n)]
    catch += [["-", *"-" * n, "*"], ["*", *"-" * n, "-"]]
    chains = {
        "initial": [("start", [["*", *"i" * (n - 1), "-", "-"]], formula())],
        "transition": [
            ("survive", survive, formula()),
            ("out", rows(n, middle, after="--") + dead_rows, formula()),
            ("back", back, formula()),
        ],
        "event": [
            ("catch", catch, formula()),
            ("tell", [list("*---"), *rows(n, 2, "-", "-"), list("---*")], formula()),
        ],
    }
    events = dict.fromkeys(["x", "y", "D"])
    return Steps("steps", list("ABC"[:n]), events, {}, np.ones(4), chains=chains).populate(
        random, n_animals
    )


@dataclass
class Hidden:
    """A case with classes, which may switch, and with individual effects."""

    case: Case
    k: int = 1
    switching: bool = False

    def model(self):
        options = {"switching": "~ mixture:to_mixture + sex"} if self.switching else {}
        return self.case.model(
            **(
                {"mixtures": self.k, "proportion": "~ mixture + mass"} | options
                if self.k > 1
                else {}
            )
        )

    def data(self):
        return self.case.data()

    def arrays(self, theta, animal):
        """Over classes, and within each over the case's states."""
        case, k = self.case, self.k
        each = [case.arrays(theta, animal | {"mixture": c + 1}) for c in range(k)]
        cells = [animal | {"mixture": c + 1} for c in (*range(1, k), 0)]
        proportions = np.roll(shares("proportion", theta, cells), 1)
        switch = np.eye(k, dtype=complex)
        for c in range(k) if self.switching else ():
            order = [*(d for d in range(k) if d != c), c]
            cells = [animal | {"mixture": c + 1, "to_mixture": d + 1} for d in order]
            switch[c, order] = shares("switching", theta, cells)
        alive = np.diag(np.arange(len(each[0][0])) < len(case.states))
        switch = np.kron(switch, alive) + np.kron(np.eye(k), np.eye(len(alive)) - alive)
        moves = [
            scipy.linalg.block_diag(*x) @ switch for x in zip(*(e[1] for e in each), strict=True)
        ]
        initial = np.concatenate([p * e[0] for p, e in zip(proportions, each, strict=True)])
        return initial, np.reshape(moves, (-1, *switch.shape)), np.hstack([e[2] for e in each])

    def nodes(self, theta):
        """Each node's weight, and the plain coefficients that its effects add up to."""
        loadings, order = [], []
        for name, value in theta.items():
            rate, text = name.split(": ", 1)
            if found := re.fullmatch(r"(?:residual )?sd\((\w+)\|id\)", text):
                order.append(f"{rate} ({found[1]}|id)")
                loadings.append((rate, found[1], order[-1], value))
            elif found := re.fullmatch(r"\((\w+)\|id\) on (.*)", text):
                loadings.append((rate, found[1], found[2], value))
            elif text == "latent(q)":
                order += ["q"] * ("q" not in order)
                loadings.append((rate, "1", "q", value))
        plain = {k: v for k, v in theta.items() if "|id" not in k and "latent" not in k}
        points, weights = np.polynomial.hermite_e.hermegauss(NODES)
        for index in itertools.product(range(NODES), repeat=len(order)):
            own = dict(plain)
            for rate, column, normal, value in loadings:
                key = f"{rate}: {'Intercept' if column == '1' else column}"
                own[key] = own.get(key, 0) + value * points[index[order.index(normal)]]
            yield np.prod(weights[list(index)] / weights.sum()), own

    def per_history(self, theta):
        total = 0
        for weight, own in self.nodes(theta):
            values = []
            for animal in self.case.animals:
                states, moves, events = self.arrays(own, animal)
                states = states * events[0]
                for matrix, seen in zip(moves, events[1:], strict=True):
                    states = states @ matrix * seen
                values.append(states.sum())
            total = total + weight * np.array(values)
        return np.log(total)

    def slope(self, theta, direction):
        shifted = {k: v + 1e-30j * d for (k, v), d in zip(theta.items(), direction, strict=True)}
        return self.per_history(shifted).imag @ [a["count"] for a in self.case.animals] / 1e-30


def random_hidden(seed, n_animals=None, fractional=True):
    """Over eight seeds: each base model, with classes, switching, and each kind of effect."""
    random = np.random.default_rng(seed)
    k, switching = [(2, False), (3, True), (1, False), (2, True)][seed % 4]
    effects = [
        (),
        (),
        ("(1|id)", "(1|id)"),
        ("latent(q)",) * 2,
        ("(1|id)",),
        (),
        ("(1 + age|id)",),
        (),
    ]
    extra = [f" + {term}" for term in effects[seed % 8]] + [""] * 2
    by_class = [" + mixture" * (k > 1), " + mixture:age" * (k > 1)]
    if seed % 8 in (3, 5):
        case = random_steps(seed, n_animals or 20)
        for chain, term, own in zip(("transition", "initial"), extra, by_class, strict=False):
            name, rows, formula = case.chains[chain][0]
            case.chains[chain][0] = name, rows, formula + own + term
    else:
        case = random_case(
            seed,
            1 + seed % 3,
            seed % 8 in (1, 4),
            n_animals or (70 if seed % 8 in (1, 4) else 20),
            fractional,
        )
        rates = ["survival", random.choice([rate for rate in case.rates if rate != "survival"])]
        for rate, term, own in zip(rates, extra, by_class, strict=False):
            formula, *rest = case.rates[rate]
            case.rates[rate] = (formula + own + term, *rest)
    return Hidden(case, k, switching)
