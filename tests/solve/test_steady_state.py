"""diffrax's `steady_state_event`, on an equation whose steady state solves a Sylvester equation."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
import scipy.linalg

import lowrank_jax as lr
from tests.compiling import slow
from tests.models import MATRIX, model, state
from tests.oracles import dense, error

A, B = (a - np.eye(len(a)) for a in model().operators)
Y0, SOURCE = (state(np.random.default_rng(k), MATRIX, r) for k, r in [(0, 3), (1, 1)])
STEADY = scipy.linalg.solve_sylvester(A, B, -dense(SOURCE))


def steady_state(p, y0, rtol):
    """As in diffrax's example."""
    sol = lr.solve(
        diffrax.ODETerm(lambda t, y, _: A @ y + y @ B + p * SOURCE),
        *(
            lr.AugmentedBUG(diffrax.Tsit5()),
            0,
            jnp.inf,
            None,
            lr.LowRank.from_dense(y0, 8),
        ),
        max_steps=None,
        stepsize_controller=diffrax.PIDController(rtol=rtol, atol=1e-12),
        event=diffrax.Event(diffrax.steady_state_event()),
        adjoint=diffrax.ImplicitAdjoint(),
    )
    [y] = sol.ys
    return y


def test_the_example_of_diffrax():
    assert error(steady_state(2.0, dense(Y0), 1e-6), 2 * STEADY) < 2e-6


@pytest.mark.slow
def test_the_implicit_adjoint_is_right_or_warns():
    loss = lambda p, y0: lr.norm(steady_state(p, y0, 1e-6)) ** 2
    slope = jax.jit(jax.grad(loss))
    np.testing.assert_allclose(slope(2.0, dense(Y0)), 4 * np.sum(STEADY**2), rtol=1e-5)
    with pytest.warns(RuntimeWarning, match="forgotten its start"):
        jax.block_until_ready(slope(2.0, 2 * STEADY))
        jax.effects_barrier()
    with pytest.raises(TypeError, match="reverse mode"):
        jax.jacfwd(loss)(2.0, dense(Y0))


W = np.linspace(1, 90, MATRIX[1])


@pytest.mark.parametrize(
    ("norm", "weights", "size"),
    [
        (optimistix.rms_norm, None, np.sqrt(np.mean(dense(Y0) ** 2))),
        slow(optimistix.max_norm, None, np.abs(dense(Y0)).max()),
        slow(None, (None, W), np.sqrt(np.sum(W * dense(Y0) ** 2))),
    ],
)
def test_the_norm_measures_the_entries(norm, weights, size):
    event = diffrax.Event(diffrax.steady_state_event(0.0, 1e-3, norm))
    given = lambda t, y, _: -y, lr.BUG(), 0, jnp.inf, 0.01, Y0
    sol = lr.solve(*given, event=event, weights=weights)
    assert 0 <= sol.ts[0] - np.log(size / 1e-3) < 0.01
