"""A formula as a list of arithmetic steps on a stack."""

import collections
import operator
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from raidjax.numerics.loops import map_rows

_LONG, _MANY = 400, 8
"""In a program of more steps than the first, as many terms of one form as the second become a `Series`."""


class Apply(NamedTuple):
    """Replace the top `arity` values of the stack by a function of them."""

    function: Callable[..., Any]
    arity: int


class Series(NamedTuple):
    """A sum of terms that differ only in their numbers. It is traced and compiled as one term, however many it has."""

    steps: tuple[Any, ...]
    """Those of a term, with None for each number."""
    numbers: tuple[tuple[float, ...], ...]
    """A row for each term."""

    def __call__(self, values: Mapping[str, Any]) -> Array:
        def term(row: Array) -> Array:
            numbers = iter(row)
            return run([next(numbers) if step is None else step for step in self.steps], values)

        dtype = jnp.result_type(1.0, *(values[name] for name in names_in(self.steps)))
        return map_rows(term, jnp.asarray(self.numbers, dtype)).sum(0)


Step = float | str | Apply | Series
"""A number, a name, or an operation."""

_ADD, _SUBTRACT = Apply(operator.add, 2), Apply(operator.sub, 2)


def run(steps: Sequence[Any], values: Mapping[str, Any]) -> Array:
    """The value of a program, given that of each name."""
    stack: list[Any] = []
    for step in steps:
        if isinstance(step, Apply):
            stack[-step.arity :] = [step.function(*stack[-step.arity :])]
        else:
            stack.append(values[step] if isinstance(step, str) else step(values) if isinstance(step, Series) else step)
    return jnp.asarray(stack[0])


def _flat(steps: Sequence[Any]) -> Iterator[Any]:
    for step in steps:
        yield from _flat(step.steps) if isinstance(step, Series) else [step]


def names_in(steps: Sequence[Any]) -> set[str]:
    """The names that a program reads."""
    return {step for step in _flat(steps) if isinstance(step, str)}


def operations(steps: Sequence[Any]) -> list[Callable[..., Any]]:
    """The functions that tracing a program calls."""
    return [step.function for step in _flat(steps) if isinstance(step, Apply)]


def with_series(steps: list[Step]) -> list[Step]:
    """A program with the same value but for rounding, whose long sums are shortened."""
    if len(steps) <= _LONG:
        return steps
    stack: list[list[tuple[bool, list[Step]]]] = []  # each value is a sum, of terms that are added or else subtracted
    for step in steps:
        if not isinstance(step, Apply):
            stack.append([(True, [step])])
        elif step in (_ADD, _SUBTRACT):
            right = stack.pop()
            stack[-1] += [(added == (step == _ADD), term) for added, term in right]
        else:
            first, *others = map(_summed, stack[-step.arity :])
            first += [*(each for other in others for each in other), step]
            stack[-step.arity :] = [[(True, first)]]
    return _summed(stack[0])


def _summed(terms: list[tuple[bool, list[Step]]]) -> list[Step]:
    if len(terms) >= _MANY:
        alike = collections.defaultdict(list)
        for added, term in terms:
            alike[added, tuple(None if isinstance(step, float) else step for step in term)].append(term)
        terms = []
        for (added, form), group in alike.items():
            if len(group) >= _MANY and None in form:
                numbers = tuple(tuple(step for step in term if isinstance(step, float)) for term in group)
                group = [[Series(form, numbers)]]
            terms += [(added, term) for term in group]
    total = terms[0][1]  # which is always added
    for added, term in terms[1:]:
        total += [*term, _ADD if added else _SUBTRACT]
    return total


class Dependence(NamedTuple):
    """How a value depends on some variables."""

    degree: int
    """0 if not at all, 1 if it is linear in them, and 2 otherwise."""
    summed: int
    """The same in the sums over them, where a variable outside any sum counts as 2."""
    nesting: int
    """How deep those sums lie in each other."""


def dependence(steps: Sequence[Any], variables: Collection[str]) -> Dependence:
    """How a program's value depends on some of its names, by its form alone."""
    stack: list[Dependence] = []
    for step in steps:
        if isinstance(step, Apply):
            degrees, summed, nestings = zip(*stack[-step.arity :], strict=True)
            degree, adds = _degree(step.function, degrees), step.function is jnp.sum and degrees[0] > 0
            found = Dependence(degree, 1 if adds else _degree(step.function, summed), max(nestings) + adds)
            stack[-step.arity :] = [found]
        elif isinstance(step, Series):
            stack.append(dependence(step.steps, variables))
        else:
            stack.append(Dependence(1, 2, 0) if step in variables else Dependence(0, 0, 0))
    return stack[0]


def _degree(function: Callable[..., Any], degrees: Sequence[int]) -> int:
    if function in (operator.add, operator.sub, operator.neg, operator.pos, jnp.sum):
        return max(degrees)
    if function is operator.mul or (function is operator.truediv and not degrees[1]):
        return min(2, sum(degrees))
    return 2 * any(degrees)
