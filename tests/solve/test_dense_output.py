"""`SaveAt(dense=True)` and `Solution.evaluate`, against matrix exponentials."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from scipy.linalg import expm

import lowrank_jax as lr
from lowrank_jax._solve.interpolation import Interpolation
from tests.models import MATRIX, rotating, state
from tests.oracles import central_difference, dense, error, integrate, normal

RNG = np.random.default_rng(2)
A, B = (normal(RNG, n, n, dtype=complex) / (2 * n**0.5) for n in MATRIX)
Y0, SOURCE = state(RNG, MATRIX, 3, complex), state(RNG, MATRIX, 1, complex)
DENSE = diffrax.SaveAt(dense=True)
TIMES = np.linspace(0, 1, 24)


def field(t, y, p):
    return p * jnp.cos(t) * (A @ y) + y @ B


def exact(t, p=1.0):
    return expm(p * np.sin(t) * A) @ dense(Y0) @ expm(t * B)


def worst(ys, ts, oracle=exact):
    return max(error(y, oracle(t)) for y, t in zip(dense(ys), np.asarray(ts)))


@functools.cache
def constant():
    return lr.solve(field, lr.RKBUG(), 0.0, 1.0, 0.05, Y0, 1.0, saveat=DENSE)


def nodes(ts, oracle, rank, kind=lr.LowRank):
    """Dense output whose nodes are exact, so that all error is the interpolation's."""
    ys = [kind.from_dense(oracle(t), rank) for t in ts]
    ys = jax.tree.map(lambda *xs: np.stack(xs), *ys)
    return Interpolation(jnp.asarray(ts), ys, jnp.zeros(len(ts), np.int32))


def test_order_4_is_kept():
    sol = constant()
    assert sol.ts is None and sol.ys is None and sol.ranks is None
    assert "21 states" in repr(sol)
    ys, steps = sol.evaluate(TIMES), sol.interpolation
    assert isinstance(ys, lr.LowRank) and ys.rank == 3
    assert worst(ys, TIMES) < min(1.1 * worst(steps.ys, steps.ts), 1e-6)
    for basis in *np.asarray(ys.u), *np.asarray(ys.v):
        np.testing.assert_allclose(basis.conj().T @ basis, np.eye(3), atol=1e-14)


def test_equals_the_steps_at_their_times():
    steps, which = constant().interpolation, np.arange(len(TIMES)) % 21
    assert error(constant().evaluate(steps.ts[which]), steps.ys[which]) < 1e-14


def test_times_outside():
    sol = constant()
    for t in -1e-9, 1.001, np.nan:
        with pytest.raises(ValueError, match=f"interval, from 0.0 to 1.0, got {t}"):
            sol.evaluate(np.r_[TIMES[1:], t])
    with pytest.raises(ValueError, match="real number"):
        sol.evaluate(1j)
    assert worst(sol.evaluate(TIMES + 3e-16), TIMES) < 1e-6
    ys = dense(jax.vmap(sol.evaluate)(TIMES + 0.01))
    assert np.isnan(ys[-1]).all() and np.isfinite(ys[:-1]).all()


def test_without_dense_output():
    parts = [getattr(constant(), name) for name in ("t0", "t1", "ts", "ys", "ranks")]
    sol = lr.Solution(*parts, constant().stats, constant().result, None)
    with pytest.raises(ValueError, match=r"SaveAt\(dense=True\)"):
        sol.evaluate(0.5)


def test_backward_adaptive_steps_and_rank_with_jumps_and_an_event():
    """The middle piece is one step long, and the slope reverses at both its ends."""
    jumps, ts = np.array([0.55, 0.6]), 1 - 0.8 * TIMES
    sign = lambda t: jnp.where((t > 0.55) & (t < 0.6), -1.0, 1.0)
    flow = lambda s: expm(s * A) @ dense(Y0) @ expm(s * B)
    oracle = lambda t: flow(t - 1 + 2 * (0.6 - np.clip(t, *jumps)))
    sol = lr.solve(
        lambda t, y, _: sign(t) * (A @ y + y @ B),
        lr.AugmentedBUG(truncation=lr.Truncation(rtol=1e-10, max_rank=5)),
        *(1.0, -1.0, -0.01, Y0),
        saveat=diffrax.SaveAt(ts=ts, dense=True),
        stepsize_controller=diffrax.PIDController(1e-5, 1e-5, jump_ts=jumps),
        event=diffrax.Event(lambda t, y, args, **_: t < 0.2),
        max_steps=50,
    )
    saved = worst(sol.ys, ts, oracle)
    assert worst(sol.evaluate(ts), ts, oracle) < min(1.5 * saved, 2e-5)
    with pytest.raises(ValueError, match="solved interval, from 1.0"):
        sol.evaluate(ts - 1)


