"""diffrax's solvers and controllers mean in a substep what they mean in diffrax."""

import inspect

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import lowrank_jax as lr
from lowrank_jax._substeps.explicit import explicit_tableau
from tests.oracles import error, normal
from tests.substeps.stiff_cases import Case

CASE = Case("core", (3, 2), (3, 2), dtype=complex)
A, B = normal(np.random.default_rng(5), 2, 3, 3, dtype=complex) / 2
SOLVERS = {
    name: kind
    for name, kind in vars(diffrax).items()
    if inspect.isclass(kind)
    and issubclass(kind, diffrax.AbstractSolver)
    and not name.startswith(("Abstract", "Half"))
}
ONE_STEP = "Euler", "Heun", "Midpoint", "Ralston", "Bosh3", "Tsit5", "Dopri5", "Dopri8"
IMPLICIT = "ImplicitEuler", "Kvaerno3", "Kvaerno4", "Kvaerno5"
IMEX = "KenCarp3", "KenCarp4", "KenCarp5", "Sil3"


def field(t, y, args):
    return jnp.cos(t) * (A @ y) + B @ y


def by_diffrax(solver, t0, t1, steps):
    """On real unknowns, since diffrax warns of complex ones."""
    join = lambda parts: parts[0] + 1j * parts[1]
    split = lambda y: jnp.stack([y.real, y.imag])
    term = diffrax.ODETerm(lambda t, y, args: split(field(t, join(y), args)))
    with jax.numpy_dtype_promotion("standard"):
        start = split(CASE.embed(CASE.x))
        sol = diffrax.diffeqsolve(term, solver, t0, t1, (t1 - t0) / steps, start)
        return CASE.restrict(np.asarray(join(sol.ys[0])))


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_is_accepted_or_refused_by_name(name):
    solver = SOLVERS[name]()
    for given, fine in [
        (solver, name in ONE_STEP + IMPLICIT + IMEX),
        (diffrax.HalfSolver(solver), name in ONE_STEP),
    ]:
        if fine:
            lr.Substep(given)
        else:
            with pytest.raises(ValueError, match=name):
                lr.Substep(given)
    assert explicit_tableau(diffrax.HalfSolver(solver)) is None


@pytest.mark.parametrize(
    ("solver", "steps"),
    [
        (diffrax.HalfSolver(diffrax.Bosh3()), 2),
        (diffrax.HalfSolver(diffrax.HalfSolver(diffrax.Euler())), 1),
        (diffrax.ReversibleHeun(), 4),
        (diffrax.LeapfrogMidpoint(), 4),
    ],
    ids=["half", "quarter", "reversible", "leapfrog"],
)
def test_backward_steps_and_their_derivative_are_diffrax_own(solver, steps):
    substep = lr.Substep(solver, steps)
    flow = lambda x: CASE.flow(substep, field, 0.5, x, t0=1.5)[0]
    # The flow is linear, so it is its own derivative.
    both = jax.jit(lambda x: jax.jvp(flow, (x,), (x,)))(CASE.x)
    expected = by_diffrax(solver, 1.5, 0.5, steps)
    assert max(error(x, expected) for x in both) < 1e-13


def test_a_solvers_own_step_on_a_state_narrower_than_the_times():
    case = Case("core", (3, 2), (3, 2), dtype=np.float32)
    substep = lr.Substep(diffrax.HalfSolver(diffrax.Heun()), steps=2)
    x, _ = case.compiled(substep, lambda t, y, args: -y)(1.0)
    assert x.dtype == np.float32 and error(x, (25 / 32) ** 4 * case.x) < 1e-6


class Caching(diffrax.Euler):
    """Euler's method, with the next slope kept as memory."""

    def init(self, terms, t0, t1, y0, args):
        return terms.vf(t0, y0, args)

    def step(self, terms, t0, t1, y0, args, slope, made_jump):
        y1 = y0 + terms.prod(slope, terms.contr(t0, t1))
        return y1, None, {}, terms.vf(t1, y1, args), diffrax.RESULTS.successful


def test_a_history_is_told_from_a_cache():
    jax.jit(lambda: lr.Substep(Caching()).steps)()
    # After an odd number of steps, the error of the first, by Euler, is still there.
    with pytest.raises(ValueError, match="LeapfrogMidpoint.*steps=3"):
        lr.Substep(diffrax.LeapfrogMidpoint(), steps=3)


