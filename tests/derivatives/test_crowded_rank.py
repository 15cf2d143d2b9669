"""A source of amplitude zero, beside a solution whose own singular values fill the rank."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from tests.compiling import slow
from tests.derivatives.test_adjoint import (
    START,
    TARGET,
    T,
    X,
    Z,
    bump,
    dense,
    heat,
)
from tests.oracles import error

pytestmark = pytest.mark.usefixtures("usual_promotion")
SOURCE, POTENTIAL = np.outer(bump(X, 0.8), Z), np.outer(np.cos(3 * X), np.sin(4 * Z))


def field(t, u, p):
    source, potential = SOURCE.astype(u.dtype), POTENTIAL.astype(u.dtype)
    return 4 * p[0] * heat(u) + p[1] * source + p[2] * potential * u


def misfit(u):
    return jnp.sum((u - TARGET.astype(u.dtype)) ** 2)


exact = jax.jit(jax.grad(lambda p: misfit(dense(field, START, p)[-1])))


def solved(p, rank):
    y0 = lr.LowRank.from_dense(START, rank)
    return lr.solve(field, lr.BUG(), 0, T, T / 100, y0, p).ys[-1].to_dense()


def test_a_solve_has_the_gradient_or_says_that_it_has_not():
    def loss(p):
        u = solved(p, 6)
        return misfit(u), u

    gradient = jax.jit(jax.grad(loss, has_aux=True))
    for strength in 0.2, 1.0, 4.0:
        p = np.array([1, 0, strength])
        got, u = gradient(p)
        np.testing.assert_allclose(got, exact(p), rtol=5e-3)
        assert error(u, solved(p, 6)) < 1e-3
    with pytest.warns(RuntimeWarning, match="no room"):
        jax.block_until_ready(gradient(np.array([1.0, 0, 30])))
        jax.effects_barrier()


@pytest.mark.parametrize(
    ("dtype", "steps", "share"), [(np.float32, 100, 1e-2), slow(float, 1000, 0)]
)
def test_a_loop_of_steps(dtype, steps, share):
    """Each step steers and fills the spare directions anew, and neither may add up."""
    h, y0 = dtype(T / steps), lr.LowRank.from_dense(START.astype(dtype), 10)

    def loss(p):
        step = lambda y, t: (lr.BUG().step(field, t, t + h, y, p), None)
        end, _ = jax.lax.scan(step, y0, np.arange(steps, dtype=dtype) * h)
        return misfit(end.to_dense())

    gradient = jax.jit(jax.grad(loss))
    for p in np.array([[1, 0, 0], [1, 0.5, 0.5], [1, 0.02, 0.02], [1, 0, 1]]):
        got, expected = gradient(p.astype(dtype)), exact(p)
        # Single precision resolves a small component only to a share of the largest.
        np.testing.assert_allclose(got, expected, 2e-3, share * np.abs(expected).max())


@pytest.mark.slow
def test_a_train():
    x = np.linspace(0, 1, 16)
    d, weight = lr.stencil([1.0, -2, 0.5], 16), np.diag(np.cos(3 * x))
    heat = lr.SumOfProducts([(1.0, {k: d}) for k in range(3)])
    potential = lr.SumOfProducts([(1.0, dict.fromkeys(range(3), weight))])
    y0 = lr.TensorTrain.from_vectors([bump(x, c) for c in (0.4, 0.6, 0.5)], 5)
    source = lr.TensorTrain.from_vectors([bump(x, 0.9), x, np.cos(5 * x)])
    driven = lambda s: lambda t, y, p: heat(y) + p[0] * s + p[1] * potential(y)
    loss = lambda u: jnp.sum((u - np.sin(5 * x)[:, None, None] * x[:, None]) ** 2)
    method = lr.ProjectorSplitting(order=2)
    ours = lambda *p: lr.solve(driven(source), method, 0, T, 0.02, y0, p).ys[-1]
    theirs = lambda *p: dense(driven(source.to_dense()), y0.to_dense(), p)[-1]
    gradient = jax.jit(jax.grad(lambda *p: loss(ours(*p).to_dense())))
    expected = jax.grad(lambda *p: loss(theirs(*p)))(0.0, 1.0)
    assert error(gradient(0.0, 1.0), expected) < 1e-2
    with pytest.warns(RuntimeWarning, match="fills by itself"):
        jax.block_until_ready(gradient(0.0, 14.0))
        jax.effects_barrier()
