"""From the text of a formula to its fixed and random terms."""

import ast
import re
from dataclasses import dataclass
from typing import Literal

import formulaic

from .._errors import ModelError
from .bounds import require_few_terms, require_shallow
from .expressions import Expression

Term = tuple[Expression, ...]
Kind = Literal["id", "pedigree", "latent", "shared", "smooth"]


@dataclass(frozen=True)
class RandomTerm:
    """Columns whose coefficients are normal.

    Attributes:
        name: The group, the latent variable or the smooth, as written.
        group: For a shared term, the factors whose levels each have their own coefficients.
    """

    kind: Kind
    name: str
    terms: tuple[Term, ...]
    group: Term = ()
    correlated: bool = True

    @property
    def of_individuals(self) -> bool:
        return self.kind in ("id", "pedigree", "latent")

    @property
    def variables(self) -> tuple[str, ...]:
        """Those of its columns, without the group."""
        return _variables(tuple(factor for term in self.terms for factor in term))


@dataclass(frozen=True)
class Formula:
    """Fixed terms in order of degree. The intercept is the term with no factors."""

    text: str
    terms: tuple[Term, ...]
    random: tuple[RandomTerm, ...] = ()

    @classmethod
    def parse(cls, text: str, owner: str) -> "Formula":
        require_shallow(text, owner)
        rest, bars = _split_bars(text, owner)
        fixed, special = _split_special(_terms(rest, text, owner), owner)
        random = dict.fromkeys(_random(*bar, text, owner) for bar in bars)
        return cls(text, fixed, (*random, *special))

    @property
    def column_factors(self) -> tuple[Expression, ...]:
        terms = [*self.terms, *(term for random in self.random for term in random.terms)]
        return tuple(dict.fromkeys(factor for term in terms for factor in term))

    @property
    def factors(self) -> tuple[Expression, ...]:
        groups = (factor for random in self.random for factor in random.group)
        return tuple(dict.fromkeys([*self.column_factors, *groups]))

    @property
    def variables(self) -> tuple[str, ...]:
        return _variables(self.factors)

    def only_grouping(self) -> tuple[str, ...]:
        """The variables that do nothing but name the levels of a shared effect."""
        return tuple(x for x in self.variables if x not in _variables(self.column_factors))


def _variables(factors: tuple[Expression, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for factor in factors for name in factor.variables))


def _terms(part: str, text: str, owner: str) -> tuple[Term, ...]:
    try:
        require_few_terms(part, owner)
        parsed = formulaic.Formula(part)
    except ModelError:
        raise
    except Exception as error:  # Its parser fails in many ways.
        reason = (str(error) or "it is not valid").splitlines()[0].rstrip(".")
        raise ModelError(
            f"{owner}: cannot read the formula {text!r}: {reason}. "
            "Write it as in '~ sex + I(age >= 8)'."
        ) from None
    if not isinstance(parsed, formulaic.SimpleFormula) or not part.strip(" ~"):
        raise ModelError(
            f"{owner}: {text!r} is not a formula for a rate. Give one right-hand side, as in "
            "'~ time', or '~ 1' for a constant. A random term goes in brackets, as in (1|id)."
        )
    return tuple(_term(term, text, owner) for term in parsed)


def _term(term: formulaic.parser.types.Term, text: str, owner: str) -> Term:
    factors = []
    for factor in term.factors:
        method = factor.eval_method.value
        if method == "lookup":
            factors.append(Expression.of_name(factor.expr))
        elif method == "python":
            factors.append(Expression.parse(factor.expr, owner))
        elif factor.expr != "1":
            raise ModelError(
                f"{owner}: the formula {text!r} has the constant {factor.expr} in a term. Put "
                "arithmetic inside I(...), or give a number without quotes to fix the rate."
            )
    return tuple(factors)


