"""JAX's default random numbers: Threefry keys, with a counter for each entry of a draw."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from raidjax.fusion import arrays
from raidjax.fusion.arrays import KEY, Table, Value
from raidjax.fusion.graph import Graph, Node, UnsupportedError
from raidjax.fusion.interpreter import Interpreter, output_dtype, rule
from raidjax.fusion.rules.arithmetic import entrywise
from raidjax.numerics.random import threefry

_WORD = np.dtype(np.uint32)


def _join(graph: Graph, high: Node, low: Node) -> Node:
    return graph.apply("or", graph.apply("shl", graph.convert(high, KEY), 32), graph.convert(low, KEY))


def _words(graph: Graph, key: Node) -> tuple[Node, Node]:
    """The inverse of `_join`. Most keys come straight from it, and then the two cancel."""
    if key.operation == "or" and [each.operation for each in key.operands] == ["shl", "convert"]:
        (top, distance), (low,) = (each.operands for each in key.operands)
        if top.operation == "convert" and distance.detail == 32 and top.operands[0].dtype == low.dtype == _WORD:
            return top.operands[0], low
    return graph.convert(graph.apply("lshr", key, 32), _WORD), graph.convert(key, _WORD)


def _cipher(interpreter: Interpreter, key: Node, counter: Node) -> list[Node]:
    graph = interpreter.graph
    words = [np.array(word, object) for word in (*_words(graph, key), graph.constant(0, _WORD), counter)]
    block = interpreter.inline(_threefry, [jax.ShapeDtypeStruct((), _WORD)] * 4, words)
    return [arrays.unrolled(graph, word).item() for word in block]


def _threefry(*words: Any) -> Any:
    return threefry(words[:2], words[2:])


def _blocks(interpreter: Interpreter, equation: Any, keys: Value, finish: Callable[..., Node]) -> Value:
    """A block of the cipher for each key and each entry of the equation's `shape`."""
    if not jax.config.jax_threefry_partitionable:  # type: ignore[attr-defined]
        raise UnsupportedError("the kernel draws as JAX does by default, and jax_threefry_partitionable is off")
    graph, shape = interpreter.graph, tuple(equation.params["shape"])
    counters = arrays.constants(graph, np.arange(math.prod(shape)).reshape(shape), _WORD)
    keys = arrays.rearranged(keys, lambda array: array.reshape(array.shape + (1,) * len(shape)))
    return arrays.mapped(
        graph, lambda *pair: finish(*_cipher(interpreter, *pair)), equation.outvars[0].aval, keys, counters
    )


@rule("random_split")
def _split(interpreter: Interpreter, equation: Any, keys: Value) -> Value:
    return _blocks(interpreter, equation, keys, functools.partial(_join, interpreter.graph))


@rule("random_bits")
def _bits(interpreter: Interpreter, equation: Any, keys: Value) -> Value:
    graph, dtype = interpreter.graph, output_dtype(equation)

    def finish(high: Node, low: Node) -> Node:
        return _join(graph, high, low) if dtype == KEY else graph.convert(graph.apply("xor", high, low), dtype)

    return _blocks(interpreter, equation, keys, finish)


@rule("random_fold_in")
def _fold_in(interpreter: Interpreter, equation: Any, keys: Value, data: Value) -> Value:
    graph = interpreter.graph

    def entry(key: Node, number: Node) -> Node:
        return _join(graph, *_cipher(interpreter, key, graph.convert(number, _WORD)))

    return arrays.mapped(graph, entry, equation.outvars[0].aval, keys, data)


@rule("random_wrap")
def _wrap(interpreter: Interpreter, equation: Any, words: Value) -> Table:
    output_dtype(equation)  # refuses any other generator
    table = arrays.unrolled(interpreter.graph, words)
    return arrays.entrywise(functools.partial(_join, interpreter.graph), table[..., 0], table[..., 1])


@rule("random_unwrap")
def _unwrap(interpreter: Interpreter, equation: Any, keys: Value) -> Table:
    words = [_words(interpreter.graph, key) for key in arrays.unrolled(interpreter.graph, keys).flat]
    return np.array(words, object).reshape(equation.outvars[0].aval.shape)


def _seed(graph: Graph, seed: Node, generator: Any) -> Node:
    if generator.name != "threefry2x32":
        raise UnsupportedError(f"the kernel has no generator {generator.name}")
    return graph.convert(seed if seed.dtype.itemsize == 8 else graph.convert(seed, _WORD), KEY)


entrywise("random_seed", _seed, "impl")
