"""The attributes of arrays on states and expressions, and eigenvalues."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from tests.fields.values import densely, largest_array, state
from tests.oracles import central_difference, error, integrate, normal, orthonormal
from tests.states.test_as_array import stacked


def attributes(y):
    return [y.real, y.imag, y.mT, y.conjugate(), y.swapaxes(-1, -2), y.copy()]


def assert_alike(got, expected):
    for x, a in zip(got, expected, strict=True):
        np.testing.assert_allclose(x, a, atol=1e-13, strict=True)


@pytest.mark.parametrize("shape, lead", [((3, 7), (3, 2)), ((4, 5, 3), (2,))])
def test_states_with_leading_axes(rng, shape, lead):
    ys, a = stacked(rng, shape, lead)
    axes = (0, 1) if len(lead) == 2 else (1, 3)
    every = lambda y: [*attributes(y), y.swapaxes(*axes)]
    assert_alike(densely(every, ys), every(a))
    assert all(type(x) is type(ys) for x in jax.eval_shape(every, ys))
    assert ys.itemsize == 16
    assert ys.nbytes == sum(x.nbytes for x in jax.tree.leaves(ys))


def test_expressions(rng):
    (y, a), (z, b) = state(rng, dtype=complex), state(rng)
    c, d, e = normal(rng, 7, 7, dtype=complex), normal(rng, 7, 7), normal(rng, 7, 5)

    def every(y, z):
        mixed = c @ y + 2j * y * z * y + d @ (y * y) + c @ (z * z) + 1j * e + 1
        return [*attributes(mixed), *attributes(z + z), z.imag, (z + z).astype(complex)]

    assert_alike(densely(every, y, z), every(a, b))
    assert (y + y).itemsize == 16


def test_the_real_part_of_a_product_stays_lazy():
    u, s = (jax.ShapeDtypeStruct(x, complex) for x in [(2000, 20), (20, 20)])
    row = lambda u, s: (lr.LowRank(u, s, u) ** 4).real[0]
    assert largest_array(row, u, s) <= 2000 * 40


def test_parts_in_a_field(rng):
    y, a = state(rng, (5, 5), complex, rank=5)
    field = lambda t, y, _: 1j * y.real - 0.5 * y.imag.mT.astype(complex).copy()
    got = lr.solve(field, lr.BUG(), 0, 0.1, 0.01, y).ys[-1]
    assert error(got, integrate(field, 0, 0.1, a)) < 1e-9


def test_gradient_of_a_part_where_the_bases_are_real(rng):
    u, v, du, w = (normal(rng, *x) for x in [(7, 2), (5, 2), (7, 2), (7, 5)])

    def loss(t):
        y = lr.LowRank.from_factors(jax.lax.complex(u, t * du), v)
        return lr.vdot(w, ((1 + 2j) * y).real)

    assert error(jax.jit(jax.grad(loss))(0.0), np.sum(w * (-2 * du @ v.T))) < 1e-12


def test_astype(rng):
    ys, a = stacked(rng, (7, 5))
    single = ys.astype(np.complex64)
    assert single.dtype == np.complex64 and error(single, a) < 1e-6
    u = np.asarray(single.astype(complex).u)
    assert error(u.conj().mT @ u, np.stack([np.eye(2)] * 3)) < 1e-14
    y, b = state(rng)
    got = densely(
        lambda y: (np.eye(7) @ y * np.float64(2) + b).astype("float32"), y + y
    )
    assert got.dtype == np.float32 and error(got, 5 * b) < 1e-6


def test_a_copy_outlives_the_original(rng):
    y, a = state(rng)
    copy, double = y.copy(), (y + y).copy()
    jax.tree.map(lambda x: x.delete(), y)
    assert error(copy, a) < 1e-14 and error(double, 2 * a) < 1e-14


def test_bad_input(rng):
    ys, y = stacked(rng, (7, 5))[0], state(rng, (5, 5))[0]
    for call, cause in [
        (lambda: ys.astype(float), r"complex128, got float64.*\.real"),
        (lambda: (y + y).astype(int), "`dtype` must be.*int64"),
        (lambda: y.astype("wide"), "`dtype` must be.*'wide'"),
        (lambda: ys.swapaxes(0, 2), "leading.*got 0 and 2"),
        (lambda: y.swapaxes(0, 2), "axis2.*2"),
        (lambda: (y + y).swapaxes(0.0, 1), "`axis1` must be an integer, got float"),
        (ys.eigenvalues, r"square.*\(3, 7, 5\)"),
        (y.eigenvalues, "Hermitian to 1e-08.*got"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            call()


def test_eigenvalues_of_a_batch(rng):
    """The gauges of u and v differ, and so does their padding."""
    values, q = np.array([-2.0, 0.0, 0.5, 0.5]), orthonormal(rng, 9, 5, complex)
    turn = orthonormal(rng, 4, 4, complex)
    u, s, v = q[:, :4], np.diag(values) @ turn, q[:, [0, 4, 2, 3]] @ turn
    batch = lambda *s: lr.LowRank([u] * 3, np.stack(s), [v] * 3)
    got = np.asarray(batch(s, -s, np.nan * s).eigenvalues())
    assert error(got[:2], [values, -values[::-1]]) < 1e-14 and np.isnan(got[2]).all()
    got = np.asarray(jax.jit(lr.LowRank.eigenvalues)(batch(s, 0 * s, 1j * s)))
    assert error(got[:2], [values, 0 * values]) < 1e-14 and np.isnan(got[2]).all()


def test_derivatives_of_eigenvalues(rng):
    x, dx = normal(rng, 2, 9, 3, dtype=complex)
    signs, weights = np.array([[1, -1, 1 + 0j]]), np.array([1.0, 2.0, -3.0])

    def loss(t):
        moved = x + t.astype(complex) * dx
        return weights @ lr.LowRank.from_factors(moved * signs, moved).eigenvalues()

    def oracle(t):
        a = (x + t * dx) * signs @ (x + t * dx).conj().T
        return weights @ np.linalg.eigvalsh(a)[[0, -2, -1]]

    first = lambda t: central_difference(oracle, t, 1e-3)
    slope, curvature = jax.jit(lambda t: jax.jvp(jax.grad(loss), (t,), (1.0,)))(0.0)
    assert error(slope, first(0.0)) < 1e-9
    assert error(curvature, central_difference(first, 0.0, 1e-3)) < 1e-7
    repeated = lambda t: jnp.sum(
        lr.LowRank(np.eye(4, 2), t * np.eye(2), np.eye(4, 2)).eigenvalues() ** 2
    )
    assert jax.jit(jax.grad(repeated))(3.0) == pytest.approx(12)
