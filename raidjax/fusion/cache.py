"""Machine code on disk, beside XLA's, wherever JAX's persistent compilation cache is turned on."""

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path

import jax

from raidjax.errors import OutageError
from raidjax.files import atomic


def cached(source: str, compile_: Callable[[], bytes]) -> bytes:
    """The machine code of `source`, which must name all that it depends on. An entry that is damaged is made again."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not folder or not jax.config.values["jax_enable_compilation_cache"] or "://" in folder:
        return compile_()
    file = Path(folder) / f"fused-{hashlib.sha256(source.encode()).hexdigest()}"
    with contextlib.suppress(OSError):
        stored = file.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    code = compile_()
    with contextlib.suppress(OSError, OutageError):  # a cache that can't be written costs only time
        file.parent.mkdir(parents=True, exist_ok=True)
        with atomic(file) as partial:
            partial.write_bytes(hashlib.sha256(code).digest() + code)
    return code
