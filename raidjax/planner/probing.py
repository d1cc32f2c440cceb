"""Policies that draw Gaussian probes."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Key

from raidjax.config.checks import reals, traced
from raidjax.config.settings import setting
from raidjax.errors import InputError
from raidjax.numerics.loops import batchable
from raidjax.numerics.precision import cast
from raidjax.planner.learning import Learning
from raidjax.planner.parts import Parts
from raidjax.planner.probes import Gaussian, IndependentProbes, scatter
from raidjax.problem.feasible import Box
from raidjax.problem.goal import Task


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
        return scatter(self.probe_moments(task.box.n)[1], jnp.ndim(self.probe_variance) == 2, key, task)

    def probe_moments(self, n: int) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        """The probes' mean, and the lower triangular factor of their covariance."""
        return Gaussian(self.probe_mean, self.probe_variance).probe_moments(n)

    def parts(self, box: Box) -> Parts:
        redefined = self._redefines("probe", "scatter", "probe_moments")
        probes = _Redefined(self) if redefined else Gaussian(self.probe_mean, self.probe_variance)
        return super().parts(box)._replace(probes=probes)

    def check(self, box: Box) -> None:
        super().check(box)
        self.check_shapes(probe_mean=[(box.n,)], probe_variance=[(box.n,), (box.n, box.n)])
        if not traced(self.probe_variance):
            _check_covariance(np.asarray(self.probe_variance))


class _Redefined(IndependentProbes):
    """The probes of a subclass that draws them in its own way."""

    policy: Probing

    def probe(self, key: Array, task: Task) -> Array:
        return self.policy.probe(key, task)

    def scatter(self, key: Array, task: Task) -> Array:
        return self.policy.scatter(key, task)

    def probe_moments(self, n: int) -> tuple[Array, Array]:
        return self.policy.probe_moments(n)


def _check_covariance(variance: np.ndarray) -> None:
    if variance.ndim < 2:
        if not (variance > 0).all():
            raise InputError(f"policy.probe_variance must be above 0; got {variance.tolist()}")
        return
    symmetric = abs(variance - variance.T).max() <= 1e-9 * abs(variance).max()
    if not symmetric or np.linalg.eigvalsh(variance)[0] <= 0:
        raise InputError("policy.probe_variance must be a symmetric, positive definite matrix")
