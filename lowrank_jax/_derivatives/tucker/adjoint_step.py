"""One backward step of the adjoint equation Λ′ = −(∂F/∂Y)ᴴΛ, by augmented BUG.

Its K-steps and its Galerkin step are the transposes of the forward ones, taken in bases that
hold Λ as well as Y. So it needs no second field, runs with the solve's own substep, and gives
the integral of ⟨Λ, ∂F/∂p⟩ at that substep's order.

Λ has the format of Y. It is the conjugate of what JAX calls a cotangent.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._fields.equation import Equation
from ..._formats.base import AnyFactors
from ..._formats.coupled import Coupled, JointProjection
from ..._formats.tucker.compress import dropped_norm, mode_svds
from ..._formats.tucker.construct import largest_ranks
from ..._formats.tucker.factors import Factors
from ..._formats.tucker.projections import BasisProjection
from ..._integrators.method import AbstractMethod
from ..._integrators.step import Step, Working
from ..._linalg import arrays, loops
from ..._linalg.arrays import conj, coordinates, divisor, scale
from ..._linalg.basis import join, span
from ..._linalg.buffers import filled
from ..._linalg.control import any_member, select, update_if
from ..._linalg.memory import unlimited
from ..._linalg.qr import nearly_spanning
from ..._linalg.tangents import plus
from ..._terms.bodies import Full
from ..._terms.joint import Terms, entries_of
from ..._terms.sum import Sum
from ..._terms.term import single_body
from ..._tracing.dependence import Linearity, inputs_read
from ..._tracing.staging import Parameters, TracedFunction, deduplicated
from .sketch import AdjointRanks, Gradient, PartSketches, gradient

# A part of a state: factors, or a plain array.
Part = Factors | Array
# For each part, the orthonormal core q that a K-step holds fixed. Only a tensor has one.
Frames = Sequence[Array | None]
# The share of Λ that may decay in one piece of a step, or leave its bases.
_MOST_CHANGE = 0.1
_MOST_ATTEMPTS = 400


class Back(NamedTuple):
    """Λ at the start of a step, and the share of it that was `lost` on the way.

    The rest are the cotangents of the step's two times and of the field's parameters.
    """

    lam: Working
    lost: Float[Array, ""]
    d_start: Float[Array, ""]
    d_end: Float[Array, ""]
    d_parameters: TracedFunction


class _Carry(NamedTuple):
    """Λ has come `back` to the time `reached`, and the next piece will have this `length`."""

    back: Back
    reached: Float[Array, ""]
    length: Float[Array, ""]
    attempts: Int[Array, ""]
    done: Bool[Array, ""]


def adjoint_ranks(
    y: AnyFactors, wanted: Callable[[Sequence[int]], Sequence[int]]
) -> AdjointRanks:
    """The ranks `wanted(widths)` for each factored part of Y, as far as its shape allows."""
    within = lambda x: largest_ranks(list(map(min, x.shape, wanted(x.widths))))
    return tuple(within(x) if isinstance(x, Factors) else None for x in y.parts)


class AdjointStep(eqx.Module):
    """The forward substeps, traced at the widths at which the adjoint transposes them.

    Attributes:
        k_steps: `(t0, t1, Y, frames, ks)` to the K's at `t1`, by mode and then by part.
        galerkin: `(t0, t1, Y)` to the core at `t1`, in bases that hold Λ and Y at both ends.
        own_galerkin: The same in bases of Λ alone. Only an affine field has it, since its
            ∂F/∂Y is the same for all Y.
        ranks: Those of Λ.
        is_discrete: Whether a step is a map, which must be taken in one piece.
    """

    k_steps: TracedFunction
    galerkin: TracedFunction
    own_galerkin: TracedFunction | None
    ranks: AdjointRanks = eqx.field(static=True)
    is_discrete: bool = eqx.field(static=True)

    def gradient(self, y: Working, d_y: Working, d_sketches: PartSketches) -> Gradient:
        """The gradient of a loss in Y, from the cotangents of all parts and their sketches."""
        nothing = jnp.zeros_like(y.norm())
        values, errors, unseen = zip(
            *(
                gradient(x, d_x, sketch)
                if sketch
                else Gradient(Sum.of(Full(conj(d_x))), nothing, nothing)
                for x, d_x, sketch in zip(y.parts, d_y.parts, d_sketches)
            )
        )
        value = y.as_sum().with_parts(values)
        return Gradient(value, arrays.total(errors), arrays.total(unseen))

    def added(self, lam: Working, value: Terms) -> tuple[Working, Float[Array, ""]]:
        """Λ + `value` at the ranks of Λ, and the norm that this drops."""

        def part(x: Part, z: Sum) -> Part:
            if not isinstance(x, Factors):
                return x + entries_of(z)
            body = single_body((x.as_sum() + z).terms)
            lowers, bases = zip(*map(_spanning, body.rows, x.widths))
            return Factors(arrays.mode_products(body.core, lowers), bases)

        return self._truncated(lam.with_parts(list(map(part, lam.parts, value.parts))))

    def backward(
        self,
        t0: Array,
        t1: Array,
        old: Working,
        new: Working,
        lam: Working,
        moving: TracedFunction,
        timed: bool,
        largest: Array,
    ) -> Back:
        """Take Λ from `t1` to `t0`, over the step from `old` to `new`.

        `moving` is `galerkin` with `None` for the parameters whose cotangents are not wanted.
        Those of the times mean something only if `timed`. `largest` is the largest norm that Λ
        has had, and a norm far below that is noise.

        The step is taken in pieces where Λ changes much faster than Y. The gradient of a loss at
        sensors is rough, and a stiff equation smooths it within a small part of a step, through
        states that the bases at the two ends of the step do not hold.
        """
        floor = largest * arrays.eps(largest.dtype) ** 0.5
        stateless = None if timed else self._stateless_galerkin(t0, t1, lam, moving)

        shortest = 8 * arrays.eps(t1.dtype) * jnp.maximum(jnp.abs(t0), jnp.abs(t1))

        def attempt(carry: _Carry) -> _Carry:
            """Try the piece from b back to a."""
            before, b = carry.back, carry.reached
            spent = carry.attempts >= _MOST_ATTEMPTS
            last = spent | ~(1.1 * jnp.abs(carry.length) < jnp.abs(b - t0))
            a = jnp.where(last, t0, b - carry.length)
            found = self._directions(a, b, old, before.lam)
            if stateless is not None:
                y = wide = _in_common_bases(before.lam, found)[0]
            else:  # Y at the start of the piece comes from a Galerkin step in the same bases
                wide, y = _in_common_bases(before.lam, old, found, new)
                advanced = lambda core: self.galerkin(t0, a, y.replace(core=core))
                y = y.replace(core=update_if(a != t0, advanced, y.core))
            galerkin = stateless or self.galerkin
            core, d_a, d_b, moved = self._transposed(galerkin, a, b, y, wide, moving)

            # The piece is too long if much of Λ has decayed in it, or has left its old bases.
            size = before.lam.norm()
            turned = _norm_beyond(wide.replace(core=core), self.ranks)
            unit = jnp.where(size > 0, jnp.maximum(size, floor), 1)
            share = jnp.maximum(size - arrays.frobenius(core), turned) / unit
            rough = (share > _MOST_CHANGE) & (not self.is_discrete)
            taken = ~carry.done & (~rough | spent | (jnp.abs(b - a) <= shortest))
            # Choosing between the cores spares a pass over the bases.
            core = select(taken, conj(core), wide.core)
            lam, dropped = self._truncated(wide.replace(core=core))
            lost = before.lost + dropped / unit + jnp.where(rough, share, 0)
            d_end = jnp.where(b == t1, d_b, before.d_end)
            moved = plus(before.d_parameters, moved)
            back = select(taken, Back(before.lam, lost, d_a, d_end, moved), before)
            # A share near 1 says little of how much too long the piece was.
            factor = jnp.minimum(0.8 * _MOST_CHANGE / jnp.maximum(share, 1e-3), 3)
            length = (b - a) * jnp.where(share > 0.5, 0.03, factor).astype(b.dtype)
            length = jnp.sign(length) * jnp.maximum(jnp.abs(length), shortest / 2)
            reached, done = jnp.where(taken, a, b), carry.done | (taken & last)
            return _Carry(
                back._replace(lam=lam), reached, length, carry.attempts + 1, done
            )

        zeros = jax.tree.map(jnp.zeros_like, (lam.norm(), t0, t1, moving))
        counts = jnp.zeros((), np.int32), jnp.zeros((), bool)
        carry = _Carry(Back(lam, *zeros), t1, t1 - t0, *counts)
        return loops.while_loop(lambda x: any_member(~x.done), attempt, carry).back

    def _directions(self, t0: Array, t1: Array, old: Working, lam: Working) -> Working:
        """The adjoint's K-steps: Λ with the rows by which they change it in place of its bases."""
        narrow, frames, starts = _k_inputs(old, lam, self.own_galerkin is not None)
        ends = [_restricted(narrow, i, x, lam) for i, x in enumerate(frames)]
        _, pull = jax.vjp(lambda ks: self.k_steps(t0, t1, narrow, frames, ks), starts)
        [ks] = jax.tree.map(conj, pull(jax.tree.map(conj, ends)))

        def directions(at: int, x: Part) -> Part:
            if not isinstance(x, Factors):
                return x
            # The K of a matrix has one row for each vector of the other basis.
            widths = x.widths[::-1] if len(x.widths) == 2 else x.widths
            changes = ((ks[i][at] - ends[i][at])[:r] for i, r in enumerate(widths))
            return x.replace(bases=tuple(scale(1 / divisor(k), k) for k in changes))

        return lam.with_parts(list(map(directions, range(len(lam.parts)), lam.parts)))

    def _transposed(
        self,
        galerkin: TracedFunction,
        t0: Array,
        t1: Array,
        y: Working,
        lam: Working,
        moving: TracedFunction,
    ) -> tuple[Array, Array, Array, TracedFunction]:
        """The adjoint's Galerkin step: the cotangents of the core of Y, both times and `moving`."""

        def core(core: Array, t0: Array, t1: Array, moving: TracedFunction) -> Array:
            parameters = eqx.combine(moving, self.galerkin).parameters
            return galerkin.updated(parameters)(t0, t1, y.replace(core=core))

        _, pull = jax.vjp(core, y.core, t0, t1, moving)
        return pull(conj(lam.core))

    def _stateless_galerkin(
        self, t0: Array, t1: Array, lam: Working, moving: TracedFunction
    ) -> TracedFunction | None:
        """`own_galerkin` if the wanted cotangents are the same for all Y, as a source's are.

        The bases then need not hold Y, which halves their width.
        """
        if (galerkin := self.own_galerkin) is None:
            return None

        def wanted(core: Array, lam: Working) -> tuple[Array, TracedFunction]:
            y = lam.replace(core=core)
            d_core, _, _, d_moving = self._transposed(galerkin, t0, t1, y, lam, moving)
            return d_core, d_moving

        wide, _ = _blank(_in_common_bases, lam, lam)
        reads_y, *_ = inputs_read(wanted, wide.core, wide)
        return None if reads_y else galerkin

    def _truncated(self, lam: Working) -> tuple[Working, Float[Array, ""]]:
        """Λ at its own ranks, and the norm that this drops."""

        def part(x: Part, ranks: tuple[int, ...] | None) -> tuple[Part, Array]:
            if ranks is None or not isinstance(x, Factors):
                return x, jnp.zeros_like(lam.norm())
            svds = mode_svds(x.core)
            vectors = [s.u[:, :r].T for s, r in zip(svds, ranks)]
            return x.restricted(vectors), dropped_norm(svds, ranks)

        parts, dropped = zip(*map(part, lam.parts, self.ranks))
        return lam.with_parts(parts), arrays.total(dropped)


