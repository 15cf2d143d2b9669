"""States of several parts, against SciPy on the dense arrays."""

import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from jax.flatten_util import ravel_pytree
from matplotlib.figure import Figure

import lowrank_jax as lr
from tests.compiling import optimised, slow
from tests.fields.dense.harness import full
from tests.models import state
from tests.oracles import central_difference, error, fitted_order, integrate

pytestmark = pytest.mark.usefixtures("usual_promotion")
T, X, V = 0.4, np.linspace(-1, 1, 12), np.linspace(-2, 1, 9)


def field(t, y, p):
    """Each part drives the others, and `f` and `g` keep their ranks."""
    f, g, e = y["f"], y["g"], y["e"]
    return {
        "f": e[:, None] * f + jnp.roll(f, 1, 1) * jnp.cos(t) * g.sum(),
        "g": p * jnp.roll(g, -1, 0) - g * f.sum(0),
        "e": jnp.sin(f @ V) - p * e,
    }


def start(dtype=float):
    rng = np.random.default_rng(2)
    f, g = state(rng, (12, 9), 3), state(rng, (7, 9), 2, dtype)
    return {"f": f, "g": g, "e": jnp.asarray(X)}


def flat(y):
    return ravel_pytree(full(y))[0]


def last(sol):
    return jax.tree.map(lambda x: x[-1], sol.ys)


def exact(field, y0, args, t=T):
    vector, unravel = ravel_pytree(full(y0))
    slope = jax.jit(lambda t, x, args: flat(field(t, unravel(x), args)))
    return integrate(slope, 0.0, t, np.asarray(vector), args)


@pytest.mark.parametrize(
    ("integrator", "order"),
    [
        optimised(lr.BUG(), 1),
        slow(lr.AugmentedBUG(), 1),
        slow(lr.ParallelBUG(), 1),
        slow(lr.ProjectorSplitting(), 1),
        (lr.ProjectorSplitting(order=2), 2),
        (lr.MidpointBUG(), 2),
        slow(lr.RKBUG(diffrax.Bosh3()), 3),
    ],
)
def test_order(integrator, order):
    y0, steps = start(), T / np.array([8, 16, 32])
    ends = [last(lr.solve(field, integrator, 0.0, T, h, y0, 0.7)) for h in steps]
    errors = [error(flat(y), exact(field, y0, 0.7)) for y in ends]
    assert fitted_order(steps, errors) > order - 0.15
    assert errors[-1] < 2 * steps[-1] ** order


def wave(t, y, c):
    u, v = y
    return v, c * (jnp.roll(u, 1, 0) + jnp.roll(u, -1, 1) - 2 * u)


def sound(t, y, lens):
    """A wave as (u, u′) on a periodic grid, through a lens that mixes the axes."""
    u, v = y
    n, x = len(u), periodic(len(u))
    second = lambda axis: jnp.roll(u, 1, axis) + jnp.roll(u, -1, axis) - 2 * u
    laplacian = sum(map(second, range(u.ndim))) * (n / (2 * np.pi)) ** 2
    return v, (1 + lens * np.sin(x)[:, None] * np.cos(x)) * laplacian


def periodic(n):
    return np.arange(n) * 2 * np.pi / n


def pulse(n, rank, axes=2):
    """A start at rest for `sound`, and a step of half the grid's spacing."""
    bumps = [np.exp(np.cos(periodic(n) - shift)) for shift in range(axes)]
    u = functools.reduce(np.multiply.outer, bumps)
    kind = lr.LowRank if axes == 2 else lr.Tucker
    return (kind.from_dense(u, rank), kind.from_dense(0 * u, rank)), np.pi / n


@pytest.mark.parametrize(
    ("integrator", "limit"),
    [
        (lr.ParallelBUG(), 2e-3),
        slow(lr.BUG(parallel="vmap"), 6e-3),
        slow(lr.AugmentedBUG(lr.Krylov()), 3e-4),
    ],
)
def test_a_wave_at_the_step_of_a_dense_solve(integrator, limit):
    y0, h = pulse(48, 10)
    end = last(lr.solve(sound, integrator, 0.0, 6.0, h, y0, 0.3))
    assert error(flat(end), exact(sound, y0, 0.3, 6.0)) < limit


