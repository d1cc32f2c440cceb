"""Least squares on the free directions, in blocks of unknowns that can be estimated apart.

With P the projector on the directions that are free at a response x, every response obeys P(Φ(x)θ + Bp) = 0.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Key

from raidjax.errors import InputError
from raidjax.numerics import blocks, linalg, random
from raidjax.numerics.blocks import apply, orthonormalise, product
from raidjax.numerics.loops import select_tree, when
from raidjax.planner.estimators.base import Equations, Estimator
from raidjax.planner.estimators.repeated_sampling import check_margin
from raidjax.planner.protocol import Observation
from raidjax.problem.directions import Contact, Free
from raidjax.problem.feasible import Box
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
    observations: Float[Array, ""]
    jitter: Float[Array, " n"] | None
    """With several trials, the running mean square difference between two responses to one price."""


class BlockLeastSquares(Estimator):
    """It learns along every direction that a response leaves free, and so serves any problem.

    A block is a coordinate, unless unknowns or constraints join it to its agent's others, or to all. Its information
    has no units: it is how many observations of the planned response the data are worth.

    Attributes:
        features: Any, such as those of `cost_features`.
        initial: Θ̂ before any observation. Zero by default.
        prior_variance: That of each unknown about its initial value, for noise of unit variance. None for no prior.
        trials: 3 for Algorithm 2's instrument.
        margin: With three trials, how far the last must be from a bound. By default it follows the trials' scatter.
        instrumented: Whether, with one trial, it uses any `instrument` that an observation has.
    """

    initial: Any = None
    prior_variance: Any = None
    trials: int = eqx.field(default=1, static=True, kw_only=True)  # type: ignore[misc]
    margin: Any = eqx.field(default=None, kw_only=True)

    instrumented: bool = eqx.field(default=False, static=True, kw_only=True)

    dense = False
    refutable = True

    @property
    def _pooled(self) -> int:
        return getattr(self.features, "pooled", 0)

    def _unknowns(self, width: int) -> int:
        return width * (self.features.count - self._pooled) + width // self.features.box.rows.shape[1] * self._pooled

    @property
    def width(self) -> int:
        """The coordinates in a block."""
        box, rows = self.features.box, self.features.box.rows
        if not box.domain.explicit or (len(rows.shared) and self._unknowns(box.n) <= MAX_JOINED):
            return box.n
        return rows.shape[1] if self._pooled or rows.own.size else 1

    def check(self, box: Box) -> None:
        check_margin(self.margin, box)
        apart = self.width < box.n and any(group.shared and group.equal for group in box.rows.groups)
        if apart or (self.width > 1 and self._unknowns(self.width) > 5 * MAX_JOINED):
            raise InputError(
                "the constraints join more unknowns than can be estimated together; give fewer policy.terms"
            )

    def free(self, contact: Contact) -> Free:
        """If a shared row joins several blocks, all the coordinates that it touches are given up."""
        box, rows = self.features.box, self.features.box.rows
        if self._separates:
            own, shared = rows.split(contact.rows)
            touched = ((rows.shared != 0) & shared[:, None]).any(0)
            contact = Contact(contact.bounds | touched, rows.join(own, jnp.zeros_like(shared)))
        return Free.of(box, contact)

    @property
    def _separates(self) -> bool:
        """Whether it estimates agents apart, though they share a constraint."""
        return bool(len(self.features.box.rows.shared)) and self.width < self.features.box.n

    def _own_directions(self, observation: Observation) -> Free:
        return self.free(observation.free.contact) if self._separates else observation.free

    def accepts(self, observation: Observation) -> Array:
        return observation.valid.all() & (self._own_directions(observation).shares.sum() > 0.5)

    def directions(self, observation: Observation, jitter: Any) -> Free:
        """Of three trials the last decides, by a margin that the first seldom crosses."""
        if self.trials == 1:
            return self._own_directions(observation)
        box = self.features.box
        margin = jnp.minimum(2.5 * jnp.sqrt(jitter), box.side / 4) if self.margin is None else box.filled(self.margin)
        return self.free(observation.free.contact | Contact.at(box, observation.response[-1], margin))

    def with_jitter(self, state: BlockState, jitter: Any) -> BlockState:
        return state._replace(jitter=jitter)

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

    def equations(self, x: Array, force: Array, free: Free) -> Equations:
        regressors = self._spread(self._values(x))
        regressors = free(regressors.reshape(len(x), -1)).reshape(regressors.shape)
        return Equations(regressors, free(force).reshape(-1, self.width, 1))

    def _rows(self, state: BlockState, x: Float[Array, " n"], free: Free) -> Float[Array, "blocks width U"]:
        """PΦ(x), in the state's basis."""
        rows = product(self._spread(self._values(x)), state.basis)
        return free(rows.reshape(len(x), -1)).reshape(rows.shape)

    def _sampled(self) -> tuple[Float[Array, "points n"], Float[Array, "blocks rows U"]]:
        points = samples(self.features.box, 2 * self.features.count + 4)
        values = self.features.sampled(points).reshape(len(points), -1, self.features.count)
        rows = jax.vmap(self._spread, out_axes=1)(jnp.broadcast_to(values, (*points.shape, values.shape[2])))
        return points, rows.reshape(len(rows), -1, rows.shape[-1]) / len(points) ** 0.5

    def init(self) -> BlockState:
        box = self.features.box
        if (sizes := self.features.usual_sizes()) is None:
            sampled = self._sampled()[1]
            basis = jax.vmap(lambda columns: orthonormalise(columns, dependence_tolerance(sampled))[1])(sampled)
        else:
            basis = blocks.full(1 / self._spread(sizes).sum(1))
        square, vector, number = (jnp.zeros(basis.shape[:rank], basis.dtype) for rank in (3, 2, 1))
        gram = square if self.trials > 1 or self.instrumented else None
        jitter = (box.side / 10) ** 2 if self.trials > 1 else None
        covariance = blocks.full(1 / self._ridge(square))
        state = BlockState(basis, square, gram, vector, vector, covariance, number, number, number[0], jitter)
        return state if self.initial is None and self.prior_variance is None else self._from_initial(state)

    def _from_initial(self, state: BlockState) -> BlockState:
        """A state that starts at the initial estimate, and is held to it by any prior."""
        ones = jnp.ones((self.features.box.n, self.features.count), state.basis.dtype)
        initial = self._spread(0 * ones if self.initial is None else self.initial).sum(1) / self._spread(ones).sum(1)
        # The basis is triangular, with a column of zeros for each feature that the others explain.
        dropped = blocks.full((blocks.diagonal(state.basis) == 0).astype(ones.dtype))
        state = state._replace(theta=apply(blocks.inverse(state.basis + dropped), initial))
        if self.prior_variance is None:
            return state
        precision = product(state.basis.mT, state.basis) / self.prior_variance
        return self.with_sums(state, precision, precision, apply(precision, state.theta))

    def _ridge(self, cross: Square) -> Float[Array, "blocks U"]:
        """Just enough to keep the sums invertible where the data say nothing."""
        return float(jnp.finfo(cross.dtype).eps) ** 0.6 * (1 + abs(blocks.diagonal(cross)))

    def with_sums(self, state: BlockState, cross: Square, gram: Any, moment: Array) -> BlockState:
        """Add to the sums, and solve them. The ridge pulls towards the last estimate, so it leaves no bias."""
        cross, moment = state.cross + cross, state.moment + moment
        ridge = blocks.full(self._ridge(cross))
        covariance = inverse = (blocks.definite_inverse if state.gram is None else blocks.inverse)(cross + ridge)
        if state.gram is not None:
            gram = state.gram + gram
            covariance = product(product(inverse, gram + ridge), inverse.mT)
        theta = state.theta + apply(inverse, moment - apply(cross, state.theta))
        kept = None if state.gram is None else gram
        return state._replace(cross=cross, gram=kept, moment=moment, theta=theta, covariance=covariance)

    def sample(self, observation: Observation) -> Observation:
        return observation

    def update(self, state: BlockState, sample: Observation) -> BlockState:
        x, free = sample.response[0], self.directions(sample, state.jitter)
        rounds = 1 if sample.rounds is None else sample.rounds.astype(x.dtype)
        rows, force = self._rows(state, x, free), free(sample.incentive[0]).reshape(-1, self.width)
        other = sample.response[1] if self.trials > 1 else sample.instrument if self.instrumented else None
        instrument = rounds * (rows if other is None else self._rows(state, other, free))
        told = self._with_surprise(state, rows, force, free.shares.reshape(force.shape), rounds)
        sums = product(instrument.mT, rows), product(instrument.mT, instrument) / rounds, -apply(instrument.mT, force)
        told = self.with_sums(told, *sums)._replace(observations=state.observations + rounds)
        if state.jitter is not None:
            change = jnp.where(sample.free.contact.bounds, 0, (x - sample.response[1]) ** 2 - state.jitter)
            told = told._replace(jitter=state.jitter + change / 20)
        return select_tree(sample.valid.all(), told, state)

    def _with_surprise(self, state: BlockState, rows: Array, force: Array, shares: Array, rounds: Any) -> BlockState:
        """Count the errors in predicting an observation, from which the noise is judged."""
        leverage = rounds * self._variances(state, rows)
        squares = rounds * (apply(rows, state.theta) + force) ** 2 / (1 + leverage)
        squares, freedom = (jnp.where(leverage < _PREDICTABLE, each, 0).sum(1) for each in (squares, shares))
        return state._replace(squares=state.squares + squares, freedom=state.freedom + freedom)

    def fade(self, state: BlockState, weight: Array) -> BlockState:
        """The weight may also be one for each block."""
        weights = weight * jnp.ones_like(state.squares)
        counts = {"squares": weights * state.squares, "freedom": weights * state.freedom}
        lost = jax.tree.map(
            lambda sums: jax.vmap(jnp.multiply)(weights - 1, sums), (state.cross, state.gram, state.moment)
        )
        return self.with_sums(state._replace(**counts, observations=weights.max() * state.observations), *lost)

    def misfit(
        self, state: BlockState, observation: Observation, noise: Array, tolerance: Array
    ) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """An observation's `surprise` and `misfit`, given the `noise` in its forces and a `tolerance` for each."""
        free = self.directions(observation, state.jitter)
        x, rounds = observation.response[0], observation.rounds.astype(noise.dtype)
        surprise = self.predict(state, x, free) + free(observation.incentive[0])

        def beyond_noise() -> Array:
            leverage = rounds * self.variances(state, x, free)
            return (jnp.maximum(abs(surprise) / jnp.sqrt(1 + leverage) - 3 * noise, 0) / tolerance) ** 2

        return surprise, when((abs(surprise) > 3 * noise).any(), beyond_noise, jnp.zeros_like(surprise))

    def forgetting(self, state: BlockState, misfit: Float[Array, " n"]) -> BlockState:
        """A block that the data refute keeps the less of its past, the worse it fits."""
        return self.fade(state, 1 / (1 + misfit.reshape(-1, self.width).mean(1) / 10) ** 2)

    def predict(self, state: BlockState, x: Array, free: Free) -> Array:
        return free((self._values(x) * self.estimate(state)).sum(1))

    def _variances(self, state: BlockState, rows: Array) -> Float[Array, "blocks width"]:
        return abs((product(rows, state.covariance) * rows).sum(2))

    def variances(self, state: BlockState, x: Array, free: Free) -> Float[Array, " n"]:
        """Those of `predict`, for noise of unit variance."""
        return self._variances(state, self._rows(state, x, free)).ravel()

    def information(self, state: BlockState, x: Array, free: Free) -> Array:
        """1/v, for the mean variance v along the free directions, and never more than the observations could give."""
        variance = self.variances(state, x, free).sum() / jnp.maximum(free.shares.sum(), 1)
        return jnp.where(variance < 1, state.observations / jnp.maximum(state.observations * variance, 1), 0)

    def noise_variance(self, state: BlockState) -> Float[Array, " n"]:
        """That of each coordinate's residuals. Infinite until there are a few."""
        enough = state.freedom >= 3
        return jnp.repeat(jnp.where(enough, state.squares / jnp.where(enough, state.freedom, 1), jnp.inf), self.width)

    def draw(self, state: BlockState, key: Key[Array, ""]) -> BlockState:
        """A state whose estimate is drawn from the posterior. What the data say nothing of stays as it is."""
        noise = jnp.sqrt(jnp.nan_to_num(self.noise_variance(state)[:: self.width], posinf=0))
        normal = random.normal(key, state.moment.size, state.moment.dtype).reshape(state.moment.shape)
        root = jax.vmap(linalg.square_root)(state.cross if state.gram is None else state.gram)
        return self.shifted(state, noise[:, None] * apply(root, normal))

    def shifted(self, state: BlockState, moment: Float[Array, "blocks U"]) -> BlockState:
        """The state that other noise would have left, which adds this to its `moment`."""
        return self.with_sums(state, 0 * state.cross, 0 * state.cross, moment)

    def with_prior(self, state: BlockState, marginal: Any, weight: Array) -> BlockState:
        """As if `weight` of an observation, spread over the box, had shown these `marginal` costs."""
        points, sampled = self._sampled()
        values = jax.vmap(lambda x: marginal(x).reshape(-1, self.width), out_axes=1)(points).reshape(sampled.shape[:2])
        moment = apply(product(sampled, state.basis).mT, values) / len(points) ** 0.5
        identity = blocks.full(weight * jnp.ones_like(moment))
        return self.with_sums(state, identity, identity, weight * moment)

    def with_little_coupling(self, state: BlockState, x: Float[Array, " n"], weight: Array) -> BlockState:
        """As if `weight` of an observation had shown each marginal cost to be linear in its own action alone."""
        count, values = self.features.count, self._values(x)
        units = jnp.broadcast_to(jnp.eye(count, dtype=x.dtype)[:, None], (count, *values.shape))
        own = jax.vmap(lambda theta: self.features.jacobian(theta, x).diagonal.ravel(), out_axes=1)(units)
        points = self._sampled()[0]
        rest = jax.vmap(lambda y: self._spread(self._values(y) - values - own * (y - x)[:, None]), out_axes=1)(points)
        rows = product(rest.reshape(len(rest), -1, rest.shape[-1]), state.basis)
        precision = weight / len(points) * product(rows.mT, rows)
        return self.with_sums(state, precision, precision, 0 * state.moment)

    def unpacked(self, unknowns: Array) -> Array:
        """An agent's unknown stands in each of its rows."""
        like = jax.ShapeDtypeStruct((self.features.box.n, self.features.count), unknowns.dtype)
        return jax.linear_transpose(lambda values: self._spread(values).sum(1), like)(
            unknowns.reshape(unknowns.shape[:2])
        )[0]

    def estimate(self, state: BlockState) -> Float[Array, "n D"]:
        return self.unpacked(apply(state.basis, state.theta))
