"""Derivatives for parameters whose perturbation raises the rank.

At a source amplitude of exactly 0, the spare directions of a state know nothing of the
source, so its derivative has nowhere to live. The cure is to take the derivative a hair
away from such a point: the perturbation then lines the spare directions up, and the
derivative flows through the core. Parameters that raise no rank are left alone.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._formats.tucker.factors import Factors
from .._linalg import arrays, loops
from .._linalg.control import any_member, select, update_if
from .._results import is_usable
from .._solve.clock import Clock
from .._solve.loop import run_loop
from .._solve.outcome import Outcome, Start
from .._solve.program import Program, is_factors
from .._states.measures import vdot
from .perturbation import Offset, Perturbed, choose, has_room


def _agree(y: Factors, plain: Factors) -> Array:
    """Whether `y` is within 1% of `plain`, or `plain` is zero.

    At that accuracy inner products do, and they compile faster than `distance`.
    """
    unit = 1 / arrays.magnitude(plain.core)
    a, b = (arrays.scale(unit, x.core) for x in (plain, y))
    seen = y._replace(core=b).moved_to(plain.bases).core
    size = arrays.squared_norm(a)
    distance = size + arrays.squared_norm(b) - 2 * vdot(a, seen).real
    return (distance <= 1e-4 * size) | (size == 0)


def _in_bases_of(plain: PyTree, steered: PyTree) -> PyTree:
    """The plain values, with each state projected on the bases of its steered twin."""

    def move(x: Any, twin: Any) -> Any:
        if not is_factors(x):
            return x
        project = lambda x, twin: x.moved_to(twin.bases, twin.ranks)
        moved = (jax.vmap(project) if x.bases[0].ndim == 3 else project)(x, twin)
        return moved._replace(core=jnp.where(jnp.isfinite(x.core), moved.core, x.core))

    return jax.tree.map(move, plain, steered, is_leaf=is_factors)


def run_steered(
    program: Program, clock: Clock, start: Start, perturbed: Perturbed
) -> tuple[Outcome, Offset]:
    """A taped solve, made a second time with a nudge if the first shows that it needs one."""
    parameters = program.probe.parameters if program.probe else {}
    offsets = {key: jnp.zeros_like(parameters[key]) for key in perturbed.keys}
    none = Offset(offsets, jnp.zeros((), bool))

    def run(nudge: Offset) -> Outcome:
        y = start.y
        if y.ranks is not None and perturbed.keys:
            widen = lambda y: y.completed()._replace(
                ranks=jnp.int32(np.array(y.core.shape))
            )
            y = update_if(nudge.keep_all, widen, y)
        nudged = nudge.applied_to(program), clock, start._replace(y=y)
        return run_loop(
            *nudged,
            record=True,
            merge_close_times=not perturbed.times,
            keep_all=nudge.keep_all,
        )

    if not perturbed.keys:
        return run(none), none

    def after_plain(out: Outcome, _: Outcome, nudge: Offset) -> tuple:
        level = perturbed.level(out.y.core.dtype)
        room = has_room(start.y, level) | has_room(out.y, level)
        chosen = lambda _: choose(program, clock, out, perturbed)
        nudge = update_if(is_usable(out.result) & room, chosen, none)
        return out._replace(tape=None), nudge, nudge.is_active()

    def after_nudged(out: Outcome, plain: Outcome, nudge: Offset) -> tuple:
        """A nudge that moved Y visibly is withdrawn, and the plain tape is made again."""
        harmless = is_usable(out.result) & _agree(out.y, plain.y)
        return plain, select(harmless, nudge, none), ~harmless & nudge.is_active()

    # One loop makes all the passes, so that the step is compiled once.
    def one_pass(carry: tuple) -> tuple:
        count, _, plain, nudge, _ = carry
        out = run(nudge)
        return (
            count + 1,
            out,
            *loops.cond(count == 0, after_plain, after_nudged, out, plain, nudge),
        )

    blank = jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(run, none)
    )
    carry = 0, blank, blank._replace(tape=None), none, jnp.ones((), bool)
    _, out, plain, nudge, _ = loops.while_loop(
        lambda c: any_member(c[-1]), one_pass, carry
    )

    def restore(steered: Outcome) -> Outcome:
        saved = [
            a._replace(values=_in_bases_of(a.values, b.values))
            for a, b in zip(plain.saved, steered.saved)
        ]
        return plain._replace(y=_in_bases_of(plain.y, steered.y), saved=tuple(saved))

    restored = update_if(nudge.is_active(), restore, out._replace(tape=None))
    return restored._replace(tape=out.tape), nudge
