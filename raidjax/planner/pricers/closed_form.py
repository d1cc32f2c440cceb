"""Personal prices for a known target, which need no search."""

from raidjax.errors import InputError
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.pricers.base import Guess, Model, Pricer
from raidjax.problem.directions import Contact
from raidjax.problem.feasible import Box


class ClosedForm(Pricer):
    """The paper's -Θ̂Φ(x†)."""

    def guess(self, state: None, model: Model) -> Guess:
        estimator, learned, task, _ = model
        free = estimator.free(Contact.always(task.box))
        return Guess(-estimator.predict(learned, task.target, free), estimator.information(learned, task.target, free))

    def check(self, box: Box, estimator: Estimator) -> None:
        super().check(box, estimator)
        if box.searched or box.domain.social_cost:
            raise InputError(
                f"{type(self).__name__} needs a known target, and a price for each coordinate, with no budget, "
                "to bring it about; leave the pricer out to get one that searches"
            )
