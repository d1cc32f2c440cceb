"""A learner whose model a spec can choose."""

from jax import Array
from jaxtyping import Float

from raidjax.config.checks import one_of, reals, texts, wholes
from raidjax.config.expressions import words
from raidjax.config.settings import setting
from raidjax.numerics.precision import namespace
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.estimators.blocks import BlockLeastSquares
from raidjax.planner.estimators.least_squares import LeastSquares
from raidjax.planner.learner import Learner
from raidjax.problem.context_features import with_context
from raidjax.problem.feasible import Box
from raidjax.problem.features import FEATURES, MAX_DEGREE, Features, Polynomials, check_count
from raidjax.problem.terms import cost_features

_DEGREE = 2


class Composed(Learner):
    """A `Learner` with the settings of a model, which its `parts` can take from `basis`.

    Attributes:
        degree: The highest total degree d of the features.
        features: `"monomial"`, as in the paper, `"legendre"`, for games in real units, or the `kind` of your own.
        initial_estimate: Θ̂ before any observation, in monomials for either of the first two. Zero by default.
        terms: Formulas in `x1`, `x2`, …, such as `"sin(x1 - x2)"`, to use in place of the polynomials.
    """

    degree: int = setting(wholes(1, MAX_DEGREE), _DEGREE, static=True)
    features: str = setting(one_of(FEATURES), "monomial", static=True)
    initial_estimate: Array | None = setting(reals(0, 2), None)
    terms: tuple[str, ...] | None = setting(texts, None, static=True)

    @property
    def names_used(self) -> set[str]:
        return words(*self.terms or ())

    def basis(self, box: Box) -> tuple[Features, Float[Array, "n D"]]:
        """The features, and the initial estimate in them: the first two arguments of any estimator."""
        features = self._features(box)
        initial = namespace(box).zeros((box.n, features.count), box.lower.dtype)
        if self.initial_estimate is not None:
            initial = features.from_reported(initial + self.initial_estimate)
        return features, initial

    def least_squares(self, box: Box, prior_variance: Array) -> Estimator:
        """The paper's estimator in the paper's setting, and elsewhere the same along the free directions."""
        features, initial = self.basis(box)
        kind = LeastSquares if box.as_in_paper and not features.per_coordinate else BlockLeastSquares
        return kind(features, initial, prior_variance)

    def check(self, box: Box) -> None:
        features = self._features(box)
        if self.terms is not None:
            features.check()
        count = check_count(features.count, box.n, self.degree, "policy.degree")
        self.check_shapes(initial_estimate=[(box.n, count)])
        super().check(box)

    def _features(self, box: Box) -> Features:
        kind = FEATURES[self.features]
        if self.terms is not None or not box.domain.explicit:
            return cost_features(box, None if self.degree == _DEGREE else self.degree, self.terms)
        if box.scope.population and not box.as_in_paper and issubclass(kind, Polynomials):
            return cost_features(box, self.degree, context_degree=1)
        return with_context(kind(box, self.degree), 1)
