"""What a planner reads of the actions."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from raidjax.config.checks import one_of, reals, traced
from raidjax.config.settings import Settings, setting
from raidjax.errors import InputError
from raidjax.numerics.precision import namespace
from raidjax.problem.feasible import Box
from raidjax.problem.prices import Common, Mapped, Prices, check_links
from raidjax.tabular.labels import Label

Reading = Float[Array, " readings"]


class Meters(eqx.Module):
    """A linear map M. Calling it gives the readings Mx of some actions."""

    transposed: Prices
    """Mᵀ. Totals, counts and maps are the transposes of a common tariff, of tolls and of mapped prices."""
    hides: bool = eqx.field(static=True)
    """Whether the readings leave out anything that a planner would otherwise see."""
    inverse: Float[Any, "readings readings"] | None = None
    """The pseudo-inverse of MMᵀ, unless that is diagonal."""

    def __call__(self, x: Float[Array, " n"]) -> Reading:
        return self.transposed.gather(x)

    def count(self, n: int) -> int:
        """How many readings there are of so many coordinates."""
        return self.transposed.count(n)

    def sizes(self, lengths: Float[Array, " n"]) -> Reading:
        """How far each reading can move when the actions move by these lengths."""
        return self.transposed.unsigned.gather(lengths)

    def least_change(self, change: Reading) -> Float[Array, " n"]:
        """The smallest change in the actions that changes the readings by this much."""
        if self.inverse is None:
            return self.transposed.force(change / self(self.transposed.force(jnp.ones_like(change))))
        return self.transposed.force(change @ jnp.asarray(self.inverse, change.dtype))

    def visible(self, change: Float[Array, " n"]) -> Float[Array, " n"]:
        """The part of a change in the actions that the readings show."""
        return self.least_change(self(change))

    def shares(self, n: int) -> Float[Array, " n"]:
        """How much of a change in each coordinate alone is `visible`, from zero to one."""
        units = jnp.eye(self.count(n), dtype=float)
        return (jax.vmap(self.least_change)(units) * jax.vmap(self.transposed.force)(units)).sum(0)


class Metering(Settings):
    """Which readings the planner gets. Regret is counted on the true actions all the same.

    Attributes:
        kind: `"all"`, for every action; `"total"`, for each coordinate's sum over the agents; or on roads `"counts"`,
            for the flows on the links without the routes.
        links: On roads, the only links that are counted, each by its two nodes.
        map: Or any matrix, with a row for each reading and a column for each coordinate.
    """

    table = "meters"

    kind: str = setting(one_of(["all", "total", "counts"]), "all", static=True)
    links: tuple[tuple[Label, ...], ...] | None = setting(check_links, None, static=True)
    map: Array | None = setting(reals(2), None)

    @property
    def plain(self) -> bool:
        """Whether there is a reading for each action, as there is of counts on every link."""
        return self.kind != "total" and self.links is None and self.map is None

    def on(self, box: Box) -> Meters | None:
        """The meters for some actions, or None if all is seen. It raises `InputError` if they don't fit."""
        if self.map is not None:
            return self._mapped(box)
        if self.kind == "counts" or self.links:
            if self.kind == "total":
                raise InputError('meters.links goes with meters.kind = "counts", and not with "total"')
            return Meters(box.domain.counted(self.links), hides=True)
        if self.kind == "all":
            return None
        if not box.domain.explicit:
            raise InputError('on roads there is no total over agents; meters.kind = "counts" reads the links\' flows')
        if len(set(box.sizes)) > 1:
            raise InputError("totals need agents with the same game.sizes; otherwise give meters.map")
        return Meters(Common(len(box.sizes)), hides=len(box.sizes) > 1)

    def _mapped(self, box: Box) -> Meters:
        matrix: Any = self.map
        if self.kind != "all" or self.links:
            raise InputError("give meters.map by itself, with no meters.kind or meters.links")
        if matrix.shape[1] != box.n:
            raise InputError(f"meters.map needs a column for each of the {box.n:,} coordinates; it has {len(matrix.T)}")
        for row in [] if traced(matrix) else np.flatnonzero(~matrix.any(1)):
            raise InputError(f"row {row + 1} of meters.map is all zero, so that meter would read nothing")
        rank = len(matrix) if traced(matrix) else np.linalg.matrix_rank(matrix / abs(matrix).max(1, keepdims=True))
        # Each meter may have its own units.
        lengths = (matrix**2).sum(1, keepdims=True) ** 0.5
        inverse = namespace(matrix).linalg.pinv(matrix / lengths) / lengths.T
        return Meters(Mapped(matrix.T), bool(rank < box.n) or not box.domain.explicit, inverse.T @ inverse)
