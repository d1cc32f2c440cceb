"""Matrix products, and the triangular algebra that a covariance needs."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from raidjax.fusion import arrays
from raidjax.fusion.arrays import Value
from raidjax.fusion.interpreter import Interpreter, input_avals, output_dtype, rule
from raidjax.fusion.rules.reductions import fold
from raidjax.numerics.loops import LARGE


def _product_in_loops(a: Array, b: Array, dtype: Any) -> Array:
    """A batch of matrix products, as a loop over the longest axis of the result."""
    a, b, (batch, height, _), width = a.astype(dtype), b.astype(dtype), a.shape, b.shape[2]
    if batch > 1:
        return lax.map(lambda pair: pair[0] @ pair[1], (a, b))
    if height == width == 1 or not a.size:
        return (a[..., None] * b[:, None]).sum(2, dtype)
    if height >= width:
        return lax.map(lambda row: row @ b[0], a[0])[None]
    return lax.map(lambda column: a[0] @ column, b[0].T).T[None]


@rule("dot_general")
def _product(interpreter: Interpreter, equation: Any, left: Value, right: Value) -> Value:
    graph, dtype, (summed, batched) = interpreter.graph, output_dtype(equation), equation.params["dimension_numbers"]

    def as_matrices(side: int, array: np.ndarray) -> np.ndarray:
        free = [axis for axis in range(array.ndim) if axis not in (*summed[side], *batched[side])]
        groups = (batched[1], summed[1], free) if side else (batched[0], free, summed[0])
        shape = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return array.transpose([axis for group in groups for axis in group]).reshape(shape)

    a, b = (arrays.rearranged(value, functools.partial(as_matrices, side)) for side, value in enumerate((left, right)))
    if 0 < a.size * b.shape[2] <= LARGE:
        convert = functools.partial(graph.convert, dtype=dtype)
        a, b = (arrays.entrywise(convert, arrays.unrolled(graph, value)) for value in (a, b))
        add, multiply = ("or", "and") if dtype.kind == "b" else ("add", "mul")
        terms = arrays.entrywise(functools.partial(graph.apply, multiply), a[..., None], b[:, None])
        result: Value = fold(graph, add, np.moveaxis(terms, 2, 0))
    else:
        avals = [aval.update(shape=value.shape) for aval, value in zip(input_avals(equation), (a, b), strict=True)]
        (result,) = interpreter.inline(_product_in_loops, avals, [a, b], dtype)
    return arrays.rearranged(result, lambda array: array.reshape(equation.outvars[0].aval.shape))


@functools.partial(jnp.vectorize, signature="(n,n)->(n,n)")
def _cholesky(matrix: Array) -> Array:
    columns: list[Array] = []
    definite = jnp.bool_(True)
    for k in range(len(matrix)):
        column = jnp.where(np.arange(len(matrix)) >= k, matrix[:, k] / jnp.sqrt(matrix[k, k]), 0)
        columns, definite = [*columns, column], definite & (matrix[k, k] > 0)
        matrix = matrix - jnp.outer(column, column)
    return jnp.where(definite, jnp.stack(columns, 1), jnp.nan)


@rule("cholesky")
def _cholesky_rule(interpreter: Interpreter, equation: Any, matrix: Value) -> list[Value]:
    return interpreter.inline(_cholesky, input_avals(equation), [matrix])


def _substitute(a: Array, b: Array, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool) -> Array:
    if transpose_a == left_side:  # X·A = B is Aᵀ·Xᵀ = Bᵀ
        a, lower = a.mT, not lower
    b, n = b if left_side else b.mT, a.shape[-1]
    solved: dict[int, Array] = {}
    for i in range(n) if lower else reversed(range(n)):
        row = b[..., i, :] - sum(a[..., i, j, None] * earlier for j, earlier in solved.items())
        solved[i] = row if unit_diagonal else row / a[..., i, i, None]
    return jnp.stack([solved[i] for i in range(n)], -2 if left_side else -1)


@rule("triangular_solve")
def _triangular_solve(interpreter: Interpreter, equation: Any, a: Value, b: Value) -> list[Value]:
    static = (equation.params[key] for key in ("left_side", "lower", "transpose_a", "unit_diagonal"))
    return interpreter.inline(_substitute, input_avals(equation), [a, b], *static)
