"""Steering: the derivative of the steps in a parameter whose perturbation raises the rank.

At a source amplitude of exactly 0, the spare directions of a state know nothing of the source,
so its derivative has nowhere to live. The cure is to solve again with that parameter moved by a
hair, and to differentiate there. The offset lines the spare directions up with the source, and
the derivative flows through the core. Parameters that raise no rank are left alone.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._formats.base import is_factors
from .._linalg import loops
from .._linalg.buffers import filled
from .._linalg.control import any_member, select, update_if
from .._linalg.warning import warn_if
from .._results import is_usable
from .._solve.clock import Clock
from .._solve.loop import run_loop
from .._solve.outcome import Outcome, Start
from .formats import making_room
from .offsets import Differentiated, Offset, choose_offset
from .records import TapedProgram
from .tape import Tape


class _Passes(NamedTuple):
    """The state of the loop over solves.

    Attributes:
        taped: The latest solve.
        plain: The first solve, without its tape.
        offset: The one for the next solve, or after the last the one that it had.
        is_first: Whether no solve has been made yet.
        again: Whether another is needed.
    """

    taped: Outcome
    plain: Outcome
    offset: Offset
    is_first: Bool[Array, ""]
    again: Bool[Array, ""]


def run_steered(
    program: TapedProgram, clock: Clock, start: Start, moving: Differentiated
) -> tuple[Outcome, Offset]:
    """A taped solve, made a second time with an offset if the first shows that it needs one.

    The tape is the last solve's. The values that come back are always the plain solve's.
    """
    zero = lambda key: jnp.zeros_like(program.traced_probe.parameters[key])
    yes, no = jnp.ones((), bool), jnp.zeros((), bool)
    none = Offset({key: zero(key) for key in moving.keys}, no, no)

    @jax.jit
    def solved(offset: Offset) -> Outcome:
        y = start.y
        if y.ranks is not None and moving.keys:
            y = update_if(offset.keep_all, lambda y: y.completed().resized(y.widths), y)
        inputs = offset.applied_to(program), clock, start._replace(y=y)
        # A save time within rounding of a step's end moves apart from it when perturbed.
        tape, merge = Tape.empty(program, clock, y), not moving.times
        out = run_loop(*inputs, tape, merge, offset.keep_all)
        return out._replace(tape=out.tape.ended(out.y))

    if not moving.keys:
        return solved(none), none

    def after_plain(out: Outcome, *_: PyTree) -> tuple[Outcome, Offset, Array]:
        level = moving.level(out.y.dtype)
        room = start.y.has_room(level) | out.y.has_room(level)
        chosen = lambda _: choose_offset(program, clock, out, moving)
        offset = update_if(is_usable(out.result) & room, chosen, none)
        return out._replace(tape=None), offset, offset.is_active()

    def after_offset(
        out: Outcome, plain: Outcome, offset: Offset
    ) -> tuple[Outcome, Offset, Array]:
        # An offset that moved Y visibly is withdrawn, and the plain tape is made again.
        size = plain.y.norm()
        close = (out.y.distance(plain.y) <= 1e-2 * size) | (size == 0)
        harmless = is_usable(out.result) & close
        return plain, select(harmless, offset, none), ~harmless & offset.is_active()

    # One loop makes all the solves, so that the step is compiled once.
    def one_pass(passes: _Passes) -> _Passes:
        out = solved(passes.offset)
        plain, offset, again = loops.cond(
            passes.is_first, after_plain, after_offset, out, passes.plain, passes.offset
        )
        return _Passes(out, plain, offset, no, again)

    blank = filled(solved.eval_shape(loops.varying(none)), (), 0)
    passes = _Passes(blank, blank._replace(tape=None), none, yes, yes)
    taped, plain, offset, *_ = loops.while_loop(
        lambda passes: any_member(passes.again), one_pass, passes
    )

    def restore(steered: Outcome) -> Outcome:
        move = functools.partial(_in_spaces_of, program, moving)
        saved = [
            a._replace(values=jax.vmap(move)(a.values, b.values))
            for a, b in zip(plain.saved, steered.saved)
        ]
        return plain._replace(y=move(plain.y, steered.y), saved=tuple(saved))

    if program.steering_warning:
        warn_if(offset.is_active(), program.steering_warning)
    restored = update_if(offset.is_active(), restore, taped._replace(tape=None))
    return restored._replace(tape=taped.tape), offset


def _in_spaces_of(
    program: TapedProgram, moving: Differentiated, plain: PyTree, steered: PyTree
) -> PyTree:
    """The `plain` values, with each state in spaces that hold the `steered` one.

    Only then can the factors that a loss is given carry the derivative of the steered solve.
    """

    def move(x: PyTree, other: PyTree) -> PyTree:
        if not is_factors(x):
            return x
        if moving.projects(program):
            new = x.projected_on(other)
        else:
            new = making_room(x, other, 3e-3 * moving.level(x.dtype))
        # A slot that was never reached holds inf, and stays as it is.
        return select(jnp.isfinite(x.norm()), new, x)

    return jax.tree.map(move, plain, steered, is_leaf=is_factors)
