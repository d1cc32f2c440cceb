"""The compiler against JAX: every primitive that it knows, and random programs."""

import functools
import platform
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from numpy.testing import assert_allclose, assert_array_equal

from raidjax.fusion import Stop, Target, UnsupportedError, fuse, unrolled
from raidjax.fusion.interpreter import RULES
from raidjax.numerics import loops
from raidjax.numerics.compilation import kernel

pytestmark = pytest.mark.usefixtures("x64")

FLOATS, INTEGERS = ["float64", "float32"], ["int64", "uint64", "int32", "uint32", "int8"]


def awkward(rng, dtype, *shape):
    """Values of every size, among which are all the special ones."""
    if dtype == "bool":
        return rng.random(shape) < 0.5
    if dtype in FLOATS:
        info = np.finfo(dtype)
        special = [
            0,
            -0.0,
            1,
            -1,
            0.5,
            2.5,
            -1.5,
            np.inf,
            -np.inf,
            np.nan,
            info.max,
            info.tiny,
            2.0**31,
            2.0**63,
            -(2.0**64),
        ]
        usual = rng.normal(size=shape) * 10 ** rng.uniform(-3, 3, shape)
    else:
        info = np.iinfo(dtype)
        special = [*np.array([0, 1, -1, 7, info.bits - 1, info.bits]).astype(dtype).tolist(), info.min, info.max]
        usual = rng.integers(info.min, info.max, shape, dtype) >> rng.integers(0, info.bits, shape, dtype)
    return np.where(rng.random(shape) < 0.5, rng.choice(np.array(special, dtype), shape), usual.astype(dtype))


def assert_agree(found, expected, digits=14):
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        if ours.dtype.kind == "f":
            assert_allclose(ours, theirs, rtol=10.0**-digits if ours.dtype == float else 1e-5, atol=0)
        else:
            assert_array_equal(ours, theirs)


def check(function, *rows, lanes=(8,), digits=14):
    """The kernel gives what the vmap backend does. Returns the names of the primitives that it met."""
    expected, met = kernel(jax.vmap(function))(*rows), set()
    with pytest.MonkeyPatch.context() as patch:
        for name, rule in RULES.items():
            patch.setitem(RULES, name, lambda *given, name=name, rule=rule: met.add(name) or rule(*given))
        for width in lanes:
            fused = fuse(lambda _, own: function(*own), (), [array[0] for array in rows], width)
            assert_agree(fused((), list(rows)), expected, digits)
    return met


def operators(names):
    return [getattr(lax, name) for name in names.split()]


def arithmetic(dtype, a, b, c):
    binary = operators("eq ne lt le gt ge max min")
    unary = [functools.partial(lax.convert_element_type, new_dtype=to) for to in (*FLOATS, *INTEGERS, "bool")]
    if dtype != "bool":
        binary += operators("add sub mul div rem")
        unary += [*operators("neg sign square"), *(functools.partial(lax.integer_pow, y=y) for y in (0, 1, 5))]
        unary += [
            lambda x: lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}"),
            lambda x: lax.clamp(b, x, c),
            jnp.abs,
        ]
    if dtype in FLOATS:
        unary += [*operators("floor ceil round sqrt rsqrt is_finite"), jnp.rint, lambda x: x**-2, lambda x: x / 3]
    else:
        binary += operators("bitwise_and bitwise_or bitwise_xor")
        unary += operators("bitwise_not")
    if dtype in INTEGERS:
        binary += operators("shift_left shift_right_logical shift_right_arithmetic")
        unary += operators("population_count clz")
    return [f(a) for f in unary], [f(a, b) for f in binary], jnp.where(a < b, a, c)


@functools.cache
def check_arithmetic(dtype):
    rows = awkward(np.random.default_rng(0), dtype, 3, 3001)
    return check(functools.partial(arithmetic, dtype), *rows, lanes=(1, 4, 16))


def transcendental(x, y):
    # XLA's own forms of these lose digits or overflow early, so they are compared on a moderate range.
    mild = jnp.where(jnp.isfinite(x), x % 6 - 3, x)
    return (
        [jax.grad(f)(mild / 4) for f in operators("tanh asin erf")],
        lax.nextafter(x, y),
        [f(x) for f in operators("exp log atan asinh erf cbrt logistic")],
        [f(mild) for f in operators("sin cos tan sinh cosh tanh acosh exp2 expm1 erfc")],
        [f(mild / 2) for f in operators("asin acos atanh erf_inv")],
        [lax.log1p(abs(mild)), jnp.log2(x), lax.lgamma(abs(mild) + 3), lax.atan2(x, y), lax.pow(mild, y % 3)],
    )


