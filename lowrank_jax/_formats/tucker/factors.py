"""The working form of a state, the same for matrices and tensors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..._linalg import arrays
from ..._linalg.basis import complete, leading_mask, span


class Factors(NamedTuple):
    """Y = core ×₁ bases[0] … ×_d bases[d-1], each basis an orthonormal r×n array.

    The matrix u s vᴴ has bases uᵀ and vᴴ. When the rank adapts, `ranks` counts the
    active rows of each basis, and the other rows and their part of the core are zero.
    """

    core: Array
    bases: tuple[Array, ...]
    ranks: Int[Array, " modes"] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(basis.shape[-1] for basis in self.bases)

    @property
    def modes(self) -> range:
        return range(len(self.bases))

    def active(self, mode: int) -> Int[Array, ""] | None:
        return None if self.ranks is None else self.ranks[mode]

    def active_ranks(self) -> Int[Array, " modes"]:
        if self.ranks is None:
            return jnp.asarray(self.core.shape, np.int32)
        return self.ranks

    def active_entries(self) -> Array:
        """Which entries of the core are active."""
        mask = jnp.ones(self.core.shape, bool)
        for mode, width in enumerate(self.core.shape):
            others = [i for i in self.modes if i != mode]
            active = leading_mask(self.active_ranks()[mode], width)
            mask &= jnp.expand_dims(active, others)
        return mask

    def astype(self, dtype: Any) -> "Factors":
        bases = tuple(basis.astype(dtype) for basis in self.bases)
        return Factors(self.core.astype(dtype), bases, self.ranks)

    def moved_to(self, bases: Sequence[Array], ranks: Array | None = None) -> "Factors":
        """The orthogonal projection of Y on other bases."""
        overlaps = [
            None if new is old else arrays.coordinates(old, new)
            for old, new in zip(self.bases, bases)
        ]
        return Factors(arrays.mode_products(self.core, overlaps), tuple(bases), ranks)

    def distance(self, other: "Factors") -> Array:
        """The Frobenius norm of the difference, to rounding. It has no derivative.

        Mode by mode, Y splits into a part in the other's basis and a part outside it.
        """
        y, other = lax.stop_gradient((self, other))
        core, parts = y.core, []
        for mode, (basis, target) in enumerate(zip(y.bases, other.bases)):
            overlap = arrays.coordinates(basis, target)
            outside = basis - arrays.matmul(overlap, target)
            weights = arrays.unfold(core, mode)
            if core.ndim > 2:
                weights = arrays.coordinates(weights, span(weights))
            parts.append(arrays.frobenius(arrays.matmul(weights.T, outside)))
            core = arrays.mode_product(core, overlap, mode)
        return arrays.frobenius(
            jnp.stack([*parts, arrays.frobenius(core - other.core)])
        )

    def resized(self, widths: Sequence[int]) -> "Factors":
        """The same Y with inactive rows added or removed."""
        bases = [arrays.resize(b, (w, b.shape[1])) for b, w in zip(self.bases, widths)]
        core = arrays.resize(self.core, widths)
        return Factors(core, tuple(bases), self.active_ranks())

    def completed(self) -> "Factors":
        """The same Y with generic orthonormal directions in its inactive rows."""
        if self.ranks is None:
            return self
        bases = [complete(b, count) for b, count in zip(self.bases, self.ranks)]
        return Factors(self.core, tuple(bases))

    def isolate(self, mode: int) -> tuple[Array, Array]:
        """Write the core as q ×_mode s, where q's unfolding has orthonormal rows.

        Then Y = q ×_mode (s @ basis) in the other bases, and s @ basis is the paper's
        K. For a matrix, q is the identity.
        """
        unfolded = arrays.unfold(self.core, mode)
        if self.core.ndim == 2:
            identity = np.eye(unfolded.shape[1], dtype=unfolded.dtype)
            return jnp.asarray(identity), unfolded.T
        fill = arrays.generic(unfolded.shape, unfolded.dtype)
        if self.ranks is not None:
            fill = jnp.where(arrays.unfold(self.active_entries(), mode), fill, 0)
        q = span(unfolded, fill, self.active(mode))
        return arrays.fold(q, mode, self.core.shape), arrays.coordinates(unfolded, q).T

    def isolated_rank(self, mode: int) -> Int[Array, ""] | None:
        """How many rows of the `s` from `isolate` are active."""
        return self.active(1 - mode if self.core.ndim == 2 else mode)
