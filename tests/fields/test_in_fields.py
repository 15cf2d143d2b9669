"""What a field may do to its lazy value: index it, and pass it through JAX."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from lowrank_jax._fields.equation import Equation
from lowrank_jax._fields.expression import Expression
from tests.fields.values import largest_array, state
from tests.oracles import normal


def lazy(y):
    """`y` as a solve hands it to a field."""
    return Expression.of(y._factors().as_sum())


def energy(y):
    return jnp.sum(y.sum(1) ** 2)


@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.parametrize(
    "derivative",
    [
        lambda y: jax.grad(energy)(y),
        lambda y: jax.grad(jax.jit(energy))(y.T).T,
        lambda y: jax.jit(jax.grad(lambda p: energy(p["y"])))({"y": 2 * y + 1})["y"],
        lambda y: eqx.filter_grad(lambda y: lr.vdot(y, y))(y),
        lambda y: jax.vjp(energy, y)[1](1.0)[0],
        lambda y: jax.jvp(lambda c: c * y, (2.0,), (1.0,))[1],
        lambda y: jax.jvp(lambda w: y * (y + w), (np.ones(5),), (np.ones(5),))[1],
        lambda y: jax.jvp(lambda y: y[0], (y,), (y,))[1] * y,
        lambda y: jax.jacfwd(energy)(y),
        lambda y: jax.linearize(jax.checkpoint(energy), y)[1](y) * y,
    ],
)
def test_derivatives_in_y_are_those_of_its_entries(rng, derivative):
    y, a = state(rng)
    value = lambda y: Equation(lambda t, y, _: derivative(y), None).value(
        jnp.zeros(()), y._factors().as_sum()
    )
    got = jax.jit(lambda y: value(y).contract([None, None]))(y)
    np.testing.assert_allclose(got, derivative(jnp.asarray(a)), atol=1e-13)


def test_a_tree_of_zeros_is_zero(rng):
    zeros = lambda y: jax.tree.map(jnp.zeros_like, lazy(y)).to_dense()
    assert not jax.jit(zeros)(state(rng)[0]).any()


@pytest.mark.slow
def test_transformed_helpers_and_gradients_in_other_things(rng):
    y0, a = state(rng)
    double = jax.jit(jax.checkpoint(lambda y: 2 * y))

    def field(t, y, rate):
        y = jax.lax.cond(t < 5, double, lambda y: y, y)
        one = jax.grad(lambda c: lr.norm(double(c * y)))(1.0) / lr.norm(2 * y)
        return double(-rate * one * y)

    def size(rate):
        return lr.norm(lr.solve(field, lr.BUG(), 0.0, 0.1, 0.1, y0, rate).ys[-1])

    # Each step multiplies by RK4's polynomial in -0.4 * rate.
    growth = np.polynomial.Polynomial([1, -0.4, 0.4**2 / 2, -(0.4**3) / 6, 0.4**4 / 24])
    expected = np.linalg.norm(a) * np.array([growth(0.5), growth.deriv()(0.5)])
    np.testing.assert_allclose(jax.value_and_grad(size)(0.5), expected, rtol=1e-12)


@pytest.mark.parametrize("shape", [(300, 200), (50, 40, 30)])
def test_bulk_indexing_stays_factored(rng, shape):
    (y, a), (z, b) = state(rng, shape, complex), state(rng, shape, complex)
    rows, columns = (rng.integers(-n, n, n) for n in shape[:2])
    mask = rng.random(shape[0]) < 0.8

    def uses(y, traced):
        shifted = [y[rows], y[traced], y[:, columns], y[::-1], y[..., ::-1], y[...]]
        crossed = [y[np.ix_(rows, columns)], y[rows[:, None], columns], y[rows, ::-1]]
        return [*shifted, *crossed, (y * y)[traced]], [y[1:] - y[:-1], y[mask][:, ::2]]

    def measured(y, z, traced):
        same, smaller = uses(lazy(y), traced)
        return [lr.vdot(z, x) for x in same], [x.sum((0, 1)) for x in smaller]

    same, smaller = uses(a, rows)
    inner, sums = jax.jit(measured)(y, z, rows)
    np.testing.assert_allclose(inner, [np.vdot(b, x) for x in same], atol=1e-13)
    np.testing.assert_allclose(sums, [x.sum((0, 1)) for x in smaller], atol=1e-12)
    assert largest_array(measured, y, z, rows) < a.size / 8


def test_rows_entries_and_small_arrays_stay_dense(rng):
    y, (small, _), (cube, _) = (
        state(rng, (300, 200))[0],
        state(rng),
        state(rng, (99, 99, 2)),
    )
    some = np.arange(20)

    def picks():
        x = lazy(y)
        outside = [y[::-1], (y + y)[::-1]]
        return [
            x[0],
            x[some],
            x[some, some],
            lazy(small)[::-1],
            lazy(cube)[..., 0],
            *outside,
        ]

    assert all(isinstance(x, jax.ShapeDtypeStruct) for x in jax.eval_shape(picks))


def test_bulk_indexing_of_single_entries_is_refused(rng):
    y, points = lazy(state(rng, (300, 200))[0]), rng.integers(200, size=(300, 200))
    for index in (points, points), normal(rng, 300, 200) > 0, points[:, :2]:
        with pytest.raises(TypeError, match="index.*full array"):
            y[index]
