"""Choosing the rank: what a step may drop, and what it must keep."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._checks import validating
from .._formats.base import AbstractFactors
from .._formats.tucker.compress import (
    dropped_norm,
    feasible,
    leading_vectors,
    mode_svds,
    needed_ranks,
)
from .._formats.tucker.conserve import conserving_cut, kept_rows, protected_counts
from .._formats.tucker.construct import as_ranks, largest_ranks
from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._linalg.basis import keep_rows
from .._results import RESULTS
from .._types import Numbers, Rank, Scalar
from .bases import enlarge
from .step import Report

Vectors = Numbers | Mapping[int, Numbers | None]


@validating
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
            are kept on every axis. Vectors that grow where Y decays, such as moments in a
            velocity, need the `weights` of `solve`.
    """

    rtol: Array
    atol: Array
    max_rank: int | tuple[int, ...] = eqx.field(static=True)
    keep: dict[int, Array | None] | tuple[Array | None, ...] | None

    def __init__(
        self,
        *,
        rtol: Scalar = 0,
        atol: Scalar = 0,
        max_rank: Rank,
        keep: Vectors | None = None,
    ):
        for name, value in ("rtol", rtol), ("atol", atol):
            if np.ndim(value) or not (arrays.is_traced(value) or value >= 0):
                raise ValueError(f"`{name}` must be a number, at least 0, got {value}.")
        ranks = as_ranks(max_rank, np.asarray(max_rank).size, "max_rank")
        self.max_rank = ranks if np.asarray(max_rank).ndim else ranks[0]
        self.rtol, self.atol = jnp.asarray(rtol, float), jnp.asarray(atol, float)
        convert = lambda w: None if w is None else arrays.inexact(w, "keep")
        if isinstance(keep, Mapping):
            self.keep = {int(axis): convert(w) for axis, w in keep.items()}
        elif isinstance(keep, Sequence):
            self.keep = tuple(map(convert, keep))
        else:
            self.keep = None if keep is None else {-1: convert(keep)}

    def _widths(self, shape: Sequence[int]) -> tuple[int, ...]:
        """The static widths of the arrays: `max_rank`, as far as the shape allows."""
        ranks = as_ranks(self.max_rank, len(shape), "max_rank")
        return largest_ranks([min(pair) for pair in zip(ranks, shape)])

    def _tolerance(self, y: AbstractFactors) -> Array:
        """atol + rtol ‖Y‖, with no derivative."""
        size = lax.stop_gradient(y.norm())
        return lax.stop_gradient(self.atol + self.rtol * size).astype(size.dtype)

    def _harmless(self, y: AbstractFactors) -> Array:
        """An error that is not worth further work in a step."""
        return self._tolerance(y)

    def _prepare(self, y: Factors) -> tuple[Factors, Report]:
        """The start at full width. Its trailing directions that are zero are inactive."""
        widths = self._widths(y.shape)
        if any(r > w for r, w in zip(y.widths, widths)):
            raise ValueError(
                f"`max_rank` must be at least the rank of `y0`, {y.widths}, got "
                f"{self.max_rank}."
            )
        y = _with_active_ranks(y)
        if self.keep is None:
            return y.resized(widths), Report()
        kept = kept_rows(self.keep, y)
        counts = protected_counts(kept)
        if any(k >= w and w < n for k, w, n in zip(counts, widths, y.shape)):
            raise ValueError(
                f"`max_rank` must exceed the {max(counts)} directions that `keep` holds, "
                f"got {self.max_rank}."
            )
        extra = [arrays.resize(w, (k, w.shape[1])) for w, k in zip(kept, counts)]
        y = enlarge(y, [[(rows, None)] if len(rows) else [] for rows in extra])
        # Only the rounding of the move to those bases is dropped.
        rounding = 64 * arrays.eps(y.dtype) * y.norm()
        y, report = self._truncate(y, widths, lax.stop_gradient(rounding))
        return y.resized(widths), report

    def _truncate(
        self, y: Factors, limits: Sequence[int], tolerance: Array
    ) -> tuple[Factors, Report]:
        """Cut Y to the ranks that `tolerance` needs, within the widths `limits`."""
        widths = np.minimum(limits, y.widths).astype(np.int32)
        if self.keep is None:
            svds = mode_svds(y.core)
            wanted = jnp.minimum(needed_ranks(svds, tolerance), y.active_ranks())
            ranks = feasible(jnp.minimum(wanted, widths))
            vectors = leading_vectors(y.core, svds, widths.tolist(), ranks)
            dropped = dropped_norm(svds, ranks)
        else:
            cut = conserving_cut(y, kept_rows(self.keep, y), widths.tolist(), tolerance)
            wanted, ranks, vectors, dropped = cut
        capped = jnp.any(wanted > widths) & (dropped > tolerance)
        return y.restricted(vectors, ranks), Report(RESULTS.successful, dropped, capped)


class Budget(NamedTuple):
    """The shares of its norm that a solve may drop once `max_rank` has held it back.

    Beyond `allowed` it fails. It still goes on until `hopeless`, since all that it drops by the end
    shows how much wider it must be.
    """

    allowed: Array
    hopeless: Array


class Budgeted(Truncation):
    """The truncation of one pass of `lr.Automatic`. `cut` is its `rtol` and `atol`.

    Attributes:
        harmless: The same for an error of a step that does not matter.
        budget: What the whole pass may drop.
        one_width: Whether all steps run at the width `max_rank`, which compiles faster.
    """

    harmless: tuple[Array, Array]
    budget: Budget
    one_width: bool = eqx.field(static=True)

    def __init__(
        self,
        cut: tuple,
        harmless: tuple,
        max_rank: int,
        budget: Budget,
        one_width: bool,
    ):
        super().__init__(rtol=cut[0], atol=cut[1], max_rank=max_rank)
        self.harmless, self.budget, self.one_width = harmless, budget, one_width

    def _harmless(self, y: AbstractFactors) -> Array:
        size = y.norm()
        return lax.stop_gradient(
            arrays.scale(self.harmless[0], size) + self.harmless[1].astype(size.dtype)
        )


def _with_active_ranks(y: Factors) -> Factors:
    """Y with each mode active up to its last nonzero slice of the core."""

    def count(mode: int) -> Array:
        used = jnp.any(arrays.unfold(y.core, mode) != 0, axis=1)
        return jnp.max(jnp.where(used, jnp.arange(1, len(used) + 1, dtype=np.int32), 1))

    ranks = jnp.stack([count(mode) for mode in y.modes])
    ranks = jnp.full(2, ranks.max()) if len(ranks) == 2 else ranks
    y = Factors(y.core, tuple(map(keep_rows, y.bases, ranks)), ranks)
    return y.replace(core=jnp.where(y.active_entries(), y.core, 0))
