"""Calls, branches and loops.

The lanes stay together. A branch runs if any active lane takes it, and a loop until the last has left. In the
meantime the others keep their values. Under a uniform condition, none of that bookkeeping is needed.
"""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal

from raidjax.fusion import arrays
from raidjax.fusion.arrays import Table, Value, View
from raidjax.fusion.graph import BOOL, Block, Graph, Node, Variable
from raidjax.fusion.interpreter import Interpreter, input_avals, output_dtype, rule
from raidjax.numerics.loops import LARGE

_REGISTERS = 8
"""An array with more entries would not stay in registers."""

_CALLED = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


@rule(*_CALLED)
def _call(interpreter: Interpreter, equation: Any, *operands: Value) -> list[Value]:
    return interpreter.run(equation.params[_CALLED[equation.primitive.name]], operands)


@rule("platform_index")
def _platform(interpreter: Interpreter, equation: Any) -> Value:
    branch = next(i for i, names in enumerate(equation.params["platforms"]) if names is None or "cpu" in names)
    return arrays.constants(interpreter.graph, branch, output_dtype(equation))


@rule("cond")
def _cond(interpreter: Interpreter, equation: Any, index: Value, *operands: Value) -> list[Value]:
    graph, branches = interpreter.graph, equation.params["branches"]
    which = arrays.unrolled(graph, index).item()
    if which.known:
        return interpreter.run(branches[which.detail], operands)
    # The results' variables come first, but are made only once the arms have shown which are needed.
    before, arms, results = graph.open(graph.constant(True, BOOL)), [], []
    for number, branch in enumerate(branches):
        chosen = _is(graph, which, number)
        lanes = graph.apply("and", graph.active, chosen) if which.varying else graph.active
        arms.append(_Arm(graph.open(graph.any_lane(lanes if which.varying else chosen)), lanes))
        with graph.inside(*arms[-1]):
            results.append(interpreter.run(branch, operands))

    merged = []
    for i, (variable, values) in enumerate(zip(equation.outvars, zip(*results, strict=True), strict=True)):
        if all(_same(value, values[0]) for value in values) and any(_same(values[0], each) for each in operands):
            merged.append(values[0])
        elif values[0].size <= _REGISTERS:
            merged.append(_merge_in_variables(graph, before, arms, values))
        else:
            with interpreter.keeping([value for each in results for value in (*each[:i], *each[i + 1 :])]):
                merged.append(_merge_in_memory(interpreter, arms, values, operands, variable.aval))
    return merged


class _Arm(NamedTuple):
    block: Block
    lanes: Node


def _same(a: Value, b: Value) -> bool:
    if isinstance(a, View) or isinstance(b, View):
        return isinstance(a, View) and a.same_as(b)
    return a.shape == b.shape and all(map(operator.is_, a.flat, b.flat))


def _is(graph: Graph, which: Node, number: int) -> Node:
    """Whether a branch is the chosen one. JAX turns a flag into an index, and this turns it back."""
    one, zero = (graph.constant(value, which.dtype) for value in (1, 0))
    if which.operation == "select" and which.operands[1:] == (one, zero) and number < 2:
        return which.operands[0] if number else graph.negate(which.operands[0])
    return graph.apply("eq", which, number)


def _merge_in_variables(graph: Graph, before: Block, arms: list[_Arm], values: Sequence[Value]) -> Table:
    """One result of a branch, from its value in each arm."""
    variables = None
    for arm, value in zip(arms, values, strict=True):
        with graph.inside(*arm):
            table = arrays.unrolled(graph, value)
            if variables is None:
                with graph.inside(before):
                    variables = arrays.entrywise(lambda node: graph.variable(graph.constant(0, node.dtype)), table)
            for variable, node in zip(variables.flat, table.flat, strict=True):
                graph.assign(variable, node if arm is arms[0] else graph.select(arm.lanes, node, graph.read(variable)))
    return arrays.entrywise(graph.read, variables)


def _merge_in_memory(
    interpreter: Interpreter, arms: list[_Arm], values: Sequence[Any], operands: Sequence[Value], aval: Any
) -> View:
    """Likewise. If an arm passes on an operand that is spare, the others write over it, and it does nothing."""

    def serves(value: Value) -> bool:
        with interpreter.keeping([other for other in values if not _same(other, value)]):
            return interpreter.is_spare(value) and any(_same(value, operand) for operand in operands)

    graph, kept = interpreter.graph, next(filter(serves, values), None)
    result = kept or arrays.allocate(graph, "scratch", aval)
    for arm, value in zip(arms, values, strict=True):
        if not result.same_as(value):
            with graph.inside(*arm):
                arrays.write(graph, result, value, arm.lanes if kept or arm is not arms[0] else None)
    return result


