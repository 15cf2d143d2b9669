"""Merge a difference of nearly equal terms so that it can be multiplied.

Stacking the factors of Y − Z leaves the cancellation to the final sum. In (Y − Z)² that sum
has summands of size |Y|², and its rounding may exceed the result. Here the part of Z's rows
that lies in the span of Y's is moved to the core, which cancels before anything is squared.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from .._linalg import arrays, lapack
from .bodies import Multilinear, merge


def cancelled(
    first: Multilinear, others: Sequence[Multilinear], are_bases: bool
) -> Multilinear:
    """One body for the sum, with the others' rows orthogonal to those of the `first`.

    Unless the others' rows `are_bases`, only those that lie mostly in that span are changed.
    A coefficient may have a few huge entries, whose projection would swamp the rest of it.
    """
    body = merge([first, *others])
    for mode, rows in enumerate(body.rows):
        count = len(first.rows[mode])
        if count == len(rows):
            continue
        change, back = _orthogonalising(lax.stop_gradient(rows), count, are_bases)
        # The value is the same for any such pair, so they need no derivative.
        body = body.replace(mode, arrays.matmul(change, rows))
        body = body.with_core(arrays.mode_product(body.core, back, mode))
    return body


def _orthogonalising(
    rows: Inexact[Array, "k n"], count: int, always: bool
) -> tuple[Inexact[Array, "k k"], Inexact[Array, "k k"]]:
    """A matrix that makes the first `count` rows orthonormal and the rest orthogonal to them.

    Also gives its inverse. The rows may be dependent or zero, as those of K are.
    """
    gram, eye = arrays.coordinates(rows, rows), jnp.eye(len(rows), dtype=rows.dtype)
    squares, unit = jnp.diagonal(gram).real, eye[:count, :count]
    norms = jnp.sqrt(jnp.where(squares > 0, squares, 1))[:count]
    cosines = arrays.scale(1 / jnp.outer(norms, norms), gram[:count, :count])
    lower, inverse = lapack.cholesky(
        cosines + 16 * count * arrays.eps(rows.dtype) * unit
    )
    lower = arrays.scale(norms[:, None], lower)
    inverse = arrays.scale(1 / norms, inverse)
    shares = arrays.coordinates(gram[count:, :count], inverse)
    inside = jnp.sum(jnp.abs(shares) ** 2, axis=1)
    is_near = inside > (0 if always else 0.75) * squares[count:]
    shares = jnp.where(is_near[:, None], shares, 0)
    change = jnp.concatenate([inverse, -arrays.matmul(shares, inverse)])
    pair = [
        eye.at[:, :count].set(x) for x in (change, jnp.concatenate([lower, shares]))
    ]
    is_finite = jnp.all(jnp.isfinite(change))
    return jnp.where(is_finite, pair[0], eye), jnp.where(is_finite, pair[1], eye)