@pytest.mark.optimised
@pytest.mark.parametrize(
    "substep",
    [
        lr.Substep(lr.RK4()),
        lr.Substep(diffrax.Tsit5(), steps=3),
        lr.Substep(diffrax.ImplicitEuler()),
        lr.Substep(diffrax.Heun(), stepsize_controller=diffrax.PIDController(1, 1)),
        lr.Krylov(),
    ],
    ids=["rk4", "three-steps", "implicit", "adaptive", "krylov"],
)
def test_no_stage_rounds_out_of_its_step(substep, rng):
    def fenced(t, y, ends):
        return jnp.where((ends.min() <= t) & (t <= ends.max()), -0.1, jnp.nan) * y

    ends = normal(rng, 200, 2)
    assert np.any(ends[:, 0] + (ends[:, 1] - ends[:, 0]) != ends[:, 1])
    flow = jax.jit(lambda ts: CASE.flow(substep, fenced, ts[1], args=ts, t0=ts[0]))
    # A substep that meets a NaN may report failure and return its last finite value.
    assert all(fine and np.isfinite(x).all() for x, fine in map(flow, ends))


def switched(t, y, args):
    """At the jump itself it has no value, so that neither side can be mistaken."""
    jump, unit = args
    late = jnp.where(t == jump, jnp.nan, t > jump).astype(t.dtype)
    return ((1 - late) * (A @ y) + late * (B @ y)) / unit


def across(jump, t0, t1):
    parts = (A, min(t1, jump) - min(t0, jump)), (B, max(t1, jump) - max(t0, jump))
    first, second = (
        scipy.linalg.expm(m * h) for m, h in parts[:: 1 if t0 < t1 else -1]
    )
    return CASE.restrict(second @ first @ CASE.embed(CASE.x))


def through_a_jump(solver, case, jump, t0, t1, unit):
    """The tolerances accept any step, so only `dtmax` and `jump_ts` give accuracy."""
    inner = diffrax.PIDController(1e3, 1e3, dtmax=unit / 64, jump_ts=jump[None])
    controller = diffrax.ClipStepSizeController(inner, step_ts=(t0 + t1)[None] / 2)
    substep = lr.Substep(solver, stepsize_controller=controller)
    return case.flow(substep, switched, t1, args=(jump, unit), t0=t0)


@pytest.mark.parametrize(
    ("solver", "dtype", "bound"),
    [
        (diffrax.Tsit5(), complex, 1e-11),
        (diffrax.HalfSolver(diffrax.Bosh3()), complex, 2e-6),
        (diffrax.Tsit5(), np.complex64, 2e-4),
    ],
    ids=["tableau", "cached-slope", "single"],
)
def test_jumps_in_both_directions_at_any_scale_and_offset(solver, dtype, bound):
    case, real = Case("core", (3, 2), (3, 2), dtype=complex), np.finfo(dtype).dtype
    case.x, case.bases = case.x.astype(dtype), [b.astype(dtype) for b in case.bases]
    flow = jax.jit(lambda *times: through_a_jump(solver, case, *times))
    for offset, unit in [(0, 1), (-0.375, 1), (0, 2.0**-60), (-256, 2.0**40)]:
        for ends in [(0, 1), (1, 0), (0.375, 1), (0, 0.375), (0.375, 0), (0.5, 1)]:
            times = (offset + np.array([0.375, *ends])) * unit
            x, fine = flow(*times.astype(real), real.type(unit))
            assert fine and error(x, across(0.375, *ends)) < bound


def test_derivatives_in_the_jump_and_in_both_ends():
    flow = lambda p: through_a_jump(diffrax.Tsit5(), CASE, *p, 1.0)[0][0, 0].real
    gradient, steps = jax.jit(jax.grad(flow)), 1e-5 * np.eye(3)
    for p in np.array([[0.4, 0.1, 1.0], [0.4, 1.0, 0.1]]):
        expected = [(across(*p + d) - across(*p - d))[0, 0].real / 2e-5 for d in steps]
        assert error(gradient(p), np.array(expected)) < 1e-8


def test_dtmin_fails_a_substep_only_if_a_shorter_step_is_needed():
    controller = diffrax.PIDController(1e-9, 1e-9, dtmin=0.2, force_dtmin=False)
    substep = lr.Substep(diffrax.Tsit5(), stepsize_controller=controller)
    flow = CASE.compiled(substep, field)
    assert flow(0.0)[1] and flow(1e-3)[1] and not flow(2.0)[1]
