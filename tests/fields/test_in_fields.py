"""What a field may do to its argument: use the algebra, and pass it through JAX."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest

import lowrank_jax as lr
from lowrank_jax._fields.equation import Equation
from lowrank_jax._fields.network.equation import equation_for
from tests.fields.values import largest_array, state
from tests.networks import draw, ising
from tests.oracles import dense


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

    @lr.lift
    def measured(y, z, traced):
        same, smaller = uses(y, traced)
        return [lr.vdot(z, x) for x in same], [x.sum((0, 1)) for x in smaller]

    same, smaller = uses(a, rows)
    inner, sums = jax.jit(measured)(y, z, rows)
    np.testing.assert_allclose(inner, [np.vdot(b, x) for x in same], atol=1e-13)
    np.testing.assert_allclose(sums, [x.sum((0, 1)) for x in smaller], atol=1e-12)
    assert largest_array(measured, y, z, rows) < a.size / 8


def slope(field, y, args=None):
    """The dense value of a field, as a solve computes it."""

    def value(y, args):
        equation, factors = Equation.of(field, args).analysed(t, y._factors())
        return equation.value(t, factors.as_sum()).contract([None] * y.ndim)

    t = jnp.asarray(0.5)
    return jax.jit(value)(y, args)


W = np.linspace(1, 2, 5)
ALGEBRA = {
    "to_dense": lambda t, y: jnp.sin((2 * y).to_dense()),
    "NumPy": lambda t, y: np.subtract(np.multiply(W, y), y @ np.diag(W)),
    "masked": lambda t, y: np.ma.array(W) * y,
    "lineax": lambda t, y: y @ lineax.DiagonalLinearOperator(jnp.asarray(W)),
    "gradient": lambda t, y: jax.grad(lambda z: (z.to_dense() ** 3).sum())(y + y),
    "closure": lambda t, y: lr.apply(lr.operator(lambda x: t * x, (5, 5)), y, -1),
    "from_dense": lambda t, y: lr.Tucker.from_dense(y * W, 4) - y,
    "trace": lambda t, y: y.trace() * y,
    "a state's method": lambda t, y: (
        lr.norm(t * state_like(y)) * (t * state_like(y)).u[0, 0] * y
    ),
}


def state_like(y):
    return lr.LowRank.from_factors(np.ones(y.shape[0]), W)


@pytest.mark.parametrize("name", ALGEBRA)
def test_spellings_that_only_the_algebra_has(rng, name):
    y, a = state(rng, (5, 5, 5) if name == "trace" else (7, 5))
    expected = 12 * a**2 if name == "gradient" else dense(ALGEBRA[name](0.5, y))
    got = slope(lambda t, y, _: ALGEBRA[name](t, y), y)
    np.testing.assert_allclose(got, expected, atol=1e-13)


@pytest.mark.parametrize("kind", [lr.Tucker, lr.TensorTrain])
def test_a_field_is_traced_once_for_its_key_and_once_for_the_solve(rng, kind):
    y0, calls = kind.from_dense(state(rng, (5, 5, 5))[1], 2), []
    d = lr.stencil([1.0, -2.0, 1.0], 5)

    def field(t, y, rate):
        calls.append(t)
        return rate * lr.apply(d, y, 0) - t * y * W

    jax.eval_shape(lambda y: lr.solve(field, lr.BUG(), 0, 1, 0.5, y, 0.5).ys, y0)
    # With derivative rules in it, as a train's has, a key takes two traces.
    assert len(calls) == 2 + (kind is lr.TensorTrain)


@pytest.mark.parametrize("shapes", [[(9, 1)], [(300, 200), (6, 5)]])
def test_a_small_state_keeps_its_stiff_part(shapes):
    y0 = [lr.LowRank.from_factors(np.ones(m), np.ones(n)) for m, n in shapes]
    field = lambda t, ys, _: [np.tri(len(y)) @ y - 2 * y for y in ys]
    assert all("stiff part" in line for line in lr.explain(field, y0).terms)


Z = np.diag([1.0, -1.0])
ON_TRAINS = {
    "sums": lambda t, y, h, z: sum([-1j * h(y), jnp.cos(t) * z, y / 2]) - 1,
    "means": lambda t, y, h, z: lr.vdot(z, y) * y / lr.norm(y) + lr.expect(Z, y)[1] * y,
    "products": lambda t, y, h, z: z * y - y**2 * y.conj().real * np.array([1.0, 2.0]),
    "closure": lambda t, y, h, z: lr.apply(lr.operator(lambda x: t * x, (2, 2)), y, 1),
    "jit": lambda t, y, h, z: jax.jit(lambda y: jnp.conj(h(y)) * jnp.sum(y))(y),
}


@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.parametrize("name", ON_TRAINS)
def test_the_graph_of_a_field_on_a_train(rng, name):
    """It is right on a short train, and on a long one the field runs just once."""
    calls = []

    def field(t, y, args):
        calls.append(t)
        return ON_TRAINS[name](t, y, *args)

    def value(y, args):
        equation, y = equation_for(field, args, y.network.layout).analysed(
            jnp.asarray(0.5), y
        )
        return equation._value(jnp.asarray(0.5), y.network)

    def case(d):
        y, z = (lr.TensorTrain.from_vectors(list(draw(rng, d, 2))) for _ in range(2))
        return y, lr.SumOfProducts(ising(d)), z

    y, *args = case(100)
    jax.eval_shape(lambda y, args: value(y, args)._evaluated(), y._factors(), args)
    assert len(calls) == 1
    y, h, z = case(3)
    got = jax.jit(lambda y, args: value(y, args).to_dense())(y._factors(), (h, z))
    expected = ON_TRAINS[name](0.5, y.to_dense(), h, z.to_dense())
    np.testing.assert_allclose(got, expected, rtol=1e-12)


def test_an_error_names_the_mistake_and_not_the_correct_code(rng):
    y = state(rng)[0]
    step = lambda field: lr.BUG().step(field, 0, 1, y, 1.0)
    with pytest.raises(AttributeError, match="nu"):
        step(lambda t, y, args: y.at[0].set(0) * args.nu)
    with pytest.raises(TypeError, match="leave out methods of states"):
        step(lambda t, y, _: y.to_dense() + jnp.roll(y, 1, 0))


def test_a_field_that_asks_for_factors_is_told_why_it_has_none():
    y = lr.LowRank.from_factors(np.ones(9), np.ones(7))
    with pytest.raises(AttributeError, match="has no factors and no rank"):
        lr.solve(lambda t, y, _: y.u @ y.s, lr.BUG(), 0, 1, 0.1, y)
