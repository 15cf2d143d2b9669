"""What the integrators that enlarge their bases and then truncate have in common."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._fields.normal import normal_size
from .._formats.tucker.compress import (
    dropped_norm,
    leading_vectors,
    mode_svds,
    restrict,
)
from .._formats.tucker.construct import largest_ranks
from .._formats.tucker.factors import Factors
from .._linalg import arrays, loops
from .._linalg.control import max_member, update_if
from .base import AbstractIntegrator
from .spare import foreseen_change, none_added, raise_ranks
from .step import Report, Step
from .truncation import Truncation

# The estimate of a normal part is good to a factor of about 2.
_PROBABLY, _CLEARLY = 2, 10


def check_truncation(truncation: Any) -> Truncation | None:
    if not isinstance(truncation, Truncation | None):
        raise TypeError(
            "`truncation` must be `lr.Truncation(rtol=..., max_rank=...)`, or None to "
            f"keep the rank of `y0`, got {truncation!r}."
        )
    return truncation


class AbstractTruncating(AbstractIntegrator):
    truncation: eqx.AbstractVar[Truncation | None]

    @abc.abstractmethod
    def _wide_step(self, step: Step, y: Factors) -> Factors:
        """The step, in enlarged bases and before its truncation."""

    def _prepare(self, step: Step, y: Factors) -> Factors:
        if self.truncation is None:
            return super()._prepare(step, y)
        y, report = self.truncation._prepare(y)
        step.note(report)
        return y

    def _widths(self, y: Factors) -> tuple[int, ...]:
        if self.truncation is None:
            return y.core.shape
        return self.truncation._widths(y.shape)

    def _advance(self, step: Step, y: Factors) -> Factors:
        if y.ranks is None:
            return self._truncated(step, self._wide_step(step, y), y.core.shape)
        y, step.added = self._with_normal_directions(step, y)
        return self._adaptive_step(step, y)

    def _adaptive_step(self, step: Step, y: Factors) -> Factors:
        def advance(step: Step, narrow: Factors) -> Factors:
            return self._truncated(step, self._wide_step(step, narrow), y.core.shape)

        return at_narrowest(step, y, advance)

    def _with_normal_directions(
        self, step: Step, y: Factors
    ) -> tuple[Factors, tuple[Array, ...]]:
        """Y, at higher ranks if the step would miss more than the tolerance without."""
        # A new sketch at each time, so that an unlucky one cannot hide a direction for long.
        seed = lax.bitcast_convert_type(step.t0.astype(np.float32), np.int32)
        estimate = lambda step, y: lax.stop_gradient(
            normal_size(foreseen_change(step, y, self._order), y, seed)
        )
        missed = at_narrowest(step, lax.stop_gradient(y), estimate)
        missed = jnp.where(step.t1 == step.t0, 0, missed)
        tolerance, room = self._above_rounding(y), jnp.any(_room(y))
        # Away from `t0`, a change has a normal part of O(h²) even if the rank is enough.
        if self._order <= 2 and not step.equation.has_increments:
            capped = ~room & (missed > _CLEARLY * tolerance)
            step.note(Report.clean(y.core.dtype)._replace(capped=capped))
        higher = lambda pair: raise_ranks(step, pair[0], tolerance, self._order)
        wanted = room & (missed > _PROBABLY * tolerance)
        return update_if(
            wanted, jax.checkpoint(higher), (y, none_added(y, self._order))
        )  # pyright: ignore[reportPrivateImportUsage]

    def _above_rounding(self, y: Factors) -> Array:
        assert self.truncation is not None
        rounding = 64 * arrays.eps(y.core.dtype) * arrays.frobenius(y.core)
        return lax.stop_gradient(jnp.maximum(self.truncation._tolerance(y), rounding))

    def _rank_loss(self, step: Step, old: Factors, new: Factors, seed: Array) -> Array:
        lost = super()._rank_loss(step, old, new, seed)
        if self.truncation is None:
            return lost
        # While the ranks can rise, a step takes in whatever exceeds the tolerance.
        free = jnp.all(_room(new) | (np.array(new.core.shape) == np.array(new.shape)))
        return jnp.where(free, jnp.minimum(lost, self._above_rounding(new)), lost)

    def _tolerance(self, step: Step, y: Factors) -> Array:
        """A negative tolerance keeps every direction, even those of weight zero."""
        assert self.truncation is not None
        return jnp.where(step.keep_all, -1, self.truncation._tolerance(y))

    def _truncated(self, step: Step, y: Factors, widths: Sequence[int]) -> Factors:
        """Y cut to the tolerance, or without one to the ranks `widths`."""
        if self.truncation is not None:
            y, report = self.truncation._truncate(y, widths, self._tolerance(step, y))
            step.note(report)
            return y.resized(widths)
        svds = mode_svds(y.core)
        dropped = dropped_norm(svds, widths)
        step.note(Report.clean(dropped.dtype)._replace(dropped=dropped))
        return restrict(y, leading_vectors(y.core, svds, widths, None), None)


def _room(y: Factors) -> Array:
    return y.active_ranks() < np.array(y.core.shape, np.int32)


def _ladder(widest: int) -> list[int]:
    """The compiled widths. Each costs compile time, so there are at most three."""
    if widest <= 12:
        return [widest]
    return [8, widest] if widest <= 32 else [8, round(math.sqrt(8 * widest)), widest]


def at_narrowest(step: Step, y: Factors, run: Callable) -> PyTree:
    """`run(step, y)`, with Y at the narrowest compiled width that holds its ranks."""
    ladder = _ladder(max(y.core.shape))

    def branch(width: int) -> Callable:
        def narrowed(y: Factors) -> tuple[PyTree, Report]:
            inner = step.fresh()
            widths = largest_ranks([min(width, w) for w in y.core.shape])
            return run(inner, y.resized(widths)), inner.report

        # Otherwise a gradient would store every branch's intermediates for each step.
        return jax.checkpoint(narrowed) if len(ladder) > 1 else narrowed  # pyright: ignore[reportPrivateImportUsage]

    largest = max_member(jnp.max(y.active_ranks()))
    index = jnp.sum(largest > np.array(ladder[:-1], np.int32), dtype=np.int32)
    out, report = loops.switch(index, [branch(width) for width in ladder], y)
    step.note(report)
    return out
