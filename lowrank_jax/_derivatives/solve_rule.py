"""The derivative rule of the time loop.

The loop leaves a tape of its steps and a few of its states. Forward mode replays the steps with
their tangents, and reverse mode makes one backward pass. Second derivatives are those of the
replay, which is linear and made of scans, so that JAX can transpose it.
"""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._linalg import arrays, loops
from .._linalg.buffers import filled
from .._linalg.tangents import floats, no_tangent
from .._linalg.transposable import batched_like, differentiated_as, linear_map
from .._results import is_usable
from .._solve.clock import Clock, Instant
from .._solve.loop import run_loop
from .._solve.outcome import Outcome, Start
from .background import warn_of_background
from .offsets import Perturbed
from .records import Causes, Ends, Sketches, TapedProgram
from .replay import replay, stored_values
from .reverse import pull_back, transposed_replay
from .steering import run_steered
from .tangent_test import Run, warn_unless_held


def integrate(
    program: TapedProgram, clock: Clock, start: Start
) -> tuple[Outcome, PyTree, Sketches | None]:
    """The outcome, and the first state and the sketches that a loss should be given."""
    return _integrate((program, clock, start), perturbed=None)[:3]


@eqx.filter_custom_jvp
def _integrate(inputs: tuple, *, perturbed: Perturbed | None) -> tuple:
    program, clock, start = inputs
    if perturbed is None:
        out, offset = run_loop(program, clock, start), None
    else:
        out, offset = run_steered(program, clock, start, perturbed)
    ends = out.y, [x.values for x in out.saved], start.y, _blank(program, start.y)
    if program.bound is not None:
        # `vmap` batches all of their tangents, and takes those to be batched as they are.
        ends = eqx.combine(batched_like(floats(ends), inputs), ends)
    saved = tuple(x._replace(values=values) for x, values in zip(out.saved, ends[1]))
    return out._replace(y=ends[0], saved=saved), *ends[2:], offset


def _blank(program: TapedProgram, y: PyTree) -> Sketches | None:
    if program.adjoint is None:
        return None
    one, outputs = program.adjoint.step.sketches(y), enumerate(program.outputs)
    saved = {
        k: filled(one, (x.size,), 0) for k, x in outputs if x.size and not x.observe
    }
    return loops.varying(Sketches(one, one, saved))


@_integrate.def_jvp
@arrays.numerics()
def _integrate_jvp(
    primals: tuple, tangents: tuple, *, perturbed: Perturbed | None
) -> tuple:
    ((program, clock, _),), ((d_program, d_clock, d_start),) = primals, tangents
    if program.bound is None:
        raise ValueError(
            "A derivative of `solve` needs a bound on the number of steps: pass an "
            "integer `max_steps`, got None."
        )
    if perturbed is None:
        changing = Perturbed.of(d_program, d_clock)
    else:  # this rule is differentiating its own call below
        changing = dataclasses.replace(perturbed, twice=True)
    out, first, sketches, offset = _integrate(*primals, perturbed=changing)
    # The adjoint equation, which takes the start and large arrays, resolves faint features.
    if changing.keys or program.adjoint is None:
        warn_of_background(program.probe, changing.keys, out.now.value, out.y, first)

    # A failed member of a batch adds nothing, rather than NaN, to a shared gradient.
    moved = d_program, d_clock, d_start.y
    usable = lambda x: jnp.where(is_usable(out.result), x, 0)
    d_program, d_clock, d_y = jax.tree.map(usable, moved)
    d_time = functools.partial(_time_tangent, clock, d_clock)
    d_entries = no_tangent(out.tape.entries)._replace(
        start=d_time(out.tape.entries.start), end=d_time(out.tape.entries.end)
    )
    times = d_entries.start.value, d_entries.end.value
    causes = Causes(d_program.functions, d_y, times, d_program.adjoint, d_program.probe)
    run, d_tape = Run(offset.applied_to(program), first, out, offset), None
    if perturbed is None:
        like = floats(Ends(first, out.y, stored_values(program, out), sketches))
        ends = linear_map(_forward, _backward, run, causes, like)
        out, offset = out._replace(tape=None), None
    else:
        ends, d_states = replay(run, causes)
        d_tape = no_tangent(out.tape)._replace(entries=d_entries, states=d_states)

    d_out = no_tangent(out)
    saved = [
        d._replace(times=d_time(x.times), values=ends.saved.get(sub, d.values))
        for sub, (x, d) in enumerate(zip(out.saved, d_out.saved))
    ]
    d_out = d_out._replace(now=d_time(out.now), reached=d_time(out.reached))
    d_out = d_out._replace(y=ends.last, saved=tuple(saved), tape=d_tape)
    d_sketches = ends.sketches or no_tangent(sketches)
    return (out, first, sketches, offset), (
        d_out,
        ends.first,
        d_sketches,
        no_tangent(offset),
    )


def _time_tangent(clock: Clock, d_clock: PyTree, instant: Instant) -> PyTree:
    if not jax.tree.leaves(d_clock):
        return no_tangent(instant)
    moved = eqx.filter_jvp(lambda clock: clock.locate(instant), (clock,), (d_clock,))[1]
    return no_tangent(instant)._replace(value=moved)


@arrays.numerics()
def _forward(run: Run, causes: Causes) -> Ends:
    warn_unless_held(run, causes, tangents=True)
    return replay(run, causes)[0]._replace(sketches=_blank(run.program, run.first))


@arrays.numerics()
def _backward(run: Run, ends: Ends, zeros: Causes) -> Causes:
    return differentiated_as(pull_back, _transposed, run, ends, zeros)


def _transposed(run: Run, ends: Ends, zeros: Causes) -> Causes:
    warn_unless_held(run, zeros, tangents=False)
    return transposed_replay(run, ends, zeros)
