"""The two forms of an array: a table of nodes, or a view of memory.

A table is *unrolled*: each entry is a node of its own, and rearranging them costs nothing. Large arrays stay
in memory, and are worked on by loops.
"""

import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from raidjax.fusion.graph import INDEX, Graph, Memory, Node, UnsupportedError
from raidjax.numerics.loops import LARGE

KEY = np.dtype(np.uint64)
"""A random key is one number, with the first of its two words on top."""

Table = np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class View:
    """An array whose entries are at `base + offsets` in a memory."""

    memory: Memory
    base: Node
    offsets: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        """The array's shape."""
        return self.offsets.shape

    @property
    def size(self) -> int:
        """The number of its entries."""
        return self.offsets.size

    def same_as(self, other: "Value") -> bool:
        """Whether each entry of the two is in the same place."""
        alike = isinstance(other, View) and other.memory is self.memory and other.base is self.base
        return alike and np.array_equal(other.offsets, self.offsets)  # type: ignore[union-attr]

    def stride(self, axis: int) -> int | None:
        """The distance between neighbours along an axis, if it is always the same."""
        steps = np.diff(self.offsets, axis=axis)
        return 0 if not steps.size else int(steps.flat[0]) if (steps == steps.flat[0]).all() else None


Value = Table | View


def dtype_of(aval: Any) -> np.dtype:
    """The type of the nodes that stand for a JAX value."""
    name = str(getattr(aval, "dtype", aval))
    if name == "key<fry>":
        return KEY
    if name not in ("bool", "float32", "float64", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))):
        raise UnsupportedError(f"the kernel has no type {name}")
    return np.dtype(name)


def entrywise(function: Callable[..., Any], *arrays: Any) -> Table:
    """Apply a function to each entry of arrays that broadcast."""
    together = np.broadcast(*arrays) if len(arrays) > 1 else None
    entries = together if together is not None else zip(np.asarray(arrays[0]).flat)
    shape = together.shape if together is not None else np.shape(arrays[0])
    return np.fromiter((function(*each) for each in entries), object, math.prod(shape)).reshape(shape)


def rearranged(value: Value, function: Callable[[np.ndarray], Any]) -> Value:
    """Apply a NumPy function that only moves entries about."""
    if isinstance(value, View):
        return View(value.memory, value.base, np.asarray(function(value.offsets)))
    return np.asarray(function(value), object)


def whole(graph: Graph, memory: Memory, shape: tuple[int, ...]) -> View:
    """All of a memory, in row-major order."""
    return View(memory, graph.constant(0, INDEX), np.arange(memory.size).reshape(shape))


def allocate(graph: Graph, area: str, aval: Any) -> View:
    """A new array in memory."""
    return whole(graph, graph.allocate(area, dtype_of(aval), math.prod(aval.shape)), aval.shape)


def constants(graph: Graph, values: Any, dtype: np.dtype) -> Value:
    """An array that is known as the program is written."""
    if jax.dtypes.issubdtype(getattr(values, "dtype", float), jax.dtypes.prng_key):
        words = np.asarray(jax.random.key_data(values), KEY)
        values = words[..., 0] << 32 | words[..., 1]
    values = np.asarray(values, dtype)
    if values.size > LARGE:
        return whole(graph, graph.allocate("shared", dtype, values.size, values), values.shape)
    return entrywise(lambda value: graph.constant(value, dtype), values)


def unrolled(graph: Graph, value: Value) -> Table:
    """The array as a table."""
    if not isinstance(value, View):
        return value
    offsets, places = np.unique(value.offsets, return_inverse=True)
    loaded = entrywise(lambda offset: graph.load(value.memory, value.base, int(offset)), offsets)
    return loaded[places.ravel()].reshape(value.shape)


def in_memory(graph: Graph, value: Value) -> View:
    """The array, which must not be empty, as a view that has a stride along every axis."""
    if isinstance(value, View) and None not in map(value.stride, range(len(value.shape))):
        return value
    table = unrolled(graph, value)
    distinct = table[(*(slice(None) if stride else slice(1) for stride in table.strides), ...)]  # undo any broadcast
    dtype, content = table.flat[0].dtype, None
    if all(node.known for node in distinct.flat):
        content = np.array([node.detail for node in distinct.flat], dtype)
    view = whole(
        graph, graph.allocate("scratch" if content is None else "shared", dtype, distinct.size, content), distinct.shape
    )
    if content is None:
        _store(graph, view, distinct, None)
    return View(view.memory, view.base, np.broadcast_to(view.offsets, table.shape))


def rows(graph: Graph, value: Value) -> Callable[[Node], Value]:
    """Prepare to loop over the first axis. Returns a function from an index to that row."""
    if not value.size or (not isinstance(value, View) and not value.strides[0]):
        return lambda _: rearranged(value, lambda array: array[0, ...])
    view = in_memory(graph, value)
    stride, first = view.stride(0), view.offsets[0, ...]
    return lambda index: View(view.memory, graph.apply("add", view.base, graph.apply("mul", index, stride)), first)


def write(graph: Graph, target: View, value: Value, mask: Node | None = None) -> None:
    """Copy an array into memory that it does not overlap, in the lanes of the `mask` if there is one."""
    if value.size <= LARGE or (not isinstance(value, View) and value.strides[0]):
        _store(graph, target, unrolled(graph, value), mask)
        return
    target_row, row = rows(graph, target), rows(graph, value)
    with graph.repeat(target.shape[0]) as index:
        write(graph, target_row(index), row(index), mask)  # type: ignore[arg-type]


def _store(graph: Graph, target: View, table: Table, mask: Node | None) -> None:
    # Entries that share their arithmetic, as the halves of a symmetric matrix do, are stored together.
    sharing = defaultdict(list)
    for offset, node in zip(map(int, target.offsets.flat), table.flat, strict=True):
        sharing[node.operands[1] if node.operation == "select" else node].append((offset, node))
    for offset, node in itertools.chain(*sharing.values()):
        if mask is not None and not (mask.known and mask.detail):
            node = graph.select(mask, node, graph.load(target.memory, target.base, offset))
        graph.store(target.memory, target.base, offset, node)


def mapped(graph: Graph, function: Callable[..., Node], aval: Any, *operands: Value) -> Value:
    """The array of a function of the operands' entries, which broadcast to the shape of `aval`."""
    if math.prod(aval.shape) <= LARGE:
        return entrywise(function, *(unrolled(graph, operand) for operand in operands))

    def fill(target: Any, operands: list[Value]) -> None:
        if target.size <= LARGE // 16:
            _store(graph, target, entrywise(function, *(unrolled(graph, operand) for operand in operands)), None)
            return
        target_row, *others = (rows(graph, value) for value in (target, *operands))
        with graph.repeat(target.shape[0]) as index:
            fill(target_row(index), [row(index) for row in others])

    result = allocate(graph, "scratch", aval)
    fill(result, [rearranged(operand, lambda array: np.broadcast_to(array, aval.shape)) for operand in operands])
    return result
