"""The same unrolling for XLA, where a fused kernel can't be had: inside the caller's own `jit`, or on a GPU.

Under `vmap` a vector of three becomes a `(runs, 3)` array, whose rows are too short for vector instructions. Unrolled,
each entry is an array over the runs alone, and XLA joins their arithmetic into a few long loops.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from raidjax.fusion import arrays, rules  # noqa: F401 (the rules register themselves)
from raidjax.fusion.graph import Graph, Node, UnsupportedError
from raidjax.fusion.interpreter import Interpreter
from raidjax.numerics import loops

Tree = TypeVar("Tree")

_MOST_OPERATIONS = 1000
"""XLA takes too long to compile more."""
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(lax, name) for name in ("add", "sub", "mul", "div", "rem", "neg", "abs", "select")},
    **{name: getattr(lax, name) for name in ("eq", "ne", "lt", "le", "floor", "ceil", "sqrt", "round")},
    **{name: getattr(lax, f"bitwise_{name}") for name in ("and", "or", "xor")},
    "shl": lax.shift_left,
    "lshr": lax.shift_right_logical,
    "ashr": lax.shift_right_arithmetic,
    "rint": jnp.rint,
    "ctpop": lax.population_count,
    "ctlz": lax.clz,
}


def unrolled(function: Callable[[], Tree]) -> Tree:
    """`function()`, computed entry by entry if it is short and has no loop or branch. It has no derivative."""
    if loops.fusing.value:
        return function()
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    operands = lax.stop_gradient(list(traced.consts))
    try:
        results = _entry_by_entry(traced, operands)
    except UnsupportedError:
        results = jax.core.eval_jaxpr(traced.jaxpr, operands)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _entry_by_entry(traced: Any, operands: list[Any]) -> list[Any]:
    interpreter = Interpreter(Graph(_MOST_OPERATIONS))
    graph = interpreter.graph

    def table(operand: Any) -> np.ndarray:
        entry = functools.partial(graph.argument, arrays.dtype_of(operand), operand)
        return arrays.entrywise(entry, np.arange(operand.size).reshape(operand.shape))

    with np.errstate(all="ignore"):
        results: Any = interpreter.run(traced, [], list(map(table, operands)))
    if (
        graph.root.statements
        or graph.memories
        or any(node.dtype != jax.dtypes.canonicalize_dtype(node.dtype) for node in graph.nodes if not node.known)
    ):
        raise UnsupportedError("it needs more than arithmetic in the caller's precision")
    values: dict[Node, Any] = {}
    for node in graph.nodes:
        values[node] = _compute(node, *map(values.get, node.operands))
    # Fused with the stacking, the arithmetic would not be vectorised.
    entries = lax.optimization_barrier([[values[node] for node in table.flat] for table in results])
    return [jnp.stack(each).reshape(table.shape) for each, table in zip(entries, results, strict=True)]


def _compute(node: Node, *operands: Any) -> Any:
    match node.operation:
        case "constant":
            return node.detail
        case "argument":
            return node.detail[0].ravel()[node.detail[1]]
        case "convert":
            return lax.convert_element_type(operands[0], node.dtype)
        case "bitcast":
            return lax.bitcast_convert_type(operands[0], node.dtype)
        case "call":
            return (getattr(lax, node.detail, None) or getattr(jnp, node.detail))(*operands)
        case "any":
            return loops.any_run(*operands)
    return _OPERATIONS[node.operation](*operands)