def traced_adjoint(
    equation: Equation,
    plan: tuple[AbstractMethod, AdjointRanks],
    known: Parameters,
    t: Array,
    y: Working,
) -> AdjointStep:
    """Trace the substeps of a method for an adjoint of some ranks, both given in `plan`.

    `t` and `y` are examples. The parameters that are `known` keep their keys.
    """
    method, ranks = plan
    # The transpose of an interpolation lies on its samples, and is nothing like the adjoint.
    equation = equation.exact(t, y)
    affine = all(x.state <= Linearity.AFFINE for part in equation.depends for x in part)
    over = lambda t0, t1: method._over(equation, t0, t1)
    k_steps = lambda t0, t1, *rest: _k_steps(over(t0, t1), *rest)
    galerkin = lambda t0, t1, y: over(t0, t1).galerkin(y)[0].core

    def traced() -> AdjointStep:
        lam = zero_adjoint(y, ranks)
        _, wide = _blank(_in_common_bases, lam, y, lam, y)
        both, own = TracedFunction(galerkin, t, t, wide, known=known), None
        if affine:
            wide, _ = _blank(_in_common_bases, lam, lam)
            own = TracedFunction(galerkin, t, t, wide, known=both.parameters)
        ks = TracedFunction(k_steps, t, t, *_blank(_k_inputs, y, lam, affine))
        return AdjointStep(ks, both, own, ranks, method._is_discrete)

    # The adjoint may never run, so a width that would not fit in memory is no error here.
    # `deduplicated` leaves the blanks that it is traced on out of the program.
    with unlimited():
        return deduplicated(traced)


