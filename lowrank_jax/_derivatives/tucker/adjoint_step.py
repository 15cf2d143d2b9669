"""One backward step of the adjoint equation Λ′ = −(∂F/∂Y)ᴴΛ, by augmented BUG.

Its K-steps and its Galerkin step are the transposes of the forward ones, taken in bases that
hold Λ as well as Y. So it needs no second field, runs with the solve's own substep, and gives
the integral of ⟨Λ, ∂F/∂p⟩ at that substep's order.
"""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._fields.equation import Equation
from ..._formats.base import is_factors
from ..._formats.coupled import Coupled, JointProjection
from ..._formats.tucker.compress import dropped_norm, mode_svds
from ..._formats.tucker.construct import largest_ranks
from ..._formats.tucker.factors import Factors
from ..._formats.tucker.projections import BasisProjection
from ..._integrators.step import Step, Working
from ..._linalg import arrays
from ..._linalg.arrays import conj, coordinates, divisor, scale
from ..._linalg.basis import join, span
from ..._linalg.buffers import filled
from ..._linalg.control import update_if
from ..._linalg.memory import unlimited
from ..._linalg.qr import nearly_spanning
from ..._terms.bodies import Full
from ..._terms.joint import Terms, entries_of
from ..._terms.sum import Sum
from ..._terms.term import single_body
from ..._tracing.dependence import Linearity, inputs_read
from ..._tracing.staging import TracedFunction
from .adjoint_pieces import Back, in_pieces
from .sketch import Sketch, gradient

Ranks = tuple[int, ...]


