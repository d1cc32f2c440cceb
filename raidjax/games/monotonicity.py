"""A sampled check of the paper's Assumption 2, which makes the equilibrium unique."""

import dataclasses

import jax
import numpy as np

from raidjax.config.checks import wholes
from raidjax.errors import InputError, format_vector
from raidjax.games import curvature
from raidjax.games.game import Game
from raidjax.games.kinks import find_kink
from raidjax.numerics.compilation import computed
from raidjax.numerics.sampling import cube_points

_REFINEMENTS = (0.3, 0.1, 0.03)
_QUICK_WORK, _MOST_WORK = 2**21, 2**30
"""A sample costs about n³. The first sets their number, and the second lets a very large game have fewer than 32."""
_DENSE = 64
"""A population with more coordinates is checked without forming its Jacobian."""


@dataclasses.dataclass(frozen=True)
class Monotonicity:
    """Whether Sym(R·∇G₀(x)) ⪰ (m/2)·I held at every sampled point, for some diagonal R.

    Sampling can miss a violation, and can only overstate m.
    """

    holds: bool
    m: float
    """Twice the least eigenvalue found. The assumption holds if it is positive and there is no kink."""
    weights: np.ndarray
    """The diagonal of R, scaled so that its largest entry is 1. All ones if that serves."""
    point: np.ndarray
    """Where the least eigenvalue was found: if the assumption fails, a point that shows it."""
    largest_slope: float
    """The largest ‖∇G₀(x)‖₂ found."""
    kink: np.ndarray | None = None
    """A point at which a marginal cost jumps, if one was found. The assumption then does not hold."""

    @property
    def kink_message(self) -> str:
        """The kink in words, or nothing if there is none."""
        if self.kink is None:
            return ""
        return (
            f"a cost has a kink near x = {format_vector(self.kink)}, where its marginal cost jumps. The solver fails "
            "for any price that leads there; smooth it, as sqrt(x^2 + 1e-4) does for abs(x)"
        )

    @property
    def h1(self) -> float:
        """Lemma 2's lower bound on how far the response moves for a unit of incentive."""
        return 1 / self.largest_slope if self.largest_slope else np.inf

    @property
    def h2(self) -> float:
        """Lemma 2's upper bound on the same, 2·λ_max(R)/m."""
        return 2 / self.m if self.holds else np.inf


