"""Reverse mode by the adjoint equation Λ′ = −(∂F/∂Y)ᴴΛ, solved backward along the tape.

Λ starts as the gradient of the loss in the last state, and takes in the gradient in each saved
value on the way. The cotangent of a parameter p is the integral of ⟨Λ, ∂F/∂p⟩.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._integrators.step import Working
from .._linalg import loops
from .._linalg.buffers import row, store
from .._linalg.control import any_member, select, update_if
from .._linalg.tangents import floats, moving_part, plus
from .._linalg.warning import warn_if
from .._solve.outcome import Entry
from .._tracing.staging import TracedFunction
from .records import Adjoint, InputTangents, Interval, OutputTangents
from .replay import Recording, at_slots
from .thresholds import UNSETTLED_ADJOINT, USELESS_ADJOINT
from .tucker.adjoint_step import pairing, zero_adjoint
from .tucker.sketch import PartSketches, blank_sketches


class _Carry(NamedTuple):
    """The state of the backward pass.

    Attributes:
        y: The state that the pass has come back to.
        lam: Λ at that state.
        d_galerkin: The cotangents of the field's parameters, so far.
        d_observers: Those of the parameters of the `SaveAt` functions.
        d_times: Those of the times of each round.
        largest: The largest norm that Λ has had.
        lost: The norm that Λ has lost to its rank.
        unseen: The norm of the cotangents that came through factors, with no sketch. Whatever
            gave those may have had a part outside the tangent space too.
    """

    y: Working
    lam: Working
    d_galerkin: TracedFunction
    d_observers: tuple[TracedFunction | None, ...]
    d_times: Interval
    largest: Float[Array, ""]
    lost: Float[Array, ""]
    unseen: Float[Array, ""]


class _Pass(NamedTuple):
    """What stays fixed during the backward pass. `outputs` has the cotangents."""

    run: Recording
    adjoint: Adjoint
    outputs: OutputTangents

    def with_gradient(
        self, carry: _Carry, y: PyTree, d_y: PyTree, d_sketches: PartSketches
    ) -> _Carry:
        """Add the gradient of the loss in the state `y` to Λ."""
        step = self.adjoint.traced_step
        gradient = step.gradient(y, d_y, d_sketches)
        lam, dropped = step.added(carry.lam, gradient.value)
        return carry._replace(
            lam=lam,
            largest=jnp.maximum(carry.largest, lam.norm()),
            lost=carry.lost + gradient.error + dropped,
            unseen=carry.unseen + jnp.maximum(gradient.unseen - 3 * gradient.error, 0),
        )

    def with_saved(
        self, entry: Entry, y: Working, number: int, both: tuple[_Carry, Array]
    ) -> tuple[_Carry, Array]:
        """Add the gradient in what output `number` saved of `y`, the end of the round `entry`.

        `both` are the carry and the cotangent of the time of `y`.
        """
        (carry, d_time), slots, run = both, entry.slots[number], self.run
        d_value = at_slots(self.outputs.saved[number], slots)
        stored = row(run.out.saved[number].values, jnp.min(slots))
        if (observer := self.adjoint.observers[number]) is None:
            assert self.outputs.sketches is not None
            d_sketches = at_slots(self.outputs.sketches.saved[number], slots)
            return self.with_gradient(carry, stored, d_value, d_sketches), d_time

        def observed(
            moving: PyTree, t: Array, moved: PyTree, sketches: PyTree
        ) -> PyTree:
            value = eqx.combine(moving, observer)(t, eqx.combine(moved, y), sketches)
            return floats(run.offset.as_returned(value, stored))

        moving = moving_part(carry.d_observers[number], observer)
        sketches = blank_sketches(y, self.adjoint.ranks)
        inputs = loops.varying((moving, entry.end.value, floats(y), sketches))
        d_observer, d_t, d_y, d_sketches = jax.vjp(observed, *inputs)[1](d_value)
        d_observers = list(carry.d_observers)
        d_observers[number] = plus(d_observers[number], d_observer)
        carry = carry._replace(d_observers=tuple(d_observers))
        return self.with_gradient(carry, y, d_y, d_sketches), d_time + d_t

    def visit(self, carry: _Carry, entry: Entry, y: PyTree, number: Array) -> _Carry:
        """Take Λ back over the round `entry`, which starts from `y`."""
        run, step = self.run, self.adjoint.traced_step
        end, behind = carry.y, carry.lam
        # An output step starts an adjoint of its own, which joins Λ at the start of that step.
        if branches := bool(self.outputs.saved) and not run.program.uniform_steps:
            end = update_if(~entry.kept, lambda _: run.advanced(entry, y), end)
            empty = behind.replace(core=jnp.zeros_like(behind.core))
            carry = carry._replace(lam=select(entry.kept, behind, empty))
        t0, t1 = entry.start.value, entry.end.value
        d_t1 = jnp.zeros_like(t1)
        for k in self.outputs.saved:
            saved = jnp.min(entry.slots[k]) < run.program.outputs[k].size
            taking = functools.partial(self.with_saved, entry, end, k)
            carry, d_t1 = update_if(saved, taking, (carry, d_t1))
        moving = moving_part(carry.d_galerkin, step.galerkin)
        timed = bool(jax.tree.leaves(carry.d_times))
        back = step.backward(t0, t1, y, end, carry.lam, moving, timed, carry.largest)
        # What is left of a gradient that has decayed may act for longer than all the rest.
        lam, dropped = back.lam, back.lost * carry.largest
        if branches:
            joined = lambda _: step.added(back.lam, behind.as_sum())
            lam, more = update_if(~entry.kept, joined, (lam, jnp.zeros_like(dropped)))
            dropped += more
        d_times = moving_part(carry.d_times, Interval(back.d_start, back.d_end + d_t1))
        return carry._replace(
            y=y,
            lam=lam,
            d_galerkin=plus(carry.d_galerkin, back.d_parameters),
            d_times=store(carry.d_times, run.tape.position(number), d_times),
            largest=jnp.maximum(carry.largest, lam.norm()),
            lost=carry.lost + dropped,
        )

    def at_start(
        self, carry: _Carry, zeros: InputTangents
    ) -> tuple[_Carry, InputTangents]:
        """The cotangents of the inputs, once Λ has arrived at the first state."""
        run, origin, sketches = self.run, self.adjoint.origin, self.outputs.sketches
        assert sketches is not None and zeros.adjoint is not None
        if jax.tree.leaves(d_origin := zeros.adjoint.origin):
            if any(output.skip for output in run.program.outputs):
                first = run.first, self.outputs.first, sketches.first
                carry = self.with_gradient(carry, *first)
            paired = lambda x: pairing(carry.lam, eqx.combine(x, origin))
            d_origin = jax.grad(paired)(moving_part(d_origin, origin))
        d_adjoint = eqx.tree_at(
            lambda x: (x.step.galerkin, x.observers, x.origin),
            zeros.adjoint,
            (carry.d_galerkin, carry.d_observers, d_origin),
            is_leaf=lambda x: x is None,
        )
        return carry, zeros._replace(adjoint=d_adjoint, times=carry.d_times)


def by_adjoint(
    run: Recording,
    outputs: OutputTangents,
    zeros: InputTangents,
    wanted: Bool[Array, ""],
) -> tuple[InputTangents, Bool[Array, ""]]:
    """The cotangents of the inputs if the adjoint is `wanted`, and whether it gave them.

    Unless the user asked for it, it gives up as soon as it has lost too much to be of use.
    """
    adjoint, last = run.program.adjoint, run.tape.last()
    assert adjoint and zeros.adjoint and isinstance(last, Working)
    backward, nothing = _Pass(run, adjoint, outputs), jnp.zeros_like(last.norm())

    def of_use(carry: _Carry) -> Array:
        missed = jnp.maximum(carry.lost, carry.unseen) > USELESS_ADJOINT * carry.largest
        return wanted & (~missed | adjoint.always)

    def solved(carry: _Carry) -> _Carry:
        assert outputs.sketches is not None
        end = run.out.y, outputs.last, outputs.sketches.last
        carry = backward.with_gradient(carry, *end)
        sweep = lambda carry: run.backward(backward.visit, carry, of_use)
        return update_if(any_member(of_use(carry)), sweep, carry)

    carry = _Carry(
        y=last,
        lam=zero_adjoint(last, adjoint.ranks),
        d_galerkin=zeros.adjoint.traced_step.galerkin,
        d_observers=zeros.adjoint.observers,
        d_times=zeros.times,
        largest=nothing,
        lost=nothing,
        unseen=nothing,
    )
    carry = update_if(any_member(wanted), solved, carry)
    served = of_use(carry)
    finish = lambda _: backward.at_start(carry, zeros)
    carry, inputs = update_if(served, finish, (carry, zeros))
    _warn(adjoint, carry, wanted)
    return inputs, served


def _warn(adjoint: Adjoint, carry: _Carry, wanted: Array) -> None:
    limit = adjoint.tolerance * carry.largest
    lost, rank = carry.lost > limit, max(jax.tree.leaves(adjoint.ranks))
    warn_if(
        wanted & lost,
        "This gradient of `solve` may be far from the dense model's: the rank of its adjoint is "
        f"too small. At rank {rank} it lost more than {adjoint.tolerance:g} of its norm. Pass "
        "`adjoint=lr.LowRankAdjoint(rank=...)` with a higher one, up to that of the loss's "
        "gradient in Y, which is the number of sensors if those are scattered.",
    )
    if adjoint.steady:
        # At a steady state the integral of Λ is −(∂F/∂Y)⁻ᴴ times the gradient of the loss, which
        # is the implicit function theorem. What remains of Λ at the start is missing from it.
        warn_if(
            carry.lam.norm() > UNSETTLED_ADJOINT * carry.largest,
            "This gradient of `solve` may be far from that of the steady state: the solve ended "
            "before it had forgotten its start. Tighten the tolerances of the event, or start "
            "further from the steady state.",
        )
    warn_if(
        wanted & (carry.unseen > limit) & ~lost,
        "This gradient of `solve` may be far from the dense model's: the loss reached a state "
        "through its factors, which hide part of the gradient. Compute the loss straight from "
        "`sol.ys[k]`, with no `jit`, `vmap` or `jax.tree.map` in between, or in `SaveAt(fn=...)`.",
    )
