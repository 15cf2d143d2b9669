"""The entry point `solve`: check the options, trace the pieces, run the loop, pack the result.

Nothing here depends on the format. The state chooses its equation, and the integrator its method.
"""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from types import EllipsisType

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ._automatic.option import Automatic
from ._automatic.passes import solve_to_tolerance
from ._checks import require, require_choice, validating
from ._derivatives.option import checked_adjoint
from ._derivatives.solve_rule import Differentiable
from ._fields.dense.sampling import EVALUATIONS, Evaluation
from ._fields.equation import Equation
from ._fields.field_types import Field
from ._formats.base import AnyFactors
from ._integrators.base import AbstractIntegrator
from ._integrators.method import AbstractMethod
from ._integrators.step import Report
from ._integrators.truncation import Budgeted
from ._linalg import arrays, loops
from ._linalg.warning import warn_if
from ._results import RESULTS, Result, first_failure, raise_on_failure
from ._solve.choices import Choice
from ._solve.clock import MOST_STEPS, Clock, make_clock
from ._solve.controller import traced_controller
from ._solve.events import check_event, first_listed
from ._solve.interpolation import Interpolation, interpolation
from ._solve.invariants import invariant_values, traced_restore
from ._solve.loop import run_loop
from ._solve.options import (
    Options,
    check_integrator,
    check_options,
    weighted_integrator,
)
from ._solve.outcome import Outcome, Start
from ._solve.problem import Problem
from ._solve.program import Program
from ._solve.progress import watching
from ._solve.saving import Rows, Saver, Sketches, is_sub, saves_state, subs_of
from ._solve.solution import Solution, raising
from ._states.base import AnyState
from ._states.weights import rescaled, with_weights
from ._states.working_form import (
    checked_start,
    equation_of,
    linked,
    origins,
    working_form,
)
from ._status import Status, is_interactive
from ._tracing.programs import compiled
from ._tracing.staging import TracedFunction, is_transformed
from ._tracing.trace_keys import Keyed, keyed_by_trace
from ._types import Args, Scalar

_DEFAULT_MAX_STEPS = 4096
_MOST_MISSED = 0.01
_MISSED = (
    "This solution may be far from the dense one: the samples of its nonlinear terms missed "
    f"more than {_MOST_MISSED:.0%} of its norm. Raise the rank, which takes more samples, or pass "
    '`evaluation="exact"`. `lr.explain` lists what is sampled.'
)
_MOST_CORRECTED = 0.01
_CORRECTED = (
    f"Holding the `invariants` took corrections of more than {_MOST_CORRECTED:.0%} of the "
    "solution's norm, beyond what its rank explains. Either the equation does not keep them, and "
    'this solution is wrong, or the step is too long. See `stats["corrected_share"]`.'
)
UNLESS_WATCHED = diffrax.NoProgressMeter()


