"""The entry point: check the options, trace the pieces, run the loop, pack the result."""

import contextlib
import functools
from types import EllipsisType

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ._checks import validating
from ._derivatives.option import LowRankAdjoint
from ._derivatives.probe import traced_probe
from ._derivatives.records import Adjoint, Sketches, TapedProgram
from ._derivatives.solve_rule import integrate
from ._derivatives.tucker.adjoint_step import AdjointStep
from ._fields.equation import Equation
from ._fields.kinds import Field
from ._fields.network.equation import equation_for
from ._formats.base import is_factors
from ._integrators.adaptive import AbstractTruncating
from ._integrators.base import AbstractIntegrator, Method
from ._linalg import arrays, loops
from ._results import RESULTS, Result, first_failure, raise_on_failure
from ._solve.clock import MOST_STEPS, Clock, make_clock
from ._solve.controller import traced_controller
from ._solve.events import check_event, first_listed
from ._solve.interpolation import Interpolation
from ._solve.nodes import interpolation
from ._solve.options import Options, check_integrator, check_options
from ._solve.outcome import Outcome, Start
from ._solve.problem import Problem
from ._solve.progress import watching
from ._solve.saving import Saver, is_sub, subs_of
from ._solve.solution import Solution, raising
from ._states.base import AnyState
from ._states.trees import checked_start, linked, origins, working_form
from ._status import Status, is_interactive
from ._tracing.current import Current, current
from ._tracing.programs import compiled
from ._tracing.staging import TracedFunction, is_transformed
from ._types import Args, Scalar

_DEFAULT_MAX_STEPS = 4096
_UNLESS_WATCHED = diffrax.NoProgressMeter()


@validating
def solve(
    field: Field,
    integrator: AbstractIntegrator,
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
    progress_meter: diffrax.AbstractProgressMeter = _UNLESS_WATCHED,
) -> Solution:
    """Solve Y′ = field(t, Y, args) in low-rank form, from `t0` to `t1`.

    The solve is compiled, and composes with `jit`, `vmap`, `pmap`, `grad` and `jvp`. The
    state keeps the precision of `y0`, and turns complex if the field is. Each call runs the
    field as it is then, and compiles again only if it computes something else.

    Args:
        field: Any JAX function of dense arrays, which may use the factored algebra too. Or
            a `diffrax.ODETerm`, `Dense`, `Increments` or `Semilinear`.
        integrator: For example `BUG()`.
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
            needs it. `LowRankAdjoint` always does. `checkpoints` is honoured.
        event: A `diffrax.Event`, whose conditions are written as `fn` is.
        max_steps: By default, exactly enough for constant steps between known times, and
            otherwise 4,096. `None` is no limit, but then there are no derivatives.
        throw: Whether a failure raises an error. If not, check `result`.
        progress_meter: By default, a plain call that takes over two seconds shows its
            progress in a terminal or in Jupyter. `diffrax.NoProgressMeter()` is silent, and
            `diffrax.TqdmProgressMeter()` works under `jit` too.
    """
    y0 = checked_start(y0, "y0")
    check_integrator(integrator)
    check_options(stepsize_controller, adjoint, max_steps, progress_meter)
    check_event(event)
    subs = subs_of(saveat)
    times, controller = [sub.ts for sub in subs], stepsize_controller
    clock, steps, verdict = make_clock(t0, t1, dt0, controller, times, bool(event))

    if max_steps is ...:
        max_steps = _DEFAULT_MAX_STEPS if steps is None else steps
    bound = min((n for n in (steps, max_steps) if n is not None), default=None)
    limit = MOST_STEPS if max_steps is None else min(max_steps, MOST_STEPS)
    clock = clock._replace(limit=jnp.asarray(limit, np.int32))
    transformed = is_transformed()
    # A plain call needs no static bound, so a new `t1` or `dt0` does not recompile.
    if not transformed and not any(sub.steps for sub in subs):
        bound = None

    bound = None if bound is None else int(bound)
    kind, y = working_form(y0)
    problem = Problem(equation_for(field, args, y), saveat, event)
    on_tree = kind.is_network
    if on_tree and isinstance(adjoint, LowRankAdjoint):
        raise TypeError(
            "`adjoint=lr.LowRankAdjoint()` is for `LowRank` and `Tucker`. For a train or "
            "tree leave it out: the gradient is then that of the steps."
        )
    uniform = steps is not None and event is None and all(x is None for x in times)
    checkpoints, raises = getattr(adjoint, "checkpoints", None), throw and transformed
    chosen = controller, progress_meter
    asked = adjoint if isinstance(adjoint, LowRankAdjoint) else None
    options = Options(*chosen, bound, checkpoints, uniform, transformed, raises, asked)
    widths = (integrator._on_tree(y) if on_tree else integrator)._widths(y)
    watched = progress_meter is _UNLESS_WATCHED and not transformed and is_interactive()
    with contextlib.ExitStack() as stack:
        if watched:
            options = options._replace(
                meter=stack.enter_context(watching(Status("solve")))
            )
        context = clock, y0, widths, options
        given = stack.enter_context(current(Problem.evaluate_all, problem, *context))
        first_step = jax.tree_util.Partial(Clock.first_step, clock)
        y0, filled = integrator._filled_ahead(y0, y, given, first_step)
        options = options._replace(filled=filled)
        start = y0, origins(y0) if transformed and not on_tree else None
        solution, sketches = _solve(given, integrator, clock, verdict, start, options)
        if watched and throw:  # it would wait for the result in any case
            jax.block_until_ready(solution.result)
    outputs = jax.tree.structure(saveat.subs, is_leaf=is_sub).flatten_up_to(solution.ys)
    for ys, own in zip(outputs, sketches):
        if own is not None:
            linked(ys, own)
    if throw and not transformed:
        raise_on_failure(solution.result, solution.stats["final_time"])
    return solution


