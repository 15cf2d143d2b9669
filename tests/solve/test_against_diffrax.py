"""Random combinations of options, at full rank, against diffrax on the dense array.

A seed draws the options that shape a program, and then several sets of numbers for it.
Set `LOWRANK_JAX_SEEDS=100` for a longer search.
"""

import os
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from diffrax import SaveAt, SubSaveAt

import lowrank_jax as lr

A, B, START = np.random.default_rng(5).normal(size=(3, 3, 3)) / 4
START /= np.linalg.norm(START)
STEPS, DRAWS = 48, 8
CONTROLLERS = "constant", "adaptive", "grid", "jumps", "automatic", "wrapped"


class Options(NamedTuple):
    controller: str
    dtype: type
    saves: str
    event: str
    max_steps: int

    @staticmethod
    def drawn(seed, rng):
        controller = CONTROLLERS[seed % len(CONTROLLERS)]
        fixed = controller in ("constant", "grid")
        return Options(
            controller,
            np.float32 if rng.random() < 0.4 else np.float64,
            rng.choice(["end", "ts", "subs", "steps" if fixed else "ts"]),
            rng.choice(["none", "newton", "bisection", "plain" if fixed else "none"]),
            int(rng.choice([STEPS, STEPS - 7, 100])) if fixed else 1000,
        )


class Numbers(NamedTuple):
    """Everything but `t0` and `span` is a fraction of the interval."""

    t0: float
    span: float
    ts: np.ndarray
    jump: float
    dt0: float
    level: float

    @staticmethod
    def drawn(rng, dtype):
        # Powers of two, so that constant steps are the same numbers on both sides.
        span = rng.choice([-1, 1]) * STEPS * 2.0 ** rng.integers(-30, 30)
        far = 2 ** rng.integers(0, 5 if dtype is np.float32 else 25)
        jump = rng.uniform(0.1, 0.9)
        pool = [0, 1, 0.5, 0.5, jump, 1 / STEPS, *rng.random(4), 1e-3 * rng.random()]
        return Numbers(
            span * far * rng.choice([0, 1, -1]),
            span,
            np.sort(rng.choice(pool, 6, replace=False)),
            jump,
            10 ** rng.uniform(-9, 1),
            rng.uniform(0.1, 0.95),
        )


