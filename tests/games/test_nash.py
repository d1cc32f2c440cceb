import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import raidjax as rx
from tests import paper
from tests.support import PUBLISHED, published_game

pytestmark = pytest.mark.usefixtures("x64")
CUBIC = rx.load("cubic").game
PROBES = np.random.default_rng(0).normal(size=(1000, 3)) * 10**0.5


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_equilibria(name):
    entry = PUBLISHED[name]
    found = rx.solve_nash(published_game(name), entry["incentive"], entry["start"])
    assert found.converged
    assert_allclose(found.x, entry["equilibrium"], atol=entry["accuracy"], rtol=0)


def test_probes_agree_with_the_projection_method():
    found, expected = rx.solve_nash(CUBIC, PROBES), paper.response(PROBES)
    assert_allclose(found.x, expected, atol=1e-14)
    assert_array_equal(found.active, np.trunc(expected))
    assert_array_equal(found.interior, (abs(expected) < 1).all(1))


def test_extreme_incentives_give_exact_bounds():
    p = np.array([[0, 0, 0], [1e4, 0, 0], [1000, -1000, 0], [4.72264395, -3.9815148, 4.78744733]])
    found = rx.solve_nash(CUBIC, np.resize(p, PROBES.shape))
    assert found.converged.all()
    assert_allclose(found.x[0], [-0.74019663, 0.15158725, -0.05486048], atol=1e-8)
    assert_allclose((paper.THETA @ paper.phi(np.asarray(found.x[1])))[1:], 0, atol=1e-13)
    assert_allclose(found.x[2], [-1, 1, 0.44948974], atol=1e-8)
    assert found.x[1:4, 0].tolist() == [-1, -1, -1]
    assert found.interior[:4].tolist() == [True, False, False, False]


def stiff(x, q, xp=jnp):
    z = x / q["units"]
    bends = (
        q["bends"][0] * z**3 + q["bends"][1] * xp.arctan(30 * z) + q["bends"][2] * xp.sinh(xp.clip(3 * z, -600, 600))
    )
    return q["weights"] * (q["matrix"] @ z + bends)


@pytest.mark.parametrize("n", [1, 4, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 9, 30))])
def test_random_strongly_monotone_games(n):
    """Scales that differ by 1e4, skew parts up to 2,000 times the symmetric one, and boxes of every kind."""
    rng = np.random.default_rng(n)
    for trial in range(36):
        square, skew = rng.normal(size=(2, n, n))
        matrix = square @ square.T / n * rng.integers(2) + 0.05 * np.eye(n) + (skew - skew.T) * rng.choice([1, 10, 100])
        if trial % 5 == 4:  # pivoting methods take 2^n steps on this one
            matrix = 1.001 * np.eye(n) + 2 * np.triu(np.ones((n, n)), 1)
        weights, units = 10 ** rng.uniform(-2, 2, (2, n))
        bends = (rng.random((3, 1)) < 0.4) * 10 ** rng.uniform(-1, 2, (3, n)) * np.diag(matrix)
        q = dict(matrix=matrix, weights=weights, units=units, bends=bends)
        lower, upper = [[-1], [1]] * units * 10 ** rng.uniform(-1, 1, (2, n))
        if trial % 3 == 1:
            lower[rng.random(n) < 0.5], upper[rng.random(n) < 0.5] = -np.inf, np.inf
        if trial % 6 == 2:
            lower, upper = 0 * lower, 1e6 * upper
        p = weights * rng.normal(size=(8, n)) * abs(matrix).sum(1) * 10 ** rng.uniform(-2, 1, (8, 1))
        found = rx.solve_nash(rx.Game.from_pseudo_gradient(stiff, lower, upper, parameters=q), p)
        assert found.converged.all()
        for x, price, active in zip(np.asarray(found.x), p, np.asarray(found.active), strict=True):
            force = (stiff(x, q, np) + price) / weights
            assert ((lower <= x) & (x <= upper)).all()
            assert_array_equal(active, (x == upper).astype(int) - (x == lower))
            assert np.where(active == 0, abs(force), force * active).max() <= 1e-9


def test_the_status_follows_the_residual():
    found = rx.solve_nash(CUBIC, [1.0, 2.0, 3.0], max_steps=1)
    assert not found.converged
    assert not found.interior
    assert rx.solve_nash(CUBIC, [1.0, 2.0, 3.0], max_steps=1, tolerance=2 * float(found.residual)).converged


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_one_bad_incentive_fails_alone(bad):
    p = PROBES.copy()
    p[17, 1] = bad
    found = rx.solve_nash(CUBIC, p)
    assert np.flatnonzero(~found.converged).tolist() == [17]
    assert_allclose(np.delete(found.x, 17, 0), np.delete(paper.response(PROBES), 17, 0), atol=1e-14)


def test_a_game_with_no_equilibrium_says_so():
    assert not rx.solve_nash(rx.Game.from_pseudo_gradient(["1 + x1^2"], -np.inf, np.inf), [0.0]).converged


def test_costs_are_never_evaluated_outside_the_box():
    seen = []

    def marginals(x):
        jax.debug.callback(lambda point: seen.append(np.array(point)), jax.lax.stop_gradient(x))
        return jnp.array([jnp.log(x[0]) + 20 * x[1], jnp.sqrt(x[1]) - 20 * x[0]])

    game = rx.Game.from_pseudo_gradient(marginals, [1e-3, 0], [5, 5])
    for p in [[-30, 25], [4, 0], [0, 1e3], [-1e3, 0], [-3, 30], [0.5, 12]]:
        assert rx.solve_nash(game, np.array(p, float), start=[-7, 9]).converged
    assert ((np.array(seen) >= [1e-3, 0]) & (np.array(seen) <= 5)).all()


