"""Interpolants from a few fibres, against the full array."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from lowrank_jax._formats.tree import contract
from lowrank_jax._formats.tree.interpolation import interpolated
from lowrank_jax._linalg.pivots import cardinal_basis
from lowrank_jax._terms.bodies import Full
from lowrank_jax._terms.interpolation import Sampled
from tests.compiling import slow
from tests.models import state
from tests.oracles import error, normal

pytestmark = pytest.mark.usefixtures("usual_promotion")


@pytest.mark.parametrize("rank", [0, 3, 6])
def test_cardinal_functions_reproduce_rows_of_lower_rank(rng, rank):
    rows = normal(rng, 12, rank, dtype=complex) @ normal(rng, rank, 50, dtype=complex)
    points, functions = cardinal_basis(jnp.asarray(rows), 6)
    assert len(set(points.tolist())) == 6
    np.testing.assert_allclose(functions[:, points], np.eye(6), atol=1e-14)
    np.testing.assert_allclose(rows[:, points] @ functions, rows, atol=1e-11)
    assert np.abs(functions).max() < 4


@pytest.mark.parametrize(
    ("shape", "rank", "dtype"),
    [((31, 24), 3, complex), slow((14, 2, 11, 12), 2, float)],
)
def test_the_error_is_of_second_order_away_from_the_plan(rng, shape, rank, dtype):
    """The direction is a tangent that turns every basis. One axis of the tensor is short, and
    the four points must serve both its indices."""
    y = state(rng, shape, rank, dtype)
    turn = jax.tree.map(lambda x: jnp.asarray(normal(rng, *x.shape, dtype=dtype)), y)
    moved = lambda h: jax.tree.map(lambda x, d: x + h * d, y, turn).to_dense()

    @jax.jit
    def interpolant(a):
        plan = Sampled(Full(y.to_dense()), 4).plan(jnp.int32(0))
        bodies = Sampled(Full(a), 4).interpolant(plan)
        return sum(x.contract([None] * len(shape)) for x in bodies)

    exact, near, far = (error(interpolant(moved(h)), moved(h)) for h in (0, 1e-6, 1e-5))
    assert exact < 1e-12 and far < error(moved(0), moved(1e-5))
    assert far / near == pytest.approx(100, rel=0.05)


def test_a_product_of_trains_with_unequal_axes_and_its_derivative(rng):
    shape = 5, 3, 6, 4
    y, z = (
        lr.TensorTrain.from_dense(normal(rng, *shape, dtype=x), 2)
        for x in (complex, float)
    )

    def product(c):
        fn, trains = lambda a, b: a * (b + c), [y._network, z._network]
        return contract.to_dense(interpolated(fn, trains, 6, jnp.int32(0)))

    value, slope = jax.jit(lambda c: jax.jvp(product, (c,), (1.0,)))(0.5)
    assert error(value, y.to_dense() * (z.to_dense() + 0.5)) < 1e-11
    assert error(slope, y.to_dense()) < 1e-11
