"""Gradients that the tangent space cannot hold, against those of a dense RK4 solve."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from lowrank_jax._derivatives.tape import Tape, backward_over
from lowrank_jax._solve.outcome import Entry
from tests.compiling import optimised, slow
from tests.fields.dense.harness import full
from tests.oracles import error

pytestmark = pytest.mark.usefixtures("usual_promotion")
M, N, T, STEPS = 90, 70, 0.5, 25
X, Z = np.linspace(0, 1, M), np.linspace(0, 1, N)


def bump(x, centre):
    return np.exp(-30 * (x - centre) ** 2)


START = np.outer(bump(X, 0.4), bump(Z, 0.6))
TARGET = np.outer(bump(X, 0.7), bump(Z, 0.2)) + np.outer(np.sin(5 * X), Z)


def heat(u):
    """Not symmetric, so that a missing transpose shows."""
    return sum(
        jnp.roll(u, 1, k) + 0.5 * jnp.roll(u, -1, k) - 1.5 * u for k in range(u.ndim)
    )


def driven(t, u, p):
    pulse = jnp.interp(t, np.linspace(0, T, 6), p["pulse"])
    source = p["profile"][:, None] * bump(Z, 0.1) + pulse * np.outer(bump(X, 0.8), Z)
    return heat(u) - p["absorption"][:, None] * u * Z + source


ZEROS = {"pulse": np.zeros(6), "profile": np.zeros(M), "absorption": np.zeros(M)}


def dense(field, y0, args, steps=2 * STEPS):
    """The states after each step."""
    h, plus = T / steps, lambda y, w, k: jax.tree.map(lambda a, b: a + w * b, y, k)

    def step(y, t):
        a = field(t, y, args)
        b = field(t + h / 2, plus(y, h / 2, a), args)
        c = field(t + h / 2, plus(y, h / 2, b), args)
        d = field(t + h, plus(y, h, c), args)
        y = plus(plus(plus(plus(y, h / 6, a), h / 3, b), h / 3, c), h / 6, d)
        return y, y

    return jax.lax.scan(step, y0, h * np.arange(steps))[1]


def gaps(ours, theirs, p):
    got, expected = (jax.tree.leaves(jax.jit(jax.grad(f))(p)) for f in (ours, theirs))
    return list(map(error, got, expected))


def misfit(u):
    return jnp.sum(jnp.abs(u - TARGET) ** 2)


def end(field, a0, args, integrator=lr.BUG(), rank=8, **options):
    y0 = lr.LowRank.from_dense(a0, rank)
    return lr.solve(field, integrator, 0.0, T, T / STEPS, y0, args, **options).ys[-1]


@pytest.mark.parametrize(
    ("integrator", "phase", "tolerance"),
    [
        optimised(lr.BUG(), 1, 1e-5),
        slow(lr.ProjectorSplitting(lr.Krylov(), order=2), 0.6 + 0.8j, 1e-3),
        slow(
            lr.AugmentedBUG(lr.Exponential(2), lr.Truncation(rtol=1e-9, max_rank=8)),
            1,
            3e-3,
        ),
    ],
)
def test_every_parameter_and_the_whole_start(integrator, phase, tolerance):
    field = lambda t, u, p: phase * driven(t, u, p)
    ours = lambda p: lr.norm(end(field, *p, integrator) - TARGET) ** 2
    theirs = lambda p: misfit(dense(field, *p)[-1])
    assert max(gaps(ours, theirs, (phase * START, ZEROS))) < tolerance


def test_a_nonlinear_field_in_a_batch_with_values_saved_between_steps():
    field = lambda t, u, p: driven(t, u, ZEROS | {"profile": p}) + u - u**3
    rows, columns = np.array([[5, 30, 60, 80], [9, 40, 20, 3]])
    ts, slots = np.array([7, 20, 50]) * T / 50, np.array([6, 19, 49])
    subs = [
        diffrax.SubSaveAt(ts=ts, fn=lambda t, u, p: u[rows, columns] * p[0]),
        diffrax.SubSaveAt(ts=ts[:2]),
    ]

    def ours(p):
        y0 = lr.LowRank.from_factors(bump(X, 0.4), bump(Z, 0.6), 8)
        saveat = diffrax.SaveAt(subs=subs)
        seen, ys = lr.solve(field, lr.BUG(), 0.0, T, T / STEPS, y0, p, saveat=saveat).ys
        return jnp.sum(jnp.sin(seen + 1)) + jnp.sum(lr.vdot(ys, TARGET))

    def theirs(p):
        ys = dense(field, START, p)[slots]
        return jnp.sum(jnp.sin(ys[:, rows, columns] * p[0] + 1)) + jnp.sum(
            ys[:2] * TARGET
        )

    batch = lambda f: lambda ps: jnp.sum(jax.vmap(f)(ps))
    assert (
        gaps(batch(ours), batch(theirs), np.stack([0 * X, 0.2 * np.cos(X)]))[0] < 1e-3
    )


@pytest.mark.slow
def test_a_tensor_coupled_to_a_matrix_and_a_vector():
    x, z, w = (np.linspace(0, 1, n) for n in (70, 30, 26))

    def field(t, y, p):
        u, v, e = y
        source = (p + e)[:, None, None] * z[:, None] * np.cos(w)
        return heat(u) + source, 1j * heat(v) + u.mean(2), v.real @ z - e

    def loss(y):
        return (
            jnp.sum(y[0][:, 3] ** 2)
            + jnp.sum(jnp.abs(y[1] - x[:, None]) ** 2)
            + y[2][5]
        )

    def start(a, e):
        cube = lr.Tucker.from_factors(1.0, [a, bump(z, 0.3), bump(w, 0.5)], 6)
        return cube, lr.LowRank.from_factors(x + 0j, z, 6), e

    def ours(p):
        ys = lr.solve(field, lr.AugmentedBUG(), 0.0, T, T / 50, start(*p[:2]), p[2]).ys
        return lr.lift(loss)([y[-1] for y in ys])

    theirs = lambda p: loss([y[-1] for y in dense(field, full(start(*p[:2])), p[2])])
    assert max(gaps(ours, theirs, (bump(x, 0.4), 0 * x, 0 * x))) < 3e-3


@pytest.mark.slow
def test_a_short_pulse_and_a_factored_source_in_args():
    def field(t, u, args):
        return driven(t, u, ZEROS | {"pulse": args[0]}) + args[1]

    source = lambda p: lr.LowRank.from_factors(p, bump(Z, 0.1))
    ours = lambda p: misfit(end(field, START, (p[0], source(p[1]))).to_dense())
    theirs = lambda p: misfit(
        dense(field, START, (p[0], jnp.outer(p[1], bump(Z, 0.1))))[-1]
    )
    assert max(gaps(ours, theirs, (np.zeros(6), 0 * X))) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "wanted", "tolerance"), [(complex, 0, 1e-6), (np.float32, 1, 3e-4)]
)
def test_a_source_and_a_coefficient_on_long_axes(dtype, wanted, tolerance):
    """Long rows have another QR, and a source's gradient needs no bases of Y."""
    real, phase = np.finfo(dtype).dtype, 0.6 + 0.8j if dtype is complex else 1
    x, z = np.linspace(0, 1, 300, dtype=real), np.linspace(0, 1, 270, dtype=real)
    loss = lambda u: jnp.sum(jnp.abs(u - np.outer(np.sin(50 * x), np.cos(90 * z))) ** 2)
    start = np.cos(40 * x).astype(dtype), np.sin(70 * z)

    def field(t, u, p):
        source, absorption = (0.3 * x, p) if wanted else (p, 0.3 * x)
        return phase * heat(u) + source[:, None] * z - absorption[:, None] * u * z

    def ours(p):
        y0 = lr.LowRank.from_factors(*start, 10)
        sol = lr.solve(field, lr.MidpointBUG(), 0.0, T, T / STEPS, y0, p)
        return lr.lift(loss)(sol.ys[-1])

    theirs = lambda p: loss(dense(field, np.outer(*start) + np.zeros(1), p)[-1])
    assert gaps(ours, theirs, 0 * x)[0] < tolerance