class _Carry:
    """What a loop hands from one turn to the next: variables for a few numbers, and memory for more."""

    def __init__(self, interpreter: Interpreter, body: Any, first: int, start: Sequence[Value]) -> None:
        """The carry is the body's first results, and its arguments from number `first` on."""
        graph, body = interpreter.graph, getattr(body, "jaxpr", body)
        self.graph, self.start = graph, start
        self.places: list[Any] = []
        self.counters: dict[int, Variable] = {}
        for i, (value, argument, result) in enumerate(zip(start, body.invars[first:], body.outvars, strict=False)):
            if value.size > _REGISTERS:
                with interpreter.keeping([*self.places, *start[i + 1 :]]):
                    self.places.append(interpreter.writable(value, argument.aval))
                continue
            table = arrays.unrolled(graph, value)
            self.places.append(arrays.entrywise(graph.variable, table))
            if not table.shape and not table.item().varying and _counts(body, argument, result):
                self.counters[i] = graph.variable(table.item(), varying=False)

    def read(self) -> list[Value]:
        """The values, in each lane."""
        return [place if isinstance(place, View) else arrays.entrywise(self.graph.read, place) for place in self.places]

    def enter(self) -> list[Value]:
        """The values as a turn begins. A counter is the same in every active lane, and so uniform."""
        self.old: list[Any] = self.read()
        counts = {i: np.array(self.graph.read(variable), object) for i, variable in self.counters.items()}
        return [counts.get(i, value) for i, value in enumerate(self.old)]

    def leave(self, values: Sequence[Value], avals: Sequence[Any], mask: Node | None = None) -> None:
        """Set the values of the next turn, in the lanes of the `mask` if there is one."""
        graph, carried = self.graph, [place.memory for place in self.places if isinstance(place, View)]
        changes: dict[int, Any] = {}
        for i, (old, value, aval) in enumerate(zip(self.old, values, avals, strict=False)):  # all is read, then written
            if not _same(old, value):
                changes[i] = value if value.size > LARGE else arrays.unrolled(graph, value)
            if isinstance(changes.get(i), View) and changes[i].memory in carried:
                changes[i] = arrays.allocate(graph, "scratch", aval)
                arrays.write(graph, changes[i], value)
        for i, value in changes.items():
            if isinstance(place := self.places[i], View):
                # Memory that was taken over may still be needed by the lanes of another branch.
                arrays.write(graph, place, value, graph.active if place is self.start[i] else mask)
                continue
            for variable, new, old in zip(place.flat, value.flat, self.old[i].flat, strict=True):
                graph.assign(variable, new if mask is None else graph.select(mask, new, old))
            if i in self.counters:
                graph.assign(self.counters[i], value.item())


def _counts(body: Any, argument: Any, result: Any) -> bool:
    """Whether each turn only adds a constant to this part of the carry."""
    maker = next((equation for equation in body.eqns if any(result is each for each in equation.outvars)), None)
    if maker is None or maker.primitive.name != "add":
        return False
    return maker.invars[0] is argument and isinstance(maker.invars[1], Literal)


@rule("while")
def _while(interpreter: Interpreter, equation: Any, *operands: Value) -> list[Value]:
    graph, parameters = interpreter.graph, equation.params
    tested, fixed = parameters["cond_nconsts"], parameters["cond_nconsts"] + parameters["body_nconsts"]
    with interpreter.keeping(operands[:fixed]):
        carry = _Carry(interpreter, parameters["body_jaxpr"], fixed - tested, operands[fixed:])
        staying, loop = graph.variable(graph.active), graph.open()
        with graph.inside(loop):
            values, stayed = carry.enter(), graph.read(staying)
            with interpreter.keeping(values), graph.inside(loop, stayed):
                (test,) = interpreter.run(parameters["cond_jaxpr"], [*operands[:tested], *values])
            test, mask = arrays.unrolled(graph, test).item(), None
            if test.varying:
                graph.assign(staying, mask := graph.apply("and", stayed, test))
            graph.proceed(graph.any_lane(mask or test))
            with graph.inside(loop, mask):
                results = interpreter.run(parameters["body_jaxpr"], [*operands[tested:fixed], *values])
                carry.leave(results, input_avals(equation)[fixed:], mask)
    return carry.read()


@rule("scan")
def _scan(interpreter: Interpreter, equation: Any, *operands: Value) -> list[Value]:
    graph, body = interpreter.graph, equation.params["jaxpr"]
    length, reverse = equation.params["length"], equation.params["reverse"]
    # What is scanned over, or stacked, has one more axis outside the body than in it.
    outputs = [variable.aval for variable in equation.outvars]
    carried = sum(outer.ndim == inner.ndim for outer, inner in zip(outputs, body.out_avals, strict=True))
    scanned = sum(len(outer.shape) == inner.ndim for outer, inner in zip(operands, body.in_avals, strict=True))
    fixed, start, sequences = operands[: scanned - carried], operands[scanned - carried : scanned], operands[scanned:]

    with interpreter.keeping([*fixed, *sequences]):
        if length <= 1 or not 0 < equation.params["unroll"] < length:
            stacks = [np.empty(aval.shape, object) for aval in outputs[carried:]]
            for i in range(length)[:: -1 if reverse else 1]:
                entries = (arrays.rearranged(each, operator.itemgetter((i, ...))) for each in sequences)
                results = interpreter.run(body, [*fixed, *start, *entries])
                start = tuple(results[:carried])
                for stack, value in zip(stacks, results[carried:], strict=True):
                    stack[i, ...] = arrays.unrolled(graph, value)
            return [*start, *stacks]

        carry = _Carry(interpreter, body, len(fixed), start)
        stacked: list[Value] = [arrays.allocate(graph, "scratch", aval) for aval in outputs[carried:]]
        readers, writers = ([arrays.rows(graph, value) for value in values] for values in (sequences, stacked))
        with graph.repeat(length) as done:
            index = graph.apply("sub", graph.constant(length - 1, done.dtype), done) if reverse else done
            results = interpreter.run(body, [*fixed, *carry.enter(), *(row(index) for row in readers)])
            for i, (row, value) in enumerate(zip(writers, results[carried:], strict=True)):
                if not isinstance(value, View) and all(node.known for node in value.flat):
                    stacked[i] = np.broadcast_to(value, stacked[i].shape)  # so that it can still be folded
                else:
                    arrays.write(graph, row(index), value)  # type: ignore[arg-type]
            carry.leave(results, outputs)
    return [*carry.read(), *stacked]
