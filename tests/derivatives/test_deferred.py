"""The probe and the adjoint are traced only under a derivative, and then for the right field."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from lowrank_jax._derivatives import probe
from lowrank_jax._derivatives.tucker import adjoint_step
from tests.oracles import error

pytestmark = pytest.mark.usefixtures("usual_promotion")
X, Z = np.linspace(0, 1, 70), np.linspace(0, 1, 17)
TARGET = np.outer(np.sin(5 * X), np.cos(3 * Z))


def solved(field, y):
    return lr.solve(field, lr.BUG(), 0.0, 1.0, 0.25, y).ys[-1]


def stepped(field, y):
    return lr.BUG().step(field, 0.0, 1.0, y)


@pytest.mark.parametrize("run", [solved, stepped])
def test_jit_traces_neither(run):
    def size(p):
        y0 = lr.LowRank.from_factors(X, Z, 3)
        return lr.norm(run(lambda t, y, _: p[:, None] * y, y0))

    with (
        mock.patch.object(probe, "samples", side_effect=AssertionError),
        mock.patch.object(adjoint_step, "_k_steps", side_effect=AssertionError),
    ):
        jax.jit(size).trace(X)


def test_a_later_derivative_has_the_field_as_it_was():
    """By then the tracer that the field closes over is gone, and `shape` has changed."""
    shape, y0 = [np.cos(Z)], lr.LowRank.from_factors(X, Z, 3)

    @jax.jit
    def overlap(p):
        source = jnp.sin(p)
        return lr.vdot(TARGET, solved(lambda t, y, _: source[:, None] * shape[0], y0))

    overlap.trace(0 * X)
    shape[0] = np.sin(Z)
    assert error(jax.grad(overlap)(0 * X), TARGET @ np.cos(Z)) < 1e-10