def test_an_infinite_slope_at_a_bound_does_not_trap_the_solver():
    game = rx.Game.from_costs(["2/3 * x1^1.5"], 0, 100)
    found = rx.solve_nash(game, [[-3.0], [-1e-3], [1.0], [-2.0]], start=[[0.0], [50], [50], [1e-40]])
    assert found.converged.all()
    assert_allclose(found.x[:, 0], [9, 1e-6, 0, 4], rtol=1e-9)


@pytest.mark.slow
def test_batch_shapes_jit_and_vmap():
    p = PROBES[:24].reshape(2, 12, 3)
    mapped = jax.jit(jax.vmap(jax.vmap(rx.solve_nash, (None, 0)), (None, 0)))(CUBIC, p)
    assert mapped.converged.shape == (2, 12)
    assert_allclose(mapped.x, paper.response(p), atol=1e-14)
    assert_allclose(rx.solve_nash(CUBIC, p, max_steps=16).x, mapped.x, atol=1e-14)
    assert rx.solve_nash(CUBIC, np.zeros((0, 3))).x.shape == (0, 3)
    many = np.resize(PROBES, (10_001, 3))
    assert_allclose(
        rx.solve_nash(CUBIC, many, max_steps=16).x, np.resize(paper.response(PROBES), many.shape), atol=1e-14
    )


def test_a_large_batch_of_a_polynomial_game_under_the_callers_own_jit():
    """At this size, a product with Θ* on the left is one that some versions of XLA get wrong."""
    rng = np.random.default_rng(0)
    theta, x = rng.normal(size=(2, 6)), rng.uniform(-1, 1, (20_000, 2))
    found = jax.jit(jax.vmap(lambda game, x: (game.pseudo_gradient(x) ** 2).sum(), (None, 0)))
    monomials = paper.phi(np.pad(x, ((0, 0), (0, 1))))[:, [0, 1, 2, 4, 5, 7]]
    assert_allclose(found(rx.Game.from_theta(theta, -1, 1), x), ((monomials @ theta.T) ** 2).sum(1))


def test_float32_has_a_tolerance_to_match():
    with jax.enable_x64(False):
        found = rx.solve_nash(CUBIC, PROBES)
    assert found.x.dtype == np.float32
    assert found.converged.all()
    assert_allclose(found.x, paper.response(PROBES), atol=2e-6)


def test_derivatives_in_the_incentive():
    p = np.array([paper.OPTIMAL, [9.0, 1.0, -2.0]])
    differences = np.stack([paper.response(p + h) - paper.response(p - h) for h in 1e-6 * np.eye(3)], -1) / 2e-6
    assert_allclose(differences[0, 0], [-0.1045045, 0.0216216, -0.0504505], atol=1e-7)
    assert not differences[1, 0].any()
    for mode in (jax.jacfwd, jax.jacrev):
        assert_allclose(
            jax.jit(jax.vmap(mode(lambda p: rx.solve_nash(CUBIC, p, max_steps=16).x)))(p), differences, atol=1e-8
        )


@pytest.mark.slow
@pytest.mark.parametrize("closed_over", [True, False])
def test_derivatives_in_a_parameter_and_a_bound(closed_over):
    def total(a, cap):
        if closed_over:
            game = rx.Game.from_costs([lambda x: a * x[0] ** 2 / 2 + x[0] * x[1], lambda x: x[1] ** 2], -9, cap)
        else:
            game = rx.Game.from_costs(["a*x1^2/2 + x1*x2", "x2^2"], -9, cap, parameters={"a": a})
        return rx.solve_nash(game, jnp.array([-4.0, -50.0])).x.sum()  # (4 - cap)/a + cap

    for mode in (jax.grad, jax.jacfwd):
        assert_allclose(mode(total, (0, 1))(2.0, 3.0), [-1 / 4, 1 / 2])
    assert_allclose(jax.vmap(total, (0, None))(jnp.array([1.0, 2.0]), 3.0), [4, 3.5])


def test_bad_arguments():
    with pytest.raises(rx.InputError, match=r"shape \(..., 3\)"):
        rx.solve_nash(CUBIC, [1.0, 2.0])
    with pytest.raises(rx.InputError, match="start has shape"):
        rx.solve_nash(CUBIC, [1.0, 2.0, 3.0], [0.0, 0.0])
    with pytest.raises(rx.InputError, match="tolerance"):
        rx.solve_nash(CUBIC, [1.0, 2.0, 3.0], tolerance=-1)


def test_the_status_names_the_cause_of_a_failure():
    game = rx.Game.from_pseudo_gradient(lambda x: x + jnp.where(x > 0, 1.0, -1.0), [-3], 3)
    solved = rx.solve_nash(game, [[2.0], [np.nan], [0.5]])
    assert [rx.SolverStatus(int(each)).name for each in solved.status] == ["CONVERGED", "NOT_FINITE", "STALLED"]
    assert rx.solve_nash(game, [0.5], max_steps=3).status == rx.SolverStatus.OUT_OF_STEPS
    assert "kink" in rx.SolverStatus.STALLED.message


def test_a_hopeless_solve_ends_long_before_its_steps_run_out(x64):
    game = rx.Game.from_costs(["x1^2 + 2*abs(x1 - 0.3) + x1*x2/2", "x2^2 + x1*x2/2"], -2, 2)
    prices = np.random.default_rng(0).uniform(-1, 1, (64, 2))  # all of which lead to the kink
    assert (rx.solve_nash(game, prices, max_steps=200).status == rx.SolverStatus.STALLED.value).all()
