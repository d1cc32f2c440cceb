"""Sums, extremes and their running forms."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from raidjax.fusion import arrays
from raidjax.fusion.arrays import Table, Value
from raidjax.fusion.graph import Graph, Node
from raidjax.fusion.interpreter import Interpreter, input_avals, output_dtype, rule
from raidjax.fusion.rules.arithmetic import extreme
from raidjax.numerics.loops import LARGE

_OPERATIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or", "xor": "xor"}


def fold(graph: Graph, operation: str, rows: Table) -> Table:
    """Combine the rows of a table, of which there is at least one."""

    def combine(a: Node, b: Node) -> Node:
        return extreme(operation, graph, a, b) if operation in ("max", "min") else graph.apply(operation, a, b)

    return functools.reduce(functools.partial(arrays.entrywise, combine), (rows[i, ...] for i in range(len(rows))))


def _neutral(operation: str, dtype: np.dtype) -> Any:
    if operation in ("max", "min"):
        limits = {"f": (-np.inf, np.inf), "b": (False, True)}.get(dtype.kind)
        return (limits or (np.iinfo(dtype).min, np.iinfo(dtype).max))[operation == "min"]
    return np.array({"mul": 1, "and": -1}.get(operation, 0)).astype(dtype)


def _running(x: Array, operation: str, axis: int, reverse: bool) -> tuple[Array, Array]:
    """The combination of all the rows along an axis, and that of the rows so far."""
    combine = getattr(lax, operation if hasattr(lax, operation) else f"bitwise_{operation}")
    rows = jnp.moveaxis(x, axis, 0)
    start = jnp.full(rows.shape[1:], _neutral(operation, x.dtype), x.dtype)
    end, running = lax.scan(lambda a, b: (combine(a, b),) * 2, start, rows, reverse=reverse, unroll=x.size <= LARGE)
    return end, jnp.moveaxis(running, 0, axis)


def _reduce_in_loops(x: Array, operation: str, axes: tuple[int, ...]) -> Array:
    for axis in sorted(axes, reverse=True):
        x = _running(x, operation, axis, False)[0]
    return x


@rule(*(f"reduce_{name}" for name in _OPERATIONS))
def _reduce(interpreter: Interpreter, equation: Any, operand: Value) -> Value | list[Value]:
    graph, shape = interpreter.graph, equation.outvars[0].aval.shape
    operation, axes = _OPERATIONS[equation.primitive.name.removeprefix("reduce_")], tuple(equation.params["axes"])
    if not operand.size:
        dtype = output_dtype(equation)
        return arrays.constants(graph, np.full(shape, _neutral(operation, dtype), dtype), dtype)
    if operand.size > LARGE:
        return interpreter.inline(_reduce_in_loops, input_avals(equation), [operand], operation, axes)
    table = np.moveaxis(arrays.unrolled(graph, operand), axes, range(len(axes)))
    return fold(graph, operation, table.reshape(operand.size // math.prod(shape), *shape))


@rule("cumsum", "cumprod", "cummax", "cummin")
def _accumulate(interpreter: Interpreter, equation: Any, operand: Value) -> Value:
    operation, parameters = _OPERATIONS[equation.primitive.name.removeprefix("cum")], equation.params
    static = operation, parameters["axis"], parameters["reverse"]
    return interpreter.inline(_running, input_avals(equation), [operand], *static)[1]


def _place_of_extreme(x: Array, largest: bool, axis: int, dtype: Any) -> Array:
    """The first place of the extreme, or of a NaN if there is one."""

    def step(best: tuple[Array, Array], candidate: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        value, place = candidate
        better = ~(value <= best[0] if largest else value >= best[0]) & (best[0] == best[0])
        return (jnp.where(better, value, best[0]), jnp.where(better, place, best[1])), None

    rows = jnp.moveaxis(x, axis, 0)
    start = rows[0], jnp.zeros(rows.shape[1:], dtype)
    return lax.scan(step, start, (rows[1:], jnp.arange(1, len(rows), dtype=dtype)), unroll=x.size <= LARGE)[0][1]


@rule("argmax", "argmin")
def _argument(interpreter: Interpreter, equation: Any, operand: Value) -> list[Value]:
    static = equation.primitive.name == "argmax", *equation.params["axes"], output_dtype(equation)
    return interpreter.inline(_place_of_extreme, input_avals(equation), [operand], *static)


@rule("unvmap_any")
def _any_run(interpreter: Interpreter, equation: Any, flags: Value) -> Table:
    graph = interpreter.graph
    flag = fold(graph, "or", arrays.unrolled(graph, flags).ravel()).item()
    return np.array(graph.any_lane(graph.apply("and", graph.active, flag)), object)
