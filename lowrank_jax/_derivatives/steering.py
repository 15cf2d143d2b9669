"""Steering: the derivative of the steps in a parameter whose perturbation raises the rank.

At a source amplitude of exactly 0, the spare directions of a state know nothing of the source,
so its derivative has nowhere to live. The cure is to solve again with that parameter moved by a
hair, and to differentiate there. The offset lines the spare directions up with the source, and
the derivative flows through the core. Parameters that raise no rank are left alone.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._formats.base import AbstractFactors, AnyFactors, is_factors
from .._linalg import arrays, loops
from .._linalg.buffers import filled
from .._linalg.control import any_member, select, update_if
from .._linalg.warning import warn_if
from .._results import is_usable
from .._solve.clock import Clock
from .._solve.loop import run_loop
from .._solve.outcome import Outcome, Start
from .._tracing.staging import Parameters
from .probe import Probed, SlopeSizes, any_true, offset_for, probe_at
from .records import TapedProgram
from .tape import Tape
from .thresholds import (
    LARGEST_STEERING,
    MOST_CROWDING,
    MOST_STEERED,
    noise_level,
    spare_level,
)
from .tucker.realign import making_room, moving_as


@dataclasses.dataclass(frozen=True)
class Differentiated:
    """What a derivative is taken in.

    Attributes:
        keys: Those of the moving parameters that can be steered.
        times: Whether any time of the solve moves.
        twice: Whether this is a second or higher derivative.
    """

    keys: tuple[int, ...]
    times: bool
    twice: bool = False

    @staticmethod
    def of(d_program: TapedProgram, d_clock: Clock, y: AnyFactors) -> "Differentiated":
        """Read from the tangents of a solve of states like `y`."""
        # An adjoint that the user asked for has bases of its own, so it needs no steering.
        asked = d_program.adjoint is not None and d_program.adjoint.always
        moving = d_program.probe.parameters if d_program.probe and not asked else {}
        # In a matrix, each entry that is moved takes a spare direction, so only short arrays fit.
        # On a network the entries act on different edges, each with spare directions of its own.
        most = MOST_STEERED if isinstance(y, AbstractFactors) else math.inf
        keys = (k for k, x in moving.items() if x is not None and 0 < x.size <= most)
        return Differentiated(tuple(keys), bool(jax.tree.leaves(d_clock)))

    def projects(self, program: TapedProgram) -> bool:
        """True if the returned states must have the very spaces of the steered ones."""
        return self.twice or program.interpolated

    def level(self, dtype: DTypeLike) -> float:
        """The size, relative to Y, that steering gives to the new directions.

        A gradient shifts a little as a singular value passes the level at which derivatives are
        damped. To a second derivative that is a steep slope, so there it must stay well above.
        """
        return max(spare_level(dtype), 1e-4 * self.twice)


class Offset(NamedTuple):
    """How a steered solve differs from the plain one.

    Attributes:
        parameters: What is added to each parameter. It is zero where no rank would rise.
        keep_all: Whether truncations must keep the faint directions that this adds.
        realigns: Whether the returned states have other spaces than those on the tape.
        crowding: The size of the solution's faintest direction, over that of the change.
        outweighs: Whether the change was raised, to outweigh the solution's own directions.
    """

    parameters: Parameters
    keep_all: Bool[Array, ""]
    realigns: Bool[Array, ""]
    crowding: Float[Array, ""]
    outweighs: Bool[Array, ""]

    def is_active(self) -> Bool[Array, ""]:
        return any_true([x != 0 for x in self.parameters.values()])

    def applied_to(self, program: TapedProgram) -> TapedProgram:
        old = program.step.parameters
        offsets = lax.stop_gradient(self.parameters)
        new = {key: old[key] + x for key, x in offsets.items() if key in old}
        return eqx.tree_at(lambda p: p.step, program, program.step.updated(new))

    def as_returned(self, value: PyTree, returned: PyTree) -> PyTree:
        """A `value` computed from the tape, with its states in the gauge of those `returned`."""

        def move(y: PyTree, other: PyTree) -> PyTree:
            if not is_factors(y):
                return y
            turned = y.aligned_with(other)
            if not self.parameters:
                return turned
            # A slot that was never reached holds inf.
            finite = select(jnp.isfinite(other.norm()), other, y)
            # That state keeps its value, and takes the derivative of `y`.
            return select(self.realigns, moving_as(finite, y), turned)

        return jax.tree.map(move, value, returned, is_leaf=is_factors)


def probe_along(
    program: TapedProgram,
    out: Outcome,
    keys: tuple[int, ...],
    level: Float[Array, "*levels"],
    floor: Float[Array, ""] | float,
    first: Int[Array, ""],
    stride: Int[Array, ""] | int,
) -> Probed:
    """`probe_at` every `stride`-th state of the tape, from number `first` up to the last.

    The sizes are summed in squares over those states. The normal share, which is the part of the
    norm of F that lies outside the tangent space, is that of the last state.
    """
    tape, probe = out.tape, program.traced_probe
    starts, last = tape.entries.start.value[:, 0], tape.segments_used()

    def visit(carry: tuple[Array, Probed]) -> tuple[Array, Probed]:
        index, total = carry
        t = jnp.where(index == last, out.now.value, starts.at[index].get(mode="clip"))
        new = probe_at(probe, keys, t, tape.state(index), index, level, floor)
        sizes = jax.tree.map(jnp.hypot, total.sizes, new.sizes)
        return index + stride, new._replace(sizes=sizes)

    zero = lambda key: SlopeSizes(*[jnp.zeros_like(jnp.abs(probe.parameters[key]))] * 4)
    start = Probed({key: zero(key) for key in keys}, jnp.zeros((), level.dtype))
    _, total = loops.while_loop(lambda carry: carry[0] <= last, visit, (first, start))
    return total


def choose_offset(
    program: TapedProgram, clock: Clock, out: Outcome, moving: Differentiated
) -> Offset:
    """From a plain solve: move each entry that raises the rank until it barely changes Y."""
    size, parameters = out.y.norm(), program.traced_probe.parameters
    level, noise = moving.level(size.dtype), noise_level(size.dtype)
    # Where the solution's own singular values fill the rank down to σ, a change ε wins directions
    # to within σ / ε, and biases the derivative by ε. So the best is ε = √σ, and it pays only for
    # an entry that leaves by more. An adjoint that is at hand does better still.
    least, cut = out.y.least_share().astype(size.dtype), jnp.asarray(level, size.dtype)
    crowded = least > max(1e-3 * level, 100 * arrays.eps(size.dtype))
    crowded &= program.adjoint is None or program.adjoint.step is None
    raised = jnp.where(crowded, jnp.minimum(jnp.sqrt(least), LARGEST_STEERING), 0)
    floor = jnp.maximum(noise, raised)
    found = probe_along(program, out, moving.keys, cut, floor, jnp.int32(0), 1)

    # `change` is the relative change of Y that the offset may cause. More steps each add less of
    # it and together round more, so in enlarged bases the noise in the gradient grows as
    # steps² / change. Beyond 50 steps it is raised to match. The bias is a few times the change,
    # which sets the cap.
    steps = out.stats.num_accepted_steps.astype(size.dtype)
    cap = max(level, 1e-6) if program.enlarges else level
    change = jnp.maximum(jnp.clip(level * (steps / 50) ** 2, level, cap), raised)
    count = out.tape.segments_used() + 1
    # The change of F that does so, summed in squares over `count` states as the probe is.
    rate = change * size * jnp.sqrt(count) / jnp.abs(out.now.value - clock.t0)
    offsets = {
        key: offset_for(parameters[key], key, sizes, rate, size, crowded)
        for key, sizes in found.sizes.items()
    }
    # Only a truncation that drops next to nothing can be skipped without changing Y. A format
    # with no adjoint has no other way, and changes by no more than it would have dropped.
    may_keep_all = (found.normal_share < noise) | (
        not isinstance(out.y, AbstractFactors)
    )
    active = any_true([x != 0 for x in offsets.values()])
    realigns = active & (not moving.projects(program))
    crowding = jnp.where(active, least / change, 0)
    return Offset(offsets, active & may_keep_all, realigns, crowding, crowded)


_HIDDEN = (
    "This derivative of `solve` may be far from the dense model's: a parameter would "
    "raise the rank, as a coupling of zero does, and on a train or tree the errors of a "
    "BUG step hide that. Use `lr.ProjectorSplitting` or `lr.TwoSiteSplitting`."
)
_CROWDED = (
    "This derivative of `solve` may be far from the dense model's: a parameter would raise the "
    "rank, which the solution fills by itself. Raise the rank."
)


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
    zeros = {key: zero(key) for key in moving.keys}
    none = Offset(zeros, no, no, jnp.zeros_like(start.y.norm()), no)

    @jax.jit
    def solved(offset: Offset) -> Outcome:
        y = start.y
        if y.ranks is not None and moving.keys:
            # Fill the inactive directions with generic ones, and make them all active.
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
        withdrawn = none._replace(crowding=offset.crowding)
        again = ~harmless & offset.is_active()
        return plain, select(harmless, offset, withdrawn), again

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

    if program.hides_steering:
        warn_if(offset.is_active(), _HIDDEN)
    elif program.adjoint is None:  # otherwise `needs_adjoint` sees to it
        warn_if(offset.crowding > MOST_CROWDING, _CROWDED)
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
            # The steered state must fit to a small part of what steering changed in it.
            new = making_room(x, other, 3e-3 * moving.level(x.dtype))
        # A slot that was never reached holds inf, and stays as it is.
        return select(jnp.isfinite(x.norm()), new, x)

    return jax.tree.map(move, plain, steered, is_leaf=is_factors)
