"""The bound on the compiled code that is kept."""

import gc

import jax.numpy as jnp
import numpy as np
from jax.extend.backend import get_backend

from raidjax.numerics import compilation
from tests.support import compilations


def test_the_code_that_is_kept_is_bounded_and_the_most_recent_stays(monkeypatch):
    monkeypatch.setattr(compilation, "programs", type(compilation.programs)())
    monkeypatch.setattr(compilation, "MAX_OPERATIONS", 1000)
    doubled, counts = compilation.kernel(lambda x: 2 * jnp.cumsum(x), optimised=False), []
    for size in range(2, 22):
        assert np.asarray(doubled(np.ones(1, "f")))[-1] == 2
        assert np.asarray(doubled(np.ones(size, "f")))[-1] == 2 * size
        if size in (11, 21):
            gc.collect()
            counts.append(len(get_backend().live_executables()))
    assert 0 < counts[1] <= counts[0]
    with compilations() as seen:
        doubled(np.ones(1, "f"))
        assert not seen
        doubled(np.ones(2, "f"))
        assert seen
