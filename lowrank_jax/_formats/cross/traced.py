"""The search under `jit`, `vmap` and `grad`: a fixed number of sweeps at fixed widths."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._linalg import arrays, loops
from ..._linalg.basis import span
from ..._linalg.control import unbatched_on_cpu
from ..._linalg.pivots import pivots
from ..._types import AnyArray
from ..tree.layout import Layout
from .function import Function
from .survey import relative_error, residual, survey, worst_points
from .sweep import Backend, Cross, interpolant, sweep, zero_cross

_SWEEPS = 4
_inverse = unbatched_on_cpu(jnp.linalg.inv)


class _Jax(Backend):
    """If `frozen`, nothing that it returns has a derivative."""

    def __init__(self, function: Function, layout: Layout, frozen: bool):
        super().__init__(jnp, layout, function.dtype)
        self.function, self.frozen = function, frozen

    def entries(self, indices: Sequence[AnyArray]) -> Array:
        values = self.function.traced_entries(indices)
        return lax.stop_gradient(values) if self.frozen else values

    def pivots(self, matrix: AnyArray, count: int) -> Array:
        matrix = jnp.asarray(matrix)
        return pivots(matrix / arrays.magnitude(matrix), count)

    def select(self, fibres: AnyArray, width: int) -> Array:
        return self.pivots(fibres.T, width)

    def span(self, fibres: AnyArray) -> Array:
        return span(jnp.asarray(fibres))

    def inverse(self, matrix: AnyArray) -> Array:
        inverse = _inverse(lax.stop_gradient(matrix))
        # Each Newton step leaves the value, and doubles the order of its derivatives.
        for _ in range(0 if self.frozen else 2):
            inverse = 2 * inverse - inverse @ (matrix @ inverse)
        return inverse


def search(
    function: Function, layout: Layout, widths: Sequence[int]
) -> tuple[list[Array], Float[Array, ""]]:
    """The cores of a `Cross`, and its relative error, which has no derivative.

    `widths` has the number of fibres for each node, and 1 for the root.
    """
    frozen = _Jax(function, layout, frozen=True)
    samples = survey(frozen, 0)

    def improve(_: Array, y: Cross) -> Cross:
        missed = residual(frozen, samples, y)
        starts = worst_points(frozen, samples, missed, max(widths))
        return sweep(frozen, y, starts, widths)

    y = loops.fori_loop(0, _SWEEPS, improve, zero_cross(frozen, widths))
    estimate = lambda x: relative_error(frozen, x, residual(frozen, x, y), y)
    error = jnp.maximum(estimate(samples), estimate(survey(frozen, 1)))
    # The search has no derivative, so the entries that it chose are sampled once more.
    cores = interpolant(_Jax(function, layout, frozen=False), y).cores
    return list(map(jnp.asarray, cores)), error
