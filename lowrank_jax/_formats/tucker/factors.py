"""The working form of a matrix or a Tucker tensor."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from ..._linalg import arrays
from ..._linalg.arrays import coordinates, matmul
from ..._linalg.basis import complete, span
from ..._linalg.stored import stored
from ..._linalg.subspace import dominant, needed
from ..._terms.bodies import Multilinear
from ..._terms.label import Label
from ..._terms.sum import Sum
from ..base import AbstractFactors
from .compress import mode_svds
from .projections import BasisProjection, CoreProjection
from .tangent import normal_size, tangent_part


class Factors(AbstractFactors[Sum]):
    """Y = core ×₁ bases[0] … ×_d bases[d-1], each basis an r×n array of orthonormal rows.

    The matrix u s vᴴ has the core s and the bases uᵀ and vᴴ. When the rank adapts,
    `ranks` counts the active rows of each basis, and the other rows and their part of
    the core are zero.
    """

    core: Array
    bases: tuple[Array, ...]
    ranks: Int[Array, "..."] | None = None
    labels: tuple[Label, ...] = eqx.field(init=False)

    def __post_init__(self) -> None:
        self.labels = tuple(Label() for _ in self.bases)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(basis.shape[-1] for basis in self.bases)

    @property
    def widths(self) -> tuple[int, ...]:
        return self.core.shape

    @property
    def dtype(self) -> np.dtype:
        return self.core.dtype

    @property
    def modes(self) -> range:
        return range(len(self.bases))

    def active(self, mode: int) -> Int[Array, ""] | None:
        """The number of active rows of a basis, or `None` if all are."""
        # As a number of its own, it lets the modes share their compiled kernels.
        return None if self.ranks is None else stored(self.ranks[mode])

    def active_entries(self) -> Array:
        """Which entries of the core are active."""
        indices = jnp.indices(self.core.shape, np.int32, sparse=True)
        masks = map(jnp.less, indices, self.active_ranks())
        return functools.reduce(jnp.logical_and, masks)

    def norm(self) -> Array:
        return arrays.frobenius(self.core)

    def subspaces(self) -> dict[str, PyTree]:
        return {"bases": self.bases}

    def as_sum(self) -> Sum:
        return self.core_projection().embed(self.core)

    def core_projection(self) -> CoreProjection:
        """The Galerkin equation in the bases of Y."""
        return CoreProjection(self._frame(self.core))

    def basis_projection(self, mode: int) -> tuple[BasisProjection, Array]:
        """The K-step of one mode, and its initial value."""
        q, s = self.isolate(mode)
        side = BasisProjection(self._frame(q), mode, self.core)
        return side, matmul(s, self.bases[mode])

    def side(self, mode: int) -> BasisProjection:
        return BasisProjection(self._frame(self.isolate(mode)[0]), mode, self.core)

    def _frame(self, core: Array) -> Multilinear:
        return Multilinear(core, self.bases, (*self.labels, Label()))

    def along(self, value: Sum, mode: int) -> Array:
        """`value` as a K of one mode: for a matrix, (F V)ᵀ in mode 0 and UᴴF in mode 1."""
        return self.side(mode).restrict(value).astype(self.dtype)

    def plus(self, value: Sum) -> "Factors":
        change = self.core_projection().restrict(value).astype(self.dtype)
        return self.replace(core=self.core + change)

    def tangent_part(self, value: Sum) -> Sum:
        return tangent_part(value, list(map(self.side, self.modes)))

    def normal_size(self, value: Sum, seed: Int[Array, ""]) -> Array:
        return normal_size(value, list(map(self.side, self.modes)), seed)

    def moved_to(self, bases: Sequence[Array], ranks: Array | None = None) -> "Factors":
        """The orthogonal projection of Y on other bases."""
        overlaps = list(map(coordinates, self.bases, bases))
        return Factors(arrays.mode_products(self.core, overlaps), tuple(bases), ranks)

    def projected_on(self, other: "Factors") -> "Factors":
        return self.moved_to(other.bases, other.ranks)

    def restricted(
        self, vectors: Sequence[Array], ranks: Array | None = None
    ) -> "Factors":
        """The projection of Y on the combinations `vectors` of its basis vectors."""
        core = arrays.mode_products(self.core, [arrays.conj(p).T for p in vectors])
        return Factors(core, tuple(map(matmul, vectors, self.bases)), ranks)

    def aligned_with(self, other: "Factors") -> "Factors":
        turns = lax.stop_gradient(list(map(coordinates, other.bases, self.bases)))
        return self.restricted(turns, other.ranks)

    def leading(self, level: Array) -> "Factors":
        svds = mode_svds(self.core)
        ranks = jnp.stack([needed(s.values, level * self.norm()) for s in svds])
        unfoldings = [arrays.unfold(self.core, mode) for mode in self.modes]
        vectors = list(map(dominant, unfoldings, svds, self.widths, ranks))
        return self.restricted(vectors, ranks)

    def least_share(self) -> Array:
        values = [s.values for s in mode_svds(self.core)]
        return jnp.min(jnp.stack([x[-1] / arrays.magnitude(x) for x in values]))

    def distance(self, other: "Factors") -> Array:
        # Mode by mode, Y splits into a part in the other's basis and a part outside it.
        y, other = lax.stop_gradient((self, other))
        core, parts = y.core, []
        for mode, (basis, target) in enumerate(zip(y.bases, other.bases)):
            overlap = coordinates(basis, target)
            outside = basis - matmul(overlap, target)
            weights = arrays.unfold(core, mode)
            if core.ndim > 2:
                weights = coordinates(weights, span(weights))
            parts.append(arrays.frobenius(matmul(weights.T, outside)))
            core = arrays.mode_product(core, overlap, mode)
        parts.append(arrays.frobenius(core - other.core))
        return arrays.frobenius(jnp.stack(parts))

    def resized(self, widths: Sequence[int]) -> "Factors":
        bases = [arrays.resize(b, (w, b.shape[1])) for b, w in zip(self.bases, widths)]
        core = arrays.resize(self.core, widths)
        return Factors(core, tuple(bases), self.active_ranks())

    def completed(self) -> "Factors":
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
        return arrays.fold(q, mode, self.core.shape), coordinates(unfolded, q).T

    def isolated_rank(self, mode: int) -> Int[Array, ""] | None:
        """How many rows of the `s` from `isolate` are active."""
        return self.active(1 - mode if self.core.ndim == 2 else mode)
