"""What has to be kept of a round, besides its prices and its readings, in order to learn from it later."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax
from jaxtyping import Float

from raidjax.problem.constraints import Constraints
from raidjax.problem.context import under
from raidjax.problem.feasible import Box

Tree = TypeVar("Tree")


class Circumstances(NamedTuple):
    """A round's context, and the agents' constraints as they stood under it."""

    context: Float[Any, " series"]
    constraints: Constraints | None

    @classmethod
    def of(cls, box: Box) -> "Circumstances | None":
        """None where there is no context, so that all rounds are alike."""
        return cls(box.context.values, box.constraints) if box.context else None

    @staticmethod
    def applied(given: "Circumstances | None", tree: Tree) -> Tree:
        """A task, an estimator or the like, with each box in it as it was then."""
        if given is None:
            return tree

        def then(node: Any) -> Any:
            return dataclasses.replace(node, constraints=given.constraints) if isinstance(node, Box) else node

        return under(jax.tree.map(then, tree, is_leaf=lambda node: isinstance(node, Box)), given.context)
