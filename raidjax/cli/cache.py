"""JAX's persistent compilation cache, which spares a command the compilations of earlier ones."""

import os

import platformdirs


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
