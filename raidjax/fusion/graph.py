"""A program on single numbers: pure operations, and the statements that loop, branch and remember."""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)

MAX_NODES = 150_000
"""Beyond this, compiling takes longer than XLA does."""


class UnsupportedError(Exception):
    """The function can't be fused. The message says why."""


@dataclasses.dataclass(eq=False, slots=True)
class Node:
    """One number in every lane."""

    operation: str
    dtype: np.dtype
    operands: tuple["Node", ...]
    detail: Any
    """A constant's value, the `Variable` that is read, or the `Memory` and the offset that are loaded."""
    varying: bool
    """Whether the lanes may differ. If not it is *uniform*, and is computed once for all of them."""
    block: "Block"
    """The outermost block in which it could be computed."""

    @property
    def known(self) -> bool:
        """Whether it is a constant."""
        return self.operation == "constant"


@dataclasses.dataclass(eq=False, slots=True)
class Variable:
    """A number that statements may change."""

    dtype: np.dtype
    varying: bool


@dataclasses.dataclass(eq=False, slots=True)
class Memory:
    """Numbers that can be reached by an index. Where they vary, each entry holds all its lanes side by side."""

    area: str
    """`"shared"` by all runs and never written, the runs' `"own"` arguments and results, or `"scratch"`."""
    dtype: np.dtype
    size: int
    content: np.ndarray | None = None
    """That of a table of constants."""

    @property
    def varying(self) -> bool:
        """Whether each lane has entries of its own."""
        return self.area != "shared"


@dataclasses.dataclass(eq=False, slots=True)
class Block:
    """Statements that run over and over in a loop, or once if a uniform `condition` holds."""

    parent: "Block | None" = None
    repeats: bool = False
    condition: Node | None = None
    depth: int = 0
    statements: list[Any] = dataclasses.field(default_factory=list)
    """Blocks, the three kinds below, and the nodes that must be read at their place."""


class Assign(NamedTuple):
    """Set a variable."""

    variable: Variable
    value: Node


class Store(NamedTuple):
    """Set entry `place + offset` of a memory."""

    memory: Memory
    place: Node
    offset: int
    value: Node


class Proceed(NamedTuple):
    """Leave the loop unless a uniform condition holds."""

    condition: Node


_FOLDS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor", "eq", "ne", "lt", "le")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "rint", "sqrt")},
    "and": operator.and_,
    "or": operator.or_,
    "rem": np.fmod,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "shl": operator.lshift,
    "lshr": lambda a, b: (a.view(f"u{a.itemsize}") >> int(b)).view(a.dtype),
    "ashr": lambda a, b: (a.view(f"i{a.itemsize}") >> int(b)).view(a.dtype),
}
_COMPARISONS = {"eq", "ne", "lt", "le"}
_COMMUTATIVE = {"add", "mul", "and", "or", "xor", "eq", "ne"}
_NEUTRAL = {"add": 0, "sub": 0, "or": 0, "xor": 0, "shl": 0, "lshr": 0, "ashr": 0, "mul": 1, "div": 1}


def is_normal(value: Any) -> bool:
    """Whether a constant can stand for others that it was made of: it has neither overflowed nor underflowed."""
    return value.dtype.kind != "f" or np.finfo(value.dtype).tiny <= abs(value) < np.inf


