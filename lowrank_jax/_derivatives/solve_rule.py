"""The derivative rule of the time loop.

The loop itself is never differentiated. Under a derivative it leaves a tape of its rounds, and
the tangent of the solve is a linear map on that tape. Forward mode evaluates the map by a replay.
Reverse mode transposes it by one of three routes, which `_pull_back` chooses.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from .._fields.equation import Equation
from .._formats.base import AbstractFactors, AnyFactors, is_factors
from .._integrators.adaptive import AbstractTruncating
from .._integrators.base import AbstractIntegrator
from .._integrators.method import AbstractMethod
from .._linalg import arrays, loops
from .._linalg.buffers import filled
from .._linalg.control import update_if
from .._linalg.tangents import floats, no_tangent
from .._linalg.transposable import batched_like, linear_map, with_stand_in
from .._linalg.warning import warn_if
from .._results import is_usable
from .._solve.clock import Clock, Instant
from .._solve.loop import run_loop
from .._solve.outcome import Outcome, Start
from .._solve.program import Program
from .._solve.saving import Sketches
from .._tracing.staging import TracedFunction
from .adjoint_pass import by_adjoint
from .background import warn_of_background
from .option import LowRankAdjoint
from .probe import traced_probe
from .records import (
    Adjoint,
    InputTangents,
    Interval,
    OutputTangents,
    TapedProgram,
    deferred,
    traced_now,
)
from .replay import Recording, replay, round_by_round, transposed_replay
from .steering import Differentiated, Offset, run_steered
from .tangent_test import are_few, needs_adjoint, warn_if_leaving
from .thresholds import LONGEST_SEGMENT
from .tucker.adjoint_step import adjoint_ranks, traced_adjoint
from .tucker.sketch import AdjointRanks, PartSketches, blank_sketches

_NO_ROOM = (
    "This gradient of `solve` may be far from the dense model's: the rank has no room for the "
    "perturbation. Pass `adjoint=lr.LowRankAdjoint()`, or raise the rank."
)


class Solved(NamedTuple):
    """The result of the loop. A loss must read the `first` state and the `sketches` from here.

    Only an outer derivative sees the `offset`, and the tape in `out`.
    """

    out: Outcome
    first: AnyFactors
    sketches: Sketches | None
    offset: Offset | None = None


@eqx.filter_custom_jvp
def _run(
    inputs: tuple[TapedProgram, Clock, Start], *, moving: Differentiated | None
) -> Solved:
    """The plain loop, or the taped and steered one once a derivative says what is `moving`."""
    program, clock, start = inputs
    if moving is None:
        out, offset = run_loop(program, clock, start), None
    else:
        out, offset = run_steered(program, clock, start, moving)
    seen = out.y, [x.values for x in out.saved], start.y, _sketches(program, start.y)
    if program.bound is not None:
        # `vmap` batches all tangents of a linear map, and takes the values to be batched too.
        seen = eqx.combine(batched_like(floats(seen), inputs), seen)
    last, buffers, first, sketches = seen
    saved = tuple(x._replace(values=values) for x, values in zip(out.saved, buffers))
    return Solved(out._replace(y=last, saved=saved), first, sketches, offset)


def _sketches(program: TapedProgram, y: AnyFactors) -> Sketches | None:
    """Blank sketches for the first and last states, and for those that each output saves."""
    if program.adjoint is None:
        return None
    one, outputs = blank_sketches(y, program.adjoint.ranks), enumerate(program.outputs)
    saved = {
        k: filled(one, (x.size,), 0) for k, x in outputs if x.size and not x.observe
    }
    return loops.varying(Sketches(one, one, saved))


@_run.def_jvp
@arrays.numerics()
def _run_jvp(
    primals: tuple, tangents: tuple, *, moving: Differentiated | None
) -> tuple[Solved, Solved]:
    [(program, clock, start)], [(d_program, d_clock, d_start)] = primals, tangents
    if program.bound is None:
        raise ValueError(
            "A derivative of `solve` needs a bound on the number of steps: pass an "
            "integer `max_steps`, got None."
        )
    # An outer derivative comes here again, by the call of `_run` below.
    if is_outer := moving is not None:
        moving = dataclasses.replace(moving, twice=True)
    else:
        program, d_program = _with_traces(program, d_program, clock, start.y)
        moving = Differentiated.of(d_program, d_clock, start.y)
    solved = _run((program, clock, start), moving=moving)
    out, first, sketches, offset = solved
    # The adjoint equation, which takes the start and long arrays, resolves faint features.
    if moving.keys or program.adjoint is None:
        probe = program.traced_probe if moving.keys else None
        warn_of_background(probe, moving.keys, out.now.value, out.y, first)

    # A failed member of a batch adds nothing, rather than NaN, to a shared gradient.
    usable = lambda x: jnp.where(is_usable(out.result), x, 0)
    d_program, d_clock, d_y = jax.tree.map(usable, (d_program, d_clock, d_start.y))
    d_time = functools.partial(_time_tangent, clock, d_clock)
    d_entries = no_tangent(out.tape.entries)._replace(
        start=d_time(out.tape.entries.start), end=d_time(out.tape.entries.end)
    )
    times = Interval(d_entries.start.value, d_entries.end.value)
    inputs = InputTangents(
        d_program.functions, d_y, times, d_program.adjoint, d_program.probe
    )
    run = Recording(offset.applied_to(program), first, out, offset)
    if is_outer:  # the inner derivative reads the tape, which therefore needs a tangent
        outputs, d_states = replay(run, inputs)
        d_tape = no_tangent(out.tape)._replace(entries=d_entries, states=d_states)
    else:
        like = OutputTangents(first, out.y, run.buffers, _moving_sketches(run))
        backward = with_stand_in(_pull_back, _pull_back_differentiably)
        outputs = linear_map(_forward, backward, run, inputs, floats(like))
        solved, d_tape = solved._replace(out=out._replace(tape=None), offset=None), None

    blank = no_tangent(solved)
    d_saved = tuple(
        d._replace(times=d_time(x.times), values=outputs.saved.get(k, d.values))
        for k, (x, d) in enumerate(zip(out.saved, blank.out.saved))
    )
    d_out = blank.out._replace(y=outputs.last, saved=d_saved, tape=d_tape)
    d_out = d_out._replace(now=d_time(out.now), reached=d_time(out.reached))
    d_sketches = outputs.sketches or no_tangent(sketches)
    return solved, Solved(d_out, outputs.first, d_sketches, blank.offset)


def _with_traces(
    program: TapedProgram, d_program: TapedProgram, clock: Clock, y: AnyFactors
) -> tuple[TapedProgram, TapedProgram]:
    """The program and its tangent, with the probe traced, and the adjoint's step if it may run."""
    probe, d_probe = traced_now(program.probe, d_program.probe, clock.t0, y)
    adjoint = program.adjoint
    d_adjoint = d_program.adjoint
    replace = dataclasses.replace
    if adjoint is not None and d_adjoint is not None:
        step = d_step = None
        if adjoint.always or not are_few(d_probe, d_adjoint.origin):
            step, d_step = traced_now(adjoint.step, d_adjoint.step, clock.t0, y)
        adjoint = replace(adjoint, step=step)
        d_adjoint = replace(d_adjoint, step=d_step)
    program = replace(program, probe=probe, adjoint=adjoint)
    return program, replace(d_program, probe=d_probe, adjoint=d_adjoint)