@pytest.mark.parametrize(
    ("integrator", "n"),
    [(lr.BUG(lr.Exponential()), 100), slow(lr.AugmentedBUG(lr.Krylov()), 40)],
)
def test_sensors_in_a_stiff_equation(integrator, n):
    """Their gradient is smoothed within a small part of the last step."""
    x = np.arange(1, n + 1) / (n + 1)
    d = lr.stencil(np.array([1.0, -2, 1]) * (n + 1) ** 2, n)
    field = lambda t, u, q: d @ u + 0.5 * u @ d.T + q
    wave, source = np.sin(np.pi * x), 5 * np.outer(bump(x, 0.4), bump(x, 0.5))
    loss = lambda u: (u[n // 4, n // 2] - 1) ** 2 + (u[n - 9, n // 3] - 1) ** 2

    def ours(q):
        y0 = lr.LowRank.from_factors(wave, wave, 8)
        return loss(lr.solve(field, integrator, 0.0, 0.1, 0.005, y0, q).ys[-1])

    def exact(q):
        sines = np.sin(np.pi * np.outer(x, x) * (n + 1)) * (2 / (n + 1)) ** 0.5
        rates = -((2 * (n + 1) * np.sin(np.pi * x / 2)) ** 2)
        rates, turned = rates[:, None] + 0.5 * rates, lambda a: sines @ a @ sines
        free = np.exp(0.1 * rates) * turned(np.outer(wave, wave))
        return loss(turned(free + np.expm1(0.1 * rates) / rates * turned(q)))

    assert gaps(ours, exact, source)[0] < 2e-3


def sensors(u):
    rows, columns = np.random.default_rng(0).integers([M, N], size=(300, 2)).T
    return jnp.sum((u[rows, columns] - TARGET[rows, columns]) ** 2)


def sourced(t, u, p):
    return heat(u) + lr.LowRank.from_factors(p, bump(Z, 0.1))


def test_many_sensors_get_a_warning_and_its_remedy_works():
    ours = lambda **options: lambda p: sensors(end(sourced, START, p, **options))
    theirs = lambda p: sensors(dense(driven, START, ZEROS | {"profile": p})[-1])
    with pytest.warns(RuntimeWarning, match="LowRankAdjoint"):
        jax.jit(jax.grad(ours()))(0 * X).block_until_ready()
    assert gaps(ours(adjoint=lr.LowRankAdjoint(N)), theirs, 0 * X)[0] < 1e-6


@pytest.mark.slow
def test_a_loss_that_sees_only_factors_gets_a_warning():
    final = jax.jit(lambda p: end(sourced, START, p))
    with pytest.warns(RuntimeWarning, match="through its factors"):
        jax.jit(jax.grad(lambda p: misfit(final(p).to_dense())))(
            0 * X
        ).block_until_ready()


@pytest.mark.slow
def test_forward_mode_says_when_it_may_be_wrong():
    loss = lambda p: misfit(end(sourced, START, p).to_dense())
    with pytest.warns(RuntimeWarning, match="forward-mode"):
        jax.jit(lambda p: jax.jvp(loss, (p,), (X,))[1])(0 * X).block_until_ready()


@pytest.mark.slow
def test_an_amplitude_without_room_gets_a_warning_and_its_remedy_works():
    field = lambda t, u, p: heat(u) + p * np.outer(bump(X, 0.8), Z)
    ours = lambda **own: (
        lambda p: misfit(end(field, START, p, rank=1, **own).to_dense())
    )
    with pytest.warns(RuntimeWarning, match="no room"):
        jax.jit(jax.grad(ours()))(0.0).block_until_ready()
    theirs = lambda p: misfit(dense(field, START, p)[-1])
    assert gaps(ours(adjoint=lr.LowRankAdjoint()), theirs, 0.0)[0] < 1e-4


def test_states_beside_a_gradient_are_those_of_the_plain_solve():
    field = lambda t, u, p: heat(u) + p * np.outer(bump(X, 0.8), Z)
    saveat = diffrax.SaveAt(ts=[T / 2.5, T])

    def ours(p):
        y0 = lr.LowRank.from_dense(START, 10)
        ys = lr.solve(field, lr.BUG(), 0.0, T, T / STEPS, y0, p, saveat=saveat).ys
        return misfit(ys.to_dense()), ys

    slope, ys = jax.jit(jax.grad(ours, has_aux=True))(0.0)
    assert error(ys, ours(0.0)[1]) < 1e-12
    theirs = lambda p: misfit(dense(field, START, p)[np.array([19, 49])])
    np.testing.assert_allclose(slope, jax.grad(theirs)(0.0), 1e-4)


@pytest.mark.parametrize(
    ("rounds", "room"), [(1, 1), (7, 1), (50, 2), (50, 5), (1000, 20)]
)
def test_the_backward_pass_meets_each_state_with_few_recomputations(rounds, room):

    segments = max(1, room // 2)
    length, steps = -(-rounds // segments), []
    entries = Entry(None, None, jnp.ones((segments, length), bool), ())
    tape = Tape(entries, length * jnp.arange(segments + 1), jnp.int32(rounds))

    def advance(entry, y):
        jax.debug.callback(lambda: steps.append(1))
        return y + 1

    visit = lambda seen, entry, y, number: seen.at[number].add(y)
    seen = backward_over(tape, room, advance, visit, jnp.zeros(rounds, int))
    np.testing.assert_array_equal(seen, np.arange(rounds))
    repeats = next(
        t for t in range(rounds + 1) if math.comb(room - segments + 1 + t, t) >= length
    )
    assert len(steps) <= repeats * rounds


@pytest.mark.parametrize("options", [{"rank": 0}, {"rank": 2.5}, {"rtol": 2.0}])
def test_bad_options(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}` must be"):
        lr.LowRankAdjoint(**options)


@pytest.mark.parametrize(
    ("shape", "integrator"),
    [
        slow((9, 8, 7), lr.BUG(diffrax.Euler())),
        slow(
            (9, 8),
            lr.AugmentedBUG(diffrax.Euler(), lr.Truncation(rtol=1e-12, max_rank=4)),
        ),
    ],
)
def test_a_steered_solve_returns_the_plain_state(shape, integrator):
    """For a tensor and for a rank that adapts. Euler's method is exact for a source."""
    rng = np.random.default_rng(0)
    start, source = (
        math.prod(np.ix_(*(rng.normal(size=n) for n in shape))) for _ in range(2)
    )
    y0, target = lr.Tucker.from_dense(start, 3), rng.normal(size=shape)
    source = lr.Tucker.from_dense(source, 1)

    def overlap(p):
        y = lr.solve(lambda t, y, p: p * source, integrator, 0, 1, 0.25, y0, p).ys[-1]
        return lr.vdot(target, y), y

    slope, y = jax.jit(jax.grad(overlap, has_aux=True))(0.0)
    assert error(y, start) < 1e-12
    np.testing.assert_allclose(slope, lr.vdot(target, source), 1e-5)


def test_a_short_profile_at_zero_gets_its_gradient_or_a_warning():
    """One offset lines the spare directions up with a single shape of the source."""
    x, z = X[::5], Z[::4]
    target, y0 = TARGET[::5, ::4], lr.LowRank.from_factors(x, z, 3)

    def overlap(weights, shapes):
        field = lambda t, y, _: (shapes @ weights)[:, None] * np.cos(z)
        return lr.vdot(target, lr.solve(field, lr.BUG(), 0, 1, 0.25, y0).ys[-1])

    gradient = lambda shapes: jax.grad(overlap)(np.zeros(shapes.shape[1]), shapes)
    assert error(gradient(np.eye(len(x))), target @ np.cos(z)) < 1e-10
    with pytest.warns(RuntimeWarning, match="no room"):
        jax.block_until_ready(gradient(np.eye(len(x), 5)))
        jax.effects_barrier()
