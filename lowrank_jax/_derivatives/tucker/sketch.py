"""Sketches, by which the whole gradient of a loss in Y gets past the factors.

The cotangents of the factors see only the part of that gradient in the tangent space at Y. So a
loss is given Y + E(z), for a fixed linear map E and arrays z that are zero. The cotangents of z
are products of the whole gradient with generic vectors. They are a two-sided sketch, from which
a gradient of low rank can be recovered.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..._formats.base import AnyFactors
from ..._formats.tucker.factors import Factors
from ..._linalg import arrays
from ..._linalg.arrays import conj, coordinates, matmul
from ..._linalg.basis import damped_inverse, span, turn
from ..._terms.bodies import Variation
from ..._terms.joint import Terms
from ..._terms.sum import Sum

_FIRST_SEED = 5000


class Sketch(eqx.Module):
    """The zeros z. Their cotangents are the sketch itself.

    Attributes:
        ranges: For each mode, rows that span the range of the gradient.
        core: The gradient's coordinates in generic rows, twice as many as those of the ranges.
    """

    ranges: tuple[Array, ...]
    core: Array

    @staticmethod
    def blank(shape: Sequence[int], ranks: Sequence[int], dtype: DTypeLike) -> "Sketch":
        """Zeros, with room for a gradient of these ranks and a few rows to spare."""
        counts = [r + (4 if len(shape) == 2 else 1) for r in ranks]
        widths = [min(n, 2 * k) for n, k in zip(shape, counts)]
        counts = [min(k, w, math.prod(widths) // w) for k, w in zip(counts, widths)]
        ranges = tuple(jnp.zeros(x, dtype) for x in zip(counts, shape))
        return Sketch(ranges, jnp.zeros(widths, dtype))

    def _tests(self) -> list[Array]:
        """The generic rows of each mode, or the identity where the core is as wide as Y."""
        real = arrays.real_dtype(self.core.dtype)

        def test(mode: int) -> Array:
            w, n = self.core.shape[mode], self.ranges[mode].shape[1]
            if w == n:
                return jnp.eye(n, dtype=real)
            return arrays.generic((w, n), real, _FIRST_SEED + mode)

        return list(map(test, range(self.core.ndim)))

    def variation(self) -> Sum:
        """E(z), as terms whose value is zero and is never computed."""
        tests = self._tests()

        def along(mode: int, rows: Array) -> Variation:
            shape = len(rows), self.core.size // self.core.shape[mode]
            mixer = arrays.generic(shape, tests[0].dtype, 2 * _FIRST_SEED + mode)
            core = arrays.fold(mixer, mode, self.core.shape)
            return Variation(core, (*tests[:mode], rows, *tests[mode + 1 :]), ())

        whole = Variation(self.core, tuple(tests), ())
        return Sum.of(whole, *map(along, range(self.core.ndim), self.ranges))

    def recovered(self) -> tuple[Factors, Float[Array, ""]]:
        """The gradient whose sketch this is, by least squares, and an estimate of its error."""
        bases = tuple(map(span, self.ranges))
        seen = list(map(coordinates, bases, self._tests()))
        core = arrays.mode_products(self.core, list(map(damped_inverse, seen)))
        misfit = arrays.frobenius(self.core - arrays.mode_products(core, seen))
        share = 2 * misfit / arrays.divisor(self.core)
        return Factors(core, bases), share * arrays.frobenius(core)


# The ranks of the adjoint, and a sketch, for each part of a state. A plain array has `None`.
AdjointRanks = tuple[tuple[int, ...] | None, ...]
PartSketches = tuple[Sketch | None, ...]


def blank_sketches(y: AnyFactors, ranks: AdjointRanks) -> PartSketches:
    pairs = zip(y.parts, ranks)
    return tuple(Sketch.blank(x.shape, r, x.dtype) if r else None for x, r in pairs)


class Gradient(NamedTuple):
    """The gradient of a loss in Y.

    Attributes:
        value: The gradient itself.
        error: An estimate of the norm that its sketch missed.
        unseen: The norm of the tangent vector that came through the factors alone. The use of Y
            that gave it may have had a normal part too, which is lost.
    """

    value: Terms
    error: Float[Array, ""]
    unseen: Float[Array, ""]


def gradient(y: Factors, cotangent: Factors, sketch: Sketch) -> Gradient:
    """The gradient in Y, from the cotangents of its factors and of its sketch."""
    d_core, d_bases, sketch = jax.tree.map(
        conj, (cotangent.core, cotangent.bases, sketch)
    )
    whole, error = sketch.recovered()
    value, galerkin = whole.as_sum(), y.core_projection()
    # What the sketch does not explain of the factors' cotangents is added as a tangent vector.
    # The user's state has generic directions in place of the inactive ones, so those are left out.
    core = jnp.where(y.active_entries(), d_core - galerkin.restrict(value), 0)
    value, sizes = value + galerkin.embed(core), [arrays.frobenius(core)]
    for mode, basis in enumerate(y.bases):
        side, weights = y.side(mode), conj(y.isolate(mode)[1]).T
        rest = d_bases[mode] - matmul(weights, side.restrict(whole.as_sum()))
        rest = turn(basis, damped_inverse(weights), rest)
        value, sizes = value + side.embed(rest), [*sizes, arrays.frobenius(rest)]
    return Gradient(value, error, arrays.frobenius(jnp.stack(sizes)))