def test_a_wave_whose_velocity_is_stored_transposed():
    def turned(t, y, lens):
        speed, acceleration = sound(t, (y[0], y[1].T), lens)
        return speed, acceleration.T

    y0, h = pulse(48, 10)
    end = last(lr.solve(turned, lr.AugmentedBUG(), 0.0, 6.0, h, y0, 0.3))
    assert error(flat(end), exact(turned, y0, 0.3, 6.0)) < 3e-4


@pytest.mark.slow
def test_a_wave_whose_velocity_is_a_plain_array():
    (u, v), h = pulse(48, 10)
    y0 = u, v.to_dense()
    end = last(lr.solve(sound, lr.ParallelBUG(), 0.0, 6.0, h, y0, 0.3))
    assert error(flat(end), exact(sound, y0, 0.3, 6.0)) < 2e-3


@pytest.mark.slow
def test_a_wave_in_three_dimensions():
    y0, h = pulse(20, 7, axes=3)
    end = last(lr.solve(sound, lr.ParallelBUG(), 0.0, 3.0, h, y0, 0.1))
    assert error(flat(end), exact(sound, y0, 0.1, 3.0)) < 5e-3


@pytest.mark.slow
def test_the_gradient_of_a_wave_by_its_adjoint():
    """Without a lens the wave has a lower rank than its derivative."""
    y0, h = pulse(48, 10)
    bump = np.exp(np.cos(periodic(48) - 1))
    left, right = bump, np.roll(bump, 9)

    def loss(lens):
        options = {"adjoint": lr.LowRankAdjoint()}
        sol = lr.solve(sound, lr.AugmentedBUG(), 0.0, 3.0, h, y0, lens, **options)
        return left @ sol.ys[0][-1] @ right

    dense = lambda c: left @ exact(sound, y0, c, 3.0)[: 48**2].reshape(48, 48) @ right
    expected = (dense(1e-4) - dense(-1e-4)) / 2e-4
    assert jax.grad(loss)(0.0) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_a_viscous_wave_between_walls_with_exponential_substeps():
    """The K's of the two parts need different routes: nothing, and shifted solves."""
    n = 40
    x = np.arange(1, n + 1) / (n + 1)
    second = lr.stencil(np.array([1.0, -2.0, 1.0]) * (n + 1) ** 2, n)

    def viscous(t, y, args):
        u, v = y
        laplacian = lambda z: second @ z + z @ second.T
        return v, x[:, None] * x * laplacian(u) + 0.5 * laplacian(v)

    u = lr.LowRank.from_factors(np.sin(np.pi * x), np.sin(2 * np.pi * x), rank=6)
    y0 = u, 0.0 * u
    end = last(lr.solve(viscous, lr.AugmentedBUG(lr.Exponential()), 0.0, T, 0.01, y0))
    assert error(flat(end), exact(viscous, y0, None)) < 1e-4


def test_adaptive_rank_and_steps_with_dense_output_and_a_file(tmp_path):
    u = lr.LowRank.from_factors(np.cos(2 * X), np.exp(-(V**2)))
    y0, cut = (u, 0.0 * u), lr.Truncation(rtol=1e-9, max_rank=8)
    sol = lr.solve(
        *(wave, lr.MidpointBUG(truncation=cut), 0.0, 1.0, 0.01, y0, 2.0),
        stepsize_controller=diffrax.PIDController(1e-7, 1e-9),
        saveat=diffrax.SaveAt(t1=True, dense=True),
        max_steps=200,
    )
    assert error(flat(last(sol)), exact(wave, y0, 2.0, 1.0)) < 1e-5
    assert all(2 < ranks[-1] <= 8 for ranks in sol.ranks)
    lr.save(tmp_path / "wave.npz", sol)
    again = lr.load(tmp_path / "wave.npz")
    assert error(flat(again.evaluate(0.33)), exact(wave, y0, 2.0, 0.33)) < 1e-5
    assert "saved" in repr(again)
    assert len(lr.plot.rank(sol, ax=Figure().subplots()).lines) == 2
    with pytest.raises(ValueError, match="got 2 in a tuple. Save one"):
        lr.plot.singular_values(sol)


