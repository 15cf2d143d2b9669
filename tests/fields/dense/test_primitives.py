"""Each spelling gives the dense value, and takes the path that it should."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.experimental import sparse
from jax.scipy import signal

import lowrank_jax as lr
from tests.fields.dense.harness import check
from tests.oracles import normal

RNG = np.random.default_rng(0)
X, Z = np.linspace(-1, 1, 12), np.linspace(0.5, 2, 10)
A, B, G = normal(RNG, 12, 12), normal(RNG, 10, 10), normal(RNG, 12, 10)
JUMPS = normal(RNG, 2, 12, 12, dtype=complex), normal(RNG, 2, 10, 10, dtype=complex)
ROWS, COLUMNS = np.array([0, 3, 3, -1, 7]), np.array([9, 2, 2, 0, 4])
KERNEL, SMOOTH = normal(RNG, 3, 3), np.cos(X[:, None] + Z)
SOURCE = lr.LowRank.from_factors(X, Z)
STENCIL = lr.stencil([1.0, -3.0, 2.0], 12)
SCATTERED = scipy.sparse.random_array((12, 12), density=0.3, rng=1)


def traced(x):
    """The same numbers, unknown while tracing."""
    return lax.optimization_barrier(jnp.asarray(x) + 0.0).astype(np.asarray(x).dtype)


def unknown(u, x):
    return (0 * u.sum().real + x).astype(np.asarray(x).dtype)


def grid():
    return jnp.meshgrid(X, Z, indexing="ij")


SEPARABLE = {
    "roll": lambda u: jnp.roll(u, (2, -1), (0, 1)) - 3 * jnp.roll(u, 1, 0) + u,
    "traced roll": lambda u: jnp.roll(u, unknown(u, 3), 1),
    "gradient": lambda u: jnp.gradient(u, 0.1, axis=0) + jnp.gradient(u, Z**2, axis=1),
    "diff": lambda u: jnp.diff(u, 2, axis=0)[:, ::-2],
    "pad": lambda u: jnp.pad(u, ((1, 2), (0, 1)), constant_values=2.0),
    "pad modes": lambda u: sum(jnp.pad(u, 2, m) for m in ("edge", "wrap", "reflect")),
    "interior pad": lambda u: lax.pad(u, u.dtype.type(0), [(-1, 2, 1), (0, -3, 0)]),
    "set": lambda u: u.at[1:-1, 2:].set(u[2:, :-2]).at[0].set(1).at[:, -1].set(u[:, 0]),
    "add": lambda u: jnp.zeros_like(u).at[1:-1].add(u[2:]).at[::2, 3].subtract(X[::2]),
    "multiply": lambda u: u.at[2:5].multiply(3.0),
    "rows": lambda u: u[ROWS] * 2,
    "traced rows": lambda u: jnp.take(u, unknown(u, np.arange(14)), 0, fill_value=2),
    "add to rows": lambda u: u.at[ROWS].add(u[:5]),
    "add to traced rows": lambda u: u.at[unknown(u, ROWS + 5)].add(u[:5]),
    "points": lambda u: (u * u)[ROWS, COLUMNS],
    "add to points": lambda u: u.at[ROWS, COLUMNS].add(u[ROWS, COLUMNS] - X[:5]) * Z,
    "set points": lambda u: u.at[ROWS, COLUMNS].set(7.0),
    "windows": lambda u: lax.dynamic_update_slice(
        u, lax.dynamic_slice(u, (unknown(u, 9), 1), (8, 7)), (2, unknown(u, 1))
    ),
    "stack": lambda u: jnp.sum(jnp.stack([u, u[::-1]]) ** 2, 0),
    "stack last": lambda u: jnp.stack([u, 2 * u + 1], -1)[..., 1],
    "split": lambda u: jnp.hstack(jnp.split(u, [3, 4], 1)[::-1]),
    "tile": lambda u: jnp.repeat(jnp.tile(u, (2, 1)), 2, 1),
    "cumsum": lambda u: jnp.cumsum(u, 0) + lax.cumsum(u, 1, reverse=True),
    "means": lambda u: u - u.mean(0) + u.sum(1, keepdims=True) * u / jnp.sum(u * u),
    "trapezoid": lambda u: jnp.trapezoid(u * Z, Z, axis=1),
    "reshape": lambda u: jnp.roll(u.reshape(3, 4, 10), 1, 1).reshape(12, 2, 5)[:, ::-1],
    "reshape and swap": lambda u: u.reshape(3, 4, 10).transpose(1, 2, 0),
    "ravel": lambda u: (2 * u.ravel() ** 2 + 1).reshape(u.shape) * jnp.vdot(u, u),
    "norm": lambda u: u / jnp.linalg.norm(u) + jnp.abs(u) ** 2 * u,
    "matrices": lambda u: A @ u @ B.T + u @ u.T @ u,
    "vectors": lambda u: jnp.outer(u @ Z, X @ u) + u,
    "einsum": lambda u: jnp.einsum("kab,bc,kdc->ad", JUMPS[0], u, JUMPS[1].conj()),
    "vmap": lambda u: jax.vmap(lambda row: jnp.convolve(row, KERNEL[0], "same"))(u),
    "convolve2d": lambda u: signal.convolve2d(u, KERNEL, "same"),
    "pooling": lambda u: lax.reduce_window(u, 0.0, lax.add, (2, 3), (2, 1), "SAME"),
    "fft": lambda u: jnp.fft.ifft2((X[:, None] + 1j * Z) * jnp.fft.fft2(u)).real,
    "one fft": lambda u: jnp.fft.fftshift(jnp.fft.fft(u, axis=0)).imag,
    "parts": lambda u: lax.complex(u.imag, 2 * u.real).conj(),
    "meshgrid": lambda u: jnp.sin(grid()[0]) * u / grid()[1] + grid()[0][::-1] ** 3,
    "gaussian": lambda u: jnp.exp(-(X[:, None] ** 2) - Z**2 + 1) * u,
    "wave": lambda u: jnp.sin(traced(X)[:, None] - 2 * Z) + u,
    "full coefficient": lambda u: SMOOTH * u - 2 * SMOOTH,
    "full source": lambda u: u + G,
    "where": lambda u: jnp.where(X[:, None] > 0, u / jnp.maximum(X, 0)[:, None], 1.0),
    "edges": lambda u: jnp.where((grid()[0] < -0.9) | ~(grid()[1] < 1.9), 0, u),
    "trace": lambda u: jnp.trace(u) * jnp.eye(12, 10) + u + jnp.diagonal(u),
    "cond": lambda u: lax.cond(u[0, 0].real > 0, lambda: -u, lambda: jnp.roll(u, 1, 0)),
    "scan": lambda u: lax.scan(lambda c, w: (c + w * A @ c, c[0]), u, X[:3]),
    "checkpoint": lambda u: jax.checkpoint(jax.jit(lambda v: v[1:] ** 3))(u),
    "triangle": lambda u: jax.scipy.linalg.solve_triangular(A + 9 * np.eye(12), u),
    "mgrid": lambda u: jnp.mgrid[:12, :10][0] * u / (1 + jnp.indices(u.shape)[1]),
    "crossed indices": lambda u: u[(np.arange(12)[:, None] + 1) % 12, jnp.arange(10)],
    "delete": lambda u: jnp.insert(jnp.delete(u, 0, 0), 3, 1.0, 0),
    "kron": lambda u: jnp.kron(u, Z[:2, None]),
    "map": lambda u: lax.map(lambda row: row - jnp.roll(row, 1), jnp.tile(u, (3, 1))),
    "select": lambda u: jnp.select([u[0, 0].real > 9, X[0] < 0], [u, 2 * u], 0),
    "guarded division": lambda u: jnp.where(
        unknown(u, 0.0) > 0, u / unknown(u, 0.0), u
    ),
    "built matrix": lambda u: (jnp.eye(12, k=1) - jnp.diag(traced(X))) @ u,
    "library": lambda u: jnp.flip(STENCIL @ u + SOURCE) * SOURCE * lr.norm(u),
    "scipy": lambda u: jnp.flip(lr.operator(SCATTERED) @ u) * lr.vdot(SOURCE, u),
}
REAL = {
    "rfft": lambda u: jnp.fft.irfft2(jnp.fft.rfft2(u) * (1 + 1j * Z[:6]), u.shape),
    "odd rfft": lambda u: jnp.fft.irfft(1j * jnp.fft.rfft(u[:, 1:]), 9),
    "grad": lambda u: jax.grad(lambda v: jnp.sum(jnp.diff(v) ** 2 + v[:, 1:] ** 4))(u),
    "sparse grad": lambda u: jax.grad(lambda v: jnp.sum(jnp.sin(v[ROWS, COLUMNS])))(u),
    "bcoo": lambda u: sparse.BCOO.from_scipy_sparse(SCATTERED) @ u,
    "fftconvolve": lambda u: signal.fftconvolve(u, KERNEL, "same"),
    "jvp": lambda u: jax.jvp(lambda v: v * v[::-1], (u,), (u + 1,))[1],
}
IN_BLOCKS = {
    "entrywise": lambda u: jnp.exp(u / (1 + u**2)) * Z,
    "flux": lambda u: jnp.diff(jnp.tanh(jnp.roll(jnp.abs(u), 1, 0) - u), axis=0),
    "matrix after": lambda u: jnp.sin(A @ jnp.sin(u)) @ B,
    "upwind": lambda u: jnp.where(u > 0, jnp.sqrt(jnp.abs(u)), jnp.roll(u, 1, 1)),
    "softplus": lambda u: jax.nn.softplus(u.at[0].set(0)) + jax.nn.relu(u - 0.01),
    "softmax": lambda u: jax.nn.softmax(u, axis=1),
    "extremes": lambda u: u.max() * u.min(0) + jnp.argmax(u, 1)[:, None],
    "sort": lambda u: lax.cummax(u, 0) + jnp.cumprod(u, 1),
    "rough coefficient": lambda u: G * u,
    "infinite mask": lambda u: jax.nn.softmax(jnp.where(Z > 1, -jnp.inf, u), 1),
    "kernel": lambda u: jnp.tanh(X[:, None] - 2 * traced(X)) @ u,
    "poisson": lambda u: (
        jnp.fft.ifft2(jnp.fft.fft2(u) / (traced(X)[:, None] ** 2 + Z)).real
    ),
    "disc": lambda u: (traced(X)[:, None] ** 2 + Z**2 < 2) * u,
    "stacked": lambda u: jnp.exp(jnp.stack([u, -u])).sum(0)[2:],
    "flat": lambda u: jnp.tanh(u.ravel()).reshape(u.shape)[::-1],
}
TENSOR = {
    "roll": lambda u: sum(jnp.roll(u, 1, k) for k in range(3)).transpose(2, 0, 1),
    "coefficient": lambda u: X[:8, None, None] * Z[:7, None] * u + u.sum(1)[:, None],
    "slice": lambda u: u[:, 2] * u[..., 1].sum(1, keepdims=True),
    "einsum": lambda u: jnp.einsum("ai,ijk,k->aj", A[:, :8], u, Z[:6]),
    "fft": lambda u: jnp.fft.irfftn(Z[:7, None] * jnp.fft.rfftn(u), u.shape),
    "density": lambda u: jnp.sum(u**2, (1, 2))[:, None, None] * u,
    "apply": lambda u: jnp.flip(lr.apply(B[:7, :7], u, 1)),
}


@pytest.mark.parametrize("name", SEPARABLE | REAL)
def test_separable(name):
    assert check((SEPARABLE | REAL)[name]) == []


@pytest.mark.parametrize("name", SEPARABLE)
def test_separable_on_complex_values(name):
    assert check(SEPARABLE[name], dtype=complex) == []


@pytest.mark.parametrize("name", IN_BLOCKS)
def test_in_blocks(name, monkeypatch):
    monkeypatch.setattr("lowrank_jax._linalg.blocks._BUDGET", 50)
    notes = check(IN_BLOCKS[name], derivative=True)
    assert notes and not any(note.whole for note in notes)
    assert all("test_primitives.py" in note.line for note in notes)


@pytest.mark.parametrize("name", TENSOR)
def test_tensors(name):
    assert check(TENSOR[name], (8, 7, 6)) == []


@jax.custom_vjp
def doubled_slope(x):
    return x


doubled_slope.defvjp(lambda x: (x, None), lambda _, g: (2 * g,))


@pytest.mark.parametrize(
    "fn", [doubled_slope, lambda u: jnp.linalg.solve(u.T @ u + B, u.T), jnp.ravel]
)
def test_without_a_rule_the_full_array_is_used(fn):
    check(fn, derivative=True)
