"""Choosing the rank: what a step may drop, and what it must keep."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._linalg import arrays
from .._linalg.arrays import coordinates, matmul
from .._linalg.basis import join, leading_mask, span
from .._linalg.subspace import dominant, needed, svd, tails
from .._results import RESULTS
from .._states.compress import (
    feasible,
    leading_vectors,
    mode_svds,
    needed_ranks,
    restrict,
)
from .._states.construct import as_ranks, largest_ranks
from .._states.factors import Factors
from .bases import enlarge
from .step import Report


class Truncation(eqx.Module):
    """Let the rank follow a tolerance.

    Each step drops a tail of Frobenius norm at most `atol + rtol * ‖Y‖`. Arrays have the
    static width `max_rank`, and the active rank rises and falls within it, for each mode
    and each member of a batch. A generous `max_rank` is cheap, since steps run at the
    narrowest of up to three compiled widths that holds the active rank. If it is too
    small, the solve goes on and says so in `sol.stats["max_rank_reached"]`.

    Args:
        rtol: The tolerance of one step, relative to the norm of the solution.
        atol: The absolute tolerance of one step.
        max_rank: An integer, or one for each mode. It is cut to the sizes.
        keep: Vectors that stay in a basis. A vector or n×k matrix W is for the last
            axis, and truncation then leaves `y @ W` of a matrix untouched. A tuple (with
            `None` for no vectors) or an `{axis: W}` dict gives them for any axes. A total
            such as the mass is conserved if the equation conserves it and its weights
            are kept on every axis.
    """

    rtol: Any
    atol: Any
    max_rank: Any = eqx.field(static=True)
    keep: Any

    def __init__(
        self, *, rtol: Any = 0, atol: Any = 0, max_rank: Any, keep: Any = None
    ):
        for name, value in ("rtol", rtol), ("atol", atol):
            if np.ndim(value) or not (arrays.is_traced(value) or value >= 0):
                raise ValueError(f"`{name}` must be a number, at least 0, got {value}.")
        ranks = as_ranks(max_rank, np.size(max_rank), "max_rank")
        self.max_rank = ranks if np.ndim(max_rank) else ranks[0]
        self.rtol, self.atol = jnp.asarray(rtol, float), jnp.asarray(atol, float)
        convert = lambda w: None if w is None else arrays.inexact(w, "keep")
        if isinstance(keep, Mapping):
            self.keep = {int(axis): convert(w) for axis, w in keep.items()}
        elif isinstance(keep, Sequence):
            self.keep = tuple(map(convert, keep))
        else:
            self.keep = None if keep is None else {-1: convert(keep)}

    def _widths(self, shape: Sequence[int]) -> tuple[int, ...]:
        ranks = as_ranks(self.max_rank, len(shape), "max_rank")
        return largest_ranks([min(pair) for pair in zip(ranks, shape)])

    def _tolerance(self, y: Factors) -> Array:
        size = lax.stop_gradient(arrays.frobenius(y.core))
        return lax.stop_gradient(self.atol + self.rtol * size).astype(size.dtype)

    def _kept_rows(self, y: Factors) -> list[Array]:
        """The vectors to keep in each mode, as rows of a basis."""
        d, rows = len(y.shape), [jnp.zeros((0, n), y.core.dtype) for n in y.shape]
        given = self.keep if isinstance(self.keep, dict) else dict(enumerate(self.keep))
        if isinstance(self.keep, tuple) and len(given) != d:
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

    def _prepare(self, y: Factors) -> tuple[Factors, Report]:
        """The start at full width. Its trailing directions that are zero are inactive."""
        widths = self._widths(y.shape)
        if any(r > w for r, w in zip(y.core.shape, widths)):
            raise ValueError(
                f"`max_rank` must be at least the rank of `y0`, {y.core.shape}, got "
                f"{self.max_rank}."
            )
        y = _with_active_ranks(y)
        if self.keep is None:
            return y.resized(widths), Report.clean(y.core.dtype)
        kept = self._kept_rows(y)
        counts = _protected_counts(kept)
        if any(k >= w and w < n for k, w, n in zip(counts, widths, y.shape)):
            raise ValueError(
                f"`max_rank` must exceed the {max(counts)} directions that `keep` holds, "
                f"got {self.max_rank}."
            )
        extra = [arrays.resize(w, (k, w.shape[1])) for w, k in zip(kept, counts)]
        y = enlarge(y, [[(rows, None)] if len(rows) else [] for rows in extra])
        y, report = self._truncate(y, widths, jnp.zeros_like(self._tolerance(y)))
        return y.resized(widths), report

    def _truncate(
        self, y: Factors, limits: Sequence[int], tolerance: Array
    ) -> tuple[Factors, Report]:
        """Cut Y to the ranks that `tolerance` needs, within the widths `limits`."""
        widths = [min(pair) for pair in zip(limits, y.core.shape)]
        if self.keep is None:
            svds, held = mode_svds(y.core), [0] * len(widths)
            wanted = needed_ranks(svds, tolerance)
        else:
            protected = _protected(y, self._kept_rows(y))
            rests = [arrays.unfold(y.core, mode) for mode in y.modes]
            rests = [
                m - matmul(p.T, matmul(arrays.conj(p), m))
                for m, p in zip(rests, protected)
            ]
            svds, held = list(map(svd, rests)), list(map(len, protected))
            # Rounding noise is relative to the whole core, not to what is left of it.
            noise = 4 * arrays.eps(y.core.dtype) * arrays.frobenius(y.core)
            share = tolerance / len(svds) ** 0.5
            share = jnp.where(share < 0, share, jnp.maximum(share, noise))
            wanted = jnp.stack(
                [k + needed(s.values, share, int(k == 0)) for k, s in zip(held, svds)]
            )
            wanted = jnp.full(2, wanted.max()) if len(svds) == 2 else wanted
        wanted = jnp.minimum(wanted, y.active_ranks())
        ranks = jnp.minimum(wanted, np.int32(widths))
        if self.keep is None or len(svds) == 2:
            ranks = feasible(ranks)

        if self.keep is None:
            vectors = leading_vectors(y.core, svds, widths, ranks)
        else:
            vectors = [
                _after(
                    protected[i],
                    rests[i],
                    svds[i],
                    widths[i],
                    ranks[i],
                    y.active_ranks()[i],
                )
                for i in y.modes
            ]
        lost = [
            tails(s.values)[jnp.maximum(r - k, 0)] for s, r, k in zip(svds, ranks, held)
        ]
        same_tail = self.keep is None and len(svds) == 2
        dropped = lost[0] if same_tail else arrays.frobenius(jnp.stack(lost))
        capped = jnp.any(wanted > np.int32(widths)) & (dropped > tolerance)
        return restrict(y, vectors, ranks), Report(RESULTS.successful, dropped, capped)


def _with_active_ranks(y: Factors) -> Factors:
    def count(mode: int) -> Array:
        used = jnp.any(arrays.unfold(y.core, mode) != 0, axis=1)
        return jnp.max(jnp.where(used, jnp.arange(1, len(used) + 1, dtype=np.int32), 1))

    ranks = jnp.stack([count(mode) for mode in y.modes])
    ranks = jnp.full(2, ranks.max()) if len(ranks) == 2 else ranks
    mask = lambda b, r: jnp.where(leading_mask(r, len(b))[:, None], b, 0)
    y = Factors(y.core, tuple(map(mask, y.bases, ranks)), ranks)
    return y._replace(core=jnp.where(y.active_entries(), y.core, 0))


def _protected_counts(kept: Sequence[Array]) -> list[int]:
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
    protected = []
    for mode, group in enumerate(blocks):
        rows = inside[mode]
        if present := [x for x in group if len(x)]:
            rows = _span_within(present, None, y.active_ranks()[mode])
        protected.append(rows)
    return protected


def _span_within(blocks: Sequence[Array], count: Array | None, active: Array) -> Array:
    """A basis of the blocks that stays within the first `active` coordinates."""
    rows = join(blocks, [None] * len(blocks))[0]
    inside = leading_mask(active, rows.shape[1])[None]
    fill = jnp.where(inside, arrays.generic(rows.shape, rows.dtype), 0)
    count = active if count is None else count
    return span(jnp.where(inside, rows, 0), fill, count)


def _after(
    protected: Array, rest: Array, factors: Any, width: int, rank: Array, active: Array
) -> Array:
    """`rank` orthonormal rows: the protected ones, then the leading ones of the rest."""
    blocks = [protected] if len(protected) else []
    if width > len(protected):
        count = jnp.maximum(rank - len(protected), 0)
        blocks.append(dominant(rest, factors, width - len(protected), count))
    return _span_within(blocks, rank, active)[:width]
