"""The common part of the integrators that enlarge their bases in a step and then truncate.

With a `Truncation`, arrays have the static width `max_rank`, of which only the leading
directions are active. A step then has three parts. It first estimates the part of the field
that is normal to the tangent space, and activates further directions if that is too large. It
then runs the method at the narrowest compiled width that holds the active ranks. Last, it cuts
the result to the tolerance.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._checks import require, validating
from .._formats.base import AbstractFactors, is_factors
from .._formats.coupled import Coupled
from .._formats.tucker.compress import dropped_norm, leading_vectors, mode_svds
from .._formats.tucker.construct import largest_ranks
from .._formats.tucker.factors import Factors
from .._linalg import arrays, loops
from .._linalg.control import max_member, update_if
from .base import AbstractIntegrator
from .normal_directions import foreseen_change, none_added, raise_ranks
from .step import Report, Step, Stepped, Working, returned
from .truncation import Truncation

if TYPE_CHECKING:  # pyright would take an abstract variable for a field
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

# The estimate of a normal part is good to a factor of about 2.
_PROBABLY, _CLEARLY = 2, 10


@validating
def check_truncation(truncation: Truncation | None) -> Truncation | None:
    wanted = "`lr.Truncation(rtol=..., max_rank=...)`, or None to keep the rank of `y0`"
    require("truncation", truncation, Truncation | None, wanted)
    return truncation


class AbstractTruncating(AbstractIntegrator):
    """An integrator that is defined by its `augmented_step`, whose result is truncated for it."""

    truncation: AbstractVar[Truncation | None]
    # It takes coupled states too, which are pytrees of several states.
    couples = True

    @abc.abstractmethod
    def augmented_step(self, step: Step, y: Working) -> Stepped:
        """Y at the end of `step`, in enlarged bases and not yet truncated, and a report."""

    def prepare(self, step: Step, y: Factors) -> tuple[Factors, Report]:
        if self.truncation is None:
            return super().prepare(step, y)
        return self.truncation._prepare(y)

    def _widths(self, y: AbstractFactors) -> tuple:
        if self.truncation is None:
            return y.widths
        widths = self.truncation._widths
        return (
            y._each(lambda x: widths(x.shape))
            if isinstance(y, Coupled)
            else widths(y.shape)
        )

    def advance(self, step: Step, y: Working) -> Stepped:
        if y.ranks is None:
            return self._truncated_step(step, y, y.widths)
        if isinstance(y, Coupled):
            # A plain array has no rank to raise, and stays as it is.
            each = zip(step._each(self._with_normal_directions, y), y.parts)
            parts, added, flags = zip(*(x or (old, (), False) for x, old in each))
            y, capped = y.with_parts(parts), jnp.any(jnp.array(flags))
        else:
            y, added, capped = self._with_normal_directions(step, y)
        y, report = self._adaptive_step(dataclasses.replace(step, _added=added), y)
        return y, Report(capped=capped) + report

    def _truncated_step(self, step: Step, y: Working, widths: Sequence) -> Stepped:
        """The augmented step from `y`, truncated to at most `widths`."""
        out = self.augmented_step(step, y)
        wide, report = returned(out, self, "augmented_step", type(y), Report)
        # A user's own method gets an error estimate and a test of its bases. At fixed rank that
        # happens later, but what a tolerance drops must not count as an error of the step.
        if self.truncation is not None:
            report = self._guarded(step, y, wide, report)
        new, cut = step._stepped(self._truncated, wide, widths)
        return new, report + cut

    def _adaptive_step(self, step: Step, y: Working) -> Stepped:
        """The truncated step at adaptive rank, run at the narrowest width that holds `y`."""
        run = lambda x: self._truncated_step(self._sampling(step, x), x, y.widths)
        return at_narrowest(step, y, run)

    def _with_normal_directions(
        self, step: Step, y: Factors
    ) -> tuple[Factors, tuple, Array]:
        """Activate further directions if the step would otherwise miss more than the tolerance.

        Returns the result of `raise_ranks`, and whether `max_rank` left no room for directions
        that were clearly needed.
        """
        # A new sketch at each time, so that an unlucky one cannot hide a direction for long.
        seed = lax.bitcast_convert_type(step.t0.astype(np.float32), np.int32)
        change = lambda y: foreseen_change(step, y, self._order)
        estimate = lambda y: lax.stop_gradient(y.normal_size(change(y), seed))
        missed = at_narrowest(step, lax.stop_gradient(y), estimate)
        missed = jnp.where(step.t1 == step.t0, 0, missed)
        tolerance, room = self._above_rounding(y), jnp.any(_room(y))
        # Increments and methods of higher order take the change away from `t0`, where it has a
        # normal part of O(h²) even if the rank is enough. Raising the rank for that is harmless,
        # but reporting that `max_rank` is too small would be a false alarm.
        is_conclusive = self._order <= 2 and not step._equation.has_increments
        capped = is_conclusive & ~room & (missed > _CLEARLY * tolerance)
        higher = jax.checkpoint(
            lambda x: raise_ranks(step, x[0], tolerance, self._order)
        )
        wanted = room & (missed > _PROBABLY * tolerance)
        return *update_if(wanted, higher, (y, none_added(y, self._order))), capped

    def _above_rounding(self, y: AbstractFactors) -> Array:
        """The tolerance of a step at `y`, but no less than rounding errors."""
        assert self.truncation is not None
        rounding = 64 * arrays.eps(y.dtype) * y.norm()
        return lax.stop_gradient(jnp.maximum(self.truncation._tolerance(y), rounding))

    def _rank_loss(
        self, step: Step, old: AbstractFactors, new: AbstractFactors, seed: Array
    ) -> Array:
        """An estimate of the norm that the step missed because its rank was limited."""
        plain = functools.partial(super()._rank_loss, step, old, seed=seed)
        if self.truncation is None:
            return plain(new)
        lost = at_narrowest(step, new, plain)  # pyright: ignore[reportArgumentType]
        # While the ranks can rise, a step takes in whatever exceeds the tolerance.
        is_free = lambda x: jnp.all(_room(x) | np.equal(x.widths, x.shape))
        free = jnp.all(jnp.stack(list(map(is_free, filter(is_factors, new.parts)))))
        return jnp.where(free, jnp.minimum(lost, self._above_rounding(new)), lost)

    def _tolerance(self, step: Step, y: Factors) -> Array:
        """The norm that a truncation of `y` may drop. It is negative if every direction must
        stay, even those of weight zero.
        """
        assert self.truncation is not None
        return jnp.where(step._keep_all, -1, self.truncation._tolerance(y))

    def _truncated(
        self, step: Step, y: Factors, widths: Sequence[int]
    ) -> tuple[Factors, Report]:
        """Y cut to the tolerance, or without one to the ranks `widths`."""
        if self.truncation is not None:
            y, report = self.truncation._truncate(y, widths, self._tolerance(step, y))
            return y.resized(widths), report
        svds = mode_svds(y.core)
        new = y.restricted(leading_vectors(y.core, svds, widths, None))
        return new, Report(dropped=dropped_norm(svds, widths))


def _room(y: AbstractFactors) -> Array:
    """For each mode, whether its rank can still rise."""
    return y.active_ranks() < np.array(y.widths, np.int32)


def widths_to_run(step: Step, y: Working) -> list[int]:
    """The widths at which a step is compiled. Each costs compile time, so there are at most
    three.

    The first lets the rank of the start grow by half. If the start is already as wide as
    allowed, its width says nothing of its rank, and the first is 8.
    """
    widest, start = max(jax.tree.leaves(y.widths)), step._equation.start_width
    first = max(8, math.ceil(1.5 * start) if start < widest else 0)
    # A further width must be 1.5 times the last, which doubles the cost of a step. Up to 32,
    # steps are too cheap for a third to pay.
    if widest <= 1.5 * first:
        return [widest]
    if widest <= max(32, 2.25 * first):
        return [first, widest]
    return [first, round(math.sqrt(first * widest)), widest]


def at_narrowest(step: Step, y: Working, run: Callable) -> PyTree:
    """`run(y)`, with Y at the narrowest compiled width that holds its ranks."""
    ladder = widths_to_run(step, y)

    def branch(width: int) -> Callable:
        cut = lambda x: x.resized(largest_ranks([min(width, w) for w in x.widths]))
        narrowed = lambda y: run(y._mapped(cut))
        # Otherwise a gradient would store every branch's intermediates for each step.
        return jax.checkpoint(narrowed) if len(ladder) > 1 else narrowed

    largest = max_member(jnp.max(jnp.concatenate(jax.tree.leaves(y.active_ranks()))))
    index = jnp.sum(largest > np.array(ladder[:-1], np.int32), dtype=np.int32)
    return loops.switch(index, [branch(width) for width in ladder], y)
