"""Formulas written as text, such as a cost in a spec file.

The text is parsed, checked against a short list of allowed syntax, and turned into a list of
arithmetic steps. It is never executed as Python.
"""

import ast
import dataclasses
import difflib
import itertools
import keyword
import math
import operator
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from raidjax.config.programs import Apply, Dependence, Step, dependence, names_in, operations, run, with_series
from raidjax.errors import InputError
from raidjax.numerics import elementary

MAX_LENGTH = 50_000
"""The longest expression, in characters."""
MAX_DEPTH = 100
"""The most brackets that may be open at once."""

_LARGEST_WHOLE_POWER = 64
_GROUP = 200
_SINE = 12
_CONSTANTS = {"pi": math.pi, "e": math.e}
_TYPOGRAPHY = str.maketrans({"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "²": "**2", "³": "**3"})
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_VECTORISED = {"sin": elementary.sin, "cos": elementary.cos}
_SAME_NAME = ("abs", "sqrt", "exp", "expm1", "log", "log1p", "log2", "log10", "sin", "cos", "tan")
_SAME_NAME_TOO = ("sinh", "cosh", "tanh", "arcsin", "arccos", "arctan")
FUNCTIONS = {name: name for name in _SAME_NAME + _SAME_NAME_TOO} | {
    "ln": "log",
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
    "min": "minimum",
    "max": "maximum",
}
"""The functions that an expression may call, and their names in NumPy."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Expression:
    """A parsed formula. Call it with a value for each of its names."""

    text: str
    steps: tuple[Step, ...] = dataclasses.field(repr=False)

    def __call__(self, values: Mapping[str, Any]) -> Array:
        return run(self.steps, values)

    @property
    def names(self) -> set[str]:
        """Those that it reads."""
        return names_in(self.steps)

    def dependence(self, variables: Collection[str]) -> Dependence:
        """How it depends on some of its names."""
        return dependence(self.steps, variables)

    @property
    def size(self) -> int:
        """Its operations, as a measure of the time that it takes to compile. A sine or a cosine is many."""
        return sum(_SINE if each in _VECTORISED.values() else 1 for each in operations(self.steps))


def numbered(letter: str, values: Any) -> dict[str, Any]:
    """Name the entries of a vector x1, x2, and so on."""
    return {f"{letter}{i + 1}": value for i, value in enumerate(values)}


def words(*texts: Any) -> set[str]:
    """The names that some formulas may use. Anything but text uses none."""
    texts = tuple(getattr(text, "text", text) for text in texts)
    return {word for text in texts if isinstance(text, str) for word in re.findall(r"\w+", text.translate(_TYPOGRAPHY))}


def parse(text: str, names: Collection[str], setting: str, sums: bool = False) -> Expression:
    """Parse `text`, which may use `names`, and with `sums` the function sum. Errors begin with the `setting`."""
    try:
        return Expression(text, _compile(text, names, FUNCTIONS | {"sum": "sum"} if sums else FUNCTIONS))
    except InputError as error:
        shown = text if len(text) <= 80 else text[:77] + "..."
        raise InputError(f"{setting}: {error}, in {shown!r}") from None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Relation:
    """An equation or an inequality: its `excess` must be zero, or else at most zero."""

    text: str
    excess: Expression
    equal: bool


def parse_relation(text: str, names: Collection[str], setting: str, sums: bool = False) -> Relation:
    """Parse two formulas with ==, <= or >= between them."""
    parts = re.split(r"([<>=!≤≥]+)", text)
    sign = {"==": "=", "=": "=", "<=": "<", "≤": "<", ">=": ">", "≥": ">"}.get(parts[1]) if len(parts) == 3 else None
    if sign is None:
        raise InputError(f"{setting} must have just one of ==, <= and >=, between two formulas; got {text[:80]!r}")
    less, more = (parse(side.strip(), names, setting, sums).steps for side in parts[:: -2 if sign == ">" else 2])
    return Relation(text, Expression(text, (*less, *more, Apply(operator.sub, 2))), sign == "=")


def _compile(text: str, names: Collection[str], functions: Mapping[str, str]) -> tuple[Step, ...]:
    if len(text) > MAX_LENGTH:
        raise InputError(f"an expression may have {MAX_LENGTH:,} characters at most")
    source = " ".join(text.translate(_TYPOGRAPHY).split())
    if stray := re.search(r"[^\w\s.,+\-*/()]", source):
        raise InputError(f"the character {stray[0]!r} is not allowed")
    if max(itertools.accumulate((mark == "(") - (mark == ")") for mark in source), default=0) > MAX_DEPTH:
        raise InputError(f"the expression is nested too deeply; the limit is {MAX_DEPTH} brackets")
    # A parameter may well be called lambda.
    aliases = {name + "_" * keyword.iskeyword(name): name for name in names}
    source = re.sub(r"\w+", lambda word: word[0] + "_" * (keyword.iskeyword(word[0]) and word[0] in names), source)
    steps: list[Step] = []
    for node in _operands_first(_syntax(_grouped(source))):
        if isinstance(node, ast.Call) and (name := node.func.id) not in functions:  # type: ignore[attr-defined]
            raise InputError(f"{name} is not one of the functions {', '.join(functions)}")
        _emit(node, aliases, steps)
    return tuple(with_series(steps))


def _grouped(source: str) -> str:
    """The same formula, with brackets about groups of terms in a long sum, since Python's parser recurses on each."""
    pieces, counts = [], [0]
    # A sign parts two terms if it follows a value, and is not that of an exponent such as 1e-3.
    for piece in re.split(r"([(),]|(?<=[\w.)])(?<![\d.][eE]) ?[+-])", f"({source})"):
        if piece == "(":
            counts.append(0)
        elif piece in (")", ",") and len(counts) > 1:
            pieces.append(")" * (counts.pop() >= _GROUP))
            counts += [0] * (piece == ",")
        elif piece.strip() in ("+", "-") and pieces[-1][-1:] not in ("", "(", ","):
            counts[-1] += 1
            if counts[-1] % _GROUP == 0:
                pieces.append(")" * (counts[-1] > _GROUP) + "+(0")
        pieces.append(piece)
    return "".join(pieces)[1:-1]


def _syntax(source: str) -> ast.expr:
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body
    except SyntaxError as error:
        hint = "; write products with *" if re.search(r"(\b\d+\.?|\)) ?[a-zA-Z(]|\w \w", source) else ""
        raise InputError(f"this is not a formula ({error.msg.split('.')[0]}){hint}") from None
    except (RecursionError, MemoryError):
        raise InputError("the expression is nested too deeply; group a long product with brackets") from None


def _operands(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.BinOp(op=op) if type(op) in _OPERATORS:
            return [node.left, node.right]
        case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
            return [node.operand]
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            arity = 2 if name in ("min", "max") else 1
            if len(node.args) != arity and name in (*FUNCTIONS, "sum"):
                raise InputError(f"{name} takes {('one argument', 'two arguments')[arity - 1]}")
            return node.args
        case ast.Name():
            return []
        case ast.Constant(value=value) if type(value) in (int, float):
            return []
        case ast.Tuple():
            raise InputError("a comma only parts the arguments of min and max; write decimals with a point")
    raise InputError("only numbers, names, + - * / ^ and functions such as exp(x1) are allowed")


def _operands_first(root: ast.expr) -> Iterator[ast.expr]:
    """Walk the tree without recursion, since a long sum is a deep tree."""
    order, pending = [], [root]
    while pending:
        order.append(pending.pop())
        pending.extend(_operands(order[-1]))
    return reversed(order)


def _emit(node: ast.expr, aliases: Mapping[str, str], steps: list[Step]) -> None:
    """Append the step for `node`, working out at once whatever involves only numbers."""
    if isinstance(node, ast.Name):
        steps.append(_resolve(node.id, aliases))
        return
    if isinstance(node, ast.Constant):
        steps.append(_finite(float, node.value))
        return
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        on_numbers = on_arrays = _OPERATORS[type(node.op)]
    else:
        name = FUNCTIONS.get(node.func.id, "sum")  # type: ignore[attr-defined]
        on_numbers, on_arrays = getattr(np, name), _VECTORISED.get(name) or getattr(jnp, name)
    arity, last = len(_operands(node)), steps[-1]
    if all(isinstance(step, float) for step in steps[-arity:]):
        steps[-arity:] = [_finite(on_numbers, *(np.float64(step) for step in steps[-arity:]))]  # type: ignore[arg-type]
        return
    if on_arrays is operator.truediv and last == 0:
        raise InputError("there is a division by zero")
    if (
        on_arrays is operator.pow
        and isinstance(last, float)
        and last.is_integer()
        and abs(last) <= _LARGEST_WHOLE_POWER
    ):
        steps[-1] = int(last)  # repeated multiplication is quicker, and differentiable at zero
    steps.append(Apply(on_arrays, arity))


def _resolve(name: str, aliases: Mapping[str, str]) -> Step:
    if name in aliases:
        return aliases[name]
    if name in _CONSTANTS:
        return _CONSTANTS[name]
    known = list(aliases.values())
    if len(known) > 12:
        known = difflib.get_close_matches(name, known, n=6, cutoff=0)
    raise InputError(f"{name} is not defined; the names here include {', '.join(known)}")


def _finite(function: Callable[..., Any], *arguments: Any) -> float:
    try:
        with np.errstate(all="ignore"):
            value = float(function(*arguments))
    except OverflowError:
        value = math.inf
    if not math.isfinite(value):
        raise InputError("a constant part is not a finite number")
    return value
