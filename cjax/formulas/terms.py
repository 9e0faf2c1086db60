"""From the text of a formula to its terms."""

import re
from dataclasses import dataclass

import formulaic
from formulaic.errors import FormulaicError

from .._errors import ModelError
from .expressions import Expression

Term = tuple[Expression, ...]


@dataclass(frozen=True)
class Formula:
    """Terms in order of degree. The intercept is the term with no factors."""

    text: str
    terms: tuple[Term, ...]

    @classmethod
    def parse(cls, text: str, owner: str) -> "Formula":
        if re.search(r"(^|[~+])\s*\([^()]*\|[^()]*\)", text):
            raise ModelError(
                f"{owner}: {text!r} has a random effect, which cjax does not fit yet. Leave it "
                "out, or use the factor as a fixed effect."
            )
        try:
            parsed = formulaic.Formula(text)
        except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
            reason = str(error).splitlines()[0].rstrip(".")
            raise ModelError(
                f"{owner}: cannot read the formula {text!r}: {reason}. "
                "Write it as in '~ sex + I(age >= 8)'."
            ) from None
        if not isinstance(parsed, formulaic.SimpleFormula) or not text.strip(" ~"):
            raise ModelError(
                f"{owner}: {text!r} is not a formula for a rate. Give one right-hand side, as in "
                "'~ time', or '~ 1' for a constant."
            )
        return cls(text, tuple(_term(term, text, owner) for term in parsed))

    @property
    def factors(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for f in self.factors for name in f.variables))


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
