"""`Exponential` answers for its own split. Warnings are errors here, so silence is checked too."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import lowrank_jax as lr
from tests.oracles import error

pytestmark = pytest.mark.usefixtures("usual_promotion")
N, T, H = 24, 0.1, 2e-3
X = np.arange(N) * 2 * np.pi / N
EXPONENTIAL = lr.AugmentedBUG(lr.Exponential())


def start():
    return lr.LowRank.from_factors(2 + np.cos(X), np.exp(np.sin(X)), rank=4)


def solved(field, y0, args, integrator=EXPONENTIAL, **options):
    end = lr.solve(field, integrator, 0.0, T, H, y0, args, **options).ys
    jax.effects_barrier()
    return jax.tree.map(lambda x: x[-1], end)


def exchange(t, y, rate):
    """Two parts relax to their mean, which decays. Each one's gain is in the rest."""
    u, v = y
    return rate * (v - u) - 2 * u, rate * (u - v)


@pytest.mark.parametrize("rate", [1e3, 1e4, 1e6, 1e13])
def test_a_rest_that_cancels_the_stiff_part_is_told(rate):
    with pytest.warns(RuntimeWarning, match="implicit substep"):
        solved(exchange, (start(), start()), rate)


def test_a_mild_rest_is_right_and_not_told():
    u, _ = solved(exchange, (start(), start()), 10.0)
    weight = scipy.linalg.expm(T * np.array([[-12.0, 10], [10, -10]]))[0].sum()
    assert error(u, weight * start().to_dense()) < 1e-4


@pytest.mark.slow
def test_a_frozen_solution_is_told_under_a_controller():
    """The step and its two parts agree, since neither moves."""
    controller = diffrax.PIDController(rtol=1e-5, atol=0.0)
    with pytest.warns(RuntimeWarning, match="implicit substep"):
        solved(exchange, (start(), start()), 1e8, stepsize_controller=controller)


def relaxing(t, y, rates):
    """A nonlinear gain that is `rates[1]` / `rates[0]` of the loss, and a slow source."""
    gain = y * (1 + 1e-9 * y)
    return rates[1] * gain - rates[0] * y + (rates[0] - rates[1]) * start() * (1 + t)


def test_an_unstable_rest_is_told():
    with pytest.warns(RuntimeWarning, match="implicit substep"):
        solved(relaxing, start(), (1.0, -1.1e3))


@pytest.mark.parametrize("gain", [-3e5, 3e5])
def test_a_stiff_rest_that_the_stiff_part_dominates_is_right_and_not_told(gain):
    end = solved(relaxing, start(), (1e6, gain))
    assert error(end, (1 + T) * start().to_dense()) < 1e-3


@pytest.mark.parametrize("eps", [1e-2, 1e-6])
def test_transport_reaches_its_diffusion_limit(eps):
    mu, w = np.polynomial.legendre.leggauss(8)

    def transport(t, y, eps):
        slope = (jnp.roll(y, -1, 0) - jnp.roll(y, 1, 0)) / (2 * X[1])
        return -mu * slope / eps + ((y @ w / 2)[:, None] - y) / eps**2

    y0 = lr.LowRank.from_factors(1 + np.cos(X), np.ones(8), rank=4)
    decay = np.exp(-T * (np.sin(X[1]) / X[1]) ** 2 / 3)
    density = solved(transport, y0, eps).to_dense() @ w / 2
    np.testing.assert_allclose(density, 1 + decay * np.cos(X), atol=1e-3)


def test_growth_on_one_axis_that_decay_on_the_other_undoes():
    """The loss joins the diffusion on the first axis, and the gain is on the second."""

    def colliding(t, y, rate):
        diffusion = jnp.roll(y, 1, 0) + jnp.roll(y, -1, 0) - 2 * y
        return diffusion + rate * (y.mean(1, keepdims=True) - y)

    y0 = lr.LowRank.from_factors(
        np.c_[2 + np.cos(X), np.sin(X)], np.c_[X**0, np.cos(X)]
    )
    decay = np.exp(T * (2 * np.cos(X[1]) - 2))
    expected = np.outer(2 + decay * np.cos(X), np.ones(N))
    assert error(solved(colliding, y0, 1e8), expected) < 1e-7
