"""Expressions inside a formula. They are interpreted here, and never run as Python."""

import ast
import re
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from .._errors import ModelError, choices
from .functions import DISCRETE, LEARNING, PLAIN, Memory, number
from .grid import Grid
from .variables import Levels, Variable, is_missing, is_truth, rearrange

MAX_NODES = 200

_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
_ORDER: dict[type, np.ufunc] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_ALLOWED = (
    *_ARITHMETIC,
    *_ORDER,
    *(ast.Eq, ast.NotEq, ast.In, ast.NotIn, ast.And, ast.Or, ast.BitAnd, ast.BitOr),
    *(ast.Not, ast.Invert, ast.USub, ast.UAdd, ast.BinOp, ast.BoolOp, ast.UnaryOp, ast.Compare),
    *(ast.Call, ast.keyword, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple),
)


@dataclass(frozen=True)
class Expression:
    """One factor of a formula, or one condition."""

    text: str
    variables: tuple[str, ...] = field(compare=False)
    tree: ast.expr = field(compare=False, repr=False)

    @classmethod
    def of_name(cls, name: str) -> "Expression":
        return cls(name, (name,), ast.Name(name))

    @classmethod
    def parse(cls, text: str, owner: str) -> "Expression":
        quoted: dict[str, str] = {}

        def stand_in(match: re.Match[str]) -> str:
            name = f"_quoted_{len(quoted)}_"
            quoted[name] = match[1]
            return name

        try:
            tree = ast.parse(re.sub(r"`([^`]*)`", stand_in, text).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise ModelError(
                f"{owner}: cannot read {text!r}. Write arithmetic or a comparison, as in age >= 8."
            ) from None
        nodes = list(ast.walk(tree))
        _check(nodes, text, owner)
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        names = [node for node in nodes if isinstance(node, ast.Name) and node not in called]
        for node in names:
            node.id = quoted.get(node.id, node.id)
        return cls(text, tuple(dict.fromkeys(node.id for node in names)), tree)

    @property
    def is_name(self) -> bool:
        return isinstance(self.tree, ast.Name)

    def argument(self) -> "Expression":
        """A call's first argument."""
        tree = self.tree.args[0]  # type: ignore[attr-defined]
        return Expression(ast.unparse(tree), self.variables, tree)

    def as_classes(self) -> "Expression":
        tree = ast.Call(ast.Name("factor"), [self.tree], [])
        return Expression(f"factor({self.text})", self.variables, tree)

    def evaluate(self, grid: Grid, memory: Memory) -> Variable:
        """The value on the grid's four axes; a basis has its columns on a fifth."""
        try:
            with np.errstate(all="ignore"):
                value = _Interpreter(grid, memory).visit(self.tree)
            value = value if isinstance(value, Levels) else np.asarray(value, float)
        except (ValueError, TypeError, OverflowError) as error:
            reason = str(error).rstrip(".")
            raise ModelError(f"{grid.owner}: cannot evaluate {self.text}: {reason}.") from None
        return rearrange(value, lambda x: x if x.ndim >= 4 else x.reshape(1, 1, 1, 1))


def _check(nodes: list[ast.AST], text: str, owner: str) -> None:
    if len(nodes) > MAX_NODES:
        raise ModelError(f"{owner}: {text[:40]!r}... is too long. Compute it as a covariate.")
    for node in nodes:
        private = isinstance(node, ast.keyword) and (node.arg or "_").startswith("_")
        computed = isinstance(node, ast.Call) and not isinstance(node.func, ast.Name)
        if private or computed or not isinstance(node, _ALLOWED):
            raise ModelError(
                f"{owner}: {text!r} is not allowed. A formula takes arithmetic (** for a power), "
                "comparisons and plain functions such as log(x). Compute anything else as a "
                "covariate."
            )
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            name, known = node.func.id, sorted([*PLAIN, *LEARNING, "latent"])
            if name not in known:
                raise ModelError(f"{owner}: there is no function {name!r}. {choices(name, known)}")


@dataclass
class _Interpreter(ast.NodeVisitor):
    grid: Grid
    memory: Memory

    @property
    def _held(self) -> "_Interpreter":
        held = self.grid.held
        return self if held is None else replace(self, grid=replace(self.grid, variables=held))

    def visit_Constant(self, node: ast.Constant) -> Any:
        return node.value

    def visit_Name(self, node: ast.Name) -> Any:
        return self.grid.variables[node.id]

    def visit_List(self, node: ast.List | ast.Tuple) -> Any:
        return [self.visit(item) for item in node.elts]

    visit_Tuple = visit_List

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        value = number(self.visit(node.operand))
        if isinstance(node.op, ast.Not | ast.Invert):
            return Levels.of_truth(value == 0, np.isnan(value))
        return -value if isinstance(node.op, ast.USub) else value

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        left, right = self.visit(node.left), self.visit(node.right)
        if type(node.op) in _ARITHMETIC:
            return _ARITHMETIC[type(node.op)](number(left), number(right))
        if not isinstance(left, Levels) or not isinstance(right, Levels):
            raise ValueError("& and | join comparisons. Put each in brackets, or use and, or")
        return _join([left, right], isinstance(node.op, ast.BitAnd))

    def visit_BoolOp(self, node: ast.BoolOp) -> Any:
        return _join([self.visit(item) for item in node.values], isinstance(node.op, ast.And))

    def visit_Compare(self, node: ast.Compare) -> Any:
        values = [self._held.visit(item) for item in (node.left, *node.comparators)]
        return _join([_compare(op, *values[k : k + 2]) for k, op in enumerate(node.ops)], True)

    def visit_Call(self, node: ast.Call) -> Any:
        name = ast.unparse(node.func)
        if name == "latent":
            raise ValueError("a hidden trait can only be a term of a formula")
        reader = self._held if name in DISCRETE else self
        args = [reader.visit(item) for item in node.args]
        options = {str(item.arg): self.visit(item.value) for item in node.keywords}
        if name in PLAIN:
            return PLAIN[name](*args, **options)
        memory = self.memory.setdefault(ast.unparse(node), {})
        return LEARNING[name](memory, self.grid, *args, **options)


def _join(parts: list[Any], every: bool) -> Levels:
    """`and` or `or`. A missing part does not matter once another settles the answer."""
    values = [number(part) for part in parts]
    settled = reduce(np.logical_or, [v == 0 if every else np.abs(v) > 0 for v in values])
    missing = reduce(np.logical_or, map(np.isnan, values)) & ~settled
    return Levels.of_truth(~settled if every else settled, missing)


def _compare(op: ast.cmpop, left: Any, right: Any) -> Levels:
    if type(op) in _ORDER:
        a, b = _ordered(left), _ordered(right)
        return Levels.of_truth(_ORDER[type(op)](a, b), np.isnan(a) | np.isnan(b))
    if isinstance(op, ast.In | ast.NotIn):
        if not isinstance(right, list) or not right:
            raise ValueError("in takes a list, as in time in [2, 3]")
        equal = _join([_equal(left, item) for item in right], False)
    else:
        equal = _equal(left, right)
    if isinstance(op, ast.Eq | ast.In):
        return equal
    return Levels.of_truth(equal.codes == 0, is_missing(equal))


def _ordered(value: Any) -> np.ndarray:
    if not isinstance(value, Levels):
        return number(value)
    try:
        return value.lookup(np.array(value.labels, float), np.nan)
    except ValueError:
        raise ValueError("these levels are text and have no order. Use == or in") from None


def _equal(left: Any, right: Any) -> Levels:
    if isinstance(right, Levels) and not isinstance(left, Levels):
        left, right = right, left
    if isinstance(left, Levels) and isinstance(right, Levels):
        codes = right.lookup(Levels.matching(right.labels, left.labels).codes, -1)
        return Levels.of_truth(left.codes == codes, is_missing(left) | is_missing(right))
    if isinstance(left, Levels) and np.ndim(right) == 0:
        level = right.item() if isinstance(right, np.generic | np.ndarray) else right
        code = Levels.matching([level], left.labels).codes[0]
        if code < 0:
            known = (False, True) if is_truth(left.labels) else left.labels
            raise ValueError(f"there is no level {level!r}. {choices(level, known)}")
        return Levels.of_truth(left.codes == code, is_missing(left))
    a, b = _ordered(left), _ordered(right)
    return Levels.of_truth(a == b, np.isnan(a) | np.isnan(b))
