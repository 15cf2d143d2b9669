"""The entry point: check the options, trace the pieces, run the loop, pack the result."""

import functools
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import lax
from jaxtyping import Array

from .._algebra.lowrank import LowRank
from .._algebra.state import State
from .._fields.equation import Equation, as_traced
from .._fields.tangent import check_state
from .._integrators.base import AbstractIntegrator
from .._linalg import arrays, loops
from .._linalg.control import any_member, select
from .._linalg.staging import Closed, is_transformed
from .._results import RESULTS, first_failure, is_okay, raise_on_failure
from .._states.factors import Factors
from . import steering
from .clock import MOST_STEPS, Clock, make_clock
from .events import Events, check_event
from .march import Outcome, Start
from .program import Program
from .replay import integrate
from .saving import Saver, is_sub, subs_of
from .solution import Solution

_DEFAULT_MAX_STEPS = 4096
_ADJOINTS = (
    diffrax.RecursiveCheckpointAdjoint,
    diffrax.ForwardMode,
    diffrax.DirectAdjoint,
)
_Adaptive = diffrax.AbstractAdaptiveStepSizeController


def solve(
    field: Any,
    integrator: Any,
    t0: Any,
    t1: Any,
    dt0: Any,
    y0: Any,
    args: Any = None,
    *,
    saveat: Any = diffrax.SaveAt(t1=True),
    stepsize_controller: Any = diffrax.ConstantStepSize(),
    adjoint: Any = diffrax.RecursiveCheckpointAdjoint(),
    event: Any = None,
    max_steps: Any = ...,
    throw: bool = True,
    progress_meter: Any = diffrax.NoProgressMeter(),
) -> Solution:
    """Solve Y′ = field(t, Y, args) in low-rank form, from `t0` to `t1`.

    The solve is compiled, and composes with `jit`, `vmap`, `pmap`, `grad` and `jvp`. The
    state keeps the precision of `y0`, and turns complex if the field is.

    Args:
        field: A function in the factored algebra, `Dense`, `Increments` or `Semilinear`.
        integrator: For example `BUG()`.
        t0: The start.
        t1: The end, which may be before the start.
        dt0: The step, with the sign of `t1 - t0`. The last step is cut to end at `t1`.
            It may be `None` with an adaptive controller, and must be with `StepTo`.
        y0: A `LowRank` or `Tucker`.
        args: Any pytree, for the field. New float or array values do not recompile.
        saveat: `diffrax.SaveAt` with `t0`, `t1`, `ts`, `steps`, `fn` or `subs`. `fn` gets
            the factored state. A time between steps is reached by a step of its own.
        stepsize_controller: `ConstantStepSize`, `StepTo`, or an adaptive controller such
            as `PIDController`. That compares two half steps with one whole step, and holds
            the Frobenius norm of the difference to `atol + rtol * ‖Y‖`.
        adjoint: `RecursiveCheckpointAdjoint`, `ForwardMode` or `DirectAdjoint`. All three
            give the same derivatives, in either mode. `checkpoints` is honoured.
        event: A `diffrax.Event`, whose conditions get the factored state.
        max_steps: By default, exactly enough for constant steps between known times, and
            otherwise 4,096. `None` is no limit, but then there are no derivatives.
        throw: Whether a failure raises an error. If not, check `result`.
        progress_meter: Such as `diffrax.TqdmProgressMeter()`.
    """
    y0 = check_state(y0, "y0")
    _check_options(integrator, stepsize_controller, adjoint, max_steps, progress_meter)
    check_event(event)
    subs = subs_of(saveat)
    times = [sub.ts for sub in subs]
    clock, steps, verdict = make_clock(
        t0, t1, dt0, stepsize_controller, times, bool(event)
    )

    if max_steps is ...:
        max_steps = _DEFAULT_MAX_STEPS if steps is None else steps
    bound = min((n for n in (steps, max_steps) if n is not None), default=None)
    limit = jnp.asarray(
        MOST_STEPS if max_steps is None else min(max_steps, MOST_STEPS), np.int32
    )
    transformed = is_transformed()
    # A plain call needs no static bound, so a new `t1` or `dt0` does not recompile.
    if not transformed and not any(sub.steps for sub in subs):
        bound = None

    solution = _solve(
        Equation(field, as_traced(args)),
        integrator,
        clock._replace(limit=limit),
        verdict,
        y0,
        saveat=saveat,
        controller=stepsize_controller,
        event=event,
        meter=progress_meter,
        bound=None if bound is None else int(bound),
        checkpoints=getattr(adjoint, "checkpoints", None),
        lockstep=steps is not None and event is None and all(x is None for x in times),
        transformed=transformed,
        throw=throw and transformed,
    )
    if throw and not transformed:
        raise_on_failure(solution.result, solution.stats["final_time"])
    return solution


