import math
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from raidjax.games.types import type_matrix
from raidjax.problem.features import Monomials
from tests import paper
from tests.support import PUBLISHED, published_game

pytestmark = pytest.mark.usefixtures("x64")


def cubic_cost(i):
    return lambda x: 3 * (x[i] ** 3 / 6 + x[i] ** 2 + x[i] * (x[i - 2] - x[i - 1] + (-1) ** i))


def cubic_marginals(x):
    return 3 * (x**2 / 2 + 2 * x + jnp.roll(x, -1) - jnp.roll(x, 1) + jnp.array([1.0, -1, 1]))


FORMULAS = [
    "3 + 6*x1 + 3*x2 - 3*x3 + 1.5*x1^2",
    "-3 - 3*x1 + 6*x2 + 3*x3 + 1.5*x2^2",
    "3 + 3*x1 - 3*x2 + 6*x3 + 1.5*x3^2",
]
CUBIC = {
    "expressions": lambda: rx.load("cubic").game,
    "costs": lambda: rx.Game.from_costs([cubic_cost(i) for i in range(3)], -1, 1),
    "function": lambda: rx.Game.from_pseudo_gradient(cubic_marginals, [-1] * 3, 1),
    "formulas": lambda: rx.Game.from_pseudo_gradient(FORMULAS, -1, 1),
    "theta": lambda: rx.Game.from_theta(paper.THETA, -1, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", CUBIC)
def test_every_form_of_the_cubic_game_is_the_papers(form):
    game, x = CUBIC[form](), np.array([0.3, -0.8, 0.1])
    assert_allclose(game.pseudo_gradient(x), paper.THETA @ paper.phi(x))
    assert_allclose(rx.Game.linearise(game, jnp.asarray(x))[1], paper.THETA[:, 1:4] + np.diag(3 * x))
    assert_allclose(game.optimal_incentive([0.5] * 3), [-6.375, -0.375, -6.375])
    assert_allclose(type_matrix(game, Monomials(game.box, 2)), paper.THETA, atol=1e-13)
    assert_allclose(type_matrix(game, Monomials(game.box, 3)), np.pad(paper.THETA, ((0, 0), (0, 10))), atol=1e-13)
    assert np.isnan(type_matrix(game, Monomials(game.box, 1))).all()


def test_an_agent_with_several_coordinates():
    costs = [lambda x, q: q["a"] * x[0] * x[1] * x[4], lambda x, q: (x[2:] ** 2).sum() * x[0]]
    game = rx.Game.from_costs(costs, 0, 9, sizes=(2, 3), parameters={"a": 2})
    assert_allclose(game.pseudo_gradient([2, 3, 4, 5, 6]), [36, 24, 16, 20, 24])


def test_a_game_that_is_no_polynomial_has_no_type_matrix():
    assert np.isnan(type_matrix(rx.load("oscillator").game, Monomials(rx.load("oscillator").game.box, 5))).all()


def test_the_cubic_game_has_m_6():
    found = rx.check_monotonicity(rx.load("cubic").game)
    assert found.holds
    assert_allclose([found.m, found.h2, *found.weights], [6, 1 / 3, 1, 1, 1])
    # The Jacobian is affine in x, so its norm is largest at a corner.
    norms = [np.linalg.norm(paper.THETA[:, 1:4] + np.diag(corner), 2) for corner in product((-3, 3), repeat=3)]
    assert_allclose(found.h1, 1 / max(norms))


@pytest.mark.parametrize("n", [2, 5, 12])
def test_weights_are_found_where_the_identity_fails(n):
    rng = np.random.default_rng(n)
    skew = np.triu(rng.normal(size=(n, n)) * 5, 1)
    lopsided = np.eye(n) + 1.9 * np.triu(np.ones((n, n)), 1)
    matrix = 10 ** np.linspace(-2, 2, n)[:, None] * (lopsided + skew - skew.T)
    assert np.linalg.eigvalsh(matrix + matrix.T)[0] < 0
    found = rx.check_monotonicity(rx.Game.from_theta(np.hstack([np.zeros((n, 1)), matrix]), -1, 1), samples=8)
    weighted = found.weights[:, None] * matrix
    assert found.holds
    assert_allclose(found.m, np.linalg.eigvalsh(weighted + weighted.T)[0], rtol=1e-6)


@pytest.mark.parametrize("name", ["cournot5", "river_basin_taxed", "electricity_contreras"])
def test_published_monotone_games_pass(name):
    assert rx.check_monotonicity(published_game(name)).holds


def test_a_game_that_is_not_monotone_gets_a_point_that_shows_it():
    game = rx.Game.from_costs(PUBLISHED["kojima_shindo"]["costs"], 0, 4)
    found = rx.check_monotonicity(game)
    jacobian = found.weights[:, None] * np.asarray(rx.Game.linearise(game, jnp.asarray(found.point))[1])
    assert not found.holds
    assert np.linalg.eigvalsh(jacobian + jacobian.T)[0] == pytest.approx(found.m)
    assert found.m < 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rx.Game.from_costs(["x1^2"], 1, 0), "game.lower must not be above game.upper"),
        (lambda: rx.Game.from_costs(["x1^2"], [0, 0], 1), "game.lower has 2 entries"),
        (lambda: rx.Game.from_costs(["x1^2"], np.nan, 1), "game.lower must be a number"),
        (lambda: rx.Game.from_costs(["x1^2"], 0, 1, sizes=[1, 1]), "game.costs has 1 entries"),
        (lambda: rx.Game.from_costs("x1^2", 0, 1), "game.costs must be a list"),
        (lambda: rx.Game.from_costs([], 0, 1), "game.costs must be a list"),
        (lambda: rx.Game.from_costs(["x1"], 0, 1, parameters={"x1": 1}), "can't name a parameter"),
        (lambda: rx.Game.from_theta(np.ones((3, 5)), 0, 1), "game.theta needs a column"),
        (lambda: rx.Game.from_pseudo_gradient(abs, 0, 1), "number of coordinates is unknown"),
        (lambda: rx.Game.from_costs([lambda x: x], 0, 1).pseudo_gradient([1]), "must return one number"),
    ],
)
def test_bad_games_are_refused(build, message):
    with pytest.raises(rx.InputError, match=message):
        build()


@pytest.mark.slow
@pytest.mark.parametrize(("n", "degree"), [(5, 0), (7, 1), (5, 2), (6, 4)])
def test_a_large_polynomial_games_jacobian_agrees_with_autodiff(x64, n, degree):
    rng = np.random.default_rng(degree)
    game = rx.Game.from_theta(rng.normal(size=(n, math.comb(n + degree, n))), -1, 1)
    x = jnp.asarray(rng.uniform(-1, 1, (n, 3)))
    for found, function in zip(
        jax.vmap(lambda x: rx.Game.linearise(game, x), -1, -1)(x),
        (game.pseudo_gradient, jax.jacrev(game.pseudo_gradient)),
        strict=True,
    ):
        assert_allclose(found, jax.vmap(function, -1, -1)(x), atol=1e-12)
