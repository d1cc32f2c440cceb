"""An estimator's equations, solved for all rows at once and with no prior. Every standard error comes from here.

The errors are the sandwich's (HC1). They allow for noise that is unequal, or shared within a row, but take the rows to
be independent. The solution is by QR and one refinement, a chunk of rows at a time, so it keeps its digits.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from raidjax.field.evidence import Evidence
from raidjax.numerics.compilation import jit
from raidjax.numerics.precision import float64
from raidjax.planner.estimators.base import Estimator
from raidjax.problem.directions import Contact, Free

_SINGULAR = 1e-10
"""A combination of features that is so small beside the features themselves is taken for zero."""
_HIDDEN = 1e-8
"""A quantity with a larger share of itself along directions that the data say nothing of is not identified."""


class Rows(NamedTuple):
    """The `Equations` of some rows, with what else it takes to solve them."""

    regressors: Float[np.ndarray, "rows blocks width U"]
    instruments: Float[np.ndarray, "rows blocks width U"]
    """The second trial's regressors, if there is one."""
    forces: Float[np.ndarray, "rows blocks width K"]
    shares: Float[np.ndarray, "rows blocks width K"]
    """How free each coordinate was."""
    squares: Float[np.ndarray, "rows blocks U"]
    """Of the features, had every direction been free."""


class Regression(NamedTuple):
    """The solution of Σ ζᵀ(ξθ + Bp̂) = 0, where the instrument ζ is ξ itself or the second trial's."""

    estimator: Estimator
    """In features that suit the data. The unknowns are its."""
    unknowns: Float[np.ndarray, "blocks U K"]
    influence: Float[np.ndarray, "blocks U U"]
    """How far a row's score moves them. A score is its residuals, times its instruments made orthonormal."""
    whitening: Float[np.ndarray, "blocks U U"]
    """What makes them so."""
    scatter: Float[np.ndarray, "blocks K U U"]
    """The sum of the scores' outer products."""
    sizes: Float[np.ndarray, "blocks U"]
    """Of the features."""
    blind: Float[np.ndarray, "blocks U U"]
    """Rows that span what the data say nothing of, for features of unit size, and rows of zeros."""
    observations: Float[np.ndarray, "blocks K"]
    residuals: Float[np.ndarray, "rows n"]
    shares: Float[np.ndarray, "rows n"]
    """How free each coordinate was."""
    leverage: Float[np.ndarray, " rows"]
    condition: float
    strength: float
    """The least canonical correlation of the instruments with the features."""

    @property
    def hidden(self) -> int:
        """How many combinations of the unknowns the data say nothing of."""
        return int(self.blind.any(2).sum()) * self.unknowns.shape[2]

    @property
    def spare(self) -> Float[np.ndarray, "blocks K"]:
        """The observations beyond those that the unknowns use up, or NaN if there are none."""
        spare = self.observations - (~self.blind.any(2)).sum(1, keepdims=True)
        return np.where(spare > 0.5, spare, np.nan)

    @property
    def freedom(self) -> int:
        """The degrees of freedom of the block that has the fewest, and at least one."""
        return 1 if np.isnan(self.spare).all() else max(1, round(np.nanmin(self.spare)))

    @property
    def noise_variance(self) -> Float[np.ndarray, " n"]:
        """That of each coordinate's block."""
        squares = (self.residuals**2).sum(0).reshape(len(self.spare), -1, self.spare.shape[1])
        return (0 * squares + (squares.sum(1) / self.spare)[:, None]).ravel()

    def combine(self, weights: Float[np.ndarray, "blocks k U"]) -> tuple[np.ndarray, np.ndarray]:
        """Some combinations of the unknowns and their errors, as `(blocks, k, K)`. NaN where the data don't tell."""
        scaled, pulls = weights / self.sizes[:, None], (weights @ self.influence)[:, None]
        told = ((scaled @ self.blind.mT) ** 2).sum(2) <= _HIDDEN * (scaled**2).sum(2)
        variances = abs(((pulls @ self.scatter) * pulls).sum(3)).mT * (self.observations / self.spare)[:, None]
        errors = np.where(told[..., None], np.sqrt(variances), np.nan)
        return weights @ self.unknowns + 0 * errors, errors


def equations(evidence: Evidence, estimator: Estimator) -> Iterator[Rows]:
    """Those of the evidence, a chunk at a time, in the features of this form of its estimator."""
    with float64():
        one = jax.eval_shape(_row, evidence.only(0), estimator)
    return evidence.in_chunks(_row, estimator, one.regressors.size)


