"""Limits on a formula, checked before its terms are multiplied out."""

from itertools import accumulate
from typing import Any

from formulaic.parser import DefaultFormulaParser

from .._errors import ModelError

MOST_CHARACTERS = 20_000
MOST_DEPTH = 30
MOST_TERMS = 10_000


def require_shallow(text: str, owner: str) -> None:
    depth = max(accumulate((x in "([{") - (x in ")]}") for x in text), default=0)
    if len(text) > MOST_CHARACTERS or depth > MOST_DEPTH:
        raise ModelError(
            f"{owner}: the formula {text[:40]!r}... is past the limit of {MOST_CHARACTERS:,} "
            f"characters, or of brackets {MOST_DEPTH} deep. Compute part of it as a covariate."
        )


def require_few_terms(text: str, owner: str) -> None:
    def most(node: Any) -> float:
        if not hasattr(node, "operator"):
            return 1
        sizes, symbol = [most(x) for x in node.args], node.operator.symbol
        if symbol in ("**", "^"):
            power = str(node.args[1])
            size = max(sizes[0], 1.1) ** min(float(power) if power.isdecimal() else 1, 99)
        elif symbol in ("*", "/", ":", "in"):
            size = sizes[0] * sizes[1] + {"*": sum(sizes), ":": 0}.get(symbol, 1)
        else:
            size = sum(sizes)
        if size > MOST_TERMS:
            raise ModelError(
                f"{owner}: the formula {text[:60]!r} makes more than {MOST_TERMS:,} terms when "
                "multiplied out. Use fewer interactions."
            )
        return size

    most(DefaultFormulaParser().get_ast(text))
