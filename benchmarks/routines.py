"""Each hand-written numerical routine against JAX's own, under `vmap` and in a fused kernel, in ns for each call."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.measure import alternate, table
from raidjax import fusion
from raidjax.numerics import elementary, linalg, random, spectra

_RNG = np.random.default_rng(0)
NUMBERS = _RNG.uniform(0.01, 0.99, (2**11, 64))
_ROOTS = _RNG.normal(size=(2**11, 10, 30))
MATRICES = _ROOTS @ _ROOTS.mT


def normals(sampler):
    return lambda x: sampler(jax.random.key((1e9 * x[0]).astype(int)), 64)


ROUTINES = {
    "log": (elementary.log, jnp.log, NUMBERS),
    "sin": (elementary.sin, jnp.sin, NUMBERS),
    "inverse error function": (elementary.erfinv, jax.lax.erf_inv, NUMBERS),
    "normal draw": (normals(lambda key, n: random.normal(key, n, float)), normals(jax.random.normal), NUMBERS),
    "solve, 3 × 3": (lambda a: linalg.solve(a, a[0] + 1), lambda a: jnp.linalg.solve(a, a[0] + 1), MATRICES[:, :3, :3]),
    "inverse, 10 × 10": (linalg.inverse, jnp.linalg.inv, MATRICES),
    "largest eigenvalue, 10 × 10": (spectra.largest_eigenvalue, lambda a: jnp.linalg.eigvalsh(a)[-1], MATRICES),
    "pseudo-inverse, 10 × 10": (spectra.pseudo_inverse, jnp.linalg.pinv, MATRICES),
}


def nanoseconds(function, arguments, fuse):
    """A routine of numbers is applied eight times over, so that copying its arguments does not hide it."""
    repeats = 8 if arguments.ndim == 2 else 1

    def repeated(_, x):
        for _ in range(repeats - 1):
            x = 0.5 + 0.01 * function(x)
        return function(x)

    try:
        call = fusion.fuse(repeated, (), arguments[0]) if fuse else jax.jit(jax.vmap(repeated, (None, 0)))
    except fusion.UnsupportedError:
        return "can't be fused"
    seconds = alternate(lambda: call((), arguments), repeats=9)[0].min()
    return 1e9 * seconds / repeats / (arguments.size if arguments.ndim == 2 else len(arguments))


def main():
    header = ["routine", "`vmap`: ours", "JAX's", "fused: ours", "JAX's"]
    with jax.enable_x64(True):
        rows = (
            [name, *(nanoseconds(each, arguments, fuse) for fuse in (False, True) for each in both)]
            for name, (*both, arguments) in ROUTINES.items()
        )
        table(header, rows)
