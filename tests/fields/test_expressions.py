import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from tests.fields.values import densely, state
from tests.oracles import error, normal


def along(m, x, axis):
    if isinstance(x, np.ndarray):
        return np.moveaxis(np.tensordot(m, x, (1, axis)), 0, axis)
    return lr.apply(m, x, axis)


def random_expression(rng, values, dtype, depth):
    """The same seed builds the same expression of states and of NumPy arrays."""
    if depth == 0:
        return values[rng.integers(len(values))]
    inner = lambda depth=depth - 1: random_expression(rng, values, dtype, depth)
    draw = lambda *shape: normal(rng, *shape, dtype=dtype)
    x = inner()
    axis, order = int(rng.integers(x.ndim)), rng.permutation(x.ndim)
    n = x.shape[axis]
    line = lambda: draw(n, *[1] * (x.ndim - 1 - axis))
    rules = [
        lambda: x + inner(),
        lambda: x - inner(),
        lambda: x * inner(0),
        lambda: inner(0) ** 2 - x,
        lambda: draw(1)[0] * x / 3,
        lambda: 0.5 - x.conj(),
        lambda: line() * x,
        lambda: x / (4 + line()) - line(),
        lambda: along(draw(n, n), x, axis),
        lambda: draw(x.shape[-2], x.shape[-2]) @ x @ draw(x.shape[-1], x.shape[-1]),
        lambda: (x.transpose(*order) * draw(x.shape[order[-1]])).transpose(
            np.argsort(order)
        ),
        lambda: draw(*x.shape) - x,
    ]
    if x.ndim == 2:
        rules.append(lambda: x @ draw(*x.shape[::-1]) @ inner())
        rules.append(lambda: x @ (inner(0).T.conj() @ inner()))
    return rules[rng.integers(len(rules))]()


@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32, np.complex64])
@pytest.mark.parametrize("shape", [(7, 5), (4, 5, 3)])
def test_random_expressions(rng, shape, dtype):
    real = np.finfo(dtype).dtype
    states, arrays = zip(state(rng, shape, dtype), state(rng, shape, real))
    probe, dense_probe = state(rng, shape, dtype)
    seeds = [(len(shape), ord(np.dtype(dtype).char), k) for k in range(5)]
    build = lambda seed, xs: random_expression(
        np.random.default_rng(seed), xs, dtype, 4
    )

    def measured(states, probe):
        # A state and a full array give a JAX array, which goes on by NumPy's rules.
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            built = [build(seed, states) for seed in seeds]
        return [(x, x.sum(0), lr.vdot(probe, x)) for x in built]

    tolerance = 200 * np.finfo(dtype).eps
    for seed, (got, total, inner) in zip(seeds, densely(measured, states, probe)):
        a = build(seed, arrays)
        size = np.linalg.norm(a)
        assert got.dtype == a.dtype and error(got, a) < tolerance, seed
        assert np.linalg.norm(total - a.sum(0)) < tolerance * size, seed
        assert abs(inner - np.vdot(dense_probe, a)) < tolerance * size, seed


@pytest.mark.parametrize("shape", [(7, 5), (4, 5, 3)])
def test_reductions(rng, shape):
    y, a = state(rng, shape, complex)
    v, w = (normal(rng, n, dtype=complex) for n in shape[-2:])

    def reductions(y):
        x = y * y - 2j * y
        sums = [x.sum(), x.sum(-1), x.sum((0, 1)), x.mean(0, keepdims=True)]
        return [*sums, v @ x, x @ w, y**0, y.T]

    for got, expected in zip(densely(reductions, y), reductions(a), strict=True):
        assert error(got, expected) < 1e-14


def test_jax_arrays_on_the_left(rng):
    (y, a), d, w = state(rng), normal(rng, 7, 7), normal(rng, 5)
    mixed = lambda y, d, w, c: d @ y + w * y - c * y + (w - y) + d[0] @ y
    assert error(densely(mixed, y, d, w, 0.3), mixed(a, d, w, 0.3)) < 1e-14


def test_integer_data_and_wider_constants(rng):
    y, a = state(rng, dtype=np.float32)
    pixels = rng.integers(256, size=(7, 5), dtype=np.uint8)
    mixed = lambda y, pixels: np.eye(7) @ y * np.float64(2) - pixels
    got = densely(mixed, y, pixels)
    assert got.dtype == np.float32 and error(got, 2 * a - pixels) < 1e-6


@pytest.mark.parametrize(
    "use",
    [
        np.sin,
        np.linalg.norm,
        abs,
        lambda y: y**0.5,
        lambda y: y**-1,
        lambda y: 1 / y,
        lambda y: y / y,
        lambda y: y > 0,
        np.asarray,
        jnp.asarray,
    ],
)
def test_what_cannot_stay_factored_names_the_ways_out(rng, use):
    with pytest.raises(TypeError, match=r"lr\.entrywise.*lr\.Dense"):
        use(state(rng)[0])


def test_wrong_shapes_are_both_named(rng):
    y = state(rng)[0]
    for use in (
        lambda: y + y.T,
        lambda: y - np.ones((5, 7)),
        lambda: y * y.T,
        lambda: y.T @ y.T @ y,
        lambda: lr.vdot(y, y.T),
    ):
        with pytest.raises(ValueError, match=r"\(\d, \d\).*\(5, 7\)"):
            use()
    for use in lambda: y * np.ones(7), lambda: y @ np.ones(7):
        with pytest.raises(ValueError, match=r"(?=.*\(7, 5\))(?=.*\(7,\))"):
            use()