def _split_bars(text: str, owner: str) -> tuple[str, list[tuple[str, str, bool]]]:
    """The formula without its `(terms | group)`, and each one's terms, group and correlation."""
    masked = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", lambda found: "_" * len(found[0]), text)
    rest, bars, depth, opened, bar, done = "", [], 0, 0, 0, 0
    for k, character in enumerate(masked):
        depth += (character == "(") - (character == ")")
        if character == "(" and depth == 1:
            opened, bar = k, 0
        elif character == "|" and depth == 1 and not re.search(r"\w\s*$", masked[:opened]):
            bar = bar or k
        elif character == ")" and depth == 0 and bar:
            before, after = masked[:opened].rstrip(), masked[k + 1 :].lstrip()
            if before[-1:] not in ("", "~", "+") or after[:1] not in ("", "+", "-"):
                raise ModelError(
                    f"{owner}: the random term {text[opened : k + 1]} must be added on its own. "
                    "For an effect that differs by sex, write (0 + sex | id)."
                )
            double = masked[bar + 1] == "|"
            bars.append((text[opened + 1 : bar], text[bar + 1 + double : k], not double))
            # A first term gives way to the intercept that it implies.
            rest += text[done:opened].rstrip().removesuffix("+") + " 1" * (before[-1:] != "+")
            done = k + 1
    return rest + text[done:], bars


def _random(columns: str, group: str, correlated: bool, text: str, owner: str) -> RandomTerm:
    name, groups = group.strip(), _terms(f"0 + {group.strip() or '0'}", text, owner)
    terms = _terms(columns, text, owner)
    inner = [factor for term in (*terms, *groups) for factor in term]
    if len(groups) != 1 or not terms or any(_called(f) in ("s", "latent") for f in inner):
        raise ModelError(
            f"{owner}: cannot read the random term ({columns}|{group}). Write it as in (1|id), "
            "(1 + age|id), (1|time) or (1|site:time)."
        )
    if name in ("id", "pedigree"):
        return RandomTerm(name, name, terms, (), correlated)  # type: ignore[arg-type]
    factors = tuple(factor.as_classes() for factor in groups[0])
    return RandomTerm("shared", name, terms, factors, correlated)


def _called(factor: Expression) -> str | None:
    return ast.unparse(factor.tree.func) if isinstance(factor.tree, ast.Call) else None


def _split_special(
    terms: tuple[Term, ...], owner: str
) -> tuple[tuple[Term, ...], list[RandomTerm]]:
    """Take out `latent(name)` and `s(x)`. A smooth leaves its straight line among the fixed."""
    fixed: list[Term] = []
    smooths, latent = [], dict[str, list[Term]]()
    for term in terms:
        special = [factor for factor in term if _called(factor) in ("s", "latent")]
        inner = (
            node for factor in term for node in ast.walk(factor.tree) if node is not factor.tree
        )
        if any(isinstance(x, ast.Call) and ast.unparse(x.func) in ("s", "latent") for x in inner):
            raise ModelError(
                f"{owner}: s(...) or latent(...) is inside {':'.join(f.text for f in term)}. Make "
                "it a term of its own, or multiply it as in latent(quality):age."
            )
        if not special:
            fixed.append(term)
            continue
        factor, arguments = special[0], special[0].tree.args  # type: ignore[attr-defined]
        named = _called(factor) == "s" or (len(arguments) == 1 and factor.argument().is_name)
        if len(special) > 1 or not arguments or not named:
            raise ModelError(
                f"{owner}: cannot read {':'.join(f.text for f in term)}. A term takes one smooth "
                "or latent variable, as in s(age):sex or latent(quality):to."
            )
        if _called(factor) == "latent":
            rest = tuple(other for other in term if other != factor)
            latent.setdefault(factor.argument().text, []).append(rest)
        else:
            fixed.append(tuple(factor.argument() if other == factor else other for other in term))
            smooths.append(RandomTerm("smooth", ":".join(f.text for f in term), (term,)))
    found = [RandomTerm("latent", name, tuple(parts)) for name, parts in latent.items()]
    return tuple(dict.fromkeys(fixed)), [*smooths, *found]
