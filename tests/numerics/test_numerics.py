import functools

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from raidjax.fusion import fuse
from raidjax.numerics import blocks, elementary, linalg, random, spectra
from raidjax.numerics.loops import accelerating
from raidjax.planner.schedule import Threshold
from raidjax.problem.feasible import Box
from raidjax.problem.features import Legendre, Monomials, monomial_names
from raidjax.world.noise import Distribution
from tests import paper

pytestmark = pytest.mark.usefixtures("x64")


def test_elementary_functions_agree_with_numpy():
    x = np.exp(np.random.default_rng(0).uniform(-60, 60, 10_000))
    x[:1000] = 1 + np.linspace(-1e-6, 1e-6, 1000)
    assert_allclose(elementary.log(jnp.asarray(x)), np.log(x), rtol=1e-15)
    assert_allclose(elementary.lambert_w(jnp.asarray(x)), special.lambertw(x).real, rtol=2e-15)
    turns = np.linspace(-1, 1, 10_001)
    assert_allclose(elementary.sin_quarter_turns(jnp.asarray(turns)), np.sin(np.pi / 2 * turns), rtol=1e-15)


def test_the_sine_and_cosine_and_their_derivatives():
    x = np.concatenate(
        [np.random.default_rng(0).normal(0, 10.0 ** np.arange(-8, 6), (500, 14)).ravel(), np.arange(9) * np.pi / 2]
    )
    assert_allclose(elementary.sin(x), np.sin(x), rtol=1e-15)
    assert_allclose(elementary.cos(x), np.cos(x), rtol=1e-15)
    assert_allclose(jax.vmap(jax.grad(jax.grad(elementary.sin)))(x), -np.sin(x), rtol=1e-15)
    assert_allclose(elementary.sin(1e6 * x), np.sin(1e6 * x), atol=1e-16 * 1e6 * abs(x).max())


def test_the_inverse_error_function():
    x = np.concatenate([np.linspace(-0.999, 0.999, 10_001), 1 - 2.0 ** -np.arange(1, 54), 10.0 ** -np.arange(1, 30)])
    assert_allclose(elementary.erfinv(x), special.erfinv(x), rtol=1e-13)
    assert_allclose(
        jax.vmap(jax.grad(elementary.erfinv))(x), np.pi**0.5 / 2 * np.exp(special.erfinv(x) ** 2), rtol=1e-11
    )


def test_the_cipher_and_the_run_keys_are_those_of_jax():
    words = jnp.asarray(np.random.default_rng(0).integers(0, 2**32, (4, 50)), jnp.uint32)
    assert_array_equal(random.threefry(words[:2], words[2:]), jax.extend.random.threefry2x32_p.bind(*words))
    seed = 2**40 + 7
    expected = jax.vmap(lambda run: jax.random.fold_in(jax.random.key(seed), run))(jnp.arange(5))
    assert (random.run_keys(np.uint64(seed), jnp.arange(5)) == expected).all()


def test_a_stream_does_not_wrap_at_32_bits():
    (stream,) = random.streams(jax.random.key(0), 1)
    keys = jax.random.key_data(stream.key(jnp.array([5, 2**32 + 5, 2**32 - 1, 2**32, 10**15]))).tolist()
    origin = (int(stream.high) << 32) + int(stream.low)
    assert [((high << 32) + low - origin) % 2**64 for high, low in keys] == [5, 2**32 + 5, 2**32 - 1, 2**32, 10**15]


def draws(table, count=200_000, n=3):
    (stream,) = random.streams(jax.random.key(1), 1)
    noise = Distribution.choose(table, "noise")
    return np.asarray(jax.vmap(lambda key: noise.sample(key, n, float))(stream.key(jnp.arange(count)))).T


@pytest.mark.parametrize(
    ("table", "law"),
    [
        ({"kind": "normal", "variance": 4}, stats.norm(scale=2)),
        ({"kind": "uniform", "bound": 0.5}, stats.uniform(-0.5, 1)),
        (
            {"kind": "truncated-normal", "variance": 0.1, "bound": 0.1},
            stats.truncnorm(-(0.1**0.5), 0.1**0.5, 0, 0.1**0.5),
        ),
        ({"kind": "truncated-normal", "variance": 1, "bound": 30}, stats.norm()),
        ({"kind": "custom", "sampler": jax.random.laplace}, stats.laplace()),
    ],
)
def test_noise_has_its_law_and_is_independent(table, law):
    sample = draws(table)
    for row in sample:
        assert stats.kstest(row, law.cdf).pvalue > 1e-4
    rows = np.vstack([sample, np.roll(sample, 1, 1)])
    for values in (rows, abs(rows)):  # across coordinates, and from one index to the next
        assert abs(np.corrcoef(values) - np.eye(6)).max() < 4.5 / np.sqrt(sample.shape[1])


