"""Spellings whose obvious factored form would change their value. All in single precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.numpy.fft import fft, fft2, fftfreq, ifft, ifft2

import lowrank_jax as lr
from lowrank_jax._fields.dense import rules
from lowrank_jax._fields.dense.coefficients import known_factors
from tests.fields.dense.harness import check, full
from tests.models import state

M, N = 24, 20
X, Z = np.linspace(0, 2, M)[:, None], np.linspace(-1, 1, N)
KX = np.fft.fftfreq(M, 1 / M)[:, None]
K2 = KX**2 + np.fft.fftfreq(N, 1 / N) ** 2
POINTS = np.array([0, 0, 3, 0]), np.array([0, 5, 5, 0])
MANY = np.divmod(np.arange(0, M * N, 7), N)
# It keeps XLA from rewriting the dense function, which is the oracle.
kept = lax.optimization_barrier


def x():
    """Not known while tracing."""
    return jnp.asarray(X) * 1.0


def rows(dtype=np.int32):
    return jnp.arange(M, dtype=dtype)[:, None]


def columns(dtype=np.int32):
    return jnp.arange(N, dtype=dtype)


def inside():
    return (rows() > 2) & (columns() > 2)


def spike():
    return jnp.where(rows() == 0, 1e15, 1.0) * jnp.where(columns() == 0, 1e15, 1.0)


FACTORED = {
    "singular row masked": lambda y: jnp.where((x() > 0) & (Z > -0.9), y / X, 0),
    "singular row left out": lambda y: jnp.concatenate([y[:1], (y / X)[1:]]),
    "singular row of a square": lambda y: ((y / x()) ** 2).at[0].set(1),
    "singular outer product": lambda y: (
        y + jnp.pad((1 / x() @ Z[None])[1:], ((1, 0), (0, 0)))
    ),
    "singular wave number": lambda y: (
        ifft((1j * fft(y, axis=0) / KX).at[0].set(0), axis=0).real
    ),
    "empty box": lambda y: jnp.where((x() >= 0) & (x()[:N, 0] < 0), y / X, y),
    "large value behind a mask": lambda y: (
        y * jnp.where(inside(), 2 + x() + Z, 1e30) * inside()
    ),
    "large entry replaced": lambda y: (y * spike()).at[0].set(0).at[:, 0].set(1),
    "large points replaced": lambda y: y.at[POINTS].add(1e9).at[POINTS].set(1),
    "large padding cut off": lambda y: jnp.pad(y, 1, constant_values=1e30)[1:-1, 1:-1],
    "frame of four edges": lambda y: jnp.where(
        (x() < 0.1) | (x()[:N, 0] < 0.1) | (x() > 1.9) | (x()[:N, 0] > 1.6), 0, y / X
    ),
    "overflow behind a mask": lambda y: jnp.where(
        x() < 0.01, y * jnp.exp(150 * x() + Z), 0
    ),
    "distant grids": lambda y: (
        y * ((1000 + rows() / 16) - (1000 + columns() / 16)) ** 2
    ),
    "wave of distant grids": lambda y: (
        y * jnp.sin((9000 + rows() / 16) - (9000 + columns() / 16))
    ),
    "opposite scales": lambda y: y * (1e30 * (1 + x()) * (1e-30 * (2 + Z))) ** 2,
    "chain of wide coefficients": jax.grad(
        lambda y: jnp.sum((np.exp(-30 * X) * (y * jnp.exp(30 * x() + Z))) ** 2)
    ),
    "high power": lambda y: jnp.cumsum(((y - 1) / 2) ** 9, 0) * y,
    "integer symbol": lambda y: y * ((rows() - 9) ** 2 + columns() ** 2),
    "integer mask": lambda y: y * (1 - (x() > 1)) * (1 - (x() > 1) * (Z > 0)),
    "count of a mask": lambda y: y / jnp.sum(inside()),
    "cumulative sum of one padded entry": lambda y: (
        jnp.cumsum(kept(jnp.pad(y[None], ((1, 1), (0, 0), (0, 0)))), 0)[0] + y
    ),
    "permuting broadcast": lambda y: (
        y[..., None]
        * lax.broadcast_in_dim(jnp.arange(2.0 * N).reshape(2, N), (M, N, 2), (2, 1))
    ),
    "this platform": lambda y: lax.platform_dependent(
        y,
        **{jax.default_backend().replace("gpu", "cuda"): lambda a: a},
        default=lambda a: 2 * a,
    ),
}
IN_BLOCKS = {
    "regularised symbol": lambda y: ifft2(1j * KX * fft2(y) / (K2 + 1e-6)).real,
    "singular mode set": lambda y: (
        ifft2(
            (fft2(y) / (fftfreq(M)[:, None] ** 2 + fftfreq(N) ** 2)).at[0, 0].set(0)
        ).real
        / 100
    ),
    "masked maximum": lambda y: jnp.max(jnp.where(inside(), y, -1e9)),
    "large padding": lambda y: jnp.min(jnp.pad(y, 1, constant_values=1e9)),
    "infinite padding": lambda y: jnp.min(jnp.pad(y, 1, constant_values=np.inf)),
    "division by a masked value": lambda y: y / jnp.where(inside(), 2 + x() + Z, 1e8),
    "many large points replaced": lambda y: y.at[MANY].add(1e9).at[MANY].set(1),
    "large diagonal replaced": lambda y: jnp.where(
        jnp.eye(M, N, dtype=bool), 0, y + 1e9 * jnp.eye(M, N)
    ),
    "limit of a quotient": lambda y: jnp.arctan(y / x()),
    "Fermi front": lambda y: y / (1 + jnp.exp(90 * (x() - Z))),
    "transposed Fermi front": lambda y: y.T / (1 + jnp.exp(90 * (x() - Z)).T),
    "sinc": lambda y: (
        y * (jnp.sin(x() - (X[:N, 0] + 1e-6)) / (x() - (X[:N, 0] + 1e-6)))
    ),
    "distance": lambda y: y * jnp.sqrt((x() - X[:N, 0]) ** 2),
    "flat index": lambda y: y * ((rows() * 2**22 + columns()) % 2),
    "cancelling integers": lambda y: (
        y * ((rows() * 2**25 + 1 + columns()) - rows() * 2**25)
    ),
    "unsigned difference": lambda y: y * (rows(np.uint32) - columns(np.uint32) < 3),
    "wrapping bytes": lambda y: y * (rows(np.int8) * columns(np.int8)),
    "sum of large integers": lambda y: jnp.sum((y > 0) * (2**22 + 1)) % 2**22,
    "truncated bfloat16": lambda y: 1.0 * y.astype(jnp.bfloat16).astype(int),
    "rounded to half": lambda y: kept(y.astype(jnp.float16)).astype(y.dtype),
    "piecewise": lambda y: jnp.piecewise(
        y, [y < 0, y >= 0], [jnp.negative, jnp.square]
    ),
}


@pytest.mark.parametrize("name", FACTORED)
def test_exact_on_the_factors(name):
    assert check(FACTORED[name], (M, N), np.float32) == []


@pytest.mark.parametrize("name", IN_BLOCKS)
def test_exact_in_blocks(name):
    assert not any(note.whole for note in check(IN_BLOCKS[name], (M, N), np.float32))


def test_constants_whose_product_is_out_of_range():
    """XLA would multiply them first in the dense function too, so this runs eagerly."""
    check(
        lambda y: 1e30 * (1e30 * (y * 1e-30 * y)) * 1e-30, (M, N), np.float32, jit=False
    )


def _on_a_background(n, dtype):
    x, z = np.linspace(0, 2, n)[:, None], np.linspace(0, 1, n - 3)
    bump = np.sin(3 * x) * np.cos(2 * z) * (1 + 1j * x if dtype == np.complex64 else 1)
    return (300 + bump).astype(dtype), (x * z).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_a_small_difference_keeps_its_digits_when_it_is_squared(dtype):
    """Multiplied out, the squares of 300 would leave an error of 1e-2 in each entry."""
    array, change = _on_a_background(M, dtype)
    y, target = (lr.LowRank.from_dense(a, 5) for a in (array, array + change / 10))

    def fn(y, target):
        miss = y - target
        forms = miss, miss[1:-1] / (1 + X[1:-1]).astype(dtype), jnp.diff(miss, axis=0)
        gram = jnp.trace(miss.conj().T @ miss)
        return [gram, *(jnp.mean(abs(z) ** 2) for z in forms)], (y - 300) ** 3

    got = jax.jit(lambda *ys: full(lr.lift(fn)(*ys)))(y, target)
    want = fn(*(np.asarray(z.to_dense(), complex) for z in (y, target)))
    np.testing.assert_allclose(got[0], want[0], rtol=5e-3)
    np.testing.assert_allclose(got[1], want[1], atol=1e-2)


def test_a_power_of_a_small_difference_in_a_solve():
    array, _ = _on_a_background(400, np.float32)
    y0, bump = lr.LowRank.from_dense(array, 6), array - 300
    end = lr.solve(lambda t, y, _: -((y - 300) ** 3), lr.BUG(), 0.0, 0.1, 0.01, y0).ys[
        -1
    ]
    exact = bump / np.sqrt(1 + 0.2 * bump**2)
    np.testing.assert_allclose(end.to_dense() - 300, exact, atol=5e-3)


def test_what_is_discarded_stays_out_of_a_solve():
    """A step applies the operators to the test vectors too, and so in reverse order."""
    x = np.arange(6.0)[:, None]

    def field(t, y, _):
        return jnp.concatenate([0 * y[:1], (-(y**2) / x - y / x)[1:]])

    start = 1 + np.random.default_rng(0).uniform(size=(6, 5))
    y0 = lr.LowRank.from_dense(start, 5)
    end = lr.solve(field, lr.BUG(), 0.0, 0.5, 0.005, y0).ys[-1].to_dense()
    exact = 1 / ((1 + 1 / start[1:]) * np.exp(0.5 / x[1:]) - 1)
    np.testing.assert_allclose(end, np.vstack([start[:1], exact]), atol=2e-3)


def test_the_algebra_leaves_a_singular_row_out_of_a_product():
    x, y = np.arange(300.0)[:, None], state(np.random.default_rng(0), (300, 200), 2)
    slope = lambda y: lr.residual(
        lambda t, y, _: np.eye(300, 299) @ (y * y / x)[1:], 0.0, y
    )
    full_field = lr.Dense(
        lambda t, y, _: jnp.pad((y * y)[1:] / x[1:], ((0, 1), (0, 0)))
    )
    np.testing.assert_allclose(slope(y), lr.residual(full_field, 0.0, y), rtol=1e-10)


@pytest.mark.parametrize(
    "untaken", [lambda y, c: (y / c) ** 2, lambda y, c: jnp.sqrt(c - 1 - y * y)]
)
def test_a_branch_that_is_not_taken_spoils_neither_value_nor_gradient(untaken):
    def fn(y):
        c = 0 * y.sum()
        return lax.cond(c > 0, untaken, lambda y, c: (2 + c) * y, y, c)

    check(fn, derivative=True)


def test_a_parameter_that_no_rule_names_is_declined(monkeypatch):
    fn = lambda y: lax.cumsum(y, 0, reverse=True)
    assert check(fn) == []
    monkeypatch.setitem(rules._UNDERSTOOD, "cumsum", "axis")
    assert [note.operation for note in check(fn)] == ["cumsum"]


def _factors(array):
    return known_factors(array.astype(np.float32), np.dtype(np.float32))


@pytest.mark.parametrize(
    "array",
    [
        1 / (K2 + 1e-6),
        np.where((X > 0.3) & (Z > -0.7), 1e8, 2 + X + Z),
        np.exp(-40 * (X - Z) ** 2),
    ],
)
def test_a_coefficient_of_wide_range_is_compressed_entry_by_entry_or_not_at_all(array):
    if (rows := _factors(array)) is not None:
        np.testing.assert_allclose(rows[0].T @ rows[1], array, rtol=1e-4, atol=1e-30)


@pytest.mark.parametrize(
    "make, rank",
    [
        (lambda x, z: np.sin(7 * (x + z)), 2),
        (lambda x, z: (x - z) ** 2, 3),
        (lambda x, z: np.exp(-30 * (x**2 + z**2)), 1),
        (lambda x, z: 1 + 0.5 * np.sin(6 * x) * np.cos(5 * z), 2),
    ],
)
def test_smooth_coefficients_are_compressed_though_they_have_zeros(make, rank):
    rows = _factors(make(np.linspace(0, 1, 700)[:, None], np.linspace(0, 1, 600)))
    assert len(rows[0]) == rank


@pytest.mark.parametrize("between", [lambda y: y, lambda y: jnp.roll(y, 1, 0) - y])
def test_the_trace_of_nested_functions_grows_gently(between):
    y = state(np.random.default_rng(0), (M, N), 2, float)

    def nested(depth):
        def fn(y):
            for _ in range(depth):
                y = y + 0.1 * between(jnp.tanh(y))
            return y

        return fn

    size = lambda depth: str(
        jax.make_jaxpr(lambda y: full(lr.lift(nested(depth))(y)))(y)
    ).count(" tanh ")
    assert size(16) <= 5 * size(8)
    check(nested(7))