@compiled
@arrays.numerics()
def _solve(
    given: Current,
    integrator: AbstractIntegrator,
    clock: Clock,
    verdict: Result,
    initial: tuple,
    own: Options,
) -> tuple[Solution, list]:
    """`initial` is `y0` and its origins. Also gives the sketches of each output."""
    inputs, fixed = eqx.partition((clock, *initial), eqx.is_array)
    clock, y0, origin = eqx.combine(loops.varying(inputs), fixed)
    controller, meter, bound = own[:3]
    problem: Problem = given.value()
    inputs, fixed = eqx.partition(problem.equation, eqx.is_array)
    problem = problem._replace(equation=eqx.combine(loops.varying(inputs), fixed))
    equation, saveat, event = problem
    t0, (kind, y) = clock.t0, working_form(y0)
    enlarges, on_tree = isinstance(integrator, AbstractTruncating), kind.is_network
    method = integrator._looped(kind, y)
    equation, y = equation.analysed(t0, y)
    first_step = method._over(equation, *clock.first_step())
    y, report = method._start(first_step, y, own.filled)
    report = report._replace(result=first_failure(verdict, report.result))
    start = Start(y, report, None, None, None, meter.init())

    control = watch = None
    if isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
        control, start = traced_controller(controller, method, equation, clock, start)
    step, probe, rank_loss = _traced_method(method, equation, clock, y, own)
    if events := problem.events(clock, kind, own):
        watch, start = events.watcher(t0, start)
    is_own = method is integrator
    adjoint = _adjoint_step(integrator, equation, t0, y, own) if is_own else None
    blank = adjoint and adjoint.sketches(y)  # pyright: ignore[reportArgumentType]
    savers = [
        Saver(x, equation.args, kind, t0, y, bound, blank) for x in subs_of(saveat)
    ]
    program = TapedProgram(
        step,
        tuple(saver.output() for saver in savers),
        rank_loss,
        control,
        watch,
        TracedFunction(meter.step, start.meter, t0),
        probe=probe,
        enlarges=enlarges,
        back_up=event is not None and event.root_finder is not None,
        uniform_steps=own.uniform_steps,
        bound=bound,
        checkpoints=own.checkpoints,
        interpolated=saveat.dense,
        steers_all=on_tree,
        if_steered=getattr(method, "if_steered", None),
        adjoint=adjoint
        and Adjoint(
            adjoint,
            y.as_sum().with_parts(origin),  # pyright: ignore[reportAttributeAccessIssue]
            tuple(saver.sketched for saver in savers),
            tolerance=(own.adjoint or LowRankAdjoint())._tolerance,
            always=own.adjoint is not None,
            timed=any(x.time for part in equation.depends for x in part),
        ),
    )

    (out, y, sketches), located = integrate(program, clock, start), False
    *ends, inside = sketches or Sketches(None, None, {})
    meter.close(out.meter)
    if events is not None and program.back_up:
        steps = program.stepper(y, False)
        located = out.result == RESULTS.event_occurred
        advance = lambda t0, t1, y: steps.advance(t0, t1, steps.at(y))[0].y
        out = events.locate(out, clock.direction, advance)
    rows = [
        saver.finish(out.saved[k], clock, y, out, located, (*ends, inside.get(k)))
        for k, saver in enumerate(savers)
    ]
    dense, as_state = None, lambda y: kind.public(y.completed(), others=False)
    if saveat.dense:
        dense = interpolation(rows.pop(), program, clock, y, out, as_state)
    solution = _packed(rows, saveat, clock, out, dense)
    return raising(solution) if own.throw else solution, [x[3] for x in rows]


