"""Compiling a function, and calling the result from the host."""

import ctypes
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import llvmlite
import llvmlite.binding as llvm
import numpy as np

from raidjax.fusion import arrays, codegen, placement, rules  # noqa: F401 (the rules register themselves)
from raidjax.fusion.arrays import View
from raidjax.fusion.cache import cached
from raidjax.fusion.graph import Graph, Memory, UnsupportedError
from raidjax.fusion.interpreter import Interpreter
from raidjax.fusion.target import Target
from raidjax.numerics import loops

MAX_SCRATCH = 2**26
"""The most bytes that a kernel may work in."""

MAX_BLOCK = 50_000
"""The most operations in one block. LLVM's time grows with their square, and is about 15 seconds at this length."""

_CACHE_LINE, _ENTRIES = 64, 4
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)


class Stop:
    """A flag that ends the kernels that watch it within a turn of any loop, from another thread."""

    def __init__(self) -> None:
        self.byte = np.zeros(1, np.uint8)

    def set(self) -> None:
        """Raise the flag. A call of a kernel that watches it then raises `InterruptedError`."""
        self.byte[0] = 1

    def is_set(self) -> bool:
        """Whether it has been raised."""
        return bool(self.byte[0])


def fuse(
    function: Callable[[Any, Any], Any], shared: Any, own: Any, lanes: int = 0, target: Target | None = None
) -> "Kernel":
    """Compile `jax.vmap(function, (None, 0))`, or raise `UnsupportedError` with the reason why not.

    Args:
        function: Takes a tree of arrays that all runs share, and a tree of one run's own.
        shared: An example of the first. Only its shapes and types matter.
        own: An example of the second, for one run.
        lanes: The runs that are played at once. By default, as many as suit the processor.
        target: The processor. A kernel for another than this one can be looked at, but not called.

    Examples:
        >>> kernel = fuse(lambda weights, x: weights @ x, np.ones(2, "f"), np.ones(2, "f"))
        >>> kernel(np.float32([1, 10]), np.float32([[1, 2], [3, 4], [5, 6]])).tolist()
        [21.0, 43.0, 65.0]
    """
    began = time.perf_counter()
    with loops.fusing(True):
        jaxpr, results = jax.make_jaxpr(function, return_shape=True)(shared, own)
    interpreter, count = Interpreter(Graph()), len(jax.tree.leaves(shared))
    graph = interpreter.graph
    inputs = [arrays.allocate(graph, "shared" if i < count else "own", aval) for i, aval in enumerate(jaxpr.in_avals)]
    outputs = [arrays.allocate(graph, "own", aval) for aval in jaxpr.out_avals]
    with np.errstate(all="ignore"):  # constants overflow as they would in the kernel
        # A single number is loaded once, so that whatever follows from it can leave the loops.
        arguments = [view if view.size > 2 else arrays.unrolled(graph, view) for view in inputs]
        for output, value in zip(outputs, interpreter.run(jaxpr, arguments), strict=True):
            arrays.write(graph, output, value)
    placement.prune(graph, [output.memory for output in outputs])
    placement.schedule(graph)
    if placement.longest_block(graph) > MAX_BLOCK:
        raise UnsupportedError(f"the problem is too large: it has over {MAX_BLOCK:,} operations in a row")
    jax.monitoring.record_event_duration_secs("/raidjax/fusion_duration", time.perf_counter() - began)
    target = target or Target.host()
    return Kernel(graph, inputs, outputs, jax.tree.structure(results), lanes or target.lanes, target)