def test_an_event_and_an_observable_written_for_dense_arrays():
    y0, size = start(), lambda y: jnp.sum(jnp.diff(y["f"], axis=0) ** 2) + y["e"][0]
    level = size(ravel_pytree(full(y0))[1](exact(field, y0, 0.7, 0.123)))
    event = diffrax.Event(
        lambda t, y, args, **_: size(y) - level, optimistix.Newton(1e-10, 1e-10)
    )
    saveat = diffrax.SaveAt(t1=True, fn=lambda t, y, args: size(y))
    sol = lr.solve(field, lr.BUG(), 0.0, T, 1e-3, y0, 0.7, event=event, saveat=saveat)
    np.testing.assert_allclose(sol.ts[-1], 0.123, atol=3e-4)
    np.testing.assert_allclose(sol.ys[-1], level, 1e-8)
    assert sol.ranks["e"] is None


@pytest.mark.slow
def test_gradients_in_a_batch():
    y0 = start()

    def loss(p):
        y = y0 | {"f": p[1] * y0["f"]}
        end = last(lr.solve(field, lr.BUG(diffrax.Heun()), 0.0, T, T / 4, y, p[0]))
        return flat(end) @ np.cos(np.arange(len(flat(end))))

    both = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    p = np.array([[0.7, 1.0], [-0.3, 0.5]])
    expected = central_difference(lambda p: both(p)[0].sum(), p, 1e-4)
    np.testing.assert_allclose(both(p)[1], expected, 1e-7)


def test_each_part_keeps_its_own_type():
    def spin(t, y, args):
        psi, weights = y
        return 1j * weights[:, None] * psi, jnp.sum(jnp.abs(psi) ** 2, axis=1)

    psi = start()["f"]
    end = last(lr.solve(spin, lr.BUG(), 0.0, T, T / 20, (psi, X)))
    assert (end[0].dtype, end[1].dtype) == (complex, float)
    density = np.sum(psi.to_dense() ** 2, axis=1)
    np.testing.assert_allclose(end[1], X + T * density, atol=1e-3)
    phase = np.exp(1j * (T * X + T**2 / 2 * density))
    assert error(end[0], phase[:, None] * psi.to_dense()) < 1e-2


@pytest.mark.parametrize(
    "substep", [lr.Exponential(), slow(diffrax.Kvaerno3()), slow(lr.Krylov())]
)
def test_stiff_parts(substep):
    """An explicit step of this length would grow by a factor of 100."""

    def heat(t, y, args):
        u, mean = y
        second = lambda axis: jnp.roll(u, 1, axis) + jnp.roll(u, -1, axis) - 2 * u
        return 100 * second(0) + 0.3 * second(1), u.mean(0) - mean

    waves = np.cos(np.outer(np.arange(12), [0, 1, 6]) * np.pi / 6)
    y0 = lr.LowRank.from_factors(waves, start()["f"].v), jnp.asarray(V)
    end = last(lr.solve(heat, lr.AugmentedBUG(substep), 0.0, T, T / 20, y0))
    assert error(flat(end), exact(heat, y0, None)) < 1e-3


def test_an_equinox_model_follows_its_gradient_flow(rng):
    inputs, targets = rng.normal(size=(2, 40)), rng.normal(size=(2, 1))
    model = eqx.nn.MLP(40, 1, 30, 1, jnp.tanh, key=jax.random.key(0))
    weight = lr.LowRank.from_factors(
        *(rng.normal(size=n) / 5 for n in (30, 40)), rank=4
    )
    model = eqx.tree_at(lambda m: m.layers[0].weight, model, weight)
    loss = lambda m: jnp.mean((jax.vmap(m)(inputs) - targets) ** 2)
    flow = lambda t, m, _: jax.tree.map(jnp.negative, eqx.filter_grad(loss)(m))
    sol = lr.solve(flow, lr.MidpointBUG(), 0.0, T, T / 40, model)
    arrays, rest = eqx.partition(full(model), eqx.is_array)
    dense_flow = lambda t, m, _: flow(t, eqx.combine(m, rest), None)
    assert error(flat(last(sol)), exact(dense_flow, arrays, None)) < 1e-5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"field": lambda t, y, p: (y["f"], y["g"])}, "structure of `y0`"),
        ({"field": lambda t, y, p: y | {"e": y["e"][1:]}}, r"\(12,\), got \(11,\)"),
        ({"integrator": lr.BUG(symmetry="symmetric")}, "takes one state"),
        ({"y0": {"e": X}}, "`y0` must be a `LowRank`"),
    ],
)
def test_bad_input(changes, message):
    solve = functools.partial(lr.solve, t0=0.0, t1=T, dt0=T, args=0.7)
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**{"field": field, "integrator": lr.BUG(), "y0": start()} | changes)
