"""Walking a jaxpr, and handing each of its equations to a rule."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from raidjax.fusion import arrays
from raidjax.fusion.arrays import Value, View
from raidjax.fusion.graph import Graph, UnsupportedError

Rule = Callable[..., Any]
"""Takes the interpreter, an equation and its operands. Returns a value, or a list if the primitive has several."""

RULES: dict[str, Rule] = {}


def rule(*primitives: str) -> Callable[[Rule], Rule]:
    """Register the rule of some primitives."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(primitives, function))
        return function

    return register


@functools.lru_cache(1024)
def _trace(function: Callable[..., Any], avals: tuple[Any, ...], static: tuple[Any, ...]) -> Any:
    with jax.enable_x64(True):
        return jax.make_jaxpr(lambda *operands: function(*operands, *static))(*avals)


class Interpreter:
    """Writes jaxprs into a graph."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._frames: list[dict[Any, Value]] = []
        """The values that will still be read, in each jaxpr that is under way."""

    def run(self, jaxpr: Any, arguments: Sequence[Value], closure: Sequence[Value] | None = None) -> list[Value]:
        """The results of a jaxpr. What a closed one closes over is constant, unless a `closure` stands for it."""
        consts, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
        equations, last_reader = _needed(jaxpr)
        live: dict[Any, Value] = {}

        def bind(variables: Sequence[Any], values: Sequence[Value]) -> None:
            live.update((each, value) for each, value in zip(variables, values, strict=True) if each in last_reader)

        def read(atom: Any) -> Value:
            return self._constant(atom, atom.val) if isinstance(atom, Literal) else live[atom]

        bind(jaxpr.constvars, list(map(self._constant, jaxpr.constvars, consts)) if closure is None else closure)
        bind(jaxpr.invars, arguments)
        self._frames.append(live)
        for equation in equations:
            if (name := equation.primitive.name) not in RULES:
                raise UnsupportedError(f"the kernel does not know JAX's primitive {name}")
            operands = list(map(read, equation.invars))
            for atom in equation.invars:
                if not isinstance(atom, Literal) and last_reader[atom] is equation:
                    live.pop(atom, None)
            try:
                results = RULES[name](self, equation, *operands)
            except (LookupError, TypeError, ValueError) as error:  # a later JAX may give a primitive other parameters
                raise UnsupportedError(f"the kernel does not know this form of JAX's primitive {name}") from error
            bind(equation.outvars, results if isinstance(results, list) else [results])
        self._frames.pop()
        return list(map(read, jaxpr.outvars))

    def inline(
        self, function: Callable[..., Any], avals: Sequence[Any], values: Sequence[Value], *static: Any
    ) -> list[Value]:
        """The results of `function(*values, *static)`, which spells out a primitive in simpler JAX."""
        shapes = tuple(jax.ShapeDtypeStruct(aval.shape, arrays.dtype_of(aval)) for aval in avals)
        return self.run(_trace(function, shapes, static), values)

    @contextlib.contextmanager
    def keeping(self, values: Sequence[Value]) -> Iterator[None]:
        """Within the block, these values are not overwritten."""
        self._frames.append(dict(enumerate(values)))
        yield
        self._frames.pop()

    def is_spare(self, value: Value) -> bool:
        """Whether the array is all of a memory, in order, that nothing else will read."""
        if not (isinstance(value, View) and value.memory.varying and value.size == value.memory.size):
            return False
        others = (other for frame in self._frames for other in frame.values() if isinstance(other, View))
        in_order = value.same_as(arrays.whole(self.graph, value.memory, value.shape))
        return in_order and all(other.memory is not value.memory for other in others)

    def writable(self, value: Any, aval: Any) -> View:
        """The array in memory that may be overwritten: where it is if that is spare, or else a copy."""
        if self.is_spare(value):
            return value
        copy = arrays.allocate(self.graph, "scratch", aval)
        arrays.write(self.graph, copy, value)
        return copy

    def _constant(self, atom: Any, value: Any) -> Value:
        return arrays.constants(self.graph, value, arrays.dtype_of(atom.aval))


def _needed(jaxpr: Any) -> tuple[list[Any], dict[Any, Any]]:
    """The equations that matter, and for each variable the last of them to read it: None if it is a result."""
    last_reader: dict[Any, Any] = {atom: None for atom in jaxpr.outvars if not isinstance(atom, Literal)}
    equations = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or any(variable in last_reader for variable in equation.outvars):
            equations.append(equation)
            for atom in equation.invars:
                if not isinstance(atom, Literal):
                    last_reader.setdefault(atom, equation)
    return equations[::-1], last_reader


def input_avals(equation: Any) -> list[Any]:
    """The shapes and types of an equation's operands."""
    return [atom.aval for atom in equation.invars]


def output_dtype(equation: Any) -> np.dtype:
    """The type of an equation's first result."""
    return arrays.dtype_of(equation.outvars[0].aval)
