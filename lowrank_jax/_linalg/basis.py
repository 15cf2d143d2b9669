"""Orthonormal bases whose derivatives stay bounded when the input loses rank.

A state depends on the span of a basis, not on the basis. So the derivative drops the
rotation within the span, and damps the directions whose singular values are too small
to have one. docs/derivatives.md gives the reasoning.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Inexact, Int

from . import arrays
from .arrays import conj, coordinates, generic, matmul, scale
from .control import update_if
from .derivative import with_derivative_of
from .lapack import householder
from .platform import by_platform
from .qr import extend, is_small, orthonormalise
from .stored import stored

# Rows, and how many of them are active if not all are.
Block = tuple[Array, Int[Array, ""] | None]


def damping(dtype: DTypeLike) -> float:
    """The relative size below which a singular direction has no derivative."""
    return 1e-7 if arrays.eps(dtype) < 1e-10 else 1e-3


def leading_mask(count: Int[Array, ""] | int, width: int) -> Bool[Array, " width"]:
    """True for the first `count` of `width` places."""
    return jnp.arange(width, dtype=np.int32) < count


def keep_rows(rows: Array, count: Int[Array, ""] | None) -> Array:
    """Zero every row from `count` on. `None` keeps all."""
    if count is None:
        return rows
    return jnp.where(leading_mask(count, len(rows))[:, None], rows, 0)


def span(
    rows: Inexact[Array, "k n"],
    fill: Inexact[Array, "k n"] | None = None,
    count: Int[Array, ""] | None = None,
    weighted: Inexact[Array, "g n"] | None = None,
) -> Inexact[Array, "q n"]:
    """An orthonormal basis of the rows.

    Where they are dependent, the basis is completed from `fill`, which has rows of norm
    about 1 and defaults to generic directions. Left to rounding, a QR would complete it
    with noise or coordinate vectors. With `count`, only that many leading rows take
    part and the others come back as zeros.

    `weighted` has the same span, but its rows are scaled by how much they matter to Y.
    The derivative is then taken from it, so that what damping misses is small in Y.
    """
    if fill is None:
        fill = generic(rows.shape, rows.dtype)
    weighted = keep_rows(rows, count) if weighted is None else weighted
    rows, fill = lax.stop_gradient((rows, fill.astype(rows.dtype)))
    return _span(weighted, rows, fill, count)


@jax.custom_jvp
def _span(weighted: Array, rows: Array, fill: Array, count: Array | None) -> Array:
    """The basis of `span`. Its value comes from `rows`, and its derivative from `weighted`."""
    rows = scale(1 / safe_norm(rows), rows)
    if count is not None:
        # Inactive rows are as faint as the fill, or they would spoil the QR's fast path.
        active = leading_mask(count, len(rows))[:, None]
        spare = generic(rows.shape, rows.dtype, seed=1)
        rows, fill = jnp.where(active, rows, 0), jnp.where(active, fill, spare)
    rows += 8 * arrays.eps(rows.dtype) * fill
    return keep_rows(orthonormalise(rows), count)


@jax.jit
def safe_norm(rows: Array) -> Array:
    """The Frobenius norm of a long block, or 1 if that is zero. It has no derivative."""
    rows = lax.stop_gradient(rows)
    return by_platform(rows, cpu=_size_in_one_pass, other=arrays.divisor)


def _size_in_one_pass(rows: Array) -> Array:
    """`arrays.divisor`, with a second pass only if the squares leave the dtype's range."""
    squares, limits = arrays.squared_norm(rows), np.finfo(rows.dtype)

    def rescaled(_: Array) -> Array:
        shift = 2.0 ** round(0.58 * limits.maxexp)
        unit = jnp.where(squares < 1, shift, 1 / shift).astype(squares.dtype)
        size = arrays.norm_of_scaled(unit, rows) / unit
        return jnp.where(size == 0, 1, size)

    in_range = (squares > limits.tiny / limits.eps**2) & (squares < limits.max)
    return update_if(~in_range, rescaled, jnp.sqrt(squares))


def enlarged(
    basis: Block, blocks: Sequence[Block], weighted: Inexact[Array, "g n"] | None = None
) -> Block:
    """An orthonormal basis of `basis`, which is orthonormal already, and of further blocks of
    rows.

    Its leading rows are those of `basis`. `weighted` is as for `span`.
    """
    (old, before), (rows, count) = basis, join(*zip(*blocks))
    (k, n), total = rows.shape, len(old) + len(rows)
    if 2 * total > n or 8 * k > n or is_small(total, n, rows.dtype):
        rows, count = join(*zip(basis, *blocks))
        return span(rows, None, count, weighted), count
    counts = after = None
    if before is not None or count is not None:
        active = lambda c, width: width if c is None else jnp.clip(c, 0, width)
        counts = active(before, len(old)), active(count, k)
        after = jnp.asarray(counts[0] + counts[1], np.int32)
        old, rows = stored(keep_rows(old, before)), keep_rows(rows, count)
    weighted = jnp.concatenate([old, rows]) if weighted is None else weighted
    return _enlarged(weighted, *lax.stop_gradient((old, rows)), counts), after