class Kernel:
    """A compiled function of many runs. Several threads may call it at once, and it releases Python's lock."""

    def __init__(
        self, graph: Graph, inputs: list[View], outputs: list[View], structure: Any, lanes: int, target: Target
    ) -> None:
        self.lanes, self._target, self._structure = lanes, target, structure
        self.operations = len(graph.nodes) // _ENTRIES
        """About as many as a program of XLA's has that takes the same memory."""
        self._inputs, self._outputs = ([(view.memory, view.shape) for view in views] for views in (inputs, outputs))
        self._addresses, self._sizes = _lay_out(graph.memories, lanes)
        if self._sizes["scratch"] > MAX_SCRATCH:
            raise UnsupportedError(f"the problem is too large: it works in over {MAX_SCRATCH >> 20} MiB")
        self._text = codegen.write(graph, self._addresses, lanes, target.triple)
        self._engine: Any = None
        self._compiling = threading.Lock()

    def _native(self) -> Callable[..., None]:
        """The machine code, which is made when it is first wanted."""
        with self._compiling:
            if self._engine is None:
                if self._target != Target.host():
                    raise ValueError(f"a kernel for {self._target.triple} can't run on this processor")
                code = cached(f"{llvmlite.__version__} {self._target} {self._text}", self._machine_code)
                engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), self._target.machine())
                engine.add_object_file(llvm.ObjectFileRef.from_data(code))
                engine.finalize_object()
                self._engine, self._code = engine, code  # the engine does not copy it
            return _SIGNATURE(self._engine.get_function_address("kernel"))

    def _machine_code(self) -> bytes:
        module, machine = self._module()
        return bytes(machine.emit_object(module))

    def _module(self) -> tuple[Any, Any]:
        machine, module = self._target.machine(), llvm.parse_assembly(self._text, llvm.create_context())
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        # The graph has been simplified already, so it remains only to put the variables in registers.
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_dead_code_elimination_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        return module, machine

    def assembly(self) -> str:
        """The processor's instructions, as text."""
        module, machine = self._module()
        return str(machine.emit_assembly(module))

    def __call__(self, shared: Any, own: Any, stop: Stop | None = None) -> Any:
        """The results of all the runs, which are the first axis of every array in `own`."""
        stop, lanes, leaves = stop or Stop(), self.lanes, jax.tree.leaves((shared, own))
        runs = len(leaves[-1])
        groups = math.ceil(runs / lanes)
        common, scratch = _aligned(1, self._sizes["shared"]), _aligned(1, self._sizes["scratch"])
        separate, padded = _aligned(groups, self._sizes["own"]), np.minimum(np.arange(groups * lanes), runs - 1)
        for memory in self._addresses:
            if memory.content is not None:
                self._entries(common, memory)[:] = memory.content.ravel()
        for (memory, shape), leaf in zip(self._inputs, leaves, strict=True):
            if np.shape(leaf) != (runs,) * memory.varying + shape:
                raise ValueError(f"the kernel was compiled for shape {shape} in each run; got {np.shape(leaf)}")
            if memory.varying:
                rows = np.asarray(leaf)[padded if runs % lanes else ...]
                self._entries(separate, memory)[:] = rows.reshape(groups, lanes, memory.size)
            elif memory in self._addresses:
                self._entries(common, memory)[:] = np.ravel(leaf)
        native = self._native()
        for group in separate:
            native(*(array.ctypes.data for array in (common, group, scratch, stop.byte)))
            if stop.is_set():
                raise InterruptedError
        results = (
            self._entries(separate, memory).copy().reshape(groups * lanes, *shape)[:runs]
            for memory, shape in self._outputs
        )
        return jax.tree.unflatten(self._structure, results)

    def _entries(self, area: np.ndarray, memory: Memory) -> np.ndarray:
        """A memory within its area, as `(group, lane, entry)`."""
        lanes, start = self.lanes if memory.varying else 1, self._addresses[memory]
        entries = area[:, start : start + memory.size * lanes * memory.dtype.itemsize].view(memory.dtype)
        return entries.reshape(len(area), memory.size, lanes).swapaxes(1, 2)


def _lay_out(memories: Sequence[Memory], lanes: int) -> tuple[dict[Memory, int], dict[str, int]]:
    """Each memory's address in its area, and the size of each area."""
    addresses, sizes = {}, dict.fromkeys(codegen.AREAS, 0)
    for memory in memories:
        addresses[memory] = sizes[memory.area]
        size = memory.size * memory.dtype.itemsize * (lanes if memory.varying else 1)
        sizes[memory.area] += math.ceil(size / _CACHE_LINE) * _CACHE_LINE
    return addresses, sizes


def _aligned(rows: int, size: int) -> np.ndarray:
    """Rows of zero bytes, each of which starts a line of the cache."""
    spare = np.zeros(rows * size + _CACHE_LINE, np.uint8)
    start = -spare.ctypes.data % _CACHE_LINE
    return spare[start : start + rows * size].reshape(rows, size)