@jit
def _row(one: Evidence, estimator: Estimator) -> Rows:
    (free, force), x, box = one.directions(), one.responses, one.task.box
    regressors, forces = estimator.equations(x[0], force, free)
    instruments = estimator.equations(x[1], force, free).regressors if len(x) > 1 else regressors
    everywhere = Free.of(box, Contact(jnp.zeros(box.n, bool), jnp.zeros_like(box.rows.equal)))
    squares = (estimator.equations(x[0], force, everywhere).regressors ** 2).sum(1)
    return Rows(regressors, instruments, forces, free.shares.reshape(forces.shape), squares)  # type: ignore[arg-type]


def by_block(rows: Float[np.ndarray, "rows blocks width c"]) -> Float[np.ndarray, "blocks equations c"]:
    """Each block's equations, one below the other."""
    return rows.swapaxes(0, 1).reshape(rows.shape[1], -1, rows.shape[3])


def _decomposed(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The SVD with its values inverted, or zero where they are singular, and the worst condition of what is left."""
    left, values, right = np.linalg.svd(matrices)
    inverted = np.where(values > _SINGULAR, 1 / np.maximum(values, _SINGULAR), 0)
    return left * (inverted > 0)[:, None], inverted, right, float((values[:, :1] * inverted).max())


def _reduced(chunks: Iterator[Rows], instrumental: bool) -> tuple[np.ndarray, np.ndarray]:
    """The R of the QR of [instruments, regressors, forces], and the sizes of the features."""
    triangle: Any = None
    squares = np.zeros(())
    for rows in chunks:
        table = by_block(np.concatenate([*[rows.instruments] * instrumental, rows.regressors, rows.forces], 3))
        earlier = np.zeros((len(table), *table.shape[2:] * 2)) if triangle is None else triangle
        triangle, squares = np.linalg.qr(np.concatenate([earlier, table], 1), "r"), squares + rows.squares.sum(0)
    return triangle, np.sqrt(np.where(squares > 0, squares, 1))


def regress(evidence: Evidence) -> Regression:
    """Solve the equations of at least one row."""
    estimator, instrumental = evidence.estimator, evidence.responses.shape[1] > 1
    responses = evidence.responses[:, :2].reshape(-1, evidence.responses.shape[2])
    estimator = dataclasses.replace(estimator, features=estimator.features.about(responses))
    triangle, sizes = _reduced(equations(evidence, estimator), instrumental)
    count = sizes.shape[1]
    regressors, forces = np.split(triangle[..., count * instrumental :], [count], 2)

    span, inverted, axes, condition = _decomposed(triangle[:, :count, :count] / sizes[:, None])
    whitening = axes.mT * inverted[:, None] / sizes[..., None]
    left, inverted, right, moments_condition = _decomposed(span.mT @ regressors[:, :count] / sizes[:, None])
    influence = (right.mT * inverted[:, None]) @ left.mT / sizes[..., None]
    unknowns = -influence @ span.mT @ forces[:, :count]

    def fitted() -> Iterator[tuple[Rows, np.ndarray, np.ndarray]]:
        """Each chunk with its orthonormal instruments and its residuals, both by block."""
        for rows in equations(evidence, estimator):
            yield (
                rows,
                by_block(rows.instruments) @ whitening,
                by_block(rows.regressors) @ unknowns + by_block(rows.forces),
            )

    # This recovers what rounding lost.
    unknowns = unknowns - influence @ sum(instruments.mT @ residuals for _, instruments, residuals in fitted())

    scatter, kept = np.zeros((len(sizes), forces.shape[2], count, count)), []
    for rows, instruments, residuals in fitted():
        length, blocks, width, _ = rows.forces.shape
        leverage = ((by_block(rows.regressors) @ influence) * instruments).sum((0, 2)).reshape(length, -1).sum(1)
        instruments, residuals = (each.reshape(blocks, length, width, -1) for each in (instruments, residuals))
        for k in range(forces.shape[2]):
            scores = (instruments * residuals[..., k, None]).sum(2)
            scatter[:, k] += scores.mT @ scores
        kept.append((residuals.swapaxes(0, 1).reshape(length, -1), rows.shares, leverage))
    residuals, shares, leverage = map(np.concatenate, zip(*kept, strict=True))
    return Regression(
        estimator=estimator,
        unknowns=unknowns,
        influence=influence,
        whitening=whitening,
        scatter=scatter,
        sizes=sizes,
        blind=right * (inverted == 0)[..., None],
        observations=shares.sum((0, 2)),
        residuals=residuals,
        shares=shares.reshape(residuals.shape),
        leverage=leverage,
        condition=max(condition, moments_condition),
        strength=float(np.linalg.svdvals(np.linalg.qr(regressors).Q[:, :count]).min()),
    )
