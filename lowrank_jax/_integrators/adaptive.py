"""What the integrators that enlarge their bases and then truncate have in common."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._linalg import loops
from .._linalg.control import max_member
from .._states.compress import dropped_norm, leading_vectors, mode_svds, restrict
from .._states.construct import largest_ranks
from .._states.factors import Factors
from .base import AbstractIntegrator
from .step import Report, Step
from .truncation import Truncation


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
            return y
        y, report = self.truncation._prepare(y)
        step.note(report)
        return y

    def _advance(self, step: Step, y: Factors) -> Factors:
        def advance(step: Step, narrow: Factors) -> Factors:
            wide = self._wide_step(step, narrow)
            return self._truncated(step, wide, y.core.shape)

        return advance(step, y) if y.ranks is None else at_narrowest(step, y, advance)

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