@pytest.mark.slow
def test_normal_tails():
    sample = draws({"variance": 1}, 2_000_000, 2)
    expected = sample.size * 2 * stats.norm.sf(4)
    assert abs((abs(sample) > 4).sum() - expected) < 4 * np.sqrt(expected)


def test_rademacher_noise():
    sample = draws({"kind": "rademacher", "bound": [0.1, 0.2, 0.3]})
    assert (abs(sample).T == [0.1, 0.2, 0.3]).all()
    assert abs(np.sign(sample).mean(1)).max() < 4 / np.sqrt(sample.shape[1])


def box(lower, upper):
    return Box(jnp.array(lower, float), jnp.array(upper, float), (1,) * len(lower))


def test_monomials_are_in_the_papers_order():
    x = np.random.default_rng(0).normal(size=(3, 7))
    assert_allclose(Monomials(box([-1] * 3, [1] * 3), 2).at_rows(x.T), paper.phi(x.T))
    assert monomial_names(2, 3) == ["1", "x1", "x2", "x1^2", "x1*x2", "x2^2", "x1^3", "x1^2*x2", "x1*x2^2", "x2^3"]


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 3, 8])
def test_legendre_features_are_orthonormal_and_span_the_monomials(degree):
    region = box([1, -2], [3, 0.5])
    nodes, weights = np.polynomial.legendre.leggauss(degree + 1)
    x = jax.vmap(region.from_unit, 1, 1)(jnp.asarray(np.stack(np.meshgrid(nodes, nodes)).reshape(2, -1) / 2 + 0.5))
    features = Legendre(region, degree)
    values = np.asarray(jax.vmap(features, 1, 1)(x))
    assert_allclose(values * np.outer(weights, weights).ravel() / 4 @ values.T, np.eye(features.count), atol=1e-12)
    theta = np.random.default_rng(0).normal(size=(2, features.count))
    monomial = features.to_reported(jnp.asarray(theta))
    assert_allclose(monomial @ jax.vmap(Monomials(region, degree), 1, 1)(x), theta @ values, atol=1e-7)
    assert_allclose(features.from_reported(monomial), theta, atol=1e-7)


def fused(function, *rows):
    return fuse(lambda _, own: function(*own), (), [array[0] for array in rows])((), list(rows))


def mapped(function, *rows):
    return jax.jit(jax.vmap(function))(*rows)


