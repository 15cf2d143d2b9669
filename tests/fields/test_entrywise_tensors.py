"""`lr.entrywise` of a Tucker tensor."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from tests.fields.values import densely, largest_array, state
from tests.oracles import central_difference, error, integrate, normal, orthonormal


def expand(core, factors):
    for factor in factors:
        core = np.tensordot(core, factor, (0, 1))
    return core


def test_exact_on_the_state_and_on_a_sum(rng):
    (y, a), (z, b) = (state(rng, (9, 7, 8, 3), complex) for _ in range(2))
    got = densely(lambda y, z: lr.entrywise(lambda x: (2 + 1j) * x, y - z), y, z)
    assert error(got, (2 + 1j) * (a - b)) < 1e-13


@pytest.mark.parametrize("integrator", [lr.BUG(), lr.ProjectorSplitting()])
@pytest.mark.slow
def test_exact_on_any_tangent_vector_in_each_substep(rng, integrator):
    """Each basis and the core move, and a short step follows them."""
    shape, rank, h = (14, 12, 11), (3, 2, 4), 1e-7
    core, change = normal(rng, 2, *rank, dtype=complex)
    bases = [orthonormal(rng, n, r, complex) for n, r in zip(shape, rank)]
    maps = [normal(rng, n, n, dtype=complex) for n in shape]
    inside = lr.Tucker(change, bases)
    moved = lambda y: sum(lr.apply(a, y, axis) for axis, a in enumerate(maps))
    field = lambda t, y, _: lr.entrywise(lambda x: x, moved(y) + inside)
    a = expand(core, bases)
    got = integrator.step(field, 0, h, lr.Tucker(core, bases)).to_dense()
    assert error((got - a) / h, np.asarray(moved(a)) + expand(change, bases)) < 2e-5


@pytest.mark.slow
def test_solve_and_its_gradient():
    x, z, w = np.ix_(*(np.linspace(-2, 2, n) for n in (24, 20, 18)))
    a0 = np.exp(-(x**2) - z**2 - w**2 + 0.4 * x * z - 0.3 * z * w)
    y0 = lr.Tucker.from_dense(a0, (6, 7, 6))
    field = lambda t, y, k: lr.entrywise(lambda x: jnp.sin(k * x), y)

    def loss(k):
        y = lr.solve(field, lr.BUG(), 0, 0.2, 0.01, y0, k).ys[-1]
        return y.sum(), y

    (_, y), slope = jax.jit(jax.value_and_grad(loss, has_aux=True))(1.0)
    exact = lambda k: integrate(lambda t, y, _: np.sin(k * y), 0, 0.2, a0)
    assert error(y, exact(1.0)) < 1e-3
    assert error(slope, central_difference(lambda k: exact(k).sum(), 1.0, 1e-3)) < 1e-3


def test_linear_in_the_sizes():
    u, core = (jax.ShapeDtypeStruct(x, float) for x in [(65536, 4), (4,) * 4])
    row = lambda u, core: lr.entrywise(jnp.sin, lr.Tucker(core, [u] * 4))[0, 0, 0]
    assert largest_array(row, u, core) <= 4 * 65536 * 4