class AdjointStep(eqx.Module):
    """Λ is a working form like Y. It is the conjugate of what JAX calls a cotangent.

    Attributes:
        k_steps: `(t0, t1, Y, frames, ks)` to the K's at `t1`, by mode and then by part.
        galerkin: `(t0, t1, Y)` to the core at `t1`.
        own_galerkin: The same in bases of Λ alone. Only an affine field has it, since its
            ∂F/∂Y is the same for all Y.
        ranks: Those of each part of Λ, and `None` for a plain array.
    """

    k_steps: TracedFunction
    galerkin: TracedFunction
    own_galerkin: TracedFunction | None
    ranks: tuple[Ranks | None, ...] = eqx.field(static=True)

    def __init__(
        self,
        over: Callable,
        equation: Equation,
        t: Array,
        y: Working,
        rank_of: Callable,
    ):
        """`over(t0, t1)` is the step, and `rank_of(widths)` Λ's ranks for a state's."""
        depends = [x for part in equation.depends for x in part]
        affine = all(x.state <= Linearity.AFFINE for x in depends)
        self.ranks = tuple(
            _within(x.shape, rank_of(x.widths)) if is_factors(x) else None
            for x in y.parts
        )
        lam = self.zero(y)
        narrow = _blank(y, [lam] if affine else [lam, y])
        frames = [[_blank_frame(x, i) for x in narrow.parts] for i in _modes(y)]
        ks = [_restricted(narrow, i, own, narrow) for i, own in enumerate(frames)]
        k_steps = lambda t0, t1, *rest: _k_steps(over(t0, t1), *rest)
        galerkin = lambda t0, t1, y: over(t0, t1).galerkin(y)[0].core
        traced = functools.partial(TracedFunction, galerkin, t, t, registry={})
        # Most solves are never differentiated, so a width must be no error here.
        with unlimited():
            self.k_steps = TracedFunction(k_steps, t, t, narrow, frames, ks)
            self.galerkin = traced(_blank(y, [lam, lam, y, y]))
            self.own_galerkin = traced(_blank(y, [lam, lam])) if affine else None

    def zero(self, y: Working) -> Working:
        def part(x: PyTree, ranks: Ranks | None) -> PyTree:
            if ranks is None:
                return jnp.zeros_like(x)
            rows = (arrays.generic(size, x.dtype, 3) for size in zip(ranks, x.shape))
            return Factors(jnp.zeros(ranks, x.dtype), tuple(rows))

        return y.with_parts(list(map(part, y.parts, self.ranks)))

    def sketches(self, y: Working) -> tuple[Sketch | None, ...]:
        pairs = zip(y.parts, self.ranks)
        return tuple(Sketch.blank(x.shape, r, x.dtype) if r else None for x, r in pairs)

    def gradient(
        self, y: Working, cotangent: Working, sketches: Sequence
    ) -> tuple[Terms, Array, Array]:
        """As `sketch.gradient`, for all parts."""
        nothing = jnp.zeros_like(y.norm())

        def part(x: PyTree, own: PyTree, sketch: Sketch | None) -> tuple:
            if sketch is None:
                return Sum.of(Full(conj(own))), nothing, nothing
            return gradient(x, own, sketch)

        values, *sizes = zip(*map(part, y.parts, cotangent.parts, sketches))
        return y.as_sum().with_parts(values), *map(arrays.total, sizes)  # pyright: ignore[reportReturnType]

    def added(self, lam: Working, value: Terms) -> tuple[Working, Array]:
        """Λ + `value` at the ranks of Λ, and the norm that this drops."""

        def part(x: PyTree, z: Sum) -> PyTree:
            if not is_factors(x):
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
        moving: PyTree,
        timed: bool,
        largest: Array,
    ) -> Back:
        """From Λ at `t1` to `t0`, over the step from `old` to `new`.

        `moving` is `galerkin` with `None` for the parameters whose cotangents are not wanted.
        Those of the times mean something only if it is `timed`. A norm far below the `largest`
        that Λ has had is noise.
        """
        floor = largest * arrays.eps(largest.dtype) ** 0.5
        alone = self._needs_no_state(t0, t1, lam, moving, timed)

        def piece(a: Array, b: Array, lam: Working) -> tuple:
            found = self._directions(a, b, old, lam)
            if alone:
                galerkin, wide = self.own_galerkin, _in_common_bases(lam, found)[0]
                y = wide
            else:
                galerkin = self.galerkin
                wide, y = _in_common_bases(lam, old, found, new)
                advanced = lambda core: self.galerkin(t0, a, y.replace(core=core))
                y = y.replace(core=update_if(a != t0, advanced, y.core))
            core, *rest = self._transposed(galerkin, a, b, y, wide, moving)
            turned = _beyond(wide.replace(core=core), self.ranks)
            return wide, conj(core), turned, rest

        return in_pieces(piece, self._truncated, t0, t1, lam, moving, floor)

    def _directions(self, t0: Array, t1: Array, old: Working, lam: Working) -> Working:
        """Λ with the rows by which the K-steps change it in place of its bases."""
        affine = self.own_galerkin is not None
        narrow = lam if affine else _in_common_bases(lam, old)[1]
        own = list(zip(old.parts, lam.parts, narrow.parts))
        frames = [[_frame(*x, i, affine) for x in own] for i in _modes(old)]
        ks, ends = (
            [_restricted(narrow, i, x, z) for i, x in enumerate(frames)]
            for z in (narrow, lam)
        )
        pull = jax.vjp(lambda ks: self.k_steps(t0, t1, narrow, frames, ks), ks)[1]
        [ks] = jax.tree.map(conj, pull(jax.tree.map(conj, ends)))

        def directions(at: int, x: PyTree) -> PyTree:
            if not is_factors(x):
                return x
            widths = x.widths[::-1] if len(x.widths) == 2 else x.widths
            changes = ((ks[i][at] - ends[i][at])[:r] for i, r in enumerate(widths))
            return x.replace(bases=tuple(scale(1 / divisor(k), k) for k in changes))

        return lam.with_parts(list(map(directions, range(len(own)), lam.parts)))

    def _transposed(
        self,
        galerkin: PyTree,
        t0: Array,
        t1: Array,
        y: Working,
        lam: Working,
        moving: PyTree,
    ) -> tuple:
        """The cotangents of the core of Y, of both times and of `moving`."""

        def core(core: Array, t0: Array, t1: Array, moving: PyTree) -> Array:
            parameters = eqx.combine(moving, self.galerkin).parameters
            return galerkin.updated(parameters)(t0, t1, y.replace(core=core))

        return jax.vjp(core, y.core, t0, t1, moving)[1](conj(lam.core))

    def _needs_no_state(
        self, t0: Array, t1: Array, lam: Working, moving: PyTree, timed: bool
    ) -> bool:
        """Whether the wanted cotangents are the same for all Y, as a source's are."""
        if timed or self.own_galerkin is None:
            return False

        def wanted(core: Array, lam: Working) -> tuple:
            y = lam.replace(core=core)
            out = self._transposed(self.own_galerkin, t0, t1, y, lam, moving)
            return out[0], out[3]

        wide = _blank(lam, [lam, lam])
        return not inputs_read(wanted, wide.core, wide)[0]

    def _truncated(self, lam: Working) -> tuple[Working, Array]:
        def part(x: PyTree, ranks: Ranks | None) -> tuple:
            if ranks is None:
                return x, jnp.zeros_like(lam.norm())
            svds = mode_svds(x.core)
            vectors = [s.u[:, :r].T for s, r in zip(svds, ranks)]
            return x.restricted(vectors), dropped_norm(svds, ranks)

        parts, dropped = zip(*map(part, lam.parts, self.ranks))
        return lam.with_parts(parts), arrays.total(dropped)


