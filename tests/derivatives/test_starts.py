"""The gradient in what a state was made from is the dense one, or the user is told."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from tests.compiling import slow
from tests.derivatives.test_adjoint import (
    START,
    STEPS,
    TARGET,
    T,
    X,
    Z,
    bump,
    dense,
    gaps,
    heat,
    misfit,
)
from tests.oracles import error

pytestmark = pytest.mark.usefixtures("usual_promotion")
CUBE = START[:9, :8, None] * Z[:7]


def done(fn, *args):
    return jax.block_until_ready(jax.jit(fn)(*args))


def solved(field, y0):
    return lr.solve(field, lr.BUG(), 0.0, T, T / STEPS, y0).ys[-1]


def through_factors(make, loss):
    return lambda p: jax.jit(lambda y: loss(y.to_dense()))(make(p))


@pytest.mark.parametrize(
    ("make", "p", "tolerance"),
    [
        (lambda a: lr.LowRank.from_dense(a, 5), START, 1e-11),
        (lambda a: lr.LowRank.from_dense(a, 5), np.float32(START), 1e-4),
        (lambda a: lr.Tucker.from_dense(a, 5), (0.6 + 0.8j) * CUBE, 1e-11),
    ],
)
def test_spare_directions_carry_a_gradient_of_low_rank(make, p, tolerance):
    rng = np.random.default_rng(0)
    rows = [rng.normal(size=(2, n)) for n in p.shape]
    target = sum(math.prod(np.ix_(*x)) for x in zip(*rows)).astype(p.real.dtype)
    loss = lambda u: jnp.sum(jnp.abs(u - target) ** 2)
    assert gaps(through_factors(make, loss), loss, p)[0] < tolerance


@pytest.mark.parametrize(
    ("make", "p"),
    [
        (lambda a: lr.LowRank.from_dense(a, 4), START),
        (lambda a: lr.LowRank.from_dense(a, 4), START.astype(np.float32)),
        (lambda a: lr.Tucker.from_dense(a, 3), (0.6 + 0.8j) * CUBE),
        (lambda x: lr.LowRank.from_factors(x, Z, 4), 0 * X),
    ],
)
def test_any_other_that_comes_through_the_factors_gets_a_warning(make, p):
    noise = lambda u: np.random.default_rng(0).normal(size=u.shape)
    loss = through_factors(make, lambda u: jnp.sum(u.real * noise(u)))
    with pytest.warns(RuntimeWarning, match="straight to `lr.solve`"):
        done(jax.grad(loss), p)


@pytest.mark.slow
def test_a_start_of_a_compiled_solve():
    field = lambda t, u, _: heat(u)
    compiled = jax.jit(lambda y: misfit(solved(field, y).to_dense()))
    ours = lambda a: compiled(lr.LowRank.from_dense(a, 8))
    assert gaps(ours, lambda a: misfit(dense(field, a, None)[-1]), START)[0] < 1e-5


def test_only_a_change_that_raises_the_rank_gets_it():
    same = lambda a: lr.LowRank.from_dense(a, 4).to_dense()
    slope = jax.jit(lambda change: jax.jvp(same, (1j * START,), (change + 0j,))[1])
    tangent = np.outer(X, bump(Z, 0.6))
    assert error(slope(tangent), tangent) < 1e-12
    with pytest.warns(RuntimeWarning, match="raise the rank"):
        slope(TARGET).block_until_ready()
    size = jax.grad(lambda a: lr.norm(lr.LowRank.from_dense(a, 4)))
    assert error(done(size, START), START / np.linalg.norm(START)) < 1e-12


def bumps(p):
    shape = lambda x, c: jnp.exp(-30 * (x - c) ** 2)
    return lambda x, z: shape(x, p[0]) * shape(z, 0.6) + p[1] * shape(x, 0.8) * z


@pytest.mark.slow
def test_a_large_function_gets_a_warning_only_where_a_parameter_raises_the_rank():
    x, z = np.linspace(0, 1, 700), np.linspace(0, 1, 500)
    ours = lambda p: lr.LowRank.from_function(bumps(p), x, z, rank=4)[300, 200]
    theirs = lambda p: bumps(p)(x[300], z[200])
    both = jax.jit(jax.grad(ours))
    p = np.array([0.4, 0.3])
    assert error(both(p), jax.grad(theirs)(p)) < 1e-8
    with pytest.warns(RuntimeWarning, match="derivative of `from_function`"):
        both(p * [1, 0]).block_until_ready()


def lifted(p):
    start = lr.lift(lambda: bumps(p)(jnp.asarray(X)[:, None], Z))()
    return lr.LowRank.from_dense(start, 6)


@pytest.mark.parametrize(
    "make",
    [slow(lambda p: lr.LowRank.from_function(bumps(p), X, Z, rank=6)), slow(lifted)],
)
def test_a_start_with_a_part_of_weight_zero(make):
    field = lambda t, u, _: heat(u)
    ours = lambda p: misfit(solved(field, make(p)).to_dense())
    theirs = lambda p: misfit(dense(field, bumps(p)(X[:, None], Z), None)[-1])
    assert gaps(ours, theirs, np.array([0.4, 0.0]))[0] < 1e-5


class Sourced(eqx.Module):
    source: object

    def __call__(self, t, u, args):
        return heat(u) + self.source


@pytest.mark.slow
def test_a_source_of_zero_in_the_attributes_of_a_field():
    y0 = lr.LowRank.from_dense(START, 8)
    field = lambda p: Sourced(lr.LowRank.from_factors(p, bump(Z, 0.1)))
    ours = lambda p: misfit(solved(field(p), y0).to_dense())
    theirs = lambda p: misfit(
        dense(Sourced(jnp.outer(p, bump(Z, 0.1))), START, None)[-1]
    )
    assert gaps(ours, theirs, 0 * X)[0] < 1e-5