def check_monotonicity(game: Game, samples: int | None = None) -> Monotonicity:
    """Look for weights R under which `game` is strongly monotone on its box.

    The Jacobian is sampled at corners and random points, and then around the worst of them.
    R = I is tried first. If it fails, R is chosen to raise the least eigenvalue over the sample.

    Examples:
        >>> game = Game.from_costs(["x1*(x1 + x2 - 16)", "x2*(x1 + x2 - 16)"], lower=0, upper=10)
        >>> round(check_monotonicity(game).m, 6)
        2.0
    """
    if not (np.isfinite(game.lower).all() and np.isfinite(game.upper).all()):
        raise InputError("monotonicity is checked on a bounded box; game.lower and game.upper must be finite")
    game, samples = game.as_now(), None if samples is None else wholes(2, 10**6)(samples, "samples")
    if game.agents and game.n > _DENSE:
        m, weights, point, slope = curvature.least_curvature(game, samples or 4)
        kink = find_kink(game)
        return Monotonicity(m > 0 and kink is None, m, weights, point, slope, kink)
    default = int(np.clip(_QUICK_WORK // game.n**3, np.clip(_MOST_WORK // game.n**3, 4, 32), 1024))
    spread = cube_points(game.n, samples or default)
    unit, (points, jacobians) = spread, computed(_jacobians, game, spread)
    weights = np.ones(game.n)
    least = _least_eigenvalues(jacobians, weights)
    for radius in (*_REFINEMENTS, None):
        if least.min() <= 0:
            candidate = _search_weights(jacobians)
            if (improved := _least_eigenvalues(jacobians, candidate)).min() > 0:
                weights, least = candidate, improved
        if radius:
            nearby = np.clip(unit[:, [least.argmin()]] + radius * (2 * spread - 1), 0, 1)
            more = computed(_jacobians, game, nearby)
            unit, least = np.hstack([unit, nearby]), np.append(least, _least_eigenvalues(more[1], weights))
            points, jacobians = np.vstack([points, more[0]]), np.vstack([jacobians, more[1]])
    finite = np.isfinite(jacobians).all((1, 2))
    slope = np.linalg.norm(jacobians, 2, (1, 2)).max() if finite.all() else np.inf
    m = 2 * float(least.min()) if finite.any() else -np.inf
    kink = None if game.theta is not None else find_kink(game)
    return Monotonicity(m > 0 and kink is None, m, weights, points[least.argmin()], float(slope), kink)


def _jacobians(game: Game, unit: jax.Array) -> tuple[jax.Array, jax.Array]:
    x = jax.vmap(game.box.from_unit, 1)(unit)
    return x, jax.vmap(game.linearise)(x)[1]


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.swapaxes(-1, -2)) / 2


def _least_eigenvalues(jacobians: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """λ_min of Sym(RJ) at each point: zero if that is within rounding, infinite where J is not finite."""
    finite = np.isfinite(jacobians).all((1, 2))
    weighted = weights[:, None] * jacobians[finite]
    matrices = _symmetric(weighted)
    # The sign is judged on a unit diagonal, since the units of the actions must not decide it.
    scale = np.sqrt(abs(np.diagonal(matrices, axis1=1, axis2=2)))
    scale = np.where(scale > 0, scale, 1)
    balanced = matrices / (scale[:, :, None] * scale[:, None, :])
    definite = np.linalg.eigvalsh(balanced)[:, 0] > 1e-12
    values = np.zeros(len(matrices))
    values[~definite] = np.minimum(np.linalg.eigvalsh(matrices[~definite])[:, 0], 0)
    inverses = np.linalg.inv(balanced[definite]) / (scale[definite, :, None] * scale[definite, None, :])
    values[definite] = 1 / np.linalg.eigvalsh(inverses)[:, -1]
    least = np.full(len(jacobians), np.inf)
    least[finite] = values
    return least


def _search_weights(jacobians: np.ndarray) -> np.ndarray:
    """Maximise a soft minimum of the eigenvalues, over log R, on Jacobians with a unit mean diagonal."""
    from scipy.optimize import minimize
    from scipy.special import logsumexp

    jacobians = jacobians[np.isfinite(jacobians).all((1, 2))]
    diagonals = np.diagonal(jacobians, axis1=1, axis2=2)
    if diagonals.min() <= 0:  # no weight mends a cost that is not convex in its own action
        return np.ones(jacobians.shape[1])
    scale = np.sqrt(diagonals.mean(0))
    balanced = jacobians / np.outer(scale, scale)

    def loss(logs: np.ndarray, softness: float) -> tuple[float, np.ndarray]:
        matrices = balanced * np.exp(np.subtract.outer(logs, logs) / 2)
        values, vectors = np.linalg.eigh(_symmetric(matrices))
        soft = logsumexp(-values / softness)
        density = (vectors * np.exp(-values / softness - soft)[:, None]) @ vectors.swapaxes(1, 2)
        flow = (density * matrices).sum(0)
        return softness * soft, (flow.sum(0) - flow.sum(1)) / 2

    logs = _reciprocal_guess(balanced)
    for softness in (0.3, 0.03, 0.003):
        logs = minimize(
            loss, logs, (softness,), "L-BFGS-B", jac=True, bounds=[(-60, 60)] * len(logs), options={"maxiter": 40}
        ).x
        if _least_eigenvalues(jacobians, np.exp(logs - logs.max())).min() > 0:
            break
    return np.exp(logs - logs.max())


def _reciprocal_guess(jacobians: np.ndarray) -> np.ndarray:
    """The log R that best equates rᵢ|Jᵢⱼ| with rⱼ|Jⱼᵢ|: exact where R·J is symmetric or skew off its diagonal."""
    sizes = abs(jacobians).mean(0)
    coupling = sizes * sizes.T
    logs = np.log(np.where(coupling > 0, sizes, 1))
    laplacian = np.diag(coupling.sum(1)) - coupling
    return np.linalg.lstsq(laplacian, (coupling * (logs.T - logs)).sum(1))[0]
