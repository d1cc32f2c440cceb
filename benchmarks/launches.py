"""Kernels and waits for the host, counted in code that is compiled for a GPU which need not be there."""

import collections
import functools
import re
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

TURNS = 2
"""Reckoned for each inner loop whose length depends on the data. Every branch is reckoned to be taken."""

_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"}
_NO_KERNEL |= {"add-dependency", "copy-done", "async-done", "fusion-done"}


class Cost(NamedTuple):
    kernels: int
    waits: int


def described_gpu(description):
    """A device that can only be compiled for, and its bytes, from XLA's text about it."""
    device = topologies.get_topology_desc(platform="cuda", target_config=description, topology="1x1x1").devices[0]
    return device, int(re.search(r"device_memory_size: (\d+)", description)[1])


def compile_for(device, function, *arguments):
    """Only the arguments' shapes and types matter."""
    sharding = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), arguments)
    return jax.jit(function).lower(*shapes).compile()


def cost_of_a_step(hlo):
    """The cost of one turn of a compiled segment's outermost loop, with all that comes before and after it."""
    computations = collections.defaultdict(list)
    for line in hlo.splitlines():
        if header := re.match(r"(ENTRY )?%([\w.\-]+) \(", line):
            name = "entry" if header[1] else header[2]
        elif instruction := re.match(r"\s+(?:ROOT )?%[\w.\-]+ = .*? ([a-z][\w\-]*)\((.*)", line):
            computations[name].append(instruction.groups())

    @functools.cache
    def cost(name):
        total = np.zeros(2, int)
        for operation, rest in computations[name]:
            called = re.findall(r"%([\w.\-]+)", rest.partition("), ")[2])
            inner = [cost(each) for each in called if each in computations]
            if operation == "while" and (known := re.search(r'known_trip_count":\{"n":"(\d+)"', rest)):
                total += int(known[1]) * cost(re.search(r"body=%([\w.\-]+)", rest)[1])
            elif operation == "while":
                turns = 1 if name == "entry" else TURNS
                total += turns * sum(inner) + [0, turns + 1]
            elif operation in ("conditional", "call"):
                total += np.max(inner, 0) + np.array([0, operation == "conditional"])
            else:
                total[0] += operation not in _NO_KERNEL
        return total

    return Cost(*cost("entry").tolist())