@jax.custom_jvp
def _enlarged(weighted: Array, old: Array, rows: Array, counts: tuple | None) -> Array:
    """The basis of `enlarged`, with the derivative of the span of `weighted`."""
    fill = generic(rows.shape, rows.dtype, seed=5)
    return extend(old, rows + 8 * arrays.eps(rows.dtype) * fill, counts)


def _jvp(function: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The derivative of either basis: it turns as the span of its `weighted` rows does."""
    weighted, *others = primals
    q = following(function(*lax.stop_gradient((weighted, *others))), weighted)
    return q, turn(q, damped_inverse(coordinates(weighted, q)), tangents[0])


_span.defjvp(lambda primals, tangents: _jvp(_span, primals, tangents))
_enlarged.defjvp(lambda primals, tangents: _jvp(_enlarged, primals, tangents))


def following(
    q: Inexact[Array, "q n"], weighted: Inexact[Array, "g n"]
) -> Inexact[Array, "q n"]:
    """The basis `q`, with the derivative of the span of `weighted`, which it holds."""
    frozen = lax.stop_gradient(weighted)
    inverse = damped_inverse(coordinates(frozen, q))
    return with_derivative_of(q, turn(q, inverse, weighted))


def turn(q: Array, inverse: Array, change: Array) -> Array:
    """dQ for a change in the rows R Q, given an inverse of R."""
    moved = matmul(inverse, change)
    return moved + matmul(-coordinates(moved, q), q)


def damped_inverse(matrix: Inexact[Array, "k q"]) -> Inexact[Array, "q k"]:
    """The pseudo-inverse, with each 1/σ switched off smoothly as σ falls below λ.

    The switch is g³(1 + 3l + 6l²), where g = σ²/(σ² + λ²) is Tikhonov's and l = 1 − g.
    It is flat to sixth order at both ends. With g alone, each of thousands of steps
    would take (λ/σ)² off a healthy direction and let σ/λ² of a noisy one through.
    """
    size = arrays.divisor(matrix)
    basis = conj(_ridge_basis(scale(1 / size, matrix).T))
    products = arrays.contract(conj(basis[:, len(matrix) :]), basis, 0, 0)
    tikhonov, lost = jnp.split(products, [len(matrix)], axis=1)
    kept = jnp.eye(len(lost), dtype=lost.dtype) - lost
    refined = tikhonov + matmul(lost, 3 * tikhonov + 6 * matmul(lost, tikhonov))
    refined = matmul(kept, matmul(kept, refined))
    return scale(1 / size, refined / damping(matrix.dtype))


def _ridge_basis(rows: Array) -> Array:
    """An orthonormal basis of [rows, λI]. Its last columns are λ R⁻¹."""
    level = damping(rows.dtype)
    ridge = (level * np.eye(len(rows))).astype(rows.dtype)
    stacked = jnp.concatenate([rows, ridge], axis=1)
    q = householder(lax.stop_gradient(stacked))
    return with_derivative_of(q, turn(q, q[:, rows.shape[1] :] / level, stacked))


def join(
    blocks: Sequence[Array], counts: Sequence[Int[Array, ""] | None]
) -> tuple[Array, Int[Array, ""] | None]:
    """Stack blocks of rows, each scaled to norm 1, with the active rows first.

    Also returns the number of active rows, or `None` if all are.
    """
    rows = jnp.concatenate([scale(1 / safe_norm(block), block) for block in blocks])
    if all(count is None for count in counts):
        return rows, None
    if len(blocks) == 1:
        return rows, counts[0]
    used = [len(x) if count is None else count for x, count in zip(blocks, counts)]
    active = jnp.concatenate([leading_mask(k, len(x)) for x, k in zip(blocks, used)])
    order = jnp.argsort(~active, stable=True)
    count = jnp.minimum(jnp.sum(active, dtype=np.int32), rows.shape[1])
    return rows.at[order].get(unique_indices=True, mode="promise_in_bounds"), count


def complete(
    basis: Inexact[Array, "r n"], count: Int[Array, ""] | int
) -> Inexact[Array, "r n"]:
    """Replace the rows from `count` on by fixed generic orthonormal directions."""
    active = leading_mask(count, len(basis))[:, None]
    basis = jnp.where(active, basis, 0)
    filled = jnp.where(active, basis, generic(basis.shape, basis.dtype))
    spare = orthonormalise(lax.stop_gradient(filled), nearly=True)
    # This changes no value, but turns the spare rows away as the active ones move.
    spare -= matmul(matmul(spare, conj(basis).T), basis)
    return jnp.where(active, basis, spare)