@validating
def solve(
    field: Field,
    integrator: AbstractIntegrator | Automatic,
    t0: Scalar,
    t1: Scalar,
    dt0: Scalar | None,
    y0: AnyState | PyTree,
    args: Args = None,
    *,
    saveat: diffrax.SaveAt = diffrax.SaveAt(t1=True),
    stepsize_controller: diffrax.AbstractStepSizeController = diffrax.ConstantStepSize(),
    adjoint: diffrax.AbstractAdjoint = diffrax.RecursiveCheckpointAdjoint(),
    event: diffrax.Event | None = None,
    max_steps: int | None | EllipsisType = ...,
    throw: bool = True,
    evaluation: Evaluation = None,
    weights: PyTree = None,
    invariants: Callable | None = None,
    progress_meter: diffrax.AbstractProgressMeter = UNLESS_WATCHED,
) -> Solution:
    """Solve Y′ = field(t, Y, args) in low-rank form, from `t0` to `t1`.

    The solve is compiled, and composes with `jit`, `vmap`, `pmap`, `grad` and `jvp`. The
    state keeps the precision of `y0`, and turns complex if the field is. Each call runs the
    field as it is then, and compiles again only if it computes something else.

    Args:
        field: Any JAX function of dense arrays, which may use the factored algebra too. Or
            a `diffrax.ODETerm` or `MultiTerm`, `Dense`, `Increments` or `Semilinear`.
        integrator: `Automatic(rtol)`, which chooses all else, or a method such as `BUG()`.
        t0: The start.
        t1: The end, which may be before the start.
        dt0: The step, with the sign of `t1 - t0`. The last step is cut to end at `t1`.
            It may be `None` with an adaptive controller, and must be with `StepTo`.
        y0: A state of any format, or a pytree of `LowRank`, `Tucker` and plain arrays.
        args: Any pytree, for the field. New float or array values do not recompile.
        saveat: `diffrax.SaveAt` with `t0`, `t1`, `ts`, `steps`, `fn` or `subs`. `fn` is
            written for states or for dense arrays. A time between steps is reached by a
            step of its own. `dense=True` keeps every step, for `sol.evaluate(t)`.
        stepsize_controller: `ConstantStepSize`, `StepTo`, or an adaptive controller such
            as `PIDController`. That compares a step in two parts with the whole step, and
            holds the Frobenius norm of the difference to `atol + rtol * ‖Y‖`.
        adjoint: `RecursiveCheckpointAdjoint`, `ForwardMode` and `DirectAdjoint` all give the
            same derivatives, in either mode, and solve the adjoint equation where a gradient
            needs it. `LowRankAdjoint` always does. So does `ImplicitAdjoint`, which also warns
            unless the gradient is that of the steady state. `checkpoints` is honoured.
        event: A `diffrax.Event`, whose conditions are written as `fn` is.
        max_steps: By default, exactly enough for constant steps between known times, and
            otherwise 4,096. `None` is no limit, but then there are no derivatives. So
            under a transformation `ImplicitAdjoint` takes the default for it.
        throw: Whether a failure raises an error. If not, check `result`.
        evaluation: How to treat functions of each entry that are not separable, and products
            whose ranks would multiply. `"sampled"` interpolates them from a few fibres, and
            `"exact"` visits every entry. The default samples where that is clearly cheaper.
        weights: A positive vector or `None` for each axis, and for a pytree `y0` one such tuple
            for each state. Projections, truncations, tolerances and the lost norm are then in
            the inner product Σ wxᵢ wvⱼ conj(Aᵢⱼ) Bᵢⱼ. Fields and results stay unweighted.
        invariants: A function of `(t, y, args)`, written as the `fn` of `saveat` is. After each
            step, Y moves by the least amount that gives its real numbers their values for `y0`.
            `stats["corrected_share"]` sums those corrections, and large ones give a warning.
        progress_meter: By default, a plain call that takes over two seconds shows its
            progress in a terminal or in Jupyter. `diffrax.NoProgressMeter()` is silent, and
            `diffrax.TqdmProgressMeter()` works under `jit` too.
    """
    if isinstance(integrator, Automatic):
        solution = solve_to_tolerance(functools.partial(solve, **locals()), integrator)
        if throw and is_transformed():
            solution = _raising(solution)
        return _delivered(solution, throw)
    check_integrator(integrator)
    y0 = checked_start(y0, "y0")
    check_options(stepsize_controller, max_steps, progress_meter)
    check_event(event)
    require_choice("evaluation", evaluation, EVALUATIONS)
    require("invariants", invariants, Callable | None, "a function `fn(t, y, args)`")
    subs = subs_of(saveat)
    times, controller = [sub.ts for sub in subs], stepsize_controller
    clock, steps, verdict = make_clock(t0, t1, dt0, controller, times, bool(event))

    transformed = is_transformed()
    # diffrax needs no bound on the steps for this derivative, but the adjoint reads their tape.
    implicit = transformed and isinstance(adjoint, diffrax.ImplicitAdjoint)
    if max_steps is ... or (max_steps is None and implicit):
        max_steps = _DEFAULT_MAX_STEPS if steps is None else steps
    bound = min((n for n in (steps, max_steps) if n is not None), default=None)
    limit = MOST_STEPS if max_steps is None else min(max_steps, MOST_STEPS)
    clock = clock._replace(limit=jnp.asarray(limit, np.int32))
    # A plain call needs no static bound, so a new `t1` or `dt0` does not recompile.
    if not transformed and not any(sub.steps for sub in subs):
        bound = None

    bound = None if bound is None else int(bound)
    equation = equation_of(field, args, y0)
    if weights is not None:
        equation, valid = with_weights(equation, weights, y0)
        integrator = weighted_integrator(integrator, equation.roots, y0)
        y0, verdict = rescaled(y0, equation.roots), first_failure(verdict, valid)
    kind, y = working_form(y0)
    widths = integrator._looped(kind, y)._widths(y)
    widest = max(jax.tree.leaves(widths), default=0)
    equation = equation._replace(evaluation=evaluation, most_width=widest)
    problem = Problem(equation, saveat, event, invariants)
    asked = checked_adjoint(adjoint, y)
    uniform = steps is not None and event is None and all(x is None for x in times)
    options = Options(controller, progress_meter, bound, uniform, throw and transformed)
    watched = progress_meter is UNLESS_WATCHED and not transformed and is_interactive()
    with contextlib.ExitStack() as stack:
        if watched:
            options = options._replace(
                meter=stack.enter_context(watching(Status("solve")))
            )
        context = clock, y0, widths, options
        given = keyed_by_trace(Problem.evaluate_all, problem, *context)
        first_step = jax.tree_util.Partial(Clock.first_step, clock)
        y0, filled = integrator._filled_ahead(y0, y, given, first_step)
        options = options._replace(filled=filled)
        derivative = (origins(y0), asked) if transformed else None
        solution, sketches = _solve(
            given, integrator, clock, verdict, y0, options, derivative
        )
        if watched and throw:  # it would wait for the result in any case
            jax.block_until_ready(solution.result)
    solution = _as_returned(solution, sketches, saveat, equation)
    return solution if _budgeted(integrator) else _delivered(solution, throw)


