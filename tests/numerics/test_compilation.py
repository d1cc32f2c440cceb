"""The bound on the compiled code that is kept."""

import gc

import jax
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


def test_a_large_batch_of_products_that_are_summed_is_right(x64):
    rng = np.random.default_rng(0)
    matrix, rows = rng.normal(size=(3, 3)), rng.normal(size=(32768, 3))
    squares = jax.vmap(lambda x: ((matrix @ x) ** 2).sum())
    for compiled in (compilation.jit(squares), compilation.kernel(squares), compilation.kernel(squares, False)):
        np.testing.assert_allclose(compiled(rows), ((rows @ matrix.T) ** 2).sum(1), rtol=1e-12)
    np.testing.assert_allclose(jax.jit(compilation.jit(squares))(rows[:9]), squares(rows[:9]))
