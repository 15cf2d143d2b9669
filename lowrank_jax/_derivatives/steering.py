"""Derivatives for parameters whose perturbation raises the rank.

At a source amplitude of exactly 0, the spare directions of a state know nothing of the
source, so its derivative has nowhere to live. The cure is to take the derivative a hair
away from such a point: the perturbation then lines the spare directions up, and the
derivative flows through the core. Parameters that raise no rank are left alone.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._formats.base import is_factors
from .._linalg import loops
from .._linalg.buffers import filled
from .._linalg.control import any_member, select, update_if
from .._linalg.warning import warn_if
from .._results import is_usable
from .._solve.clock import Clock
from .._solve.loop import run_loop
from .._solve.outcome import Outcome, Start
from .offsets import Offset, Perturbed, choose
from .records import TapedProgram
from .tape import Tape


def _in_spaces_of(
    program: TapedProgram, perturbed: Perturbed, plain: PyTree, steered: PyTree
) -> PyTree:
    """The plain values, with each state in spaces that hold the steered one."""

    def move(x: PyTree, other: PyTree) -> PyTree:
        if not is_factors(x):
            return x
        if perturbed.projects(program):
            new = x.projected_on(other)
        else:
            new = x.making_room_for(other, 3e-3 * perturbed.level(x.dtype))
        # A slot that was never reached holds inf, and stays as it is.
        return select(jnp.isfinite(x.norm()), new, x)

    return jax.tree.map(move, plain, steered, is_leaf=is_factors)


def run_steered(
    program: TapedProgram, clock: Clock, start: Start, perturbed: Perturbed
) -> tuple[Outcome, Offset]:
    """A taped solve, made a second time with an offset if the first shows that it needs one."""
    parameters = program.probe.parameters if program.probe else {}
    offsets = {key: jnp.zeros_like(parameters[key]) for key in perturbed.keys}
    none = Offset(offsets, *jnp.zeros(2, bool))

    def run(offset: Offset) -> Outcome:
        y = start.y
        if y.ranks is not None and perturbed.keys:
            y = update_if(offset.keep_all, lambda y: y.completed().resized(y.widths), y)
        inputs = offset.applied_to(program), clock, start._replace(y=y)
        # A save time within rounding of a step's end moves apart from it when perturbed.
        tape, merge = Tape.empty(program, clock, y), not perturbed.times
        out = run_loop(*inputs, tape, merge, offset.keep_all)
        return out._replace(tape=out.tape.ended(out.y))

    if not perturbed.keys:
        return run(none), none

    def after_plain(out: Outcome, _: Outcome, offset: Offset) -> tuple:
        level = perturbed.level(out.y.dtype)
        room = start.y.has_room(level) | out.y.has_room(level)
        chosen = lambda _: choose(program, clock, out, perturbed)
        offset = update_if(is_usable(out.result) & room, chosen, none)
        return out._replace(tape=None), offset, offset.is_active()

    def after_offset(out: Outcome, plain: Outcome, offset: Offset) -> tuple:
        """An offset that moved Y visibly is withdrawn, and the plain tape is made again."""
        size = plain.y.norm()
        close = (out.y.distance(plain.y) <= 1e-2 * size) | (size == 0)
        harmless = is_usable(out.result) & close
        return plain, select(harmless, offset, none), ~harmless & offset.is_active()

    # One loop makes all the passes, so that the step is compiled once.
    def one_pass(carry: tuple) -> tuple:
        count, _, plain, offset, _ = carry
        out = run(offset)
        after = loops.cond(count == 0, after_plain, after_offset, out, plain, offset)
        return count + 1, out, *after

    blank = filled(jax.eval_shape(run, none), (), 0)
    carry = 0, blank, blank._replace(tape=None), none, jnp.ones((), bool)
    another = lambda carry: any_member(carry[-1])
    _, out, plain, offset, _ = loops.while_loop(another, one_pass, carry)

    def restore(steered: Outcome) -> Outcome:
        move = functools.partial(_in_spaces_of, program, perturbed)
        saved = [
            a._replace(values=jax.vmap(move)(a.values, b.values))
            for a, b in zip(plain.saved, steered.saved)
        ]
        return plain._replace(y=move(plain.y, steered.y), saved=tuple(saved))

    if program.if_steered:
        warn_if(offset.is_active(), program.if_steered)
    restored = update_if(offset.is_active(), restore, out._replace(tape=None))
    return restored._replace(tape=out.tape), offset