def _adjoint_step(
    method: AbstractIntegrator, equation: Equation, t: Array, y: PyTree, own: Options
) -> AdjointStep | None:
    """`None` if there can be no derivative, or the steps hold every perturbation."""
    cut = any(x.widths != x.shape for x in y.parts if is_factors(x))
    if not (own.transformed and own.bound is not None and (cut or y.ranks is not None)):
        return None
    over = functools.partial(method._over, equation)
    return AdjointStep(over, equation, t, y, (own.adjoint or LowRankAdjoint())._ranks)


def _traced_method(
    method: Method, equation: Equation, clock: Clock, y: PyTree, own: Options
) -> tuple[TracedFunction, TracedFunction | None, TracedFunction]:
    """A `Program`'s `step`, `probe` and `rank_loss`."""

    t, span = clock.t0, jax.lax.stop_gradient(jnp.abs(clock.t1 - clock.t0))
    adaptive = isinstance(own.controller, diffrax.AbstractAdaptiveStepSizeController)

    def step(spaces: dict, y: PyTree, t0: Array, t1: Array, keep_all: Array) -> tuple:
        over = method._over(equation, t0, t1, keep_all, adaptive)
        # The subspaces come apart, so that what depends on them alone can be carried on.
        return method._step(over, y.replace(**spaces))

    def rank_loss(t0: Array, t1: Array, old: PyTree, new: PyTree, seed: Array) -> Array:
        over = method._over(equation, t0, t1, False, adaptive)
        if isinstance(method, AbstractIntegrator):
            over._check_split(new, span)
        lost = method._rank_loss(over, old, new, seed)
        return arrays.scale(1 / jnp.where(t1 == t0, 1, jnp.abs(t1 - t0)), lost)

    registry, probe, seed = {}, None, jnp.zeros((), np.int32)
    example = y.subspaces(), y, t, t, jnp.zeros((), bool)
    stepper = TracedFunction(step, *example, registry=registry)
    if own.transformed and stepper.parameters:
        probe = traced_probe(equation, t, y, registry, span)
    return stepper, probe, TracedFunction(rank_loss, t, t, y, y, seed)


def _packed(
    rows: list[tuple],
    saveat: diffrax.SaveAt,
    clock: Clock,
    out: Outcome,
    dense: Interpolation | None,
) -> Solution:
    tree = jax.tree.structure(saveat.subs, is_leaf=is_sub)
    lost = jnp.maximum(out.loss.sums.total, out.stats.dropped_norm)
    share = jnp.maximum(out.loss.sums.share, out.loss.sums.dropped_share)
    stats = out.stats.public(out.reached.value, lost, share)
    ts, ys, ranks = (jax.tree.unflatten(tree, [x[k] for x in rows]) for k in range(3))
    mask = out.event and first_listed(out.event[1])
    return Solution(clock.t0, clock.t1, ts, ys, ranks, stats, out.result, mask, dense)
