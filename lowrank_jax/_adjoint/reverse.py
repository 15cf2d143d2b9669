"""Reverse mode: one backward pass, by the derivative of the steps or by the adjoint equation."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._integrators.adjoint import pairing
from .._linalg import loops
from .._linalg.control import any_member, select, update_if
from .._linalg.warning import warn_if
from .by_adjoint import ByAdjoint, adjoint_step
from .by_steps import BySteps, advanced, moving_part, plus, reverse_step
from .checkpoints import backward_over
from .program import Causes, Ends
from .reach import Run, are_few, needs_adjoint
from .replay import floats, last_state
from .tape import capacity

# An adjoint that has lost this share of its norm is no better than the steps' derivative.
_USELESS = 0.1
_NO_ROOM = (
    "This gradient of `solve` may be far from the dense model's: the rank has no room for the "
    "perturbation. Pass `adjoint=lr.LowRankAdjoint()`, or raise the rank."
)


def _sweep(run: Run, visit: PyTree, carry: PyTree) -> PyTree:
    program, tape = run.program, run.out.tape
    kept = lambda entry: program.uniform_steps or entry.kept
    advance = lambda entry, y: select(kept(entry), advanced(run, entry, y), y)
    return backward_over(
        tape, capacity(program, tape.entries.kept.size), advance, visit, carry
    )


def pull_back(run: Run, ends: Ends, zeros: Causes) -> Causes:
    """The cotangents of the causes, from those of the `ends`."""
    tape, adjoint = run.out.tape, run.program.adjoint
    times = jax.tree.map(jnp.ravel, zeros.times)
    [last] = jax.vjp(last_state(run), floats(tape.last()))[1](ends.last)
    by_steps = BySteps(tape.last(), last, zeros.functions, times)

    def visit(method: PyTree, flag: Array | bool, carry: PyTree, *at: PyTree) -> PyTree:
        if flag is True and run.program.uniform_steps:
            return method(run, ends, carry, *at)
        return update_if(
            flag & (at[2] < tape.length), lambda x: method(run, ends, x, *at), carry
        )

    def of_steps(carry: BySteps) -> Causes:
        y = moving_part(zeros.y, plus(carry.y, ends.first))
        return zeros._replace(functions=carry.functions, y=y, times=shaped(carry.times))

    shaped = lambda times: jax.tree.map(
        lambda x: x.reshape(tape.entries.kept.shape), times
    )
    if adjoint is not None and not adjoint.always and are_few(zeros):
        warn_if(needs_adjoint(run, zeros), _NO_ROOM)
        adjoint = None
    if adjoint is None:
        return of_steps(_sweep(run, lambda *x: visit(reverse_step, True, *x), by_steps))
    assert ends.sketches is not None and zeros.adjoint is not None
    wanted = jnp.asarray(adjoint.always or needs_adjoint(run, zeros))
    nothing, moving = jnp.zeros_like(run.out.y.norm()), zeros.adjoint
    by_adjoint = ByAdjoint(
        *(
            by_steps.later,
            adjoint.step.zero(by_steps.later),
            moving.step.galerkin,
            moving.observers,
        ),
        *(times, nothing, nothing, nothing),
    )
    first = lambda x: x.taking(run, run.out.y, ends.last, ends.sketches.last)  # pyright: ignore[reportOptionalMemberAccess]
    by_adjoint = update_if(wanted, first, by_adjoint)
    useless = lambda x: jnp.logical_or(*x.exceeds(_USELESS)) & (not adjoint.always)

    # One loop makes the second pass too, so that the step is compiled once.
    def one_pass(carry: tuple) -> tuple:
        (now_adjoint, now_steps), both = carry

        def either(both: tuple, *at: PyTree) -> tuple:
            own = visit(adjoint_step, now_adjoint & ~useless(both[0]), both[0], *at)
            return own, both[1] if adjoint.always else visit(
                reverse_step, now_steps, both[1], *at
            )

        both = _sweep(run, either, both)
        return (jnp.zeros((), bool), now_adjoint & useless(both[0])), both

    hopeless = wanted & useless(by_adjoint)
    carry = (wanted & ~hopeless, ~wanted | hopeless), (by_adjoint, by_steps)
    unfinished = lambda carry: any_member(carry[0][0] | carry[0][1])
    by_adjoint, by_steps = loops.while_loop(unfinished, one_pass, carry)[1]
    used = wanted & ~useless(by_adjoint)

    def of_adjoint(both: tuple) -> tuple:
        carry, origin = both[0], moving.origin
        if jax.tree.leaves(origin):
            if run.program.saves_first:
                carry = carry.taking(run, run.first, ends.first, ends.sketches.first)  # pyright: ignore[reportOptionalMemberAccess]
            paired = lambda x: pairing(carry.lam, eqx.combine(x, adjoint.origin))
            origin = jax.grad(paired)(moving_part(origin, adjoint.origin))
        where = lambda x: (x.step.galerkin, x.observers, x.origin)
        found = eqx.tree_at(
            where,
            moving,
            (carry.galerkin, carry.observers, origin),
            is_leaf=lambda x: x is None,
        )
        return carry, zeros._replace(adjoint=found, times=shaped(carry.times))

    by_adjoint, causes = update_if(used, of_adjoint, (by_adjoint, of_steps(by_steps)))
    _tell(wanted, *by_adjoint.exceeds(adjoint.tolerance))
    return causes


def _tell(wanted: Array, lost: Array, blind: Array) -> None:
    warn_if(
        wanted & lost,
        "This gradient of `solve` may be far from the dense model's: the rank of its adjoint is "
        "too small. Pass `adjoint=lr.LowRankAdjoint(rank=...)` with a higher one, up to that of "
        "the loss's gradient in Y, which is the number of sensors if those are scattered.",
    )
    warn_if(
        wanted & blind & ~lost,
        "This gradient of `solve` may be far from the dense model's: the loss reached a state "
        "through its factors, which hide part of the gradient. Compute the loss straight from "
        "`sol.ys[k]`, with no `jit`, `vmap` or `jax.tree.map` in between, or in `SaveAt(fn=...)`.",
    )
