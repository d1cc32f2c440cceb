"""Arithmetic, logic and conversions, with XLA's answers where LLVM's would be undefined."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from raidjax.fusion import arrays
from raidjax.fusion.arrays import Value
from raidjax.fusion.graph import BOOL, INDEX, Graph, Node, UnsupportedError, is_normal
from raidjax.fusion.interpreter import Interpreter, output_dtype, rule


def entrywise(primitive: str, function: Callable[..., Node], *parameters: str) -> None:
    """Register a primitive whose entries are `function(graph, *operands, *parameters)`."""

    @rule(primitive)
    def apply(interpreter: Interpreter, equation: Any, *operands: Value) -> Value:
        graph, dtype, given = interpreter.graph, output_dtype(equation), [equation.params[key] for key in parameters]

        def entry(*nodes: Node) -> Node:
            if equation.params.get("out_dtype") is not None:
                nodes = tuple(graph.convert(node, dtype) for node in nodes)
            return function(graph, *nodes, *given)

        return arrays.mapped(graph, entry, equation.outvars[0].aval, *operands)


def _plain(operation: str, graph: Graph, *operands: Node) -> Node:
    return graph.apply(operation, *operands)


def _compare(operation: str, graph: Graph, a: Node, b: Node) -> Node:
    if operation in ("gt", "ge"):
        operation, a, b = "l" + operation[1], b, a
    if a.dtype == BOOL:
        a, b = (graph.convert(each, np.dtype(np.int64)) for each in (a, b))
    return graph.apply(operation, a, b)


def extreme(operation: str, graph: Graph, a: Node, b: Node) -> Node:
    """The `"max"` or the `"min"` of two numbers, or NaN if either is."""
    if a.dtype == BOOL:
        return graph.apply("or" if operation == "max" else "and", a, b)
    if a.known:
        a, b = b, a
    # This much is one instruction, and gives `a` if either is NaN.
    best = graph.select(graph.apply("lt", *((a, b) if operation == "max" else (b, a))), b, a)
    return graph.select(graph.apply("ne", b, b), b, _flushed(graph, best)) if a.dtype.kind == "f" else best


def _flushed(graph: Graph, a: Node) -> Node:
    """With zero for a subnormal number, as arithmetic gives. A mere choice among numbers would pass it on."""
    return graph.select(graph.apply("eq", a, 0), graph.apply("mul", a, 0), a) if a.dtype.kind == "f" else a


def _divide(operation: str, graph: Graph, a: Node, b: Node) -> Node:
    if a.dtype.kind == "f":
        if operation == "div" and b.known and not a.known and is_normal(1 / b.detail):  # XLA does the same
            return graph.apply("mul", a, 1 / b.detail)
        return graph.apply(operation, a, b)
    by_zero = graph.apply("eq", b, 0)
    # The least integer over -1 overflows, which a processor treats as it does division by zero.
    by_minus_one = graph.apply("eq", b, -1) if a.dtype.kind == "i" else graph.constant(False, BOOL)
    safe = graph.apply(operation, a, graph.select(graph.apply("or", by_zero, by_minus_one), 1, b))
    if operation == "rem":
        return graph.select(by_zero, a, safe)
    return graph.select(by_zero, -1, graph.select(by_minus_one, graph.apply("neg", a), safe))


def _shift(operation: str, graph: Graph, a: Node, b: Node) -> Node:
    last = 8 * a.dtype.itemsize - 1
    too_far = graph.apply("ne", graph.apply("and", b, ~last), 0)
    shifted = graph.apply(operation, a, graph.select(too_far, last, b))
    return shifted if operation == "ashr" else graph.select(too_far, 0, shifted)


def _sign(graph: Graph, a: Node) -> Node:
    return graph.select(
        graph.apply("lt", a, 0),
        -1,
        graph.select(graph.apply("lt", graph.constant(0, a.dtype), a), 1, _flushed(graph, a)),
    )


def _integer_power(graph: Graph, a: Node, power: int) -> Node:
    if power < 0:
        return graph.apply("div", graph.constant(1, a.dtype), _integer_power(graph, a, -power))
    if power < 2:
        return a if power else graph.constant(1, a.dtype)
    even = _integer_power(graph, graph.apply("mul", a, a), power // 2)
    return graph.apply("mul", even, a) if power % 2 else even


def _one_minus_square(graph: Graph, a: Node) -> Node:
    return graph.apply("mul", graph.apply("add", a, 1), graph.apply("sub", graph.constant(1, a.dtype), a))


def _polynomial(graph: Graph, a: Node, *coefficients: Node) -> Node:
    """By Horner's scheme. The constant term comes first."""
    return functools.reduce(lambda total, c: graph.apply("add", graph.apply("mul", total, a), c), coefficients[::-1])