@pytest.mark.slow
def test_a_batch_of_located_events_and_the_gradient_of_one():
    """One stops in its second step, one on a step, and one late."""
    stops, finder = np.array([0.07, 0.3, 0.83]), optimistix.Newton(1e-13, 1e-13)

    def solved(p, stop):
        event = diffrax.Event(lambda t, y, args, **_: t - args[1], finder)
        given = lambda t, y, args: field(t, y, args[0])
        call = given, lr.ProjectorSplitting(order=2), 0.0, 1.0, 0.05, Y0, (p, stop)
        return lr.solve(*call, saveat=DENSE, event=event)

    sols = jax.vmap(solved, (None, 0))(1.0, stops)
    ys = jax.vmap(lambda sol, stop: sol.evaluate(stop * TIMES))(sols, stops)
    for y, stop in zip(ys, stops):
        assert worst(y, stop * TIMES) < 1e-7
    assert sols.evaluate(0.01).shape == (3, *MATRIX)
    with pytest.raises(ValueError, match="of member 0"):
        sols.evaluate(0.2)

    entry = lambda p, t: solved(p, 0.07).evaluate(t)[2, 3].real
    got = jax.jit(jax.grad(entry, (0, 1)))(1.0, 0.033)
    expected = central_difference(lambda x: exact(x[1], x[0])[2, 3].real, [1.0, 0.033])
    np.testing.assert_allclose(got, expected, 1e-6)


@pytest.mark.slow
def test_gradient_in_a_source_that_raises_the_rank():
    """At amplitude 0 the source shows in the spare directions of the steps alone."""
    y0 = lr.LowRank.from_dense(state(np.random.default_rng(3), MATRIX, 1, complex), 4)
    forced = lambda t, y, p: y @ B + p * SOURCE

    def entry(p):
        call = forced, lr.ProjectorSplitting(order=2), 0.0, 1.0, 0.05, y0, p
        return lr.solve(*call, saveat=DENSE).evaluate(0.52)[2, 3].real

    zero = np.zeros(MATRIX, complex)
    expected = integrate(lambda t, y, _: y @ B + dense(SOURCE), 0, 0.52, zero)
    np.testing.assert_allclose(jax.jit(jax.grad(entry))(0.0), expected[2, 3].real, 1e-4)


def test_gradient_in_the_time_and_through_the_nodes():
    """The nodes of `constant`, multiplied by exp(p t D) from the left."""
    steps, d = constant().interpolation, 1j * np.linspace(-1, 1, MATRIX[0])

    def entry(p, t):
        turns = jnp.exp(jnp.outer((p * steps.ts).astype(complex), d))
        ys = lr.LowRank(turns[:, :, None] * steps.ys.u, steps.ys.s, steps.ys.v)
        return Interpolation(steps.ts, ys, steps.pieces).evaluate(t)[2, 3].real

    oracle = lambda x: (np.exp(x[0] * x[1] * d[2]) * exact(x[1])[2, 3]).real
    got = jax.jit(jax.grad(entry, (0, 1)))(0.7, 0.52)
    np.testing.assert_allclose(got, central_difference(oracle, [0.7, 0.52]), 1e-5)


def test_uneven_nodes_do_not_magnify_errors(rng):
    """A controller's first steps grow tenfold, and a last step can be a sliver."""
    ts = np.r_[0, 1e-6, 1e-5, 1e-4, 1e-3, np.linspace(0.01, 0.5, 15), 0.5 + 1e-15]
    output = nodes(ts, lambda t: exact(t) * (1 + 1e-9 * rng.normal()), 3)
    between = np.r_[ts[1:] - np.diff(ts) / 3, TIMES[:4]]
    assert worst(output.evaluate(between), between) < 1e-8
    line = Interpolation(output.ts, np.sin(ts) + 1e-9 * normal(rng, 21), output.pieces)
    assert abs(jax.grad(line.evaluate)(ts[-1]) - np.cos(0.5)) < 1e-6


def test_tensors_and_arrays_in_a_pytree(rng):
    """These are polynomials of degree 4 in t, which come back to rounding."""
    ts = np.linspace(0, 1, 9)
    oracle, _ = rotating(rng, state(rng, (8, 7, 6), (3, 2, 2)))
    cube = nodes(ts, oracle, (4, 3, 2), lr.Tucker)
    ys = {"cube": cube.ys, "line": (ts**4).astype(np.float32), "none": None}
    got = Interpolation(cube.ts, ys, cube.pieces).evaluate(TIMES)
    assert got["cube"].rank == (4, 3, 2) and got["line"].dtype == np.float32
    assert worst(got["cube"], TIMES, oracle) < 1e-13
    np.testing.assert_allclose(got["line"], TIMES**4, atol=1e-6)
