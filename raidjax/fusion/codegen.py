"""Writing a graph in LLVM's language.

A varying number is a vector, and a uniform one a scalar. A varying flag is a vector of 64-bit masks, since most
processors have no vectors of single bits, and LLVM would pack and unpack them at every use. Loads and stores are
marked `volatile`, so that LLVM leaves them in the order that `placement` chose.
"""

import functools
import itertools
import struct
from collections.abc import Mapping

import numpy as np

from raidjax.fusion import placement
from raidjax.fusion.graph import BOOL, Assign, Block, Graph, Memory, Node, Proceed, Store, Variable

AREAS = ("shared", "own", "scratch")
"""The kernel takes the address of each, and then that of a byte which tells it to stop."""

# Each has a name for floats, for signed integers and for unsigned ones. `contract` allows fused multiply-adds.
_BINARY = {
    **{name: (f"f{name} contract", name, name) for name in ("add", "sub", "mul")},
    **{name: (f"f{name}", f"s{name}", f"u{name}") for name in ("div", "rem")},
    **{name: (name,) * 3 for name in ("and", "or", "xor", "shl", "lshr", "ashr")},
}
_COMPARISONS = {
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    **{name: (f"fcmp o{name}", f"icmp s{name}", f"icmp u{name}") for name in ("lt", "le")},
}

# XLA treats subnormal numbers as zero. These set the processor's flags for that, and put them back.
_FLUSHING = {
    "x86_64": (
        "%flags = alloca i32\ncall void @llvm.x86.sse.stmxcsr(ptr %flags)\n%old = load i32, ptr %flags\n"
        "%new = or i32 %old, 32832\nstore i32 %new, ptr %flags\ncall void @llvm.x86.sse.ldmxcsr(ptr %flags)",
        "store i32 %old, ptr %flags\ncall void @llvm.x86.sse.ldmxcsr(ptr %flags)",
    ),
    **dict.fromkeys(
        ("aarch64", "arm64"),
        (
            "%old = call i64 @llvm.aarch64.get.fpcr()\n%new = or i64 %old, 16777216\n"
            "call void @llvm.aarch64.set.fpcr(i64 %new)",
            "call void @llvm.aarch64.set.fpcr(i64 %old)",
        ),
    ),
}


def write(graph: Graph, addresses: Mapping[Memory, int], lanes: int, triple: str) -> str:
    """A scheduled graph as a module with the function `kernel`. `addresses` are in bytes, within each area."""
    writer = _Writer(graph, addresses, lanes)
    writer.block(graph.root)
    before, after = _FLUSHING.get(triple.split("-")[0], ("", ""))
    arguments = ", ".join(f"ptr noalias %{name}" for name in (*AREAS, "stop"))
    lines = [
        *sorted(writer.declarations),
        f'define internal void @body({arguments}) noinline nounwind "min-legal-vector-width"="512" {{',
        *(f"{name} = alloca {writer.type(each.dtype, each.varying)}" for each, name in writer.variables.items()),
        *writer.lines,
        "br label %stopped\nstopped:\nret void\n}",
        f"define void @kernel({arguments}) nounwind {{\n{before}\ncall void @body({arguments})\n{after}\nret void\n}}",
    ]
    return "\n".join(lines)


@functools.cache
def _scalar(dtype: np.dtype) -> str:
    return {"f8": "double", "f4": "float", "b1": "i1"}.get(dtype.str[1:], f"i{8 * dtype.itemsize}")