def _check_options(
    integrator: Any, controller: Any, adjoint: Any, max_steps: Any, meter: Any
) -> None:
    def require(name: str, value: Any, kinds: Any, wanted: str) -> None:
        if not isinstance(value, kinds):
            got = (
                f"the class {value.__name__}"
                if isinstance(value, type)
                else type(value).__name__
            )
            raise TypeError(f"`{name}` must be {wanted}, got {got}.")

    require(
        "integrator", integrator, AbstractIntegrator, "an integrator such as `lr.BUG()`"
    )
    controllers = diffrax.ConstantStepSize, diffrax.StepTo, _Adaptive
    require(
        "stepsize_controller",
        controller,
        controllers,
        "diffrax's `ConstantStepSize()`, `StepTo` or `PIDController`",
    )
    require(
        "adjoint",
        adjoint,
        _ADJOINTS,
        "diffrax's `RecursiveCheckpointAdjoint()`, `ForwardMode()` or `DirectAdjoint()`",
    )
    require(
        "progress_meter",
        meter,
        diffrax.AbstractProgressMeter,
        "a diffrax progress meter",
    )
    if max_steps not in (..., None) and not (
        isinstance(max_steps, int | np.integer) and max_steps >= 0
    ):
        raise ValueError(
            f"`max_steps` must be a whole number or None, got {max_steps!r}."
        )
    checkpoints = getattr(adjoint, "checkpoints", None)
    if checkpoints is not None and checkpoints < 1:
        raise ValueError(
            f"`adjoint.checkpoints` must be at least 1, got {checkpoints}."
        )
    if isinstance(controller, _Adaptive) and controller.norm not in (
        optimistix.rms_norm,
        optimistix.two_norm,
    ):
        raise ValueError(
            "The `norm` of `stepsize_controller` cannot be honoured: the error of a factored "
            "state is measured in the Frobenius norm. Leave `norm` at its default."
        )


@eqx.filter_jit
def _solve(
    equation: Equation,
    integrator: AbstractIntegrator,
    clock: Clock,
    verdict: RESULTS,
    y0: State,
    *,
    saveat: diffrax.SaveAt,
    controller: Any,
    event: diffrax.Event | None,
    meter: Any,
    bound: int | None,
    checkpoints: int | None,
    lockstep: bool,
    transformed: bool,
    throw: bool,
) -> Solution:
    with arrays.numerics():
        clock, y0 = loops.varying((clock, y0))
        inputs, fixed = eqx.partition(equation, eqx.is_array)
        equation = eqx.combine(loops.varying(inputs), fixed)
        t0, kind, registry = clock.t0, type(y0), {}
        y, report = integrator._start(equation, t0, t0, y0._factors())
        report = report._replace(result=first_failure(verdict, report.result))
        start = Start(y, report, None, None, None, meter.init())

        def step(
            bases: tuple, core: Array, ranks: Any, t0: Array, t1: Array, keep_all: Array
        ) -> tuple:
            return integrator._step(
                equation, t0, t1, Factors(core, bases, ranks), keep_all
            )

        stepper = Closed(
            step,
            y.bases,
            y.core,
            y.ranks,
            t0,
            t0,
            jnp.zeros((), bool),
            registry=registry,
        )
        probe = control = events = watch = None
        if transformed and stepper.parameters:
            sample = functools.partial(steering.probe, equation)
            probe = Closed(sample, t0, y, jnp.zeros((), np.int32), registry=registry)
        if isinstance(controller, _Adaptive):
            control, start = _controller(
                controller, integrator._order + 1, clock, start
            )
        if event is not None:
            as_state = lambda y: kind._from_factors(y.completed())
            options = {"t0": t0, "t1": clock.t1, "dt0": clock.dt0, "max_steps": bound}
            events = Events(
                event,
                equation,
                as_state,
                saveat=saveat,
                stepsize_controller=controller,
                **options,
            )
            watch, start = _watcher(events, t0, start)
        savers = [
            Saver(sub, equation.args, kind, t0, y, bound) for sub in subs_of(saveat)
        ]
        program = Program(
            stepper,
            probe,
            tuple(saver.output() for saver in savers),
            control,
            watch,
            Closed(meter.step, start.meter, t0),
            back_up=event is not None and event.root_finder is not None,
            lockstep=lockstep,
            bound=bound,
            checkpoints=checkpoints,
        )

        out, located = integrate(program, clock, start), False
        meter.close(out.meter)
        if events is not None and program.back_up:
            steps = program.stepper(y, False)
            located = out.result == RESULTS.event_occurred
            out = events.locate(
                out, lambda t0, t1, y: steps.advance(t0, t1, steps.at(y))[0].y
            )
        rows = [
            s.finish(saved, clock, y, out, located)
            for s, saved in zip(savers, out.saved)
        ]
        solution = _packed(rows, saveat, clock, out, is_matrix=kind is LowRank)
        return _raising(solution) if throw else solution