def _next_after(graph: Graph, a: Node, towards: Node) -> Node:
    """Floats of one sign are in the order of their bits."""
    bits, zero = graph.bitcast(a, np.dtype(f"i{a.dtype.itemsize}")), graph.constant(0, a.dtype)
    up, one = graph.apply("lt", a, towards), graph.constant(1, bits.dtype)
    inwards = graph.apply("xor", up, graph.apply("lt", zero, a))
    moved = graph.bitcast(graph.apply("add", bits, graph.select(inwards, -1, one)), a.dtype)
    least = np.finfo(a.dtype).smallest_subnormal
    moved = graph.select(graph.apply("eq", a, 0), graph.select(up, least, graph.constant(-least, a.dtype)), moved)
    ordered = graph.apply("or", up, graph.apply("lt", towards, a))
    return graph.select(ordered, moved, graph.select(graph.apply("ne", a, a), a, towards))


def _select(graph: Graph, which: Node, *cases: Node) -> Node:
    if which.dtype == BOOL:
        return graph.select(which, cases[-1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:]):
        chosen = graph.select(graph.apply("le", which, number), chosen, case)
    return chosen


def _convert(graph: Graph, a: Node, dtype: Any) -> Node:
    """Many processors have no vector instruction from float64 to int64, so that is done with the float's own bits."""
    if not a.varying or (a.dtype, arrays.dtype_of(dtype)) != (np.float64, INDEX):
        return graph.convert(a, arrays.dtype_of(dtype))
    bits, size = graph.bitcast(a, INDEX), graph.apply("abs", a)
    exponent = graph.apply("and", graph.apply("lshr", bits, 52), 2047)
    digits = graph.apply("or", graph.apply("shl", bits, 11), -(2**63))  # with the leading one on top
    whole = _shift("lshr", graph, digits, graph.apply("sub", graph.constant(1086, INDEX), exponent))
    negative = graph.apply("lt", a, 0)
    signed = graph.select(negative, graph.apply("neg", whole), whole)
    limit = graph.select(negative, -(2**63), graph.constant(2**63 - 1, INDEX))
    return graph.select(graph.apply("le", graph.constant(2.0**63, a.dtype), size), limit, signed)


def _bitcast(graph: Graph, a: Node, dtype: Any) -> Node:
    if arrays.dtype_of(dtype).itemsize != a.dtype.itemsize:
        raise UnsupportedError("the kernel has no bitcast between types of different sizes")
    return graph.bitcast(a, arrays.dtype_of(dtype))


@rule("bitcast_convert_type")
def _bitcast_rule(interpreter: Interpreter, equation: Any, operand: Value) -> Value:
    entry = functools.partial(_bitcast, interpreter.graph, dtype=equation.params["new_dtype"])
    return arrays.mapped(
        interpreter.graph, entry, equation.invars[0].aval.update(dtype=output_dtype(equation)), operand
    )


for _name in ("add", "sub", "mul", "neg", "abs", "and", "or", "xor", "floor", "ceil", "sqrt"):
    entrywise(_name, functools.partial(_plain, _name))
for _name, _operation in {"add_any": "add", "population_count": "ctpop", "clz": "ctlz"}.items():
    entrywise(_name, functools.partial(_plain, _operation))
for _name, _operation in {"left": "shl", "right_logical": "lshr", "right_arithmetic": "ashr"}.items():
    entrywise(f"shift_{_name}", functools.partial(_shift, _operation))
for _name in ("eq", "ne", "lt", "le", "gt", "ge"):
    entrywise(_name, functools.partial(_compare, _name))
for _name in ("max", "min"):
    entrywise(_name, functools.partial(extreme, _name))
for _name in ("div", "rem"):
    entrywise(_name, functools.partial(_divide, _name))

entrywise("sign", _sign)
entrywise("select_n", _select)
entrywise("integer_pow", _integer_power, "y")
entrywise("square", lambda graph, a: graph.apply("mul", a, a))
entrywise("one_minus_square", _one_minus_square)
entrywise("polynomial", _polynomial)
entrywise("nextafter", _next_after)
entrywise("rsqrt", lambda graph, a: _integer_power(graph, graph.apply("sqrt", a), -1))
entrywise("not", lambda graph, a: graph.apply("xor", a, -1))
entrywise("is_finite", lambda graph, a: graph.apply("lt", graph.apply("abs", a), np.inf))
entrywise("clamp", lambda graph, low, a, high: extreme("min", graph, extreme("max", graph, a, low), high))
entrywise("round", lambda graph, a, to_even: graph.apply("rint" if to_even else "round", a), "rounding_method")
entrywise("convert_element_type", _convert, "new_dtype")
