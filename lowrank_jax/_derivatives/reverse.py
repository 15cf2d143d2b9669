"""Reverse mode: one backward pass, by the derivative of the steps or by the adjoint equation."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._linalg import loops
from .._linalg.control import any_member, select, update_if
from .._linalg.tangents import floats, moving_part
from .._linalg.warning import warn_if
from .._types import Flag
from .by_adjoint import ByAdjoint, adjoint_step
from .by_steps import BySteps, advanced, plus, reverse_step
from .checkpoints import backward_over
from .records import Adjoint, Causes, Ends
from .replay import last_state, replay
from .tangent_test import Run, are_few, needs_adjoint
from .tape import capacity
from .tucker.adjoint_step import pairing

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
    if (adjoint := run.program.adjoint) is not None:
        if adjoint.always or not are_few(zeros):
            return _by_either(run, adjoint, ends, zeros)
        warn_if(needs_adjoint(run, zeros), _NO_ROOM)
    if run.program.checkpoints is None:
        return transposed_replay(run, ends, zeros)
    visit = lambda *x: _visit(reverse_step, run, ends, True, *x)
    return _of_steps(_sweep(run, visit, _last_steps(run, ends, zeros)), ends, zeros)


def transposed_replay(run: Run, ends: Ends, zeros: Causes) -> Causes:
    """The derivative of the steps, a segment at a time.

    It recomputes less than a pass round by round, but cannot keep to a number of checkpoints.
    """
    forward = lambda causes: replay(run, causes)[0]
    return jax.linear_transpose(forward, zeros)(ends._replace(sketches=None))[0]


def _visit(
    method: Callable, run: Run, ends: Ends, flag: Flag, carry: PyTree, *at: PyTree
) -> PyTree:
    update = lambda x: method(run, ends, x, *at)
    if flag is True and run.program.uniform_steps:
        return update(carry)
    return update_if(flag & (at[2] < run.out.tape.length), update, carry)


def _last_steps(run: Run, ends: Ends, zeros: Causes) -> BySteps:
    y = run.out.tape.last()
    [last] = jax.vjp(last_state(run), floats(y))[1](ends.last)
    return BySteps(y, last, zeros.functions, jax.tree.map(jnp.ravel, zeros.times))


def _with_times(zeros: Causes, times: tuple) -> Causes:
    shaped = lambda x, like: x.reshape(like.shape)
    return zeros._replace(times=jax.tree.map(shaped, times, zeros.times))


def _of_steps(carry: BySteps, ends: Ends, zeros: Causes) -> Causes:
    y = moving_part(zeros.y, plus(carry.y, ends.first))
    return _with_times(zeros, carry.times)._replace(functions=carry.functions, y=y)


def _of_adjoint(
    run: Run, adjoint: Adjoint, carry: ByAdjoint, ends: Ends, zeros: Causes
) -> tuple[ByAdjoint, Causes]:
    assert ends.sketches is not None and zeros.adjoint is not None
    if jax.tree.leaves(origin := zeros.adjoint.origin):
        if run.program.saves_first:
            carry = carry.taking(run, run.first, ends.first, ends.sketches.first)
        paired = lambda x: pairing(carry.lam, eqx.combine(x, adjoint.origin))
        origin = jax.grad(paired)(moving_part(origin, adjoint.origin))
    found = eqx.tree_at(
        lambda x: (x.step.galerkin, x.observers, x.origin),
        zeros.adjoint,
        (carry.galerkin, carry.observers, origin),
        is_leaf=lambda x: x is None,
    )
    return carry, _with_times(zeros, carry.times)._replace(adjoint=found)


def _by_either(run: Run, adjoint: Adjoint, ends: Ends, zeros: Causes) -> Causes:
    """By the adjoint if it is needed, and by the steps if it is not or proves useless."""
    assert ends.sketches is not None and zeros.adjoint is not None
    wanted = jnp.asarray(adjoint.always or needs_adjoint(run, zeros))
    by_steps, nothing = _last_steps(run, ends, zeros), jnp.zeros_like(run.out.y.norm())
    by_adjoint = ByAdjoint(
        later=by_steps.later,
        lam=adjoint.step.zero(by_steps.later),
        galerkin=zeros.adjoint.step.galerkin,
        observers=zeros.adjoint.observers,
        times=by_steps.times,
        largest=nothing,
        lost=nothing,
        blind=nothing,
    )
    last = run, run.out.y, ends.last, ends.sketches.last
    by_adjoint = update_if(any_member(wanted), lambda x: x.taking(*last), by_adjoint)
    useless = lambda x: jnp.logical_or(*x.exceeds(_USELESS)) & (not adjoint.always)

    # One loop makes the second pass too, so that the step is compiled once.
    def one_pass(carry: tuple) -> tuple:
        (now_adjoint, now_steps), both = carry

        def either(both: tuple, *at: PyTree) -> tuple:
            own, other = both
            own = _visit(adjoint_step, run, ends, now_adjoint & ~useless(own), own, *at)
            if not adjoint.always:
                other = _visit(reverse_step, run, ends, now_steps, other, *at)
            return own, other

        both = _sweep(run, either, both)
        return (jnp.zeros((), bool), now_adjoint & useless(both[0])), both

    hopeless = wanted & useless(by_adjoint)
    carry = (wanted & ~hopeless, ~wanted | hopeless), (by_adjoint, by_steps)
    unfinished = lambda carry: any_member(carry[0][0] | carry[0][1])
    by_adjoint, by_steps = loops.while_loop(unfinished, one_pass, carry)[1]
    by_adjoint, causes = update_if(
        wanted & ~useless(by_adjoint),
        lambda both: _of_adjoint(run, adjoint, both[0], ends, zeros),
        (by_adjoint, _of_steps(by_steps, ends, zeros)),
    )
    _tell(adjoint, wanted, *by_adjoint.exceeds(adjoint.tolerance))
    return causes


def _tell(adjoint: Adjoint, wanted: Array, lost: Array, blind: Array) -> None:
    rank = max(jax.tree.leaves(adjoint.step.ranks))
    warn_if(
        wanted & lost,
        "This gradient of `solve` may be far from the dense model's: the rank of its adjoint is "
        f"too small. At rank {rank} it lost more than {adjoint.tolerance:g} of its norm. Pass "
        "`adjoint=lr.LowRankAdjoint(rank=...)` with a higher one, up to that of the loss's "
        "gradient in Y, which is the number of sensors if those are scattered.",
    )
    warn_if(
        wanted & blind & ~lost,
        "This gradient of `solve` may be far from the dense model's: the loss reached a state "
        "through its factors, which hide part of the gradient. Compute the loss straight from "
        "`sol.ys[k]`, with no `jit`, `vmap` or `jax.tree.map` in between, or in `SaveAt(fn=...)`.",
    )
