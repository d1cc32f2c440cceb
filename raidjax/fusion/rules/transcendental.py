"""Exponentials, logarithms and the like. They are computed in float64, whatever their type.

The common ones are plain arithmetic, which fills every lane at once. The others call the C library for each lane.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from raidjax.fusion import arrays
from raidjax.fusion.arrays import Value
from raidjax.fusion.graph import Graph, Node
from raidjax.fusion.interpreter import Interpreter, rule
from raidjax.fusion.rules.arithmetic import entrywise
from raidjax.numerics import elementary

_DOUBLE = np.dtype(np.float64)
_TRIGONOMETRIC = ("sin", "cos", "tan", "asin", "acos", "atan")
_C_LIBRARY = (*_TRIGONOMETRIC, *(f"{name}h" for name in _TRIGONOMETRIC), "atan2", "pow", "cbrt")
_C_LIBRARY += ("exp2", "log2", "expm1", "log1p", "erf", "erfc", "lgamma")


def _call(name: str, graph: Graph, *operands: Node) -> Node:
    result = graph.pure("call", _DOUBLE, *(graph.convert(each, _DOUBLE) for each in operands), detail=name)
    return graph.convert(result, operands[0].dtype)


def _log(x: Array) -> Array:
    tiny = np.finfo(_DOUBLE).tiny  # smaller numbers count as zero, as they do in XLA
    unusual = jnp.where(abs(x) < tiny, -jnp.inf, jnp.where(x < 0, jnp.nan, x))
    return jnp.where((x >= tiny) & (x < jnp.inf), elementary.log(x), unusual)


def _erf_inv(x: Array) -> Array:
    return jnp.where(abs(x) < 1, elementary.erfinv(x), jnp.where(abs(x) == 1, x * jnp.inf, jnp.nan))


def _logistic(x: Array) -> Array:
    return 1 / (1 + elementary.exp(-x))


def _spelled_out(function: Callable[[Array], Array], interpreter: Interpreter, equation: Any, x: Value) -> Value:
    graph = interpreter.graph

    def entry(node: Node) -> Node:
        wide = np.array(graph.convert(node, _DOUBLE), object)
        (result,) = interpreter.inline(function, [jax.ShapeDtypeStruct((), _DOUBLE)], [wide])
        return graph.convert(arrays.unrolled(graph, result).item(), node.dtype)

    return arrays.mapped(graph, entry, equation.outvars[0].aval, x)


for _name in _C_LIBRARY:
    entrywise(_name, functools.partial(_call, _name))
for _name, _function in {"exp": elementary.exp, "log": _log, "erf_inv": _erf_inv, "logistic": _logistic}.items():
    rule(_name)(functools.partial(_spelled_out, _function))