def _moving_sketches(run: Recording) -> Sketches | None:
    """The blank sketches if an adjoint may read their cotangents. Otherwise they get none."""
    adjoint = run.program.adjoint
    return _sketches(run.program, run.first) if adjoint and adjoint.step else None


def _time_tangent(clock: Clock, d_clock: Clock, instant: Instant) -> PyTree:
    """The tangent of a time of the solve, which moves with the given time that anchors it."""
    if not jax.tree.leaves(d_clock):
        return no_tangent(instant)
    _, moved = eqx.filter_jvp(lambda x: x.locate(instant), (clock,), (d_clock,))
    return no_tangent(instant)._replace(value=moved)


@arrays.numerics()
def _forward(run: Recording, inputs: InputTangents) -> OutputTangents:
    if run.program.adjoint and run.program.adjoint.steady:
        raise TypeError("`ImplicitAdjoint` is for reverse mode. Use `jax.grad`.")
    warn_if_leaving(run, inputs, is_tangent=True)
    outputs, _ = replay(run, inputs)
    return outputs._replace(sketches=_moving_sketches(run))


def _pull_back(
    run: Recording, outputs: OutputTangents, zeros: InputTangents
) -> InputTangents:
    """The cotangents of the inputs, shaped as `zeros`, from those of the `outputs`."""
    program, adjoint = run.program, run.program.adjoint
    by_rounds = lambda _: round_by_round(run, outputs, zeros)
    if adjoint is not None and adjoint.always:
        return by_adjoint(run, outputs, zeros, jnp.ones((), bool))[0]
    if adjoint is not None and adjoint.step is not None:
        wanted = needs_adjoint(run, adjoint, zeros)
        inputs, served = by_adjoint(run, outputs, zeros, wanted)
        return update_if(~served, by_rounds, inputs)
    if adjoint is not None:
        warn_if(needs_adjoint(run, adjoint, zeros), _NO_ROOM)
    if program.checkpoints is None and run.tape.segment_length <= LONGEST_SEGMENT:
        return transposed_replay(run, outputs, zeros)
    return by_rounds(zeros)


