"""Policies that draw Gaussian probes."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Key

from raidjax.errors import InputError
from raidjax.numerics import linalg, random
from raidjax.numerics.box import Box
from raidjax.numerics.loops import batchable
from raidjax.numerics.precision import cast
from raidjax.numerics.settings import reals, setting, traced
from raidjax.planner.goal import Task
from raidjax.planner.learning import Learning


class Probing(Learning):
    """A learning policy with a distribution of probes.

    Attributes:
        probe_mean: The mean of the Gaussian probes: a number, or one for each coordinate.
        probe_variance: Their variance σ_p²: a number, one for each coordinate, or a covariance matrix.
    """

    probe_mean: Array = setting(reals(0, 1), 0.0)
    probe_variance: Array = setting(reals(0, 1, 2), 10.0)

    skips = True

    @batchable(0)
    def probe(self, key: Key[Array, ""], task: Task) -> Float[Array, " n"]:
        """Draw a probing incentive."""
        mean = cast(self.probe_moments(task.box.n)[0], task.target.dtype)
        return self.limit(mean + self.scatter(key, task))

    @batchable(0)
    def scatter(self, key: Key[Array, ""], task: Task) -> Float[Array, " n"]:
        """A probe's distance from the mean."""
        n, dtype = task.box.n, task.target.dtype
        factor = cast(self.probe_moments(n)[1], dtype)
        z = random.normal(key, n, task.precision or dtype).astype(dtype)
        return z @ factor.T if jnp.ndim(self.probe_variance) == 2 else linalg.diagonal(factor) * z

    def probe_moments(self, n: int) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        """The probes' mean, and the lower triangular factor of their covariance."""
        variance = jnp.asarray(self.probe_variance)
        factor = jnp.linalg.cholesky(variance) if variance.ndim == 2 else jnp.diag(jnp.sqrt(variance) * jnp.ones(n))
        return jnp.broadcast_to(self.probe_mean, n), factor

    def check(self, box: Box) -> None:
        super().check(box)
        self.check_shapes(probe_mean=[(box.n,)], probe_variance=[(box.n,), (box.n, box.n)])
        if not traced(self.probe_variance):
            _check_covariance(np.asarray(self.probe_variance))


def _check_covariance(variance: np.ndarray) -> None:
    if variance.ndim < 2:
        if not (variance > 0).all():
            raise InputError(f"policy.probe_variance must be above 0; got {variance.tolist()}")
        return
    symmetric = abs(variance - variance.T).max() <= 1e-9 * abs(variance).max()
    if not symmetric or np.linalg.eigvalsh(variance)[0] <= 0:
        raise InputError("policy.probe_variance must be a symmetric, positive definite matrix")
