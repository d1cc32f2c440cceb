"""Reading and writing windows of an array, at places that the program computes.

Every place is clamped before it is used, so no index can leave its array: not even in a lane that is not active.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from raidjax.fusion import arrays
from raidjax.fusion.arrays import Table, Value, View
from raidjax.fusion.graph import BOOL, INDEX, Graph, Node
from raidjax.fusion.interpreter import Interpreter, output_dtype, rule
from raidjax.fusion.rules.arithmetic import extreme
from raidjax.numerics.loops import LARGE

_CHOICES = 16
"""Among up to so many places in a table, comparing the index with each is quicker than a trip through memory."""


class _Window:
    """A block of an array, moved as far as it must be to fit."""

    def __init__(self, graph: Graph, shape: Sequence[int], sizes: Sequence[int], corner: Sequence[Node]) -> None:
        self.graph, self.sizes, self.corner = graph, tuple(sizes), []
        self.fits = graph.constant(True, BOOL)
        self.choices: list[Sequence[int]] = []
        for start, room in zip(corner, np.subtract(shape, sizes).tolist(), strict=True):
            if start.dtype == np.uint64:
                start = extreme("min", graph, start, graph.constant(room + 1, start.dtype))
            start, zero = graph.convert(start, INDEX), graph.constant(0, INDEX)
            moved = extreme("min", graph, extreme("max", graph, start, zero), graph.constant(room, INDEX))
            moved = moved if room else zero
            self.corner.append(moved)
            self.fits = graph.apply("and", self.fits, graph.apply("eq", start, moved))
            self.choices.append([int(moved.detail)] if moved.known else range(room + 1))

    def _at(self, corner: Sequence[int]) -> tuple[Any, ...]:
        return (*(slice(start, start + size) for start, size in zip(corner, self.sizes, strict=True)), ...)

    def _candidates(self) -> Iterator[tuple[Node, tuple[Any, ...]]]:
        """Each place that the window may have, with a flag that says whether it has."""
        for corner in itertools.product(*self.choices):
            flags = map(functools.partial(self.graph.apply, "eq"), self.corner, corner)
            here = functools.reduce(functools.partial(self.graph.apply, "and"), flags, self.graph.constant(True, BOOL))
            yield here, self._at(corner)

    def _in(self, view: View) -> View:
        shifts = [self.graph.apply("mul", start, view.stride(axis)) for axis, start in enumerate(self.corner)]
        return View(view.memory, self.graph.total([view.base, *shifts]), view.offsets[self._at([0] * len(shifts))])

    def read(self, value: Value) -> Value:
        """The window's entries."""
        places = math.prod(map(len, self.choices))
        if places == 1 or not math.prod(self.sizes):
            return arrays.rearranged(value, lambda array: array[self._at([each[0] for each in self.choices])])
        if isinstance(value, View) or places > _CHOICES:
            return self._in(arrays.in_memory(self.graph, value))
        (_, first), *others = self._candidates()
        chosen = value[first]
        for here, place in others:
            chosen = arrays.entrywise(functools.partial(self.graph.select, here), value[place], chosen)
        return chosen

    def write(self, target: Value, new: Callable[[Value], Value], wanted: Node) -> None:
        """Replace the window's entries by a function of them, in the lanes where that is `wanted`."""
        graph = self.graph
        if isinstance(target, View):
            window = self._in(target)
            # Other lanes may be in another branch, which still needs the old entries.
            arrays.write(graph, window, new(window), graph.apply("and", graph.active, wanted))
            return
        for here, place in self._candidates():
            choose = functools.partial(graph.select, graph.apply("and", here, wanted))
            target[place] = arrays.entrywise(choose, arrays.unrolled(graph, new(target[place])), target[place])


def _changeable(interpreter: Interpreter, equation: Any, operand: Value, updates: Value) -> Value:
    if operand.size <= LARGE:
        return arrays.unrolled(interpreter.graph, operand).copy()
    with interpreter.keeping([updates]):
        return interpreter.writable(operand, equation.outvars[0].aval)


