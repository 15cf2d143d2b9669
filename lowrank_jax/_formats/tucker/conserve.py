"""Conservative truncation: given vectors stay in the bases, and only the rest is cut."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._linalg import arrays
from ..._linalg.arrays import coordinates, matmul
from ..._linalg.basis import join, leading_mask, span
from ..._linalg.subspace import Svd, dominant, needed, svd, tails
from .factors import Factors
from .refine import refined


def kept_rows(
    keep: Mapping[int, Array | None] | tuple[Array | None, ...], y: Factors
) -> list[Array]:
    """The vectors to keep in each mode, as rows of a basis."""
    d, rows = len(y.shape), [jnp.zeros((0, n), y.core.dtype) for n in y.shape]
    given = keep if isinstance(keep, Mapping) else dict(enumerate(keep))
    if isinstance(keep, tuple) and len(given) != d:
        raise ValueError(
            f"A tuple for `keep` needs one entry for each of the {d} axes, got "
            f"{len(given)}. Several vectors for one axis are the columns of a matrix."
        )
    for axis, w in given.items():
        if w is None:
            continue
        if not -d <= axis < d or w.ndim not in (1, 2) or len(w) != y.shape[axis]:
            raise ValueError(
                f"`keep` has vectors of shape {w.shape} for axis {axis}, which do not "
                f"fit a state of shape {y.shape}."
            )
        if arrays.is_complex(w) and not arrays.is_complex(y.core):
            raise ValueError("`keep` is complex, but the solution is real.")
        w = jnp.atleast_2d(w.T).astype(y.core.dtype)
        w = arrays.conj(w) if axis % d == d - 1 else w
        rows[axis] = arrays.scale(1 / jnp.max(jnp.abs(w), axis=1, keepdims=True), w)
    return rows


def conserving_cut(
    y: Factors, kept: Sequence[Array], widths: Sequence[int], tolerance: Array
) -> tuple[Array, Array, list[Array], Array]:
    """The ranks wanted and those granted, the vectors to keep, and the norm dropped."""
    protected, active = _protected(y, kept), y.active_ranks()
    rests = [_rest(arrays.unfold(y.core, mode), p) for mode, p in enumerate(protected)]
    svds, held = list(map(svd, rests)), list(map(len, protected))
    # Rounding noise is relative to the whole core, not to what is left of it.
    noise = 4 * arrays.eps(y.core.dtype) * arrays.frobenius(y.core)
    share = tolerance / len(svds) ** 0.5
    share = jnp.where(share < 0, share, jnp.maximum(share, noise))
    counts = [k + needed(s.values, share, int(k == 0)) for k, s in zip(held, svds)]
    wanted = jnp.stack(counts)
    if len(svds) == 2:
        wanted = jnp.full(2, jnp.minimum(wanted.max(), active.min()))
    wanted = jnp.minimum(wanted, active)
    ranks = jnp.minimum(wanted, np.array(widths, np.int32))
    taken = [jnp.maximum(r - k, 0) for r, k in zip(ranks, held)]

    def choose(mode: int, matrix: Array) -> Array:
        rest = _rest(matrix, protected[mode])
        return _after(protected[mode], rest, svd(rest), widths[mode], taken[mode])

    # Even the modes of a matrix choose apart here, each by the SVD of its own rest.
    chosen = list(map(_after, protected, rests, svds, widths, taken))
    chosen = refined(y.core, chosen, [s.values for s in svds], taken, choose, held)
    vectors = [
        _span_within([rows[:k], rows[k:]], rank, count)[:width]
        for rows, k, rank, count, width in zip(chosen, held, ranks, active, widths)
    ]
    lost = [tails(s.values)[count] for s, count in zip(svds, taken)]
    return wanted, ranks, vectors, arrays.frobenius(jnp.stack(lost))


def _rest(unfolding: Array, protected: Array) -> Array:
    """An unfolding of the core, less its part along the protected directions."""
    return unfolding - matmul(protected.T, matmul(arrays.conj(protected), unfolding))


def protected_counts(kept: Sequence[Array]) -> list[int]:
    """How many directions each mode must keep. Those of a matrix count in both modes."""
    counts = list(map(len, kept))
    return [sum(counts)] * 2 if len(kept) == 2 else counts


def _protected(y: Factors, kept: Sequence[Array]) -> list[Array]:
    """The directions that must stay, as orthonormal rows in the core's coordinates.

    A matrix also keeps Y W in the other mode, so that Y W is untouched.
    """
    inside = list(map(coordinates, kept, y.bases))
    blocks = [[w] for w in inside]
    if len(blocks) == 2:
        for mode in y.modes:
            images = coordinates(arrays.unfold(y.core, mode), inside[1 - mode]).T
            blocks[mode].append(images)
    return list(map(_span_within, blocks, [None] * len(blocks), y.active_ranks()))


def _span_within(blocks: Sequence[Array], count: Array | None, active: Array) -> Array:
    """A basis of the blocks that stays within the first `active` coordinates."""
    if not (present := [x for x in blocks if len(x)]):
        return blocks[0]
    rows = join(present, [None] * len(present))[0]
    inside = leading_mask(active, rows.shape[1])[None]
    fill = jnp.where(inside, arrays.generic(rows.shape, rows.dtype), 0)
    count = active if count is None else count
    return span(jnp.where(inside, rows, 0), fill, count)


def _after(
    protected: Array, rest: Array, factors: Svd, width: int, count: Array
) -> Array:
    """The protected rows, then `count` leading ones of the rest, within `width`."""
    if width <= len(protected):
        return protected
    leading = dominant(rest, factors, width - len(protected), count)
    # A vector of singular value zero need not be orthogonal to the protected ones.
    return jnp.concatenate([protected, _rest(leading.T, protected).T])