class Graph:
    """Builds a program. Asking twice for the same operation gives the same node."""

    def __init__(self, limit: int = MAX_NODES) -> None:
        self._limit = limit
        self.root = self.block = Block()
        self.nodes: list[Node] = []
        self.memories: list[Memory] = []
        self._made: dict[Any, Node] = {}
        self._loaded: dict[Memory, dict[Any, Node]] = {}
        """What each block has loaded from a memory since the last store to it."""
        self.active = self.constant(True, BOOL)
        """The lanes that are really here. The others compute too, and whatever they find is ignored."""

    def _new(self, *fields: Any) -> Node:
        if len(self.nodes) >= self._limit:
            raise UnsupportedError(f"the problem is too large: one run takes over {self._limit:,} operations to write")
        self.nodes.append(Node(*fields))
        return self.nodes[-1]

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        """A number that is known as the program is written."""
        value = np.asarray(value).astype(dtype)[()]
        if (key := (dtype, value.tobytes())) not in self._made:
            self._made[key] = self._new("constant", dtype, (), value, False, self.root)
        return self._made[key]

    def argument(self, dtype: np.dtype, *source: Any) -> Node:
        """A number that comes from outside the program, and not through memory."""
        return self._new("argument", dtype, (), source, True, self.root)

    def pure(self, operation: str, dtype: np.dtype, *operands: Node, detail: Any = None) -> Node:
        """An operation that depends on its operands alone and can't fail, so that it may be computed anywhere."""
        if (node := self._made.get(key := (operation, dtype, operands, detail))) is None:
            varying = operation != "any" and any(each.varying for each in operands)
            block = max((each.block for each in operands), key=operator.attrgetter("depth"))
            node = self._made[key] = self._new(operation, dtype, operands, detail, varying, block)
        return node

    def apply(self, operation: str, a: Node, b: Any = None) -> Node:
        """Arithmetic or a comparison, with the meaning that it has in LLVM. `b` may be a plain number."""
        dtype = BOOL if operation in _COMPARISONS else a.dtype
        operands = (a,) if b is None else (a, b if isinstance(b, Node) else self.constant(b, a.dtype))
        if operation in _FOLDS and all(each.known for each in operands):
            return self.constant(_FOLDS[operation](*(each.detail for each in operands)), dtype)
        if b is None:
            return self.pure(operation, dtype, a)
        a, b = operands[0], operands[-1]
        if operation in _COMMUTATIVE:
            if a.known:
                a, b = b, a
            if (swapped := self._made.get((operation, dtype, (b, a), None))) is not None:
                return swapped
        if b.known and a.dtype == BOOL and operation in ("and", "or"):
            return a if b.detail == (operation == "and") else b
        if operation == a.operation == "mul" and b.known and a.operands[1].known:  # XLA does the same
            factor = a.operands[1].detail * b.detail
            if is_normal(factor):
                return self.apply("mul", a.operands[0], factor)
        if (b.known and b.detail == _NEUTRAL.get(operation)) or (a is b and operation in ("and", "or")):
            return a
        return self.pure(operation, dtype, a, b)

    def negate(self, flag: Node) -> Node:
        """Logical not."""
        return self.apply("xor", flag, True)

    def select(self, flag: Node, yes: Any, no: Node) -> Node:
        """`yes` where the flag is set, and `no` elsewhere. `yes` may be a plain number."""
        yes = yes if isinstance(yes, Node) else self.constant(yes, no.dtype)
        if flag.known or yes is no:
            return yes if flag.detail else no
        return self.pure("select", no.dtype, flag, yes, no)

    def convert(self, a: Node, dtype: np.dtype) -> Node:
        """The same value in another type. Floats saturate as integers, and NaN becomes zero."""
        if a.dtype == dtype:
            return a
        if dtype == BOOL:
            return self.apply("ne", a, 0)
        if a.dtype == BOOL:
            return self.select(a, 1, self.constant(0, dtype))
        if a.operation == "select" and a.operands[1].known and a.operands[2].known:
            return self.select(a.operands[0], *(self.convert(each, dtype) for each in a.operands[1:]))
        if a.known and (a.dtype.kind != "f" or dtype.kind == "f" or 0 <= a.detail < 128):
            return self.constant(a.detail, dtype)
        return self.pure("convert", dtype, a)

    def bitcast(self, a: Node, dtype: np.dtype) -> Node:
        """The same bits in another type."""
        if a.known:
            return self.constant(a.detail.view(dtype), dtype)
        return a if a.dtype == dtype else self.pure("bitcast", dtype, a)

    def any_lane(self, flag: Node) -> Node:
        """Whether a flag is set in any lane."""
        return self.pure("any", BOOL, flag) if flag.varying else flag

    def variable(self, initial: Node, varying: bool = True) -> Variable:
        """A new variable."""
        self.assign(variable := Variable(initial.dtype, varying), initial)
        return variable

    def assign(self, variable: Variable, value: Node) -> None:
        """Set a variable, in every lane."""
        self.block.statements.append(Assign(variable, value))

    def read(self, variable: Variable) -> Node:
        """A variable's value at this point."""
        return self._here("read", variable.dtype, (), variable, variable.varying)

    def allocate(self, area: str, dtype: np.dtype, size: int, content: np.ndarray | None = None) -> Memory:
        """New memory."""
        self.memories.append(Memory(area, dtype, size, content))
        return self.memories[-1]

    def load(self, memory: Memory, index: Node, offset: int) -> Node:
        """Entry `index + offset` of a memory, which must exist even in lanes that are not active."""
        if memory.content is not None and index.known:
            return self.constant(memory.content.flat[index.detail + offset], memory.dtype)
        if not memory.varying:
            return self.pure("load", memory.dtype, index, detail=(memory, offset))
        loaded = self._loaded.setdefault(memory, {})
        if (key := (self.block, index, offset)) not in loaded:
            loaded[key] = self._here("load", memory.dtype, (index,), (memory, offset), True)
        return loaded[key]

    def store(self, memory: Memory, index: Node, offset: int, value: Node) -> None:
        """Set such an entry, in every lane."""
        self._loaded.pop(memory, None)
        self.block.statements.append(Store(memory, index, offset, value))

    def _here(self, *fields: Any) -> Node:
        self.block.statements.append(node := self._new(*fields, self.block))
        return node

    def open(self, condition: Node | None = None) -> Block:
        """Add a block that runs if a uniform condition holds. With no condition, it is a loop."""
        self.block.statements.append(block := Block(self.block, condition is None, condition, self.block.depth + 1))
        return block

    @contextlib.contextmanager
    def inside(self, block: Block, active: Node | None = None) -> Iterator[None]:
        """Write to the end of a block, for the `active` lanes."""
        outer = self.block, self.active
        self.block, self.active = block, active or self.active
        yield
        self.block, self.active = outer

    def proceed(self, condition: Node) -> None:
        """Leave the present loop unless a uniform condition holds."""
        self.block.statements.append(Proceed(condition))

    @contextlib.contextmanager
    def repeat(self, count: int) -> Iterator[Node]:
        """Write a loop that runs `count` times, which is at least once. Yields the number of earlier times."""
        counter = self.variable(self.constant(0, INDEX), varying=False)
        with self.inside(self.open()):
            yield (done := self.read(counter))
            self.assign(counter, self.apply("add", done, 1))
            self.proceed(self.apply("lt", done, count - 1))

    def total(self, terms: list[Node]) -> Node:
        """The sum of some indices."""
        return functools.reduce(functools.partial(self.apply, "add"), terms, self.constant(0, INDEX))