def _pull_back_differentiably(
    run: Recording, outputs: OutputTangents, zeros: InputTangents
) -> InputTangents:
    """`_pull_back` for a second derivative, which cannot pass through loops of unknown length."""
    warn_if_leaving(run, zeros, is_tangent=False)
    return transposed_replay(run, outputs, zeros)


class Differentiable(NamedTuple):
    """A solve under `jit`, `vmap` or `grad`, any of which may end in a derivative.

    Attributes:
        integrator: The one that the user gave.
        method: What the loop runs for it.
        equation: The analysed field.
        origins: What the initial value was made from.
        option: The `adjoint` that the user gave.
        bound: The most steps there can be. Without one there is no derivative.
        interpolated: Whether there is dense output.
    """

    integrator: AbstractIntegrator
    method: AbstractMethod
    equation: Equation
    bound: int | None
    interpolated: bool
    origins: tuple
    option: diffrax.AbstractAdjoint

    @property
    def _settings(self) -> LowRankAdjoint:
        return (
            self.option if isinstance(self.option, LowRankAdjoint) else LowRankAdjoint()
        )

    @property
    def _steady(self) -> bool:
        return isinstance(self.option, diffrax.ImplicitAdjoint)

    def _adjoint_ranks(self, y: AnyFactors) -> AdjointRanks | None:
        """`None` if no adjoint can be solved, or if the steps hold every perturbation."""
        # The adjoint transposes K- and Galerkin steps, which only the integrator itself takes.
        possible = self.method is self.integrator and self.bound is not None
        is_cut = any(x.widths != x.shape for x in y.parts if is_factors(x))
        if possible and (is_cut or y.ranks is not None or self._steady):
            return adjoint_ranks(y, self._settings._ranks)
        return None

    def sketches(self, y: AnyFactors) -> PartSketches | None:
        """Blank sketches for a state like `y`, if there may be an adjoint to read them."""
        ranks = self._adjoint_ranks(y)
        return blank_sketches(y, ranks) if ranks else None

    def run(
        self,
        program: Program,
        clock: Clock,
        start: Start,
        observers: Sequence[TracedFunction | None],
    ) -> Solved:
        """Run the loop. `observers` are the outputs' functions of `(t, y, sketches)`."""
        y, equation, probe, adjoint = start.y, self.equation, None, None
        known = program.step.parameters
        later = functools.partial(deferred, equation, known, clock.t0, y)
        if known and self.bound is not None:
            probe = later(traced_probe, lax.stop_gradient(jnp.abs(clock.t1 - clock.t0)))
        if ranks := self._adjoint_ranks(y):
            assert isinstance(y, AbstractFactors)
            adjoint = Adjoint(
                step=later(traced_adjoint, (self.method, ranks)),
                origin=y.as_sum().with_parts(self.origins),
                observers=tuple(observers),
                ranks=ranks,
                tolerance=self._settings._tolerance,
                always=self.option is self._settings or self._steady,
                steady=self._steady,
                timed=any(x.time for part in equation.depends for x in part),
            )
        taped = TapedProgram(
            **vars(program),
            bound=self.bound,
            checkpoints=getattr(self.option, "checkpoints", None),
            probe=probe,
            adjoint=adjoint,
            enlarges=isinstance(self.integrator, AbstractTruncating),
            interpolated=self.interpolated,
            hides_steering=getattr(self.method, "updates_bases", False),
        )
        return _run((taped, clock, start), moving=None)