def zero_adjoint(y: Working, ranks: AdjointRanks) -> Working:
    """Λ = 0 for a state like `y`, in generic bases."""

    def part(x: Part, ranks: tuple[int, ...] | None) -> Part:
        if ranks is None:
            return jnp.zeros_like(x)
        rows = (arrays.generic(size, x.dtype, 3) for size in zip(ranks, x.shape))
        return Factors(jnp.zeros(ranks, x.dtype), tuple(rows))

    return y.with_parts(list(map(part, y.parts, ranks)))


def pairing(lam: Working, value: Terms) -> Float[Array, ""]:
    """Re ⟨Λ, value⟩."""

    def part(x: Part, z: Sum) -> Array:
        if isinstance(x, Factors):
            return jnp.vdot(*arrays.promote(x.core, z.contract(x.bases))).real
        return jnp.vdot(*arrays.promote(x, entries_of(z))).real

    return arrays.total(map(part, lam.parts, value.parts))


def _norm_beyond(lam: Working, ranks: AdjointRanks) -> Float[Array, ""]:
    """The norm of Λ outside the first `ranks` rows of its bases."""
    rest = lambda core, own: core - arrays.resize(arrays.resize(core, own), core.shape)
    pairs = zip(lam.parts, ranks)
    return arrays.total(arrays.frobenius(rest(x.core, own)) for x, own in pairs if own)


