"""Give the states of a plain solve the derivative of a steered one.

The values that come back beside a gradient must be the plain solve's, to rounding. So their
spare directions are replaced by those that steering found, and their factors move with the
steered state.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._formats.coupled import Coupled
from ..._formats.tucker.factors import Factors
from ..._linalg import arrays
from ..._linalg.arrays import conj, coordinates, matmul
from ..._linalg.basis import damped_inverse, keep_rows, turn
from ..._linalg.control import select
from ..._linalg.derivative import with_derivative_of
from ..._linalg.qr import in_passes
from ..._linalg.subspace import svd


def making_room(y: PyTree, other: PyTree, level: float) -> PyTree:
    """Y in spaces that also hold a nearby `other`, to `level` times its norm.

    If the rank has no room for both, or on a train or tree, Y is projected on those of `other`.
    """
    if isinstance(y, Coupled):
        return y._mapped(lambda x, z: making_room(x, z, level), other.parts)
    if not isinstance(y, Factors):
        return y.projected_on(other)
    unit = 1 / arrays.divisor(other.core)

    def merged(mode: int) -> tuple[Array, Array]:
        """The leading directions of both states in one mode, and what they miss of `other`."""
        own, given, count = y.bases[mode], other.bases[mode], other.active(mode)
        shared = coordinates(own, given)
        outside = own - matmul(shared, given)
        # This runs once for each saved state, so it takes the QR that is quickest to compile.
        further = in_passes(outside)
        mixed = jnp.concatenate([shared, coordinates(outside, further)], axis=1)
        ours = matmul(mixed.T, arrays.unfold(y.core, mode))
        theirs = arrays.resize(arrays.unfold(other.core, mode), ours.shape)
        # With this weight, whatever does not fit is taken from `other`, where it is measured.
        vectors = svd(jnp.concatenate([100 * ours, theirs], axis=1)).u
        kept = keep_rows(vectors[:, : len(own)].T, count)
        missed = theirs - matmul(kept.T, matmul(conj(kept), theirs))
        rows = in_passes(matmul(kept, jnp.concatenate([given, further])))
        return keep_rows(rows, count), arrays.squared_norm(arrays.scale(unit, missed))

    bases, squares = zip(*map(merged, y.modes))
    fits = arrays.total(squares) <= level**2
    return y.moved_to(select(fits, bases, other.bases), other.ranks)


def moving_as(y: PyTree, other: PyTree) -> PyTree:
    """Factors in the gauge of Y, with the derivative of a nearby `other` that its spaces hold."""
    if isinstance(y, Coupled):
        return other._mapped(lambda z, x: moving_as(x, z), y.parts)
    if not isinstance(y, Factors):
        return other.aligned_with(y)
    y, value = lax.stop_gradient(y), other.as_sum()

    def basis(mode: int) -> Array:
        _, weights = y.isolate(mode)
        change = turn(y.bases[mode], damped_inverse(weights), y.along(value, mode))
        return with_derivative_of(y.bases[mode], change)

    core = with_derivative_of(y.core, y.core_projection().restrict(value))
    return Factors(core, tuple(map(basis, y.modes)), y.ranks)
