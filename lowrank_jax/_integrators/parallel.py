"""The BUG integrator whose substeps are all independent."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._fields.expression import Expression
from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._linalg.arrays import coordinates, matmul
from .._linalg.control import bounded_while, nan_unless, update_if
from .._linalg.subspace import dominant, svd
from .adaptive import at_narrowest
from .augmented import AbstractAugmenting
from .bases import Update, enlarge, update_bases
from .step import Step


class ParallelBUG(AbstractAugmenting):
    """The parallel BUG integrator, for matrices and tensors.

    The K, L and S steps all start from the old bases, and none runs at twice the rank.
    It is of order 1 and robust to small singular values, but not exact on a given A(t),
    and it keeps norm and energy only to its order. With a `Truncation`, a step is
    repeated in the enlarged bases if its rank doubled, or if the field has a part that
    the step cannot see.

    Ceruti, Kusch and Lubich (2024). The arguments are `AugmentedBUG`'s.
    """

    @property
    def _order(self) -> int:
        return 1

    def _wide_step(self, step: Step, y: Factors) -> Factors:
        return _assemble(step, y, update_bases(step, y, self.parallel, augment=True))

    def _adaptive_step(self, step: Step, y: Factors) -> Factors:
        widths = y.core.shape

        def attempt(step: Step, start: Factors) -> tuple[Factors, Array]:
            """The new Y, or else the old one in enlarged bases."""
            update = update_bases(step, start, self.parallel, augment=True)
            wide = _assemble(step, start, update)
            end = self._truncated(step, wide, widths)
            ranks, room = (
                start.active_ranks(),
                start.active_ranks() < np.array(widths, np.int32),
            )
            unseen = jnp.abs(step.t1 - step.t0) * _unseen(step, start, wide)
            doubled = end.active_ranks() >= 2 * ranks
            missed = unseen > self._tolerance(step, wide)
            again = jnp.any(room & (doubled | missed))
            return update_if(
                again, lambda _: _enlarged(start, update, widths), end
            ), again

        def retry(carry: tuple) -> tuple:
            inner = step.fresh()
            return *at_narrowest(inner, carry[0], attempt), inner.report

        # Each retry doubles the ranks, until they reach the widths.
        limit = math.ceil(math.log2(max(widths))) + 2
        start = y, jnp.ones((), bool), step.fresh().report
        y, again, report = bounded_while(lambda carry: carry[1], retry, start, limit)
        step.note(report)
        return y._replace(core=nan_unless(~again, y.core))


def _assemble(step: Step, y: Factors, update: Update) -> Factors:
    """The core [[S̄, L₁ᴴVₙ], [UₙᴴK₁, 0]], in whatever gauge the new bases have."""
    new = update.y.bases
    overlaps = list(map(coordinates, y.bases, new))
    blocks = [arrays.mode_products(step.galerkin(y).core, overlaps)]
    for mode, k in enumerate(update.ks):
        outside = _new_part(k, new[mode], overlaps[mode])
        matrices = [outside if i == mode else m for i, m in enumerate(overlaps)]
        blocks.append(arrays.mode_products(y.isolate(mode)[0], matrices))
    wide = update.y._replace(core=arrays.total(blocks))
    step.compare(y, update.ks, wide, order=1)
    return wide


def _unseen(step: Step, y: Factors, wide: Factors) -> Array:
    """The norm of F(Y₀) on directions that are new in two or more modes."""
    f = step.equation.value(step.t0, Expression.of(y))._contract(wide.bases)
    overlaps = map(coordinates, y.bases, wide.bases)
    old = [arrays.contract(arrays.conj(m), m, 0, 0) for m in overlaps]
    seen = [(1 - len(old)) * arrays.mode_products(f, old)]
    for mode in y.modes:
        seen.append(arrays.mode_products(f, [*old[:mode], None, *old[mode + 1 :]]))
    return lax.stop_gradient(arrays.frobenius(f - arrays.total(seen)))


def _enlarged(y: Factors, update: Update, widths: tuple[int, ...]) -> Factors:
    """Y with as many of each K's strongest new directions as the widths have room for."""
    blocks, ranks = [], y.active_ranks()
    for mode, (k, basis) in enumerate(zip(update.ks, update.y.bases)):
        new = _new_part(k, basis, coordinates(y.bases[mode], basis)).T
        count = jnp.minimum(ranks[mode], widths[mode] - ranks[mode])
        blocks.append([(matmul(dominant(new, svd(new), len(k), count), basis), count)])
    return enlarge(y, blocks).resized(widths)


def _new_part(k: Array, basis: Array, old: Array) -> Array:
    """K's coordinates in the new `basis`, less its part in the old one."""
    inside = coordinates(k, basis)
    return inside - matmul(coordinates(inside, old), old)
