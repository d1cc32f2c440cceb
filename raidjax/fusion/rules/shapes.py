"""Primitives that only move entries about, and so cost nothing."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from raidjax.fusion import arrays
from raidjax.fusion.arrays import Table, Value
from raidjax.fusion.interpreter import Interpreter, output_dtype, rule


def _broadcast(array: np.ndarray, shape: tuple[int, ...], broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, array.shape, strict=True))
    return np.broadcast_to(array.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(array: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    window: Any = (*map(slice, start_indices, limit_indices, strides or [1] * array.ndim), ...)
    return array[window]


def _reshape(array: np.ndarray, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (array if dimensions is None else array.transpose(dimensions)).reshape(new_sizes)


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": _reshape,
    "squeeze": lambda array, dimensions: array.squeeze(tuple(dimensions)),
    "transpose": lambda array, permutation: array.transpose(permutation),
    "rev": lambda array, dimensions: np.flip(array, tuple(dimensions)),
    "tile": lambda array, reps: np.tile(array, reps),
}


@rule(*_MOVES)
def _move(_: Interpreter, equation: Any, operand: Value) -> Value:
    return arrays.rearranged(operand, functools.partial(_MOVES[equation.primitive.name], **equation.params))


@rule("stop_gradient", "optimization_barrier", "copy", "name")
def _identity(_: Interpreter, equation: Any, *operands: Value) -> list[Value]:
    return list(operands)


@rule("split", "unstack")
def _split(_: Interpreter, equation: Any, operand: Value) -> list[Value]:
    axis, shapes = equation.params["axis"], [variable.aval.shape for variable in equation.outvars]
    ends = np.cumsum([0, *equation.params.get("sizes", [1] * len(shapes))])

    def part(number: int, array: np.ndarray) -> np.ndarray:
        return array.take(np.arange(ends[number], ends[number + 1]), axis).reshape(shapes[number])

    return [arrays.rearranged(operand, functools.partial(part, number)) for number in range(len(shapes))]


@rule("concatenate", "stack")
def _join(interpreter: Interpreter, equation: Any, *operands: Value) -> Value:
    graph, aval, axis = interpreter.graph, equation.outvars[0].aval, equation.params.get("dimension")
    if axis is None:
        axis = equation.params["axis"]
        operands = tuple(arrays.rearranged(each, lambda array: np.expand_dims(array, axis)) for each in operands)
    if all(each.size <= arrays.LARGE for each in operands):
        return np.concatenate([arrays.unrolled(graph, each) for each in operands], axis)
    result = arrays.allocate(graph, "scratch", aval)
    places = np.split(result.offsets, np.cumsum([each.shape[axis] for each in operands[:-1]], dtype=int), axis)
    for offsets, operand in zip(places, operands, strict=True):
        arrays.write(graph, arrays.View(result.memory, result.base, offsets), operand)
    return result


@rule("pad")
def _pad(interpreter: Interpreter, equation: Any, operand: Value, padding: Value) -> Table:
    table, filler = (arrays.unrolled(interpreter.graph, each) for each in (operand, padding))
    result = np.full(equation.outvars[0].aval.shape, filler.item(), object)
    config = equation.params["padding_config"]
    places = [low + np.arange(size) * (gap + 1) for size, (low, _, gap) in zip(table.shape, config, strict=True)]
    kept = [(each >= 0) & (each < size) for each, size in zip(places, result.shape, strict=True)]
    result[np.ix_(*map(np.compress, kept, places))] = table[np.ix_(*kept)]
    return result


@rule("iota")
def _iota(interpreter: Interpreter, equation: Any) -> Value:
    shape, axis = equation.params["shape"], equation.params["dimension"]
    counts = arrays.constants(interpreter.graph, np.arange(shape[axis]), output_dtype(equation))
    return arrays.rearranged(counts, functools.partial(_broadcast, shape=shape, broadcast_dimensions=[axis]))