def _spanning(rows: Array, exact: int) -> tuple[Array, Array]:
    """`nearly_spanning` for rows of any size. A tiny one may be paired with a huge one."""
    sizes = jax.vmap(arrays.frobenius)(rows)[:, None]
    unit = scale(1 / jnp.where(sizes == 0, 1, sizes), rows)
    lower, basis = nearly_spanning(unit, exact)
    return scale(sizes, lower), basis


def _in_common_bases(
    lam: Working, y: Working, *others: Working
) -> tuple[Working, Working]:
    """Λ and Y in bases that span theirs and those of `others`, with Λ's in the first rows."""

    def part(own: Part, x: Part, *rest: PyTree) -> tuple[Part, Part]:
        if not (isinstance(own, Factors) and isinstance(x, Factors)):
            return own, x
        modes = zip(*(z.bases for z in (own, x, *rest)))
        found = [nearly_spanning(jnp.concatenate(rows), len(rows[0])) for rows in modes]
        lowers, bases = zip(*found)

        def moved(z: Factors, starts: Sequence[int]) -> Factors:
            blocks = [a[at : at + r] for a, at, r in zip(lowers, starts, z.widths)]
            return Factors(arrays.mode_products(z.core, blocks), bases)

        return moved(own, [0] * len(bases)), moved(x, own.widths)

    lams, ys = zip(*map(part, lam.parts, y.parts, *(x.parts for x in others)))
    return lam.with_parts(lams), y.with_parts(ys)


