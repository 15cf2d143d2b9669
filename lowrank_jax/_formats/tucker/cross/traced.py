"""The search under `jit`, `vmap` and `grad`: a fixed number of sweeps at fixed widths."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...._linalg import arrays, loops
from ...._linalg.basis import span
from ...._linalg.control import any_member, nan_unless, unbatched_on_cpu
from ...._linalg.pivots import pivots
from ...._linalg.subspace import tails
from ...._types import Scalar
from ..compress import mode_svds
from ..factors import Factors
from . import accuracy
from .function import Function
from .survey import relative_error, residual, survey, worst_points
from .sweep import Backend, Block, Cross, interpolate, sweep, zero_cross

_SWEEPS = 4
_inverse = unbatched_on_cpu(jnp.linalg.inv)


class _Jax(Backend):
    def __init__(self, function: Function, frozen: bool):
        self.xp, self.shape, self.dtype = jnp, function.shape, function.dtype
        self.function, self.frozen = function, frozen

    def entries(self, indices: Sequence[Block]) -> Array:
        values = self.function.traced_entries(indices)
        return lax.stop_gradient(values) if self.frozen else values

    def pivots(self, matrix: Block, count: int) -> Array:
        matrix = jnp.asarray(matrix)
        return pivots(matrix / arrays.magnitude(matrix), count)

    def select(self, fibres: Block, width: int) -> Array:
        return self.pivots(fibres.T, width)

    def span(self, fibres: Block) -> Array:
        return span(jnp.asarray(fibres))

    def inverse(self, matrix: Block) -> Array:
        inverse = _inverse(lax.stop_gradient(matrix))
        # Each Newton step leaves the value, and doubles the order of its derivatives.
        for _ in range(0 if self.frozen else 2):
            inverse = 2 * inverse - inverse @ (matrix @ inverse)
        return inverse


def search(
    function: Function, ranks: Sequence[int], rtol: Scalar
) -> tuple[Factors, Array]:
    """A cross wider than `ranks`, and its relative error, which has no derivative."""
    widths = accuracy.oversampled(ranks, function.shape, 2, accuracy.LARGEST_CORE // 8)
    frozen, live = _Jax(function, True), _Jax(function, False)
    samples = survey(frozen, 0)

    def improve(_: Array, y: Cross) -> Cross:
        missed = residual(frozen, samples, y)
        return sweep(
            frozen, y, worst_points(frozen, samples, missed, max(widths)), widths
        )

    y = loops.fori_loop(0, _SWEEPS, improve, zero_cross(frozen, widths))
    estimate = lambda x: relative_error(frozen, residual(frozen, x, y), y)
    error = jnp.maximum(estimate(samples), estimate(survey(frozen, 1)))
    _verify(y.core, ranks, rtol, error)
    # With the places fixed, the result is a smooth function of the entries there.
    bases = [live.span(live.fibres(x, mode)) for mode, x in enumerate(y.points)]
    core = interpolate(live, bases, y.nodes)[1] * nan_unless(
        jnp.isfinite(error), jnp.ones_like(error)
    )
    return Factors(core, tuple(bases)), error  # pyright: ignore[reportArgumentType]


def _verify(core: Array, ranks: Sequence[int], rtol: Scalar, error: Array) -> None:
    """Warn when the program runs. A healthy run does not call the host."""
    size = arrays.frobenius(core)
    lost = jnp.stack(
        [tails(s.values)[min(r, len(s.values))] for s, r in zip(mode_svds(core), ranks)]
    )
    allowed = accuracy.TAIL_SLACK * jnp.max(lost) / arrays.divisor(core)
    allowed = jnp.maximum(allowed, lax.stop_gradient(rtol))
    allowed = jnp.maximum(allowed, accuracy.noise_limit(core.dtype))
    report = lambda: jax.debug.callback(_report, size, error, allowed)
    loops.cond(any_member((error > allowed) | (size == 0)), report, lambda: None)


def _report(size: Block, error: Block, allowed: Block) -> None:
    size, error, allowed = map(np.asarray, (size, error, allowed))
    if size == 0:
        accuracy.warn_of_zero()
    elif error > allowed:
        remedy = "Pass a larger `rank`, or call it where nothing is traced, to search longer."
        accuracy.warn_of_error(float(error), float(allowed), remedy)
