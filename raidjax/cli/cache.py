"""JAX's persistent compilation cache, which spares a command the compilations of earlier ones."""

import contextlib
import os
import re
from pathlib import Path

import platformdirs

MAX_BYTES = 2**30


def use_compilation_cache() -> None:
    """Cache in the user's own folder, unless JAX_COMPILATION_CACHE_DIR names another.

    The cache holds machine code, so a folder that others can write to is not used.
    """
    import jax

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    folder = platformdirs.user_cache_path("raidjax")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return
    if os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        _trim(folder)


def _trim(folder: Path) -> None:
    """Delete the oldest entries beyond `MAX_BYTES`."""
    with contextlib.suppress(OSError):  # another process may be doing the same
        total = 0
        for status, file in sorted(((file.stat(), file) for file in folder.iterdir()), key=lambda e: -e[0].st_mtime):
            if (total := total + status.st_size) > MAX_BYTES:
                file.unlink()


def drop_damaged(warning: str) -> bool:
    """If this is JAX's warning of an entry that it can't read, delete that function's entries, to be made afresh."""
    import jax

    if not (found := re.match(r"Error reading persistent compilation cache entry for '([\w.<>-]+)'", warning)):
        return False
    with contextlib.suppress(OSError):
        for file in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{found[1]}-*"):
            file.unlink()
    return True
