"""A compiler from a JAX function of one run to a native kernel that plays several runs in SIMD lanes.

XLA on a CPU makes a pass over memory for almost every operation, which dwarfs the arithmetic of small arrays.
Here each entry of a small array becomes one vector, with a *lane* for each run, so that a whole loop stays in
registers and the nearest cache. The package knows nothing of games.

1. `interpreter` walks the function's jaxpr, and the `rules` turn each primitive into operations on entries.
2. `graph` holds those operations, and merges and folds them as they come.
3. `placement` drops what is not needed, and moves out of each loop what does not change in it.
4. `codegen` writes LLVM's text, and `kernel` compiles and calls it.
"""

from raidjax.fusion.graph import UnsupportedError
from raidjax.fusion.kernel import Kernel, Stop, fuse
from raidjax.fusion.target import Target
from raidjax.fusion.unrolling import unrolled

__all__ = ["Kernel", "Stop", "Target", "UnsupportedError", "fuse", "unrolled"]
