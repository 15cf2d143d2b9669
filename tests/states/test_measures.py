import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from tests.fields.values import largest_array, state
from tests.oracles import error, normal


@pytest.mark.parametrize("shape", [(7, 5), (4, 5, 3)])
def test_norm_and_vdot_of_every_kind_of_value(rng, shape):
    (y, a), (z, b) = state(rng, shape, complex), state(rng, shape, complex)
    d = normal(rng, shape[-2], shape[-2], dtype=complex)
    kinds = lambda y, z: [y, d @ y - z, d @ (y * z) + y**2, y - b, b]

    def measures(y, z, norm, vdot):
        xs = kinds(y, z)
        pairs = [(0, 0), (0, 1), (2, 1), (2, 2), (3, 2), (1, 4), (4, 0), (4, 4)]
        return [norm(x) for x in xs] + [vdot(xs[i], xs[j]) for i, j in pairs]

    got = jax.jit(lambda y, z: measures(y, z, lr.norm, lr.vdot))(y, z)
    np.testing.assert_allclose(got, measures(a, b, np.linalg.norm, np.vdot), rtol=1e-13)


def test_leading_axes_give_one_value_each(rng):
    pairs = [state(rng, dtype=complex) for _ in range(3)]
    ys, a = jax.tree.map(lambda *xs: np.stack(xs), *pairs)
    measure = lambda ys, a: (lr.norm(ys), lr.vdot(ys[0], ys), lr.vdot(ys, a))
    norms, overlaps, squares = jax.jit(measure)(ys, a)
    assert error(norms, np.linalg.norm(a, axis=(1, 2))) < 1e-14
    assert error(overlaps, np.sum(a[0].conj() * a, axis=(1, 2))) < 1e-14
    assert error(squares, norms**2) < 1e-14


distance = jax.jit(lambda y, z, w: lr.norm(y + w - z))


@pytest.mark.optimised
@pytest.mark.parametrize("size", [1e-150, 1.0, 1e150])
def test_tiny_difference_keeps_its_digits(rng, size):
    """A norm from inner products would return rounding noise, 1e-8 of the size."""
    (y, _), (w, c) = state(rng), state(rng)
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    same = lr.LowRank(y.u @ turn, turn.T @ y.s, y.v)
    got = distance(size * y, size * same, 1e-11 * size * w)
    np.testing.assert_allclose(got / size, 1e-11 * np.linalg.norm(c), rtol=1e-3)


def test_gradient_at_zero_is_finite(rng):
    y, a = state(rng)
    zeros = lambda c: [c * y, c * (y + y), c * y * y, c * a, (1 + c) * y - y]
    *exact, rounded = jax.jit(jax.jacrev(lambda c: list(map(lr.norm, zeros(c)))))(0.0)
    assert exact == [0] * 4
    # Terms that cancel leave rounding noise, and so some slope of the cone ‖c y‖.
    assert abs(rounded) <= np.linalg.norm(a) * (1 + 1e-14)


@pytest.mark.parametrize("shape", [(9, 8), (6, 5, 7)])
def test_gradient_and_hessian(rng, shape):
    (y, a), (z, b) = state(rng, shape), state(rng, shape)
    d, e = (normal(rng, n, n) for n in shape[-2:])

    def loss(p, y, z, norm):
        left = np.eye(len(d)) + p[0] * d
        return norm(left @ y @ (np.eye(len(e)) + p[1] * e) - p[2] * z)

    def derivatives(*args):
        slope = jax.grad(lambda p: loss(p, *args))
        return jax.jit(jax.jacfwd(lambda p: (slope(p),) * 2, has_aux=True))(point)

    point = np.array([0.3, -0.2, 0.7])
    for got, expected in zip(
        derivatives(y, z, lr.norm), derivatives(a, b, jnp.linalg.norm)
    ):
        assert error(got, expected) < 1e-12


def test_distance_of_huge_values_forms_no_array():
    u, s = jax.ShapeDtypeStruct((10**5, 4), float), jax.ShapeDtypeStruct((4, 4), float)

    def loss(u, s):
        y, z = lr.LowRank(u, s, u), lr.LowRank(-u, s.T, u)
        return lr.norm(y - z) + lr.vdot(y, z * z)

    assert largest_array(jax.grad(loss), u, s) < 10**7