def _scalars(graph: Graph, values: Sequence[Value]) -> list[Node]:
    return [arrays.unrolled(graph, value).item() for value in values]


@rule("dynamic_slice")
def _dynamic_slice(interpreter: Interpreter, equation: Any, operand: Value, *corner: Value) -> Value:
    graph = interpreter.graph
    window = _Window(graph, operand.shape, equation.params["slice_sizes"], _scalars(graph, corner)).read(operand)
    return arrays.unrolled(graph, window) if window.size <= LARGE else window


@rule("dynamic_update_slice")
def _dynamic_update(interpreter: Interpreter, equation: Any, operand: Value, update: Value, *corner: Value) -> Value:
    graph, result = interpreter.graph, _changeable(interpreter, equation, operand, update)
    window = _Window(graph, operand.shape, update.shape, _scalars(graph, corner))
    window.write(result, lambda _: update, graph.constant(True, BOOL))
    return result


def _corners(
    graph: Graph, indices: Value, rank: int, indexed: Sequence[int], batched: Sequence[tuple[int, int]]
) -> Iterator[tuple[Any, list[Node]]]:
    """Each window of a gather or a scatter: its place among the indices, and its corner in the array."""
    table = arrays.unrolled(graph, indices)
    for place in np.ndindex(table.shape[:-1]):
        starts = dict(zip(indexed, table[place], strict=True))
        starts |= {axis: graph.constant(place[index_axis], INDEX) for axis, index_axis in batched}
        yield place, [starts.get(axis) or graph.constant(0, INDEX) for axis in range(rank)]


@rule("gather")
def _gather(interpreter: Interpreter, equation: Any, operand: Value, indices: Value) -> Table:
    graph, parameters, numbers = interpreter.graph, equation.params, equation.params["dimension_numbers"]
    result = np.empty(equation.outvars[0].aval.shape, object)
    windows = np.moveaxis(result, numbers.offset_dims, range(-len(numbers.offset_dims), 0))
    batched = list(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True))
    if operand.size > LARGE:
        operand = arrays.in_memory(graph, operand)
    for place, corner in _corners(graph, indices, len(operand.shape), numbers.start_index_map, batched):
        window = _Window(graph, operand.shape, parameters["slice_sizes"], corner)
        entries = arrays.unrolled(graph, window.read(operand))
        if parameters["mode"] == GatherScatterMode.FILL_OR_DROP:
            filler = graph.constant(parameters["fill_value"], output_dtype(equation))
            entries = arrays.entrywise(functools.partial(graph.select, window.fits, no=filler), entries)
        windows[place] = entries.reshape(windows.shape[len(place) :])[()]
    return result


@rule("scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max")
def _scatter(interpreter: Interpreter, equation: Any, operand: Value, indices: Value, updates: Value) -> Value:
    graph, parameters, numbers = interpreter.graph, equation.params, equation.params["dimension_numbers"]
    inner = numbers.update_window_dims
    windows = np.moveaxis(arrays.unrolled(graph, updates), inner, range(-len(inner), 0))
    lengths = (updates.shape[axis] for axis in inner)
    flat = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    sizes = [1 if axis in flat else next(lengths) for axis in range(len(operand.shape))]

    def combine(old: Node, new: Node) -> Node:
        results = interpreter.run(parameters["update_jaxpr"], [np.array(old, object), np.array(new, object)])
        return _scalars(graph, results)[0]

    def updated(entries: Table, old: Value) -> Table:
        if parameters["update_jaxpr"] is None:
            return entries
        return arrays.entrywise(combine, arrays.unrolled(graph, old), entries)

    batched = list(zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True))
    corners = list(_corners(graph, indices, len(sizes), numbers.scatter_dims_to_operand_dims, batched))
    result = _changeable(interpreter, equation, operand, windows)
    for place, corner in corners:
        window = _Window(graph, operand.shape, sizes, corner)
        wanted = graph.constant(True, BOOL) if parameters["mode"] == GatherScatterMode.CLIP else window.fits
        window.write(result, functools.partial(updated, np.reshape(windows[place], sizes)), wanted)
    return result
