"""A compiler from a JAX function of one run to a native kernel that plays several runs in SIMD lanes.

XLA on a CPU makes a pass over memory for almost every operation, which dwarfs the arithmetic of small arrays.
Here each entry of a small array becomes one vector, with a *lane* for each run, so that a whole loop stays in
registers and the nearest cache. The package knows nothing of games.

1. `interpreter` walks the function's jaxpr, and the `rules` turn each primitive into operations on entries.
2. `graph` holds those operations, and merges and folds them as they come.
3. `placement` drops what is not needed, and moves out of each loop what does not change in it.
4. `codegen` writes LLVM's text, and `kernel` compiles and calls it.

Arrays of over 500 entries stay in memory, and are looped over. A branch runs if any lane takes it, and a loop until the
last lane leaves. Every loop watches a flag, by which Ctrl-C ends it. Indices are clamped, and NaN, overflow and
subnormal numbers behave as in XLA, but two constant factors are merged only if their product stays in range.

It does not know sorting, factorisations other than Cholesky's, FFTs, complex numbers, half precision or callbacks. To
teach it a primitive, add a rule and a case to `tests/fusion/test_fusion.py`, which compares every rule with JAX.
Kernels have been run on x86-64 with AVX2 and with AVX-512. For Arm they have been compiled, and not run.
"""

from raidjax.fusion.graph import UnsupportedError
from raidjax.fusion.kernel import Kernel, Stop, fuse
from raidjax.fusion.target import Target
from raidjax.fusion.unrolling import unrolled

__all__ = ["Kernel", "Stop", "Target", "UnsupportedError", "fuse", "unrolled"]
