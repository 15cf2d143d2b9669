"""Truncated singular value decompositions of a core, mode by mode."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._linalg import arrays
from ..._linalg.subspace import Svd, dominant, needed, svd, tails
from .refine import refined


def mode_svds(core: Array) -> list[Svd]:
    """The SVD of each unfolding. A matrix needs only one."""
    if core.ndim == 2:
        first = svd(core)
        return [first, first.transposed()]
    return [svd(arrays.unfold(core, mode)) for mode in range(core.ndim)]


def host_spectra(core: np.ndarray) -> list[np.ndarray]:
    """The singular values of each unfolding by NumPy, which compiles nothing."""
    unfold = lambda mode: np.moveaxis(core, mode, 0).reshape(core.shape[mode], -1)
    return [np.linalg.svd(unfold(i), compute_uv=False) for i in range(core.ndim)]


def needed_ranks(svds: Sequence[Svd], tolerance: Array) -> Array:
    """The ranks at which a truncation drops at most `tolerance`.

    The modes of a tensor share the squared tolerance equally. The two modes of a
    matrix drop the same tail.
    """
    share = tolerance if len(svds) == 2 else tolerance / len(svds) ** 0.5
    ranks = jnp.stack([needed(factors.values, share) for factors in svds])
    return feasible(ranks)


def dropped_norm(svds: Sequence[Svd], ranks: Array | Sequence[int]) -> Array:
    """The norm that a truncation drops: exact for a matrix, a bound for a tensor."""
    lost = jnp.stack([tails(s.values)[rank] for s, rank in zip(svds, ranks)])
    return lost[0] if len(svds) == 2 else arrays.frobenius(lost)


def feasible(ranks: Array) -> Array:
    """Lower any rank that exceeds the product of the others."""
    if len(ranks) == 2:
        return jnp.full(2, jnp.minimum(ranks[0], ranks[1]))
    others = jnp.where(np.eye(len(ranks), dtype=bool), 1, ranks[None, :])
    # In floating point, since the product of many ranks overflows an integer.
    product = jnp.prod(others.astype(np.float32), axis=1)
    return jnp.minimum(ranks.astype(np.float32), product).astype(np.int32)


def leading_vectors(
    core: Array, svds: Sequence[Svd], widths: Sequence[int], ranks: Array | None
) -> list[Array]:
    """The leading singular vectors of each mode, as rows.

    Where those of a tensor's modes do not fit together, others that drop less.
    """
    counts = [None] * core.ndim if ranks is None else list(ranks)
    vectors = [
        dominant(arrays.unfold(core, mode), svds[mode], widths[mode], counts[mode])
        for mode in range(core.ndim)
    ]
    # The modes of a matrix share one SVD, and a mode that is cut alone is cut best.
    cut = sum(width < n for width, n in zip(widths, core.shape))
    if core.ndim == 2 or (ranks is None and cut < 2):
        return vectors

    def choose(mode: int, matrix: Array) -> Array:
        return dominant(matrix, svd(matrix), widths[mode], counts[mode])

    taken = widths if ranks is None else list(ranks)
    return refined(core, vectors, [s.values for s in svds], taken, choose)
