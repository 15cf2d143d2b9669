"""How the gradient of a loss in Y gets past the factors.

The cotangents of the factors see only its part in the tangent space at Y. So a loss is
given Y + E(z), for a linear map E and arrays z that are zero. The cotangents of z are
products of the whole gradient with generic vectors, from which it can be recovered.
"""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from ..._formats.tucker.factors import Factors
from ..._linalg import arrays
from ..._linalg.arrays import conj, coordinates, matmul
from ..._linalg.basis import damped_inverse, span
from ..._terms.bodies import Variation
from ..._terms.sum import Sum

_FIRST_SEED = 5000


class Sketch(eqx.Module):
    """As a cotangent: rows that span each mode's range, and a core twice as wide."""

    ranges: tuple[Array, ...]
    core: Array

    @staticmethod
    def blank(shape: Sequence[int], ranks: Sequence[int], dtype: DTypeLike) -> "Sketch":
        """Zeros, with room for a gradient of these ranks."""
        counts = [r + (4 if len(shape) == 2 else 1) for r in ranks]
        widths = [min(n, 2 * k) for n, k in zip(shape, counts)]
        counts = [min(k, w, math.prod(widths) // w) for k, w in zip(counts, widths)]
        ranges = tuple(jnp.zeros(x, dtype) for x in zip(counts, shape))
        return Sketch(ranges, jnp.zeros(widths, dtype))

    def _tests(self) -> list[Array]:
        real = arrays.real_dtype(self.core.dtype)

        def test(mode: int) -> Array:
            w, n = self.core.shape[mode], self.ranges[mode].shape[1]
            if w == n:
                return jnp.eye(n, dtype=real)
            return arrays.generic((w, n), real, _FIRST_SEED + mode)

        return list(map(test, range(self.core.ndim)))

    def variation(self) -> Sum:
        """E(z)."""
        whole = Variation(self.core, tuple(self._tests()), ())

        def along(mode: int, rows: Array) -> Variation:
            shape = len(rows), self.core.size // self.core.shape[mode]
            mixer = arrays.generic(shape, whole.rows[0].dtype, 2 * _FIRST_SEED + mode)
            core = arrays.fold(mixer, mode, self.core.shape)
            return whole.replace(mode, rows).with_core(core)  # pyright: ignore[reportReturnType]

        return Sum.of(whole, *map(along, range(self.core.ndim), self.ranges))

    def recovered(self) -> tuple[Factors, Array]:
        """The gradient whose sketch this is, and an estimate of its error."""
        bases = tuple(map(span, self.ranges))
        seen = list(map(coordinates, bases, self._tests()))
        core = arrays.mode_products(self.core, list(map(damped_inverse, seen)))
        misfit = arrays.frobenius(self.core - arrays.mode_products(core, seen))
        return Factors(core, bases), 2 * misfit / arrays.divisor(
            self.core
        ) * arrays.frobenius(core)


def gradient(
    y: Factors, cotangent: Factors, sketch: Sketch
) -> tuple[Sum, Array, Array]:
    """The gradient in Y from the cotangents of its factors and of its sketch.

    Also gives an estimate of its error, and the norm of the tangent vector that came through
    the factors alone. Whatever use of Y gave that may have had a normal part too.
    """
    own, sketch = jax.tree.map(conj, ((cotangent.core, cotangent.bases), sketch))
    whole, error = sketch.recovered()
    value, galerkin = whole.as_sum(), y.core_projection()
    # The user's state has generic directions in place of the inactive ones.
    core = jnp.where(y.active_entries(), own[0] - galerkin.restrict(value), 0)
    value, sizes = value + galerkin.embed(core), [arrays.frobenius(core)]
    for mode, basis in enumerate(y.bases):
        side, weights = y.side(mode), conj(y.isolate(mode)[1]).T
        rest = own[1][mode] - matmul(weights, side.restrict(whole.as_sum()))
        rest = matmul(damped_inverse(weights), rest)
        rest -= matmul(coordinates(rest, basis), basis)
        value, sizes = value + side.embed(rest), [*sizes, arrays.frobenius(rest)]
    return value, error, arrays.frobenius(jnp.stack(sizes))