def run(options, numbers, factored):
    t0, span = numbers.t0, numbers.span
    at = lambda fraction: t0 + span * fraction
    jumps = options.controller in ("jumps", "wrapped")
    a, b, start = (x.astype(options.dtype) for x in (A, B, START))
    norm = lr.norm if factored else jnp.linalg.norm

    def field(t, y, _):
        rate = jnp.where(jumps & (jnp.sign(span) * (t - at(numbers.jump)) > 0), 2, 1)
        wave = jnp.cos(3 * (t - t0) / span)
        return (wave * (a @ y) + y @ b - rate.astype(t.dtype) * y) / span

    # diffrax gives a condition −t in a backward solve, so these read Y alone.
    below = lambda level: lambda t, y, args, **_: level - norm(y)
    loose = options.dtype is np.float32
    near = 1e-5 if loose else 1e-10
    conditions = below(numbers.level), below(numbers.level - 0.004)
    event = {
        "none": None,
        "plain": diffrax.Event([lambda t, y, args, **_: norm(y) < 0.4, conditions[0]]),
        "newton": diffrax.Event(conditions[0], optimistix.Newton(near, near)),
        "bisection": diffrax.Event(
            conditions[0], optimistix.Bisection(near, near, flip=False), direction=True
        ),
    }[options.event]
    if factored and options.event == "newton":
        # diffrax would take the first listed of two in one step, not the earlier.
        event = diffrax.Event(conditions[::-1], event.root_finder)

    tolerance = 1e-6 if loose else 1e-9
    pid = diffrax.PIDController(tolerance, tolerance, dtmax=jnp.abs(span) / 8)
    declared = at(numbers.jump)[None]
    controller, dt0 = {
        "constant": (diffrax.ConstantStepSize(), span / STEPS),
        "grid": (diffrax.StepTo(at(jnp.linspace(0, 1, STEPS + 1) ** 1.25)), None),
        "adaptive": (pid, span * numbers.dt0),
        "automatic": (pid, None),
        "jumps": (diffrax.ClipStepSizeController(pid, jump_ts=declared), span / 3),
        "wrapped": (
            diffrax.ClipStepSizeController(
                diffrax.ClipStepSizeController(pid, jump_ts=declared),
                step_ts=at(numbers.ts),
            ),
            span * numbers.dt0,
        ),
    }[options.controller]
    if not factored and options.controller in ("adaptive", "automatic", "wrapped"):
        dt0 = span / 100  # diffrax cannot grow a step that rounds to nothing

    ts, size = at(numbers.ts), lambda t, y, _: norm(y)
    saveat = {
        "end": SaveAt(t1=True),
        "ts": SaveAt(t0=True, ts=ts, t1=True),
        "steps": SaveAt(steps=5, t1=True),
        "subs": SaveAt(subs=[SubSaveAt(ts=ts[::2], fn=size), SubSaveAt(ts=ts[1:])]),
    }[options.saves]
    shared = {"saveat": saveat, "stepsize_controller": controller, "event": event}
    shared |= {"max_steps": options.max_steps, "throw": False}
    if factored:
        y0 = lr.LowRank.from_dense(start, 3)
        return lr.solve(field, lr.BUG(), t0, at(1), dt0, y0, **shared)
    term = diffrax.ODETerm(field)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), t0, at(1), dt0, start, **shared)


def as_arrays(ys):
    is_state = lambda x: isinstance(x, lr.LowRank)
    leaves = jax.tree.leaves(ys, is_leaf=is_state)
    return [np.asarray(x.to_dense() if is_state(x) else x) for x in leaves]


def assert_same(ours, theirs, options, numbers):
    close = 1e-4 if options.dtype is np.float32 else 1e-6
    if theirs.result == diffrax.RESULTS.nonlinear_max_steps_reached:
        # The times are too coarse for the root finder's tolerance.
        assert ours.result in (lr.RESULTS.event_not_located, lr.RESULTS.event_occurred)
        return
    assert ours.result == theirs.result
    if options.controller in ("constant", "grid"):
        assert ours.stats["num_steps"] == theirs.stats["num_steps"]
    else:
        assert ours.stats["num_rejected_steps"] <= 4 + ours.stats["num_steps"] // 5
    if options.event == "newton":
        assert list(ours.event_mask) == [False, theirs.event_mask]
    else:
        assert ours.event_mask == theirs.event_mask
    for got, expected in zip(as_arrays(ours.ts), as_arrays(theirs.ts), strict=True):
        np.testing.assert_allclose(got, expected, 0, close * abs(numbers.span))
    for got, expected in zip(as_arrays(ours.ys), as_arrays(theirs.ys), strict=True):
        reached = np.isfinite(expected)
        np.testing.assert_array_equal(np.isfinite(got), reached)
        np.testing.assert_allclose(got[reached], expected[reached], 0, close)


@pytest.mark.parametrize("seed", range(int(os.environ.get("LOWRANK_JAX_SEEDS", 8))))
def test_random_options(seed):
    rng = np.random.default_rng(seed)
    options = Options.drawn(seed, rng)
    compiled = jax.jit(run, static_argnums=(0, 2))
    with jax.enable_x64(options.dtype is np.float64):
        for _ in range(DRAWS):
            numbers = Numbers.drawn(rng, options.dtype)
            print(options, numbers)
            given = jax.tree.map(lambda x: np.asarray(x, options.dtype), numbers)
            ours, theirs = (compiled(options, given, x) for x in (True, False))
            assert_same(ours, theirs, options, numbers)