def _budgeted(integrator: AbstractIntegrator) -> Budgeted | None:
    """The truncation, if this solve is one pass of an automatic one."""
    truncation = getattr(integrator, "truncation", None)
    return truncation if isinstance(truncation, Budgeted) else None


def _delivered(solution: Solution, throw: bool) -> Solution:
    """`solution`, after the errors and warnings of a plain call."""
    if is_transformed():
        return solution
    if throw:
        detail = ""
        if "choice" in solution.stats and solution.result == RESULTS.rank_too_small:
            width = Choice(*solution.stats["choice"]).max_rank
            detail = f" The largest rank tried was {width:.0f}."
        raise_on_failure(solution.result, solution.stats["final_time"], detail)
    for flag, message in _doubts(solution.stats):
        if flag:
            warnings.warn(message, RuntimeWarning, stacklevel=3)
    return solution


def _raising(solution: Solution) -> Solution:
    """`solution`, with the errors and warnings that a program gives when it runs."""
    for flag, message in _doubts(solution.stats):
        warn_if(flag, message)
    return raising(solution)


def _as_returned(
    solution: Solution,
    sketches: list[PyTree],
    saveat: diffrax.SaveAt,
    equation: Equation,
) -> Solution:
    """The solution with its states linked to their sketches, and unweighted."""
    plain = functools.partial(rescaled, roots=equation.roots, inverse=True)
    subs, tree = jax.tree.flatten(saveat.subs, is_leaf=is_sub)
    outputs = []
    for sub, ys, own in zip(subs, tree.flatten_up_to(solution.ys), sketches):
        ys = ys if own is None else linked(ys, own)
        outputs.append(plain(ys) if saves_state(sub) else ys)
    dense = solution.interpolation
    dense = dense and dataclasses.replace(dense, ys=plain(dense.ys))
    return dataclasses.replace(
        solution, ys=tree.unflatten(outputs), interpolation=dense
    )


def _doubts(stats: dict[str, Array]) -> Iterator[tuple[Array, str]]:
    """Each warning that these `stats` may call for, after whether they do."""
    if "missed_share" in stats:
        yield stats["missed_share"] > _MOST_MISSED, _MISSED
    if "corrected_share" in stats:
        yield (
            stats["corrected_share"] > _MOST_CORRECTED + stats["lost_share"],
            _CORRECTED,
        )