def _frame(
    y: PyTree, lam: PyTree, both: Part, index: int, affine: bool
) -> Array | None:
    """For a tensor, the q of a K-step in the bases of `both`.

    It holds Λ in its first rows, and Y too unless the field is `affine`.
    """
    if not isinstance(both, Factors) or both.core.ndim == 2:
        return None
    mode = index % both.core.ndim

    def rows(x: Factors) -> Array:
        overlaps: list = list(map(coordinates, x.bases, both.bases))
        overlaps[mode] = None
        return arrays.unfold(arrays.mode_products(x.core, overlaps), mode)

    blocks = list(map(rows, [lam] if affine else [lam, y]))
    q = span(join(blocks, [None] * len(blocks))[0])
    return arrays.fold(q[: largest_ranks(both.widths)[mode]], mode, both.core.shape)


def _k_inputs(old: Working, lam: Working, affine: bool) -> tuple[Working, list, list]:
    """The state, the frames and the initial K's of the forward K-steps that Λ transposes."""
    narrow = lam if affine else _in_common_bases(lam, old)[1]
    own = list(zip(old.parts, lam.parts, narrow.parts))
    frames = [[_frame(*x, i, affine) for x in own] for i in old.modes]
    return (
        narrow,
        frames,
        [_restricted(narrow, i, x, narrow) for i, x in enumerate(frames)],
    )


def _blank(fn: Callable, *arguments: PyTree) -> PyTree:
    """Zeros in the shapes of `fn(*arguments)`."""
    return filled(eqx.filter_eval_shape(fn, *arguments), (), 0)


def _sides(y: Working, index: int, frames: Frames) -> list[BasisProjection | None]:
    """The K-step number `index` of each part. One with fewer modes goes through them again."""

    def side(x: Part, q: Array | None) -> BasisProjection | None:
        if not isinstance(x, Factors):
            return None
        mode = index % len(x.shape)
        return x.side(mode) if q is None else BasisProjection(x._frame(q), mode, x.core)

    return list(map(side, y.parts, frames))


def _restricted(y: Working, index: int, frames: Frames, value: Working) -> list[Array]:
    """The K of each part of `value`, in the K-step number `index` of Y."""
    pairs = zip(_sides(y, index, frames), value.parts)
    return [side.restrict(x.as_sum()) if side else x for side, x in pairs]


def _k_steps(
    step: Step, y: Working, frames: Sequence[Frames], ks: Sequence[Sequence[Array]]
) -> list[list[Array]]:
    """The forward K-steps of all modes, from `ks`.

    The parts of a coupled state move as one system. So the transpose hands the directions of one
    part of Λ on to the parts that it drives.
    """

    def in_mode(index: int, frames: Frames, ks: Sequence[Array]) -> list[Array]:
        sides = _sides(y, index, frames)
        if not isinstance(y, Coupled):
            return [step.flow(side, k)[0] for side, k in zip(sides, ks) if side]
        system = JointProjection(sides, ks, y.structure)
        return system.split(step.flow(system, system.join(ks))[0])

    return list(map(in_mode, range(len(ks)), frames, ks))