def _controller(
    controller: Any, order: int, clock: Clock, start: Start
) -> tuple[Closed, Start]:
    """The controller sees three numbers: the norms of Y before and after, and the error."""
    t0, t1, dt0, sign = lax.stop_gradient(
        (clock.t0, clock.t1, clock.dt0, clock.direction)
    )
    controller = controller.wrap(sign)
    size = lax.stop_gradient(arrays.frobenius(start.y.core))
    first = None if dt0 is None else sign * dt0
    goal, state = controller.init(
        None, sign * t0, sign * t1, size, first, None, None, order
    )
    state = jax.tree.map(jnp.asarray, state)

    def control(
        t0: Array, t1: Array, before: Array, after: Array, error: Array, state: Any
    ) -> tuple:
        # With no `atol`, a solution that is exactly zero would give 0/0.
        after = jnp.maximum(after, np.finfo(after.dtype).tiny ** 0.5)
        keep, _, goal, _, state, result = controller.adapt_step_size(
            t0, t1, before, after, None, error, order, state
        )
        return keep, goal, state, RESULTS.promote(result)

    start = start._replace(goal=jnp.asarray(goal, t0.dtype), control=state)
    return Closed(control, t0, t0, size, size, size, state), start


def _watcher(events: Events, t0: Array, start: Start) -> tuple[Closed, Start]:
    values, mask = lax.stop_gradient(events.update(t0, start.y, None))
    fired = jnp.any(jnp.array(jax.tree.leaves(mask)))
    at_once = select(fired, RESULTS.event_occurred, RESULTS.successful)
    report = start.report._replace(result=first_failure(start.report.result, at_once))
    return Closed(events.update, t0, start.y, values), start._replace(
        report=report, event=(values, mask)
    )


def _packed(
    rows: list[tuple],
    saveat: diffrax.SaveAt,
    clock: Clock,
    out: Outcome,
    is_matrix: bool,
) -> Solution:
    tree = jax.tree.structure(saveat.subs, is_leaf=is_sub)
    ts, ys, ranks = zip(*rows)
    ranks = [x[:, 0] if is_matrix else x for x in ranks]
    stats = dict(out.stats, final_time=out.reached.value)
    stats["num_steps"] = stats["num_accepted_steps"] + stats["num_rejected_steps"]
    ts, ys, ranks = (jax.tree.unflatten(tree, x) for x in (ts, ys, ranks))
    mask = out.event and out.event[1]
    return Solution(clock.t0, clock.t1, ts, ys, ranks, stats, out.result, mask)


def _raising(solution: Solution) -> Solution:
    """Raise from inside a transformation. The host is called only after a failure."""
    result, time = lax.stop_gradient((solution.result, solution.stats["final_time"]))

    def complain(result: RESULTS, time: Any) -> Any:
        raise_on_failure(result, time)
        return np.ones(np.shape(time), bool)

    flag = jax.ShapeDtypeStruct((), bool)
    call = lambda: jax.pure_callback(
        complain, flag, result, time, vmap_method="broadcast_all"
    )
    passed = loops.cond(any_member(~is_okay(result)), call, lambda: jnp.ones((), bool))
    # Every output depends on the check, so that it is never dropped as unused.
    return jax.tree.map(lambda x: jnp.where(passed, x, jnp.zeros_like(x)), solution)
