"""Gradients through a user's own loop of `step`, against those of a dense RK4 solve."""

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
    ZEROS,
    T,
    X,
    Z,
    bump,
    dense,
    driven,
    gaps,
    heat,
    misfit,
    sensors,
    sourced,
)
from tests.fields.dense.harness import full

pytestmark = pytest.mark.usefixtures("usual_promotion")


def loop(field, y0, p, integrator=lr.BUG(), observe=lambda y: 0):
    def step(y, t):
        y = integrator.step(field, t, t + T / STEPS, y, p)
        return y, observe(y)

    return jax.lax.scan(step, y0, np.arange(STEPS, dtype=np.float32) * T / STEPS)


def end(field, a0, p, *integrator):
    return loop(field, lr.LowRank.from_dense(a0, 12), p, *integrator)[0].to_dense()


def test_an_amplitude_of_zero():
    field = lambda t, u, p: heat(u) + p * np.outer(bump(X, 0.8), Z)
    theirs = lambda p: misfit(dense(field, START, p)[-1])
    # The members share the parameter.
    member = lambda p: lambda c: misfit(end(field, c * START, p))
    assert gaps(lambda p: jax.vmap(member(p))(np.ones(2)).mean(), theirs, 0.0)[0] < 1e-4


@pytest.mark.parametrize(
    ("integrator", "phase"),
    [
        (lr.BUG(), 0.6 + 0.8j),
        slow(lr.AugmentedBUG(truncation=lr.Truncation(rtol=1e-9, max_rank=12)), 1),
    ],
)
def test_every_parameter_and_the_whole_start(integrator, phase):
    field = lambda t, u, p: phase * driven(t, u, p)
    ours = lambda p: misfit(end(field, *p, integrator))
    theirs = lambda p: misfit(dense(field, *p)[-1])
    assert max(gaps(ours, theirs, (phase * START, ZEROS))) < 1e-4


@pytest.mark.slow
def test_a_whole_source_from_a_zero_start_in_a_batch_with_a_loss_at_each_step():
    field = lambda t, u, p: heat(u) + t * p
    data = lr.LowRank.from_dense(TARGET, 2)

    def ours(p):
        y0 = lr.LowRank.from_dense(0 * START, 12)
        return loop(field, y0, p, observe=lambda y: lr.norm(y - data) ** 2)[1].sum()

    theirs = lambda p: misfit(dense(field, 0 * START, p)[1::2])
    batch = lambda f: lambda ps: jnp.sum(jax.vmap(f)(ps))
    assert gaps(batch(ours), batch(theirs), np.stack([0 * START, START]))[0] < 1e-3


@pytest.mark.slow
def test_a_tensor_coupled_to_a_vector():
    x, z, w = (np.linspace(0, 1, n) for n in (30, 24, 20))

    def field(t, y, p):
        u, e = y
        source = p[:, None, None] * z[:, None] * np.cos(w)
        return heat(u) + source, u.mean((1, 2)) - e

    target = np.sin(5 * x)[:, None, None] * z[:, None] ** 2 * w
    loss = lambda y: jnp.sum((y[0] - target) ** 2) + y[1] @ x
    y0 = lr.Tucker.from_factors(1.0, [bump(x, 0.4), bump(z, 0.3), bump(w, 0.5)], 9), x
    ours = lambda p: loss(full(loop(field, y0, p)[0]))
    theirs = lambda p: loss([y[-1] for y in dense(field, full(y0), p)])
    assert gaps(ours, theirs, 0 * x)[0] < 1e-3


@pytest.mark.slow
def test_single_precision():
    single, target = np.float32(START), np.float32(TARGET)
    field = lambda t, u, p: heat(u) + p[:, None] * np.float32(bump(Z, 0.1))
    ours = lambda p: jnp.sum((end(field, single, p) - target) ** 2)
    theirs = lambda p: misfit(dense(field, START, p)[-1])
    assert gaps(ours, theirs, np.float32(0 * X))[0] < 3e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "derivative",
    [
        jax.grad(lambda p: sensors(end(sourced, START, p))),
        lambda p: jax.jvp(lambda p: misfit(end(sourced, START, p)), (p,), (X,))[1],
    ],
)
def test_many_sensors_and_forward_mode_get_a_warning(derivative):
    with pytest.warns(RuntimeWarning, match="Use `lr.solve`"):
        jax.jit(derivative)(0 * X).block_until_ready()


@pytest.mark.slow
def test_a_second_derivative_in_the_start():
    field = lambda t, u, _: heat(u)
    start = lambda c: jnp.exp(-30 * (X - c) ** 2)
    y0 = lambda c: lr.LowRank.from_factors(start(c), bump(Z, 0.6), 4)
    ours = lambda c: misfit(loop(field, y0(c), None)[0].to_dense())
    theirs = lambda c: misfit(dense(field, jnp.outer(start(c), bump(Z, 0.6)), None)[-1])
    assert gaps(jax.jacfwd(ours), jax.grad(theirs), 0.4)[0] < 1e-4
    assert gaps(jax.grad(ours), jax.grad(theirs), 0.4)[0] < 1e-4
