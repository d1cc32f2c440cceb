"""Settings for the tests and for the examples in docstrings."""

import collections
import gc
import os

import jax
import pytest

from raidjax.numerics import compilation
from raidjax.studies import diagnostics


def pytest_configure(config):
    gc.set_threshold(200_000)  # tracing makes millions of objects that live on
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    # Tests spend far longer in XLA's optimiser than in its code. The examples of the docs keep it on.
    if "slow" in config.option.markexpr:
        level = int("not slow" not in config.option.markexpr)
        older = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
        os.environ.setdefault("XLA_FLAGS", f"--xla_backend_optimization_level={level}{older}")
    # Compilation takes most of the time, so workers and subprocesses share what has been compiled.
    if hasattr(config, "cache"):
        folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(config.cache.mkdir("jax")))
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of the slow cases of a test that is `costly(n)`, all but the first n are `long`."""
    counts = collections.Counter()
    for item in items:
        if (costly := item.get_closest_marker("costly")) and item.get_closest_marker("slow"):
            counts[item.function] += 1
            if counts[item.function] > sum(costly.args):
                item.add_marker("long")


@pytest.fixture
def x64():
    """64-bit mode, which callers of traceable functions turn on for themselves."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def unsolved():
    """Forget the designs that earlier tests solved, so that a first study uses all the code that later ones need."""
    compilation._remembered.cache_clear()
    diagnostics._monotonicity.cache_clear()