@functools.cache
def check_transcendental(dtype):
    return check(transcendental, *awkward(np.random.default_rng(0), dtype, 2, 500), lanes=(2, 8), digits=12)


def rearrange(x, i):
    """`x` is a matrix, and `i` three indices that may be out of range."""
    small = x[:4, :3]
    return [
        (x.T[::-2, 1:], jnp.tile(small, (2, 1)), jnp.stack([small, -small], 1), jnp.unstack(small, axis=1)),
        (jnp.concatenate([x, x[:, :1]], 1), jnp.split(x, [1]), lax.reshape(small, (12,), (1, 0)), jnp.eye(3), x[:0]),
        (lax.pad(small, x[0, 0], [(-1, 2, 1), (1, -1, 0)]), lax.optimization_barrier(small), jnp.array(small)),
        (lax.stop_gradient(small), checkpoint_name(small, "name"), jnp.diag(small[:3])),
    ]


def index(x, i):
    modes, row = ("clip", "fill"), x[1] + 1
    return [
        (lax.dynamic_slice(x, i[:2], (2, 3)), lax.dynamic_update_slice(x, -x[:2, :2], i[1:].astype("uint64"))),
        [((x + 1).at[i, 1].get(mode=mode), x.at[:2, i].get(mode=mode)) for mode in modes],
        [(x.at[i[0]].set(row, mode=mode), x.at[i, i[::-1]].add(row[:3], mode=mode)) for mode in modes],
        [getattr(x.at[1, i], name)(row[:3]) for name in ("subtract", "multiply", "min", "max")],
        (jnp.take_along_axis(x[:3], i[:, None], 1), jnp.asarray(np.arange(600.0) ** 2).at[i].get(mode="clip")),
        lax.select_n(jnp.clip(i, 0, 2).astype("int32"), *x[:3, :3]),
    ]


def reduce(x, i):
    whole = jnp.nan_to_num(x).astype("int32")
    return [
        [(f(x), f(x, 0), f(x, 1)) for f in (jnp.max, jnp.min, jnp.argmax, jnp.argmin)],
        [(f(whole), f(whole[:0], 0), f(whole, 1)) for f in (jnp.sum, jnp.prod, jnp.any, jnp.all)],
        [
            f(whole, axis, reverse)
            for f, axis, reverse in zip(
                operators("cumsum cumprod cummax cummin"), (0, 1, 0, 1), (True, False) * 2, strict=True
            )
        ],
        (lax.reduce_xor(whole, (1,)), whole.T @ whole, whole[0] @ whole.T, whole.ravel() @ whole.ravel()),
        jnp.einsum("bi,bj->bij", whole[:4], whole[:4]),
    ]


@functools.cache
def check_arrays(function, shape):
    rng = np.random.default_rng(0)
    x = np.where(
        rng.random((21, *shape)) < 0.97, rng.integers(-9, 9, (21, *shape)), awkward(rng, "float64", 21, *shape)
    )
    i = np.where(rng.random((21, 3)) < 0.7, rng.integers(-2, shape[1] + 2, (21, 3)), awkward(rng, "int32", 21, 3))
    return check(function, x, i.astype("int32"), lanes=(4, 8))


def draw(seed, data):
    key = jax.random.fold_in(jax.random.key(seed), data)
    first, *others = jax.random.split(jax.random.wrap_key_data(jax.random.key_data(key)[::-1]), 3)
    return (
        [jax.random.bits(first, (3,), f"uint{bits}") for bits in (8, 32, 64)],
        jax.random.normal(lax.select(seed > 0, *others), (2, 2)),
        jax.random.randint(key, (600,), 0, 15),
        jax.random.uniform(jax.random.PRNGKey(seed.astype("int32"))),
    )


@functools.cache
def check_draws():
    rng = np.random.default_rng(0)
    return check(draw, awkward(rng, "int64", 19), awkward(rng, "uint32", 19), lanes=(3,), digits=12)


def factor(a, b):
    definite = a @ a.T + jnp.sign(b[0, 0] + 1) * 9 * jnp.eye(3)
    lower, solve = jnp.linalg.cholesky(definite), functools.partial(lax.linalg.triangular_solve, a + 9 * jnp.eye(3), b)
    flags = np.ndindex(2, 2, 2, 2)
    names = "left_side", "lower", "transpose_a", "unit_diagonal"
    return lower, [solve(**dict(zip(names, map(bool, each), strict=True))) for each in flags]


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (2 * cotangent,))


