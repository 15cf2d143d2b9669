"""The BUG integrator whose substeps are all independent."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._formats.coupled import Coupled
from .._formats.tree.factors import TreeFactors
from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._linalg.arrays import coordinates, matmul, outside
from .._linalg.control import bounded_while, nan_unless, update_if
from .._linalg.subspace import dominant, svd
from .adaptive import at_narrowest
from .augmented import AbstractAugmenting
from .bases import Update, enlarge, update_bases, updates_of
from .step import Report, Step, Stepped, Working
from .tree.bug import parallel_update


class ParallelBUG(AbstractAugmenting):
    """The parallel BUG integrator, for matrices and tensors.

    The K, L and S steps all start from the old bases, and none runs at twice the rank.
    It is of order 1 and robust to small singular values, but not exact on a given A(t),
    and it keeps norm and energy only to its order. With a `Truncation`, a step is
    repeated in the enlarged bases if its rank doubled, or if the field has a part that
    the step cannot see.

    The published step would let a wave between coupled parts grow. So coupled matrices
    become K₁V₀ᴴ + U₀L₁ᴴ − U₀S̄V₀ᴴ, which differs from it by O(h²), and coupled tensors
    take the step of `AugmentedBUG`.

    Ceruti, Kusch and Lubich (2024). The arguments are `AugmentedBUG`'s.
    """

    order = 1

    def _scheme(self, y: TreeFactors) -> Callable | None:
        return parallel_update

    def augmented_step(self, step: Step, y: Working) -> Stepped:
        return _assemble(step, y, update_bases(step, y, True, parallel=self.parallel))

    def _adaptive_step(self, step: Step, y: Working) -> Stepped:
        own = type(self).augmented_step is ParallelBUG.augmented_step
        if isinstance(y, Coupled) or not own:
            # The test for a repeat holds for this method's own step on one state.
            return super()._adaptive_step(step, y)

        def attempt(start: Factors) -> tuple[Factors, Array, Report]:
            """The new Y, or else the old one in enlarged bases."""
            update = update_bases(step, start, True, parallel=self.parallel)
            wide, report = _assemble(step, start, update)
            assert isinstance(wide, Factors)
            end, cut = self._truncated(step, wide, y.widths)
            ranks = start.active_ranks()
            unseen = jnp.abs(step.t1 - step.t0) * _unseen(step, start, wide)
            doubled = end.active_ranks() >= 2 * ranks
            missed = unseen > self._tolerance(step, wide)
            again = jnp.any((ranks < np.array(y.widths, np.int32)) & (doubled | missed))
            end = update_if(again, lambda _: _enlarged(start, update, y.widths), end)
            return end, again, (report + cut).astype(y.dtype)

        # Each retry doubles the ranks, until they reach the widths.
        limit = math.ceil(math.log2(max(y.widths))) + 2
        retry = lambda carry: at_narrowest(step, carry[0], attempt)
        start = y, jnp.ones((), bool), Report().astype(y.dtype)
        new, again, report = bounded_while(lambda carry: carry[1], retry, start, limit)
        return new.replace(core=nan_unless(~again, new.core)), report


def _assemble(step: Step, y: Working, update: Update) -> Stepped:
    """The S-step in the old bases, joined with the K-steps into a state in the enlarged bases."""
    if isinstance(y, Factors):
        small, report = step.galerkin(y)
        wide = _wide(y, small, update)
    elif len(y.modes) == 2:
        small, report = step.galerkin(y)
        rows = y.parts, small.parts, updates_of(update)
        wide = y.with_parts(list(map(_superposed, *rows)))
    else:
        # A tensor's K-steps see only a slice of the core's space, so they do not superpose.
        wide, report = step.galerkin(update.y)
    return wide, update.report + report + step.inconsistency(y, update.ks, wide, 1)


def _wide(y: Factors, small: Factors, update: Update) -> Factors:
    """The core [[S̄, L₁ᴴVₙ], [UₙᴴK₁, 0]], in whatever gauge the new bases have."""
    new = update.y.bases
    overlaps = list(map(coordinates, y.bases, new))
    blocks = [arrays.mode_products(small.core, overlaps)]
    for mode, k in enumerate(update.ks):
        added = outside(coordinates(k, new[mode]), overlaps[mode])
        matrices = [added if i == mode else m for i, m in enumerate(overlaps)]
        blocks.append(arrays.mode_products(y.isolate(mode)[0], matrices))
    return update.y.replace(core=arrays.total(blocks))


def _superposed(
    y: Factors | Array, small: Factors | Array, update: Update
) -> Factors | Array:
    """K₁V₀ᴴ + U₀L₁ᴴ − U₀S̄V₀ᴴ for a matrix in a coupled state, and the like for a plain array.

    Unlike `_wide`, this keeps what the K- and L-steps change within the old bases. That is
    O(h²), but it is how the new directions of one part act back on another.
    """
    if not isinstance(small, Factors):
        return arrays.total(update.ks) - small
    assert isinstance(y, Factors)
    new = update.y.bases
    u, v = map(coordinates, y.bases, new)
    k, ell = map(coordinates, update.ks, new)
    both = matmul(k.T, v) + matmul(u.T, ell)
    return update.y.replace(core=both - arrays.mode_products(small.core, [u, v]))


def _unseen(step: Step, y: Factors, wide: Factors) -> Array:
    """The norm of F(Y₀) on directions that are new in two or more modes."""
    f = step.field(0, y).contract(wide.bases)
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
        new = outside(coordinates(k, basis), coordinates(y.bases[mode], basis)).T
        count = jnp.minimum(ranks[mode], widths[mode] - ranks[mode])
        blocks.append([(matmul(dominant(new, svd(new), len(k), count), basis), count)])
    return enlarge(y, blocks).resized(widths)