@compiled
@arrays.numerics()
def _solve(
    given: Keyed,
    integrator: AbstractIntegrator,
    clock: Clock,
    verdict: Result,
    y0: PyTree,
    options: Options,
    derivative: tuple | None,
) -> tuple[Solution, list[PyTree]]:
    """The compiled solve, and the sketches of each output.

    `verdict` is that of the checks on the times. `derivative` has the origins of `y0` and the
    `adjoint` option, and is `None` in a plain call.
    """
    problem: Problem = given.value()
    inputs = clock, y0, problem.equation, derivative
    inputs, fixed = eqx.partition(inputs, eqx.is_array)
    clock, y0, equation, derivative = eqx.combine(loops.varying(inputs), fixed)
    problem, saveat = problem._replace(equation=equation), problem.saveat
    t0, (kind, y), meter = clock.t0, working_form(y0), options.meter
    method = integrator._looped(kind, y)
    equation, y = equation.analysed(t0, y)
    if (budgeted := _budgeted(integrator)) and budgeted.one_width:
        equation = equation._replace(start_width=equation.most_width - 1)
    first_step = method._over(equation, t0, clock.first_step()[1])
    y, report = method._start(first_step, y, options.filled)
    report = report._replace(result=first_failure(verdict, report.result))
    start = Start(y, report, None, None, None, meter.init())

    control = watch = None
    if isinstance(options.controller, diffrax.AbstractAdaptiveStepSizeController):
        control, start = traced_controller(
            options.controller, method, equation, clock, start
        )
    step, rank_loss = _traced_method(method, equation, clock, y, control is not None)
    if events := problem.events(clock, kind, options):
        watch, start = events.watcher(t0, start)
    settings = integrator, method, equation, options.bound, saveat.dense
    differentiable = Differentiable(*settings, *derivative) if derivative else None
    blank = differentiable and differentiable.sketches(y)
    savers = [
        Saver(sub, equation, kind, t0, y, options.bound, blank)
        for sub in subs_of(saveat)
    ]
    restore = None
    if problem.invariants is not None:
        values = functools.partial(invariant_values, problem.invariants, equation, kind)
        restore = traced_restore(values, t0, y)
    program = Program(
        step=step,
        restore=restore,
        outputs=tuple(saver.output() for saver in savers),
        rank_loss=rank_loss,
        control=control,
        event=watch,
        progress=TracedFunction(meter.step, start.meter, t0),
        back_up=events is not None and events.event.root_finder is not None,
        uniform_steps=options.uniform_steps,
        budget=budgeted and budgeted.budget,
        is_discrete=method._is_discrete,
        in_parts=control is not None and method._error_order is None,
    )

    if differentiable:
        observers = [saver.sketched for saver in savers]
        out, y, sketches, _ = differentiable.run(program, clock, start, observers)
    else:
        out, sketches = run_loop(program, clock, start), None
    meter.close(out.meter)
    located = False
    if events is not None and program.back_up:
        located = out.result == RESULTS.event_occurred
        out = events.locate(out, clock.direction, program.advanced)
    rows = [
        saver.finish(k, clock, y, out, located, sketches or Sketches(None, None, {}))
        for k, saver in enumerate(savers)
    ]
    dense, as_state = None, lambda y: kind.public(y.completed(), others=False)
    if saveat.dense:
        dense = interpolation(rows.pop(), program, clock, y, out, as_state)
    solution = _packed(rows, saveat, clock, out, dense)
    if equation.samples:
        solution.stats["missed_share"] = out.loss.sums.missed_share
    if budgeted and method._solver._is_stiff:
        # A stiff equation damps nearly all of the normal part that the residual counts.
        sums = out.loss.sums
        lost = {
            "lost_norm": sums.dropped,
            "lost_share": sums.dropped_share + sums.missed_share,
        }
        solution.stats.update(lost)
    return _raising(solution) if options.throw else solution, [x.sketches for x in rows]


def _traced_method(
    method: AbstractMethod,
    equation: Equation,
    clock: Clock,
    y: AnyFactors,
    adaptive: bool,
) -> tuple[TracedFunction, TracedFunction]:
    """The `step` and the `rank_loss` of a `Program`, traced for states like `y`."""
    t, span = clock.t0, jax.lax.stop_gradient(jnp.abs(clock.t1 - clock.t0))

    def step(
        spaces: dict, y: AnyFactors, t0: Array, t1: Array, keep_all: Array
    ) -> tuple[AnyFactors, Report]:
        over = method._over(equation, t0, t1, keep_all, adaptive)
        # The subspaces come apart, so that what depends on them alone can be carried on.
        return method._step(over, y.replace(**spaces))

    def rank_loss(
        t0: Array, t1: Array, old: AnyFactors, new: AnyFactors, seed: Array
    ) -> Array:
        over = method._over(equation, t0, t1, False, adaptive)
        method._check_substep(over, new, span)
        lost, missed = method._losses(over, old, new, seed)
        rates = jnp.stack([lost + missed, missed])
        return arrays.scale(1 / jnp.where(t1 == t0, 1, jnp.abs(t1 - t0)), rates)

    return (
        TracedFunction(step, y.subspaces(), y, t, t, jnp.zeros((), bool)),
        TracedFunction(rank_loss, t, t, y, y, jnp.zeros((), np.int32)),
    )


def _packed(
    rows: list[Rows],
    saveat: diffrax.SaveAt,
    clock: Clock,
    out: Outcome,
    dense: Interpolation | None,
) -> Solution:
    """The `Solution`, whose outputs have the structure of `saveat.subs`."""
    tree = jax.tree.structure(saveat.subs, is_leaf=is_sub)
    lost = jnp.maximum(out.loss.sums.total, out.stats.dropped_norm)
    share = jnp.maximum(out.loss.sums.share, out.loss.sums.dropped_share)
    return Solution(
        t0=clock.t0,
        t1=clock.t1,
        ts=tree.unflatten(x.ts for x in rows),
        ys=tree.unflatten(x.ys for x in rows),
        ranks=tree.unflatten(x.ranks for x in rows),
        stats=out.stats.public(out.reached.value, lost, share),
        result=out.result,
        event_mask=out.event and first_listed(out.event.fired),
        interpolation=dense,
    )
