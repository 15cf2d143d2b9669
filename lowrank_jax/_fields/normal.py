"""Sketches of the part of a value that is normal to the tangent space at Y.

K- and L-steps see F only through the bases of Y. A term that maps Y to something
orthogonal to both, such as a quantum jump, shows in the normal part alone.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._linalg.arrays import coordinates, matmul
from .._linalg.basis import keep_rows
from .expression import Expression
from .subproblems import against

# Other users of `arrays.generic` take small seeds, and their vectors may be in a basis.
_FIRST_SEED = 1000


def _tests(
    y: Factors, count: int, seeds: Sequence[Int[Array, ""] | int]
) -> list[Array]:
    """Generic rows for each mode, which keep a squared norm on average."""
    return [
        (n / count) ** 0.5
        * arrays.generic((count, n), y.core.dtype, _FIRST_SEED + seed)
        for n, seed in zip(y.shape, seeds)
    ]


def _outside(rows: Array, basis: Array, count: Int[Array, ""] | None = None) -> Array:
    """`rows` less their part in the first `count` rows of `basis`, or in all."""
    return rows - matmul(keep_rows(coordinates(rows, basis).T, count).T, basis)


def _sketch(value: Expression, tests: Sequence[Array | None]) -> Array:
    return arrays.total(term.contract_from_tests(tests) for term in value.terms)


def normal_size(
    value: Expression, y: Factors, seed: Int[Array, ""]
) -> Float[Array, ""]:
    """An estimate of the norm of the normal part, from a few generic vectors."""
    # A tensor's sketch has (r + count)ᵈ entries.
    count = {2: 4, 3: 2}.get(len(y.shape), 1)
    tests = list(
        map(_outside, _tests(y, count, [16 * seed + i for i in y.modes]), y.bases)
    )
    if len(y.shape) == 2:
        return arrays.frobenius(_sketch(value, tests))
    sketch = value._contract([jnp.concatenate(x) for x in zip(y.bases, tests)])
    inside = tuple(map(slice, y.core.shape))
    sketch = sketch.at[inside].set(0)
    for mode, width in enumerate(y.core.shape):
        where = (*inside[:mode], slice(width, None), *inside[mode + 1 :])
        block, q = sketch[where], arrays.unfold(y.isolate(mode)[0], mode)
        rest = _outside(arrays.unfold(block, mode), q)
        sketch = sketch.at[where].set(arrays.fold(rest, mode, block.shape))
    return arrays.frobenius(sketch)


def normal_samples(
    value: Expression, y: Factors, mode: int, count: int
) -> tuple[Inexact[Array, "count n"], Float[Array, ""]]:
    """Vectors in the range of the normal part in one mode, and the size of all of `value`."""
    opened = lambda rows: [None if i == mode else x for i, x in enumerate(rows)]
    # Each mode meets the same tests in the same order, so a symmetry of `value` is kept.
    tests = _tests(y, count, [i - (i > mode) for i in y.modes])
    if len(y.shape) == 2:
        other = _outside(tests[1 - mode], y.bases[1 - mode], y.active(1 - mode))
        test = jnp.concatenate([other, count**0.5 * tests[1 - mode][:1]])
        both = arrays.unfold(_sketch(value, opened([test] * 2)), mode).T
        rows, whole = both[:count], both[-1]
    else:
        q = y.isolate(mode)[0]
        k = against(q, value._contract(opened(y.bases)), mode)

        def sample(vectors: Sequence[Array | None]) -> tuple[Array, Array]:
            rows = [x if x is None else count**0.5 * x[None] for x in vectors]
            overlaps = [
                x if x is None else coordinates(b, x) for b, x in zip(y.bases, rows)
            ]
            return _sketch(value, rows).ravel(), arrays.mode_products(
                q, overlaps
            ).ravel()

        whole, weights = (x / count**0.5 for x in jax.vmap(sample)(opened(tests)))
        rows = whole - matmul(weights, k)
    rows = _outside(rows, y.bases[mode], y.active(mode))
    return rows.astype(y.core.dtype), arrays.frobenius(whole)