def pairing(lam: Working, value: Terms) -> Array:
    """Re ⟨Λ, value⟩."""

    def part(x: PyTree, z: Sum) -> Array:
        if is_factors(x):
            return x.paired(z)
        return jnp.vdot(*arrays.promote(x, entries_of(z))).real

    return arrays.total(map(part, lam.parts, value.parts))


def _beyond(lam: Working, ranks: Sequence[Ranks | None]) -> Array:
    """The norm of Λ outside the first `ranks` rows of its bases."""
    rest = lambda core, own: core - arrays.resize(arrays.resize(core, own), core.shape)
    pairs = zip(lam.parts, ranks)
    return arrays.total(arrays.frobenius(rest(x.core, own)) for x, own in pairs if own)


def _within(shape: Sequence[int], ranks: Sequence[int]) -> Ranks:
    return largest_ranks(list(map(min, shape, ranks)))


def _modes(y: Working) -> range:
    return range(max(len(x.shape) for x in y.parts if is_factors(x)))


def _zeros(x: Factors, widths: Sequence[int]) -> Factors:
    bases = tuple(jnp.zeros(size, x.dtype) for size in zip(widths, x.shape))
    return Factors(jnp.zeros(widths, x.dtype), bases)


def _by_parts(fn: Callable, y: Working, others: Sequence[Working]) -> Working:
    """`fn(part, for each mode the bases of all of others)`. Plain arrays stay."""
    rows = zip(y.parts, *(x.parts for x in others))
    return y.with_parts(
        [
            fn(x, list(zip(*(z.bases for z in own)))) if is_factors(x) else x
            for x, *own in rows
        ]
    )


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

    def part(own: PyTree, x: PyTree, *rest: PyTree) -> tuple:
        if not is_factors(x):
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


def _blank(y: Working, others: Sequence[Working]) -> Working:
    """Zeros in the shapes of `_in_common_bases`."""
    width = lambda n, bases: min(n, sum(map(len, bases)))
    blank = lambda x, modes: _zeros(x, list(map(width, x.shape, modes)))
    return filled(_by_parts(blank, y, others), (), 0)


def _frame(
    y: PyTree, lam: PyTree, both: PyTree, index: int, affine: bool
) -> Array | None:
    """For a tensor, the q of a K-step that holds Λ, in its first rows, and Y."""
    if not is_factors(both) or both.core.ndim == 2:
        return None
    mode = index % both.core.ndim

    def rows(x: Factors) -> Array:
        overlaps: list = list(map(coordinates, x.bases, both.bases))
        overlaps[mode] = None
        return arrays.unfold(arrays.mode_products(x.core, overlaps), mode)

    blocks = list(map(rows, [lam] if affine else [lam, y]))
    q = span(join(blocks, [None] * len(blocks))[0])
    count = len(arrays.unfold(_blank_frame(both, index), mode))  # pyright: ignore[reportArgumentType]
    return arrays.fold(q[:count], mode, both.core.shape)


def _blank_frame(x: PyTree, index: int) -> Array | None:
    if not is_factors(x) or x.core.ndim == 2:
        return None
    mode = index % x.core.ndim
    return jnp.zeros(
        (*x.widths[:mode], largest_ranks(x.widths)[mode], *x.widths[mode + 1 :]),
        x.dtype,
    )


def _sides(y: Working, index: int, frames: Sequence) -> list[BasisProjection | None]:
    """The K-step of each part. One of a lower order goes through its modes again."""

    def side(x: Factors, q: Array | None) -> BasisProjection:
        mode = index % len(x.shape)
        return x.side(mode) if q is None else BasisProjection(x._frame(q), mode, x.core)

    return [side(x, q) if is_factors(x) else None for x, q in zip(y.parts, frames)]


def _restricted(
    y: Working, index: int, frames: Sequence, value: Working
) -> list[Array]:
    pairs = zip(_sides(y, index, frames), value.parts)
    return [side.restrict(x.as_sum()) if side else x for side, x in pairs]


def _k_steps(step: Step, y: Working, frames: Sequence, ks: Sequence) -> list:
    """The parts of a coupled state move as one system.

    So the transpose hands the directions of one part of Λ on to those that it drives.
    """

    def in_mode(index: int, frames: Sequence, ks: Sequence) -> list[Array]:
        sides = _sides(y, index, frames)
        if not isinstance(y, Coupled):
            return [step.flow(side, k)[0] for side, k in zip(sides, ks) if side]
        system = JointProjection(sides, ks, y.structure)
        return system.split(step.flow(system, system.join(ks))[0])

    return list(map(in_mode, range(len(ks)), frames, ks))
