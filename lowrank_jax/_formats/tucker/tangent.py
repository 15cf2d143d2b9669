"""The part of a value in the tangent space at Y, and sketches of the rest.

K- and L-steps see F only through the bases of Y. A term that maps Y to something
orthogonal to both, such as a quantum jump, shows in the normal part alone.

The tangent space is given by `sides`, the K-step of each mode.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from ..._linalg import arrays
from ..._linalg.arrays import matmul, outside
from ..._linalg.basis import safe_norm
from ..._linalg.stored import stored
from ..._terms import merge_terms
from ..._terms.bodies import Tests
from ..._terms.sum import Sum, generic_tests
from .projections import BasisProjection, CoreProjection

# Other users of `arrays.generic` take small seeds, and their vectors may be in a basis.
_FIRST_SEED = 1000


class Samples(NamedTuple):
    """Vectors from the normal part of a value, and about the norm of the whole value."""

    rows: Inexact[Array, "count n"]
    size: Float[Array, ""]

    @property
    def relative(self) -> Inexact[Array, "count n"]:
        return arrays.scale(1 / self.size, self.rows)


def _sketch(value: Sum, tests: Tests) -> Array:
    """The coordinates of `value` in a few test vectors along each mode."""
    return merge_terms.contract(value.terms, tests, few=True)


def tangent_part(value: Sum, sides: Sequence[BasisProjection]) -> Sum:
    """The orthogonal projection of `value` on the tangent space: its Galerkin part, and for
    each mode the part that leaves that basis alone.
    """
    galerkin = CoreProjection(sides[0].frame)
    total = galerkin.embed(galerkin.restrict(value))
    for side, basis in zip(sides, galerkin.frame.rows):
        total += side.embed(outside(side.restrict(value), basis))
    return total


def normal_size(
    value: Sum, sides: Sequence[BasisProjection], seed: Int[Array, ""]
) -> Float[Array, ""]:
    """An estimate of the norm of the normal part of `value`, from its coordinates in a few
    generic vectors.
    """
    bases = sides[0].frame.rows
    # A tensor's sketch has (r + count)ᵈ entries.
    count = {2: 4, 3: 2}.get(len(bases), 1)
    seeds = [_FIRST_SEED + 16 * seed + side.mode for side in sides]
    tests = generic_tests(value.shape, count, bases[0].dtype, seeds)
    tests = list(map(outside, map(stored, tests), bases))
    if len(bases) == 2:
        return arrays.frobenius(_sketch(value, tests))
    sketch = value.contract([jnp.concatenate(x) for x in zip(bases, tests)])
    inside = tuple(slice(len(basis)) for basis in bases)
    sketch = sketch.at[inside].set(0)
    for mode, side in enumerate(sides):
        # What is new in this mode alone is tangent if it lies along q.
        where = (*inside[:mode], slice(len(bases[mode]), None), *inside[mode + 1 :])
        block, q = sketch[where], arrays.unfold(side.frame.core, mode)
        rest = outside(arrays.unfold(block, mode), q)
        sketch = sketch.at[where].set(arrays.fold(rest, mode, block.shape))
    return arrays.frobenius(sketch)


def normal_samples(value: Sum, side: BasisProjection, count: int) -> Samples:
    """`count` generic vectors in the range of the normal part of `value`, in one mode."""
    q, bases, mode = side.frame.core, side.frame.rows, side.mode
    opened = lambda rows: [None if i == mode else x for i, x in enumerate(rows)]
    # Each mode meets the same tests in the same order, so a symmetry of `value` is kept.
    seeds = [_FIRST_SEED + i - (i > mode) for i in range(q.ndim)]
    tests = generic_tests(value.shape, count, q.dtype, seeds)
    if q.ndim == 2:
        other = outside(tests[1 - mode], bases[1 - mode])
        test = jnp.concatenate([other, count**0.5 * tests[1 - mode][:1]])
        both = arrays.unfold(_sketch(value, opened([test] * 2)), mode).T
        rows = stored(outside(both, bases[mode])[:count])
        return Samples(rows.astype(q.dtype), safe_norm(both))

    def sample(vectors: Tests) -> tuple[Array, Array]:
        rows = [x if x is None else count**0.5 * x[None] for x in vectors]
        weights = side.frame.overlaps(rows)
        weights[mode] = None
        of_q = arrays.mode_products(q, weights)
        return _sketch(value, rows).ravel(), of_q.ravel()

    whole, weights = (x / count**0.5 for x in jax.vmap(sample)(opened(tests)))
    rows = outside(whole - matmul(weights, side.restrict(value)), bases[mode])
    return Samples(rows.astype(q.dtype), safe_norm(whole))