class _Writer:
    def __init__(self, graph: Graph, addresses: Mapping[Memory, int], lanes: int) -> None:
        self.addresses, self.lanes, self._repeatable = addresses, lanes, placement.repeatable_loads(graph)
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.variables: dict[Variable, str] = {}
        self._names: dict[Node, str] = {}
        self._splats: dict[Node, str] = {}
        self._numbers = itertools.count()

    def type(self, dtype: np.dtype, varying: bool) -> str:
        return self._vector("i64" if dtype == BOOL else _scalar(dtype)) if varying else _scalar(dtype)

    def _vector(self, scalar: str) -> str:
        return f"<{self.lanes} x {scalar}>"

    def _emit(self, instruction: str) -> str:
        self.lines.append(f"{(name := f'%v{next(self._numbers)}')} = {instruction}")
        return name

    def block(self, block: Block, label: str = "") -> None:
        for statement in block.statements:
            match statement:
                case Node() if statement not in self._repeatable:
                    self._names[statement] = self._operation(statement)
                    if not statement.varying and not statement.known:
                        self._splats[statement] = self._splat(statement)  # which LLVM drops if it is not used
                case Assign(variable, value):
                    self.lines.append(f"store {self._typed(value, variable.varying)}, ptr {self._variable(variable)}")
                case Store(memory, index, offset, value):
                    self._store(memory, index, offset, value)
                case Proceed(condition):
                    going = f"going{next(self._numbers)}"
                    self.lines.append(f"br {self._typed(condition)}, label %{going}, label %after_{label}\n{going}:")
                case Block():
                    self._inner(statement, f"block{next(self._numbers)}")

    def _inner(self, block: Block, label: str) -> None:
        if block.condition is not None:
            self.lines.append(f"br {self._typed(block.condition)}, label %{label}, label %after_{label}\n{label}:")
            self.block(block)
            self.lines.append(f"br label %after_{label}")
        else:
            self.lines.append(f"br label %{label}\n{label}:")
            self.block(block, label)
            stop = self._emit(f"icmp ne i8 {self._emit('load volatile i8, ptr %stop')}, 0")
            self.lines.append(f"br i1 {stop}, label %stopped, label %{label}")
        self.lines.append(f"after_{label}:")

    def _splat(self, node: Node) -> str:
        """A vector of copies of a uniform node."""
        scalar, name = _scalar(node.dtype), self._names[node]
        if node.dtype == BOOL:
            scalar, name = "i64", self._emit(f"sext i1 {name} to i64")
        return self._copies(scalar, name)

    def _copies(self, scalar: str, name: str) -> str:
        vector = self._vector(scalar)
        first = self._emit(f"insertelement {vector} poison, {scalar} {name}, i32 0")
        return self._emit(f"shufflevector {vector} {first}, {vector} poison, {self._vector('i32')} zeroinitializer")

    def _value(self, node: Node, varying: bool) -> str:
        """A node's name, or that of a vector of its copies."""
        if node in self._repeatable:
            return self._load(node)
        if node.varying or not varying:
            return self._names[node]
        if node.known and node.dtype == BOOL:
            return f"splat (i64 {-int(node.detail)})"
        return f"splat ({_scalar(node.dtype)} {self._names[node]})" if node.known else self._splats[node]

    def _typed(self, node: Node, varying: bool = False) -> str:
        return f"{self.type(node.dtype, varying)} {self._value(node, varying)}"

    def _bits(self, flag: Node, varying: bool) -> str:
        """A flag as `select` wants it."""
        if not varying:
            return self._typed(flag)
        return f"{self._vector('i1')} {self._emit(f'icmp slt {self._typed(flag, True)}, zeroinitializer')}"

    def _mask(self, bits: str, varying: bool) -> str:
        """The inverse of `_bits`."""
        return self._emit(f"sext {self._vector('i1')} {bits} to {self._vector('i64')}") if varying else bits

    def _variable(self, variable: Variable) -> str:
        return self.variables.setdefault(variable, f"%variable{len(self.variables)}")

    def _operation(self, node: Node) -> str:
        operation, varying = node.operation, node.varying
        if node.known:
            return "0x" + struct.pack(">d", node.detail).hex() if node.dtype.kind == "f" else str(int(node.detail))
        if operation == "read":
            return self._emit(f"load {self.type(node.dtype, varying)}, ptr {self._variable(node.detail)}")
        if operation == "load":
            return self._load(node)
        if operation == "call":
            return self._call(node)
        a, *others = node.operands
        if operation == "any":
            bits = self._emit(f"bitcast {self._bits(a, True)} to i{self.lanes}")
            return self._emit(f"icmp ne i{self.lanes} {bits}, 0")
        if operation == "select":
            return self._emit(f"select {self._bits(a, varying)}, {', '.join(self._typed(b, varying) for b in others)}")
        kind, result, first = "fiu".find(a.dtype.kind), self.type(node.dtype, varying), self._typed(a, varying)
        if operation in _BINARY:
            return self._emit(f"{_BINARY[operation][kind]} {first}, {self._value(others[0], varying)}")
        if operation in _COMPARISONS:
            bits = self._emit(f"{_COMPARISONS[operation][kind]} {first}, {self._value(others[0], varying)}")
            return self._mask(bits, varying)
        if operation == "neg":
            return self._emit(f"sub {result} zeroinitializer, {self._value(a, varying)}" if kind else f"fneg {first}")
        if operation == "convert" and kind == 0 and node.dtype.kind != "f":
            return self._emit(f"call {result} @llvm.fpto{'s' if node.dtype.kind == 'i' else 'u'}i.sat({first})")
        if operation in ("convert", "bitcast"):
            how = _conversion(a.dtype, node.dtype) if operation == "convert" else operation
            return self._emit(f"{how} {first} to {result}")
        if operation == "abs" and kind == 0:
            operation = "fabs"
        defined_everywhere = ", i1 false" * (operation in ("abs", "ctlz"))
        return self._emit(f"call {result} @llvm.{operation}({first}{defined_everywhere})")

    def _call(self, node: Node) -> str:
        """A function of the C library, for each lane in turn, or once if they all have the same operands."""
        self.declarations.add(f"declare double @{node.detail}({', '.join(['double'] * len(node.operands))}) nounwind")

        operands = [(each.varying, self._typed(each, each.varying)) for each in node.operands]

        def in_lane(lane: int) -> str:
            entries = (
                f"double {self._emit(f'extractelement {typed}, i32 {lane}')}" if varying else typed
                for varying, typed in operands
            )
            return self._emit(f"call double @{node.detail}({', '.join(entries)})")

        if not node.varying:
            return in_lane(0)
        vector, label, first = self._vector("double"), f"call{next(self._numbers)}", in_lane(0)
        result = copies = self._copies("double", first)
        alike = functools.reduce(
            lambda a, b: self._emit(f"and i1 {a}, {b}"), (self._alike(typed) for varying, typed in operands if varying)
        )
        self.lines.append(f"br label %{label}\n{label}:\nbr i1 {alike}, label %after_{label}, label %each_{label}")
        self.lines.append(f"each_{label}:")
        for lane in range(1, self.lanes):
            result = self._emit(f"insertelement {vector} {result}, double {in_lane(lane)}, i32 {lane}")
        self.lines.append(f"br label %after_{label}\nafter_{label}:")
        return self._emit(f"phi {vector} [{copies}, %{label}], [{result}, %each_{label}]")

    def _alike(self, doubles: str) -> str:
        """Whether every lane has the bits of the first."""
        words = self._vector("i64")
        bits = self._emit(f"bitcast {doubles} to {words}")
        first = self._copies("i64", self._emit(f"extractelement {words} {bits}, i32 0"))
        same = self._emit(f"icmp eq {words} {bits}, {first}")
        return self._emit(f"call i1 @llvm.vector.reduce.and({self._vector('i1')} {same})")

    def _address(self, memory: Memory, index: Node, offset: int) -> str:
        """A pointer to an entry's lanes, or a vector of pointers if the index varies."""
        size, varying = memory.dtype.itemsize, index.varying
        stride = size * self.lanes if memory.varying else size
        pointers = self._vector("ptr") if varying else "ptr"
        entry = self._emit(f"getelementptr [{stride} x i8], ptr %{memory.area}, {self._typed(index, varying)}")
        start = self.addresses[memory] + offset * stride
        if not (varying and memory.varying):
            return f"{pointers} {self._emit(f'getelementptr i8, {pointers} {entry}, i64 {start}')}"
        starts = f"{self._vector('i64')} <{', '.join(f'i64 {start + lane * size}' for lane in range(self.lanes))}>"
        return f"{pointers} {self._emit(f'getelementptr i8, {pointers} {entry}, {starts}')}"

    def _load(self, node: Node) -> str:
        (memory, offset), (index,) = node.detail, node.operands
        address, scalar = self._address(memory, index, offset), "i8" if node.dtype == BOOL else _scalar(node.dtype)
        stored = self._vector(scalar) if node.varying else scalar
        if index.varying:
            everywhere = f"{self._vector('i1')} splat (i1 true)"
            value = self._emit(f"call {stored} @llvm.masked.gather({address}, {everywhere}, {stored} poison)")
        else:
            value = self._emit(f"load {'volatile ' * node.varying}{stored}, {address}, align {node.dtype.itemsize}")
        if node.dtype == BOOL:
            return self._mask(self._emit(f"icmp ne {stored} {value}, zeroinitializer"), node.varying)
        return value

    def _store(self, memory: Memory, index: Node, offset: int, node: Node) -> None:
        address, value = self._address(memory, index, offset), self._typed(node, True)
        if node.dtype == BOOL:
            stored = self._vector("i8")
            value = f"{stored} {self._emit(f'zext {self._bits(node, True)} to {stored}')}"
        if index.varying:
            everywhere = f"{self._vector('i1')} splat (i1 true)"
            self.lines.append(f"call void @llvm.masked.scatter({value}, {address}, {everywhere})")
        else:
            self.lines.append(f"store volatile {value}, {address}, align {node.dtype.itemsize}")


def _conversion(old: np.dtype, new: np.dtype) -> str:
    if new.kind == "f" and old.kind != "f":
        return "sitofp" if old.kind == "i" else "uitofp"
    if new.itemsize == old.itemsize:
        return "bitcast"
    if new.itemsize < old.itemsize:
        return "fptrunc" if new.kind == "f" else "trunc"
    return {"f": "fpext", "i": "sext", "u": "zext"}[old.kind]