def call(a, b):
    slope = jax.grad(lambda x: lax.scan(lambda c, row: (jnp.sin(c) * row[0] + c, None), x[0, 0], x)[0])(a)
    once = jax.custom_batching.sequential_vmap(lambda x: x + 1)
    return slope, jax.checkpoint(jnp.sin)(a), doubled(a), jax.nn.relu(a), once(a), loops.any_run(a[0, 0] > 1e9)


@functools.cache
def check_matrices(function):
    return check(function, *np.random.default_rng(0).normal(size=(2, 20, 3, 3)), digits=11)


class Program:
    """A random function of an integer, a vector and a matrix, with nested loops and branches that differ by run.

    It is all integer arithmetic, so that the answer is exact.
    """

    def __init__(self, seed, depth):
        self.rng = np.random.default_rng(seed)
        self.run = self.sequence(depth)

    def sequence(self, depth):
        steps = [self.compound(depth - 1) if depth and self.rng.random() < 0.6 else self.simple() for _ in range(3)]
        return lambda state: functools.reduce(lambda state, step: step(state), steps, state)

    def simple(self):
        c = int(self.rng.integers(2, 9))
        choices = [
            lambda k, v, m, w: (k * c + v.sum(), v, m, w),
            lambda k, v, m, w: (k + m[k % len(m), 1], v[::-1] ^ k, m, w),
            lambda k, v, m, w: (k, v, m.at[k % len(m)].add(v), w),
            lambda k, v, m, w: (k + 1, v + m[1], m.at[1].set(v * c), w),
            lambda k, v, m, w: (k + w[0, 0], v, m, w.at[k % len(w), c % 3].set(k)),
            lambda k, v, m, w: (k, v, w, m),
            lambda k, v, m, w: (k, v, m[::-1], w),
            lambda k, v, m, w: (k, v, m.at[0, 0].add(c), m),
            lambda k, v, m, w: (k // c, v, m + w, w),
        ]
        chosen = choices[self.rng.integers(len(choices))]
        return lambda state: chosen(*state)

    def compound(self, depth):
        (a, b), reverse = (self.sequence(depth), self.simple()), bool(self.rng.integers(2))

        def until(state):
            limit = state[0] % 3
            turns, state = lax.while_loop(lambda c: c[0] < limit, lambda c: (c[0] + 1, a(c[1])), (0, state))
            return state[0] + turns, *state[1:]

        def scan(state):
            def turn(inner, row):
                k, v, m, w = a(inner)
                return (k + row[0] + state[2][0, 0], v, m, w), v

            (k, v, m, w), stacked = lax.scan(turn, state, state[3][:3], reverse=reverse)
            return k, v + stacked[0], m, w

        choices = [
            until,
            scan,
            lambda state: lax.cond(state[0] % 2 == 0, a, lambda same: same, state),
            lambda state: lax.switch(state[0] % 3, [lambda same: same, a, b], state),
            lambda state: lax.cond(state[1][0] % 2 == 0, a, b, state),
            lambda state: lax.cond(loops.any_run(state[0] == state[0]), a, b, state),
        ]
        return choices[self.rng.integers(len(choices))]


@functools.cache
def check_program(seed):
    rng, rows = np.random.default_rng(seed), (2, 5, 170)[seed % 3]  # in registers, unrolled in memory, and large
    state = [rng.integers(-99, 99, (13, *shape)) for shape in ((), (3,), (max(rows, 3), 3), (max(rows, 3), 3))]
    program = Program(seed, 2)
    if rows == 2:
        state[1:] = [array[..., :2] for array in state[1:]]
    return check(lambda *state: program.run(state), *state, lanes=((1, 2, 4, 8, 16)[seed % 5],))


CHECKS = [
    *((check_arithmetic, dtype) for dtype in (*FLOATS, *INTEGERS, "bool")),
    *((check_transcendental, dtype) for dtype in FLOATS),
    *((check_arrays, function, shape) for function in (rearrange, index, reduce) for shape in ((4, 5), (90, 6))),
    (check_draws,),
    *((check_matrices, function) for function in (factor, call)),
    *((check_program, seed) for seed in range(24)),
]


@pytest.mark.parametrize(
    "case", CHECKS, ids=lambda case: "-".join(getattr(each, "__name__", str(each)) for each in case)
)
def test_the_kernel_agrees_with_jax(case):
    assert case[0](*case[1:])


@pytest.mark.slow
def test_every_primitive_that_it_knows_is_compared():
    met = set().union(*(function(*arguments) for function, *arguments in CHECKS))
    assert set(RULES) - met <= {"log2", "one_minus_square", "polynomial"}  # which older versions of JAX spell out


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24, 120))
@pytest.mark.costly(20)
def test_more_random_programs(seed):
    assert check_program(seed)