@pytest.mark.parametrize(("batch", "n"), [*((fused, n) for n in (1, 2, 3, 6)), *((mapped, n) for n in (1, 3, 6, 20))])
def test_linear_algebra_agrees_with_lapack(batch, n):
    rng = np.random.default_rng(n)
    general, rhs = rng.normal(size=(6, n, n)), rng.normal(size=(6, n))
    gram = general @ general.mT
    monotone = gram + np.eye(n) + 3 * (general - general.mT)
    general[:3, 0, 0] = n == 1  # needs a pivot

    for matrix, pivot in ((monotone, False), (general, True)):
        found = batch(functools.partial(linalg.solve, pivot=pivot), matrix, rhs)
        assert_allclose(found, np.linalg.solve(matrix, rhs[..., None])[..., 0], atol=1e-10 if pivot else 1e-12)
    both = np.vstack([general, gram + np.eye(n)])
    assert_allclose(batch(linalg.inverse, both), np.linalg.inv(both), atol=1e-10)
    assert_allclose(batch(spectra.largest_eigenvalue, gram), np.linalg.eigvalsh(gram)[:, -1], rtol=1e-13)
    units, thin = 10 ** rng.uniform(-6, 6, n), rng.normal(size=(2, 6, n, n // 2))
    definite = batch(linalg.is_definite, np.vstack([(gram + np.eye(n)) * np.outer(units, units), thin[0] @ thin[0].mT]))
    assert definite.tolist() == [True] * 6 + [False] * 6
    some_singular = np.vstack([general, thin[0] @ thin[1].mT])
    assert_allclose(batch(spectra.pseudo_inverse, some_singular), np.linalg.pinv(some_singular, 1e-13), atol=1e-9)


@pytest.mark.parametrize("accelerator", [False, True])
def test_the_projector_on_the_low_eigenvalues(accelerator):
    rng = np.random.default_rng(0)
    rotations = np.linalg.qr(rng.normal(size=(20, 12, 12)))[0]
    values = rng.choice([-3, 0, 0, 1e-3, 1, 40], (20, 1, 12))
    with accelerating(accelerator):
        found = jax.vmap(lambda each: spectra.projector_below(each, 1e-5))(rotations * values @ rotations.mT)
    assert_allclose(found, rotations * (values <= 0) @ rotations.mT, atol=1e-9)


def test_the_derivative_of_the_pseudo_inverse_is_that_of_jax():
    left, right, change = np.random.default_rng(0).normal(size=(3, 5, 5))
    ours, theirs = (
        jax.jvp(pinv, (left[:, :3] @ right[:3],), (change,))[1] for pinv in (spectra.pseudo_inverse, jnp.linalg.pinv)
    )
    assert_allclose(ours, theirs, atol=1e-9)


def test_the_largest_eigenvalue_of_awkward_spectra():
    """Clusters of every size and tightness, graded spectra, and matrices that are diagonal already."""
    rng, matrices = np.random.default_rng(0), []
    for _ in range(2000):
        values = 10 ** rng.uniform(-rng.uniform(0, 30), 0, 8)
        values[: rng.integers(1, 9)] = 1
        values *= 1 - rng.random(8) * 10 ** rng.uniform(-17, -1)
        rotation = np.linalg.qr(rng.normal(size=(8, 8)))[0] if rng.random() < 0.8 else rng.permutation(np.eye(8))
        matrices.append(rotation * values @ rotation.T * 10 ** rng.uniform(-100, 100))
    matrices = np.array(matrices)
    assert_allclose(fused(spectra.largest_eigenvalue, matrices), np.linalg.eigvalsh(matrices)[:, -1], rtol=2e-14)


def test_a_large_system_is_solved_with_pivoting():
    rng = np.random.default_rng(0)
    matrix, rhs = rng.normal(size=(20, 20)) * (1 - np.eye(20)), rng.normal(size=20)
    assert_allclose(linalg.solve(jnp.asarray(matrix), jnp.asarray(rhs)), np.linalg.solve(matrix, rhs), atol=1e-11)


@pytest.mark.parametrize("gap", [0, 1e-14, 1e-9, 1e-4])
def test_largest_eigenvalue_when_it_is_nearly_repeated(gap):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    matrix = jnp.asarray(rotation * [1, 1 - gap, 0.5, 0] @ rotation.T)
    value, slope = jax.value_and_grad(spectra.largest_eigenvalue)(matrix)
    assert_allclose(value, 1, rtol=2e-14)
    assert_allclose(jnp.trace(slope), 1)


@pytest.mark.parametrize("gamma", [0.1, 0.5, 0.9])
def test_the_due_round_is_the_first_that_probes(gamma):
    schedule = Threshold(jnp.asarray(gamma), jnp.asarray(1e-3))
    rounds = 10 ** np.random.default_rng(0).uniform(0, 10, 2000)
    information = jnp.concatenate([jnp.array([0, 1e-40]), schedule(rounds)])
    due = schedule.due(information)
    assert schedule.probes(information, due).all()
    assert not schedule.probes(information, due - 1).any()
    assert schedule.due(jnp.asarray(1e300)) > 10**15


@pytest.mark.parametrize(("count", "order"), [(3, 5), (701, 5), (40, 26)])
def test_definite_blocks_are_inverted_whatever_their_units(count, order, x64):
    rng = np.random.default_rng(0)
    roots, units = rng.normal(size=(count, order, 2 * order)), 10 ** rng.uniform(-6, 6, (count, order, 1))
    plain, scale = roots @ roots.swapaxes(1, 2), units * units.swapaxes(1, 2)
    found = jax.jit(blocks.definite_inverse)(plain * scale)
    np.testing.assert_allclose(found * scale, np.linalg.inv(plain), atol=1e-12)
