"""Least squares on the free directions, in blocks of unknowns that can be estimated apart.

With P the projector on the directions that are free at a response x, every response obeys P(Φ(x)θ + Bp) = 0.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.numerics import blocks
from raidjax.numerics.blocks import apply, orthonormalise, product
from raidjax.problem.directions import Contact, Free
from raidjax.problem.features import Features
from raidjax.problem.terms import dependence_tolerance, samples

MAX_JOINED = 400
"""The most unknowns that are estimated together because constraints join their agents."""
_PREDICTABLE = 10.0
"""The largest leverage of a row whose surprise says something of the noise."""

Square = Float[Array, "blocks U U"]


class BlockState(NamedTuple):
    """All but the `basis` is in the features that it makes orthonormal over the box, so that nothing has units."""

    basis: Square
    cross: Square  # Σ ζᵀPξ, where the instrument ζ is ξ itself or a second trial's
    gram: Square | None  # Σ ζᵀPζ, if that differs
    moment: Float[Array, "blocks U"]  # -Σ ζᵀPBp̂
    theta: Float[Array, "blocks U"]
    covariance: Square  # of θ, for noise of unit variance
    squares: Float[Array, " blocks"]  # of the errors in predicting each observation
    freedom: Float[Array, " blocks"]  # how many of those there were


class BlockRegression(eqx.Module):
    """A block is a coordinate, unless unknowns or constraints join it to its agent's others, or to all."""

    features: Features
    instrumental: bool = eqx.field(default=False, static=True)

    @property
    def _pooled(self) -> int:
        return getattr(self.features, "pooled", 0)

    def _unknowns(self, width: int) -> int:
        return width * (self.features.count - self._pooled) + width // self.features.box.rows.shape[1] * self._pooled

    @property
    def width(self) -> int:
        """The coordinates in a block."""
        box, rows = self.features.box, self.features.box.rows
        if box.scope.roads or (len(rows.shared) and self._unknowns(box.n) <= MAX_JOINED):
            return box.n
        return rows.shape[1] if self._pooled or rows.own.size else 1

    @property
    def unknowns(self) -> int:
        """Those of a block."""
        return self._unknowns(self.width)

    def free(self, contact: Contact) -> Free:
        """The directions to learn along. If a shared row joins several blocks, all that it touches are given up."""
        box, rows = self.features.box, self.features.box.rows
        if len(rows.shared) and self.width < box.n:
            own, shared = rows.split(contact.rows)
            touched = ((rows.shared != 0) & shared[:, None]).any(0)
            contact = Contact(contact.bounds | touched, rows.join(own, jnp.zeros_like(shared)))
        return Free.of(box, contact)

    def _spread(self, values: Float[Array, "n D"]) -> Float[Array, "blocks width U"]:
        """Put each coordinate's features in the columns of its own unknowns."""
        width, own, size = self.width, self.features.count - self._pooled, self.features.box.rows.shape[1]
        values, identity = values.reshape(-1, width, values.shape[1]), jnp.eye(width, dtype=values.dtype)
        parts = [(identity, values[..., :own])]
        if self._pooled:
            parts.append((identity.reshape(width, -1, size).sum(2), values[..., own:]))
        spread = [(owner[None, ..., None] * part[:, :, None]).reshape(len(values), width, -1) for owner, part in parts]
        return jnp.concatenate(spread, 2)

    def _values(self, x: Array) -> Float[Array, "n D"]:
        return jnp.broadcast_to(self.features(x), (len(x), self.features.count))

    def rows(self, basis: Square, x: Float[Array, " n"], free: Free) -> Float[Array, "blocks width U"]:
        """PΦ(x), in the basis."""
        rows = product(self._spread(self._values(x)), basis)
        return free(rows.reshape(len(x), -1)).reshape(rows.shape)

    def _sampled(self) -> tuple[Float[Array, "points n"], Float[Array, "blocks rows U"]]:
        points = samples(self.features.box, 2 * self.features.count + 4)
        rows = jax.vmap(lambda x: self._spread(self._values(x)), out_axes=1)(points)
        return points, rows.reshape(len(rows), -1, rows.shape[-1]) / len(points) ** 0.5

    def init(self, basis: Square | None = None) -> BlockState:
        """The state before any observation. Where the box says little of the responses, give a `basis`."""
        if basis is None:
            sampled = self._sampled()[1]
            basis = jax.vmap(lambda columns: orthonormalise(columns, dependence_tolerance(sampled))[1])(sampled)
        square, vector, number = (jnp.zeros(basis.shape[:rank], basis.dtype) for rank in (3, 2, 1))
        gram = square if self.instrumental else None
        return BlockState(basis, square, gram, vector, vector, blocks.full(1 / self._ridge(square)), number, number)

    def _ridge(self, cross: Square) -> Float[Array, "blocks U"]:
        """Just enough to keep the sums invertible where the data say nothing."""
        return float(jnp.finfo(cross.dtype).eps) ** 0.6 * (1 + abs(blocks.diagonal(cross)))

    def absorb(self, state: BlockState, cross: Square, gram: Any, moment: Array) -> BlockState:
        """Add to the sums, and solve them. The ridge pulls towards the last estimate, so it leaves no bias."""
        cross, moment = state.cross + cross, state.moment + moment
        ridge = blocks.full(self._ridge(cross))
        covariance = inverse = blocks.inverse(cross + ridge)
        if state.gram is not None:
            gram = state.gram + gram
            covariance = product(product(inverse, gram + ridge), inverse.mT)
        theta = state.theta + apply(inverse, moment - apply(cross, state.theta))
        kept = None if state.gram is None else gram
        return state._replace(cross=cross, gram=kept, moment=moment, theta=theta, covariance=covariance)

    def fade(self, state: BlockState, weight: Array) -> BlockState:
        """Multiply the weight of every observation so far by this one."""
        lost = jax.tree.map(lambda sums: (weight - 1) * sums, (state.cross, state.gram, state.moment))
        return self.absorb(state._replace(squares=weight * state.squares, freedom=weight * state.freedom), *lost)

    def inverse(self, state: BlockState) -> tuple[Square, Square]:
        """The inverse of the sums, and nearly the projector on the directions of which they say nothing."""
        ridge = self._ridge(state.cross)
        inverse = blocks.inverse(state.cross + blocks.full(ridge))
        return inverse, inverse * ridge[:, None]

    def statistics(
        self, basis: Square, responses: Float[Array, "trials n"], force: Array, free: Free
    ) -> tuple[Array, ...]:
        """An observation's terms of the sums, as `absorb` takes them."""
        rows = self.rows(basis, responses[0], free)
        instrument = self.rows(basis, responses[1], free) if self.instrumental else rows
        moment = -apply(instrument.mT, free(force).reshape(rows.shape[:2]))
        return product(instrument.mT, rows), product(instrument.mT, instrument), moment

    def update(self, state: BlockState, responses: Float[Array, "trials n"], force: Array, free: Free) -> BlockState:
        """Take in the responses to a force."""
        predicted, leverage = self.predict(state, responses[0], free)
        counted = leverage < _PREDICTABLE
        squares, freedom = (
            jnp.where(counted, each, 0).reshape(-1, self.width).sum(1)
            for each in ((predicted + free(force)) ** 2 / (1 + leverage), free.shares)
        )
        state = state._replace(squares=state.squares + squares, freedom=state.freedom + freedom)
        return self.absorb(state, *self.statistics(state.basis, responses, force, free))

    def predict(self, state: BlockState, x: Float[Array, " n"], free: Free) -> tuple[Array, Array]:
        """The marginal costs at x along the free directions, and their variances for noise of unit variance."""
        rows = self.rows(state.basis, x, free)
        return apply(rows, state.theta).ravel(), abs((product(rows, state.covariance) * rows).sum(2)).ravel()

    def noise_variance(self, state: BlockState) -> Float[Array, " n"]:
        """That of each coordinate's residuals. Infinite until there are a few."""
        enough = state.freedom >= 3
        return jnp.repeat(jnp.where(enough, state.squares / jnp.where(enough, state.freedom, 1), jnp.inf), self.width)

    def with_prior(self, state: BlockState, marginal: Any, weight: Array) -> BlockState:
        """As if `weight` of an observation, spread over the box, had shown these `marginal` costs."""
        points, sampled = self._sampled()
        values = jax.vmap(lambda x: marginal(x).reshape(-1, self.width), out_axes=1)(points).reshape(sampled.shape[:2])
        moment = apply(product(sampled, state.basis).mT, values) / len(points) ** 0.5
        identity = blocks.full(weight * jnp.ones_like(moment))
        return self.absorb(state, identity, identity, weight * moment)

    def unpacked(self, unknowns: Float[Array, "blocks U"]) -> Float[Array, "n D"]:
        """A row for each coordinate. An agent's unknown stands in each of its rows."""
        like = jax.ShapeDtypeStruct((self.features.box.n, self.features.count), unknowns.dtype)
        return jax.linear_transpose(lambda values: self._spread(values).sum(1), like)(unknowns)[0]

    def estimate(self, state: BlockState) -> Float[Array, "n D"]:
        """Θ̂, in the features' own terms."""
        return self.unpacked(apply(state.basis, state.theta))
