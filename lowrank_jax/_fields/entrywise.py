"""Entrywise functions of a factored matrix, by interpolation from rows and columns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._checks import validating
from .._linalg import arrays, loops
from .._linalg.arrays import conj, coordinates, matmul
from .._linalg.basis import damped_inverse, span
from .._terms import indexing
from .._terms.bodies import Multilinear
from .._terms.term import Term, has_dense, single_body
from .._tracing.marked import is_marking, marked
from .._tracing.staging import TracedFunction
from .expression import Expression, Factored

# Samples for each basis vector. More than one steadies the fit on rough bases.
_OVERSAMPLING = 3


@validating
def entrywise(fn: Callable[[Array], Array], y: Factored | Array) -> Any:
    """`fn` of each entry of a matrix, from a few sampled rows and columns.

    With U and V the bases of the state, rows p and columns q are picked by pivoting
    (DEIM), and G = fn(y) is replaced by A G[p, :] + G[:, q] Bᴴ − A G[p, q] Bᴴ, where
    A = U U[p]⁺ and B = V V[q]⁺. The cost is O((m + n) r²). It is exact when G lies in
    the tangent space at the state, which is what low-rank integration assumes anyway.
    The samples stay fixed within a substep and carry no derivative.

    On a dense array this is `fn(y)`. For polynomials, `y ** k` is exact.

    Args:
        fn: Acts on each entry alone, the same at every position. For a factor that
            varies in space, multiply the result.
        y: A factored matrix or an expression in one.
    """
    if is_marking() and jnp.ndim(y) > 1:
        # What `fn` closes over must be an operand, or the trace would leak.
        point = jax.ShapeDtypeStruct((), y.dtype)
        return marked(_on_array, _on_factors, TracedFunction(fn, point), y)
    if not isinstance(y, Factored):
        return fn(y)
    x = y._expression()
    if x.ndim != 2:
        raise ValueError(
            f"`entrywise` takes a matrix, got shape {x.shape}. For a tensor use "
            "`y ** k`, `y * z` or `lr.Dense`."
        )
    if has_dense(x.terms):
        return Expression(Expression.given(fn(x.to_dense())).terms, None, x.seal)
    if (frame := x.frame) is None:
        body = single_body(x.terms)
        frame = Multilinear(body.core, map(span, body.rows))
    u, v = frame.rows
    (p, a), (q, b) = _interpolation(u), _interpolation(v)
    rows = _sampled(fn, indexing.entries(x.terms, [p, slice(None)]))
    columns = _sampled(fn, indexing.entries(x.T._expression().terms, [q, slice(None)]))
    along_v = matmul(a, rows)
    along_u = matmul(b, columns)
    corner = arrays.contract(along_v[:, q], b, 1, 1)
    identity = lambda basis: jnp.eye(len(basis), dtype=basis.dtype)
    left = frame.with_core(identity(u)).replace(1, along_v - matmul(corner, v))
    right = frame.with_core(identity(v)).replace(0, along_u)
    return x._with(map(Term.of, (left, right)))


def _on_array(fn: TracedFunction, y: Factored | Array) -> Array:
    return jnp.vectorize(fn)(y.to_dense() if isinstance(y, Factored) else y)


def _on_factors(fn: TracedFunction, y: Factored) -> Factored:
    return entrywise(lambda x: jnp.vectorize(fn)(x.astype(y.dtype)), y)


def _sampled(fn: Callable[[Array], Array], entries: Array) -> Array:
    try:
        values = fn(entries)
    except (TypeError, ValueError) as error:
        error.add_note(
            f"`entrywise` called `fn` on a block of sampled entries of shape "
            f"{entries.shape}, so `fn` cannot use arrays of the grid's shape."
        )
        raise
    if jnp.shape(values) != entries.shape:
        raise ValueError(
            f"`fn` must keep the shape of its input, but mapped {entries.shape} to "
            f"{jnp.shape(values)}."
        )
    return arrays.cast_like(values, entries.dtype)


def _interpolation(basis: Array) -> tuple[Int[Array, " samples"], Array]:
    """Sample points, and the matrix that fits coordinates in `basis` to samples."""
    points = _pivots(lax.stop_gradient(basis))
    return points, damped_inverse(basis[:, points].T)


def _pivots(basis: Array) -> Int[Array, " samples"]:
    """Column-pivoted QR, restarted on the unused columns after each full round."""
    r, n = basis.shape
    count = min(n, _OVERSAMPLING * r)

    def pick(k: Array, carry: tuple) -> tuple:
        rest, points, free = carry
        rest = jnp.where(k % r == 0, basis, rest)
        sizes = jnp.sum((rest * conj(rest)).real, axis=0)
        point = jnp.argmax(jnp.where(free, sizes, -1)).astype(np.int32)
        length = jnp.sqrt(jnp.where(sizes[point] > 0, sizes[point], 1))
        pivot = arrays.scale(1 / length, rest[:, point])[None]
        rest -= pivot.T * coordinates(rest.T, pivot).T
        return rest, points.at[k].set(point), free.at[point].set(False)

    start = basis, jnp.zeros(count, np.int32), jnp.ones(n, bool)
    return loops.fori_loop(0, count, pick, start)[1]
