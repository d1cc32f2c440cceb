"""The processor that a kernel is compiled for."""

import functools
from typing import Any, NamedTuple

import llvmlite.binding as llvm


class Target(NamedTuple):
    """A processor, in LLVM's words."""

    triple: str
    cpu: str = ""
    features: str = ""

    @staticmethod
    @functools.cache
    def host() -> "Target":
        """This machine's."""
        return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())

    @property
    def lanes(self) -> int:
        """Two vectors of float64, so that one can work while the other waits for a result."""
        features = self.features.split(",")
        return 16 if "+avx512f" in features else 8 if "+avx" in features else 4

    def machine(self) -> Any:
        """LLVM's code generator for it."""
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        target = llvm.Target.from_triple(self.triple)
        return target.create_target_machine(self.cpu, self.features, opt=2, jit=True)