def test_shared_arguments_and_constants_are_folded_as_they_would_be_computed():
    rng = np.random.default_rng(1)
    for dtype in ("float64", "int32"):
        rows = awkward(rng, dtype, 3, 40)
        expected = jax.jit(functools.partial(arithmetic, dtype))(*rows)
        shared = fuse(lambda rows, _, dtype=dtype: arithmetic(dtype, *rows[:, :4]), rows, np.zeros(()))(
            rows, np.zeros(1)
        )
        assert_agree(jax.tree.map(lambda array: array[0], shared), jax.tree.map(lambda array: array[:4], expected))
        known = fuse(lambda *_, dtype=dtype, rows=rows: arithmetic(dtype, *map(jnp.asarray, rows)), (), np.zeros(()))
        assert_agree(jax.tree.map(lambda array: array[0], known((), np.zeros(1))), expected)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "aarch64", "arm64"), reason="the flags are the processor's")
def test_subnormal_numbers_are_zero_in_the_kernel_alone():
    x = np.array([1e-300, 1e-310])
    check(lambda x: (x * 1e-10, jnp.log(x), x > 0), x)
    check(lambda x: (jnp.sign(x), jnp.minimum(x, 1), jnp.maximum(-x, -1), jnp.stack([x, x * x]).max()), x)
    assert (x * 1e-10 > 0).all()


def test_constant_factors_are_not_merged_where_that_would_overflow_or_underflow():
    x = np.array([0, 1e-300, 1e300])
    fused = fuse(lambda _, x: (x * 1e200 * 1e200, x * 1e-200 * 1e-200), (), x[0], 8)
    assert_allclose(fused((), x), [[0, 1e100, np.inf], [0, 0, 1e-100]], rtol=1e-15)


def test_unrolling_for_xla_changes_nothing():
    rows = awkward(np.random.default_rng(0), "float64", 3, 200)
    for function in (
        functools.partial(arithmetic, "float64"),
        lambda *x: jnp.sort(jnp.stack(x)),
        lambda a, b, _: jnp.tanh(a) * b,
    ):
        found = jax.jit(jax.vmap(lambda *x, function=function: unrolled(lambda: function(*x))))(*rows)
        assert_agree(found, jax.jit(jax.vmap(function))(*rows))


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (jnp.sort, "primitive sort"),
        (lambda x: x.astype("float16"), "no type float16"),
        (lambda x: jax.debug.print("{}", x) or x, "primitive debug"),
        (lambda x: lax.fori_loop(0, 2000, lambda _, m: m @ m, jnp.outer(x, x), unroll=True), "too large"),
        (lambda x: (x[0] + jnp.arange(2000.0)[:, None] * jnp.arange(2000.0)[None]).max(), "too large"),
    ],
)
def test_what_it_can_not_compile_is_refused_with_the_reason(function, reason):
    with pytest.raises(UnsupportedError, match=reason):
        fuse(lambda _, x: function(x), (), np.ones(5))


def test_an_endless_loop_can_be_stopped():
    kernel, stop = fuse(lambda _, x: lax.while_loop(lambda x: x > 0, lambda x: x + 1, x), (), np.ones(())), Stop()
    threading.Timer(0.5, stop.set).start()
    with pytest.raises(InterruptedError):
        kernel((), np.ones(3), stop)


@pytest.mark.parametrize(
    "target", [Target("aarch64-unknown-linux-gnu", "neoverse-n1"), Target("arm64-apple-darwin", "apple-m1")]
)
def test_it_compiles_for_arm(target):
    kernel = fuse(
        lambda _, own: (index(*own), transcendental(*own[0][0, :2])),
        (),
        (np.ones((4, 5)), np.ones(3, "i")),
        target=target,
    )
    assert "fmla" in kernel.assembly()


def test_machine_code_is_cached_and_a_damaged_entry_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setattr(type(jax.config), "values", jax.config.values | {"jax_compilation_cache_dir": str(tmp_path)})

    def triple():
        return fuse(lambda _, x: 3 * x, (), np.ones(()))((), np.arange(2.0)).tolist()

    assert triple() == [0, 3]
    (entry,) = tmp_path.iterdir()
    whole, made = entry.read_bytes(), entry.stat().st_ino
    assert (triple(), entry.stat().st_ino) == ([0, 3], made)
    entry.write_bytes(whole[:-9])
    assert (triple(), entry.read_bytes()) == ([0, 3], whole)
