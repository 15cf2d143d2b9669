"""Orthonormalise the rows of a wide matrix. `basis.py` adds the derivative.

Every path returns the Q of the QR factorisation with a positive diagonal, so the first
k rows of the result span the first k rows of the input. Long rows meet only matrix
products, which batch well and need no gather when the long axis is sharded.

A CPU takes a short path, checks it, and falls back on `in_passes`. A GPU would wait for
the host at that branch, so it takes `in_passes` at once.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, DTypeLike, Inexact, Int

from . import arrays, lapack, loops
from .arrays import coordinates, generic, matmul, scale
from .control import any_member, update_if
from .platform import by_platform
from .stored import stored

Count = Int[Array, ""] | int

# Up to this length, LAPACK's Householder QR beats three products on a CPU.
_SHORT = 256
_MOST_REFINEMENTS = 6


def is_small(k: int, n: int, dtype: DTypeLike) -> bool:
    """Whether a CPU does best to hand k rows of length n to LAPACK."""
    return n <= max(_SHORT, _sketch_size(k) - 1) and lapack.reflects_alone(k * n, dtype)


@functools.partial(jax.jit, static_argnames="nearly")
def orthonormalise(
    rows: Inexact[Array, "k n"], nearly: bool = False
) -> Inexact[Array, "q n"]:
    """Orthonormal rows with the span of `rows`, accurate to rounding for any input of norm
    about 1.

    With `nearly`, the rows are expected to be almost orthonormal already, which saves the
    preconditioning. The result is as accurate if they are not.
    """
    rows = rows[: rows.shape[1]]
    k, n = rows.shape
    small = is_small(k, n, rows.dtype)
    if n < _sketch_size(k):
        if not small and lapack.reflects_alone(k * n // 4, rows.dtype):
            return by_platform(rows, cpu=lapack.in_panels, other=in_passes)
        return lapack.householder(rows) if small else in_passes(rows)

    def checked(rows: Array) -> Array:
        q, accurate = _cholesky_qr(rows) if nearly else _sketched_cholesky(rows)
        return update_if(~accurate, lambda _: in_passes(rows), q)

    on_cpu = lapack.householder if small else checked
    return by_platform(rows, cpu=on_cpu, other=in_passes)


@jax.jit
def in_passes(rows: Inexact[Array, "k n"]) -> Inexact[Array, "k n"]:
    """Shifted Cholesky QR, again and again: for rows of norm about 1, with no branch.

    A shift s lets the factorisation succeed, and each pass then divides the condition
    number by 1 / √s (Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa, 2020). Noise of
    the size of rounding bounds that number at the start.
    """
    (k, n), eps = rows.shape, arrays.eps(rows.dtype)
    shift = eps * max(8 * k, math.sqrt(n))
    count = math.ceil(2 * math.log(eps / math.sqrt(k)) / math.log(shift))
    sizes = jnp.sqrt(jnp.sum((rows * arrays.conj(rows)).real, axis=1, keepdims=True))
    rows = scale(1 / jnp.where(sizes == 0, 1, sizes), rows)
    rows += eps * generic(rows.shape, rows.dtype, seed=11)

    def one(x: Array, widening: Array) -> tuple[Array, None]:
        lower, inverse = lapack.cholesky(scale(widening, coordinates(x, x)))
        new = matmul(inverse, x)
        return new + matmul(inverse, x - matmul(lower, new)), None

    # The diagonal is shifted in proportion, which is to scale each row to length 1.
    widenings = 1 + np.array([shift] * count + [0])[:, None, None] * np.eye(k)
    return loops.scan(one, rows, widenings.astype(sizes.dtype))[0]


@jax.jit
def extend(
    basis: Inexact[Array, "r n"],
    rows: Inexact[Array, "k n"],
    counts: tuple[Count, Count] | None,
) -> Inexact[Array, "both n"]:
    """`orthonormalise` of `basis` above `rows`, at a third of the cost, as it is orthonormal.

    With `counts`, only so many leading rows of each block take part, and the result ends in
    zeros.
    """
    choice = kept = None
    if counts is not None:
        # The matrix `choice` moves the active rows of both blocks to the top.
        index = jnp.arange(len(basis) + len(rows), dtype=np.int32)
        before, added = counts
        source = jnp.where(index < before, index, index - before + len(basis))
        kept = (index < before + added)[:, None]
        choice = kept & (source[:, None] == index[None, :])
        choice = choice.astype(arrays.real_dtype(rows.dtype))

    def safe(basis: Array, rows: Array) -> Array:
        both = jnp.concatenate([basis, rows])
        if choice is None or kept is None:
            return in_passes(both)
        return jnp.where(kept, in_passes(matmul(choice, both)), 0)

    def checked(basis: Array, rows: Array) -> Array:
        x, exact = _conditioned(arrays.outside(rows, basis), least=0.5)
        # The old rows pass through too, or their rounding errors would add up over steps.
        q, accurate = _cholesky_qr(jnp.concatenate([basis, x]), choice, kept)
        return update_if(~(exact & accurate), lambda _: safe(basis, rows), q)

    return by_platform(basis, rows, cpu=checked, other=safe)


def nearly_spanning(
    rows: Inexact[Array, "k n"], exact: int
) -> tuple[Inexact[Array, "k q"], Inexact[Array, "q n"]]:
    """L and Q with L Q = rows, for rows of norm at most 1 that may be nearly dependent.

    The first `exact` rows are independent and are held to rounding. The others are held to
    eps^0.6. At that price it takes four products, where `orthonormalise` refines such rows
    again and again. It is Cholesky QR twice, the first time with a shift.
    """
    (k, n), eps = rows.shape, arrays.eps(rows.dtype)
    short = n <= max(_SHORT, _sketch_size(k))
    levels = np.where(np.arange(k) < exact, 0, 8 * eps if short else eps**0.6)[:, None]
    fill = generic(rows.shape, rows.dtype, seed=2)
    rows = rows + scale(arrays.cast_like(levels, rows.dtype), fill)
    located = lambda q: (coordinates(rows, q), q)
    if short:
        return located(orthonormalise(rows))
    shift = np.diag(np.where(np.arange(k) < exact, 0, 8 * k * eps)).astype(rows.dtype)
    first, inverse = lapack.cholesky(coordinates(rows, rows) + shift)
    x = matmul(inverse, rows)
    second, inverse = lapack.cholesky(coordinates(x, x))
    found = matmul(first, second), matmul(inverse, x)
    accurate = eps * arrays.squared_norm(inverse) < 1e-2
    return update_if(~accurate, lambda _: located(in_passes(rows)), found)


def _sketch_size(k: int) -> int:
    """The number of columns to which a sketch reduces k rows."""
    return max(32, 2 ** math.ceil(math.log2(4 * k)))


def _sketch(rows: Array) -> Array:
    """Fold the long axis onto about 4k columns, with generic weights of size 1."""
    k, n = rows.shape
    size = _sketch_size(k)
    folds = -(-n // size)
    noise = generic((folds, size), arrays.real_dtype(rows.dtype), seed=7)
    weights = jnp.sign(noise) * (0.75 + 0.3 * math.sqrt(size) * jnp.abs(noise))
    folded = arrays.resize(rows, (k, folds * size)).reshape(k, folds, size)
    return jnp.sum(scale(stored(weights), folded), axis=1)


def _sketched_cholesky(rows: Array) -> tuple[Array, Bool[Array, ""]]:
    """Cholesky QR of the conditioned rows, and whether both steps went as they should."""
    x, exact = _conditioned(rows)
    q, accurate = _cholesky_qr(x)
    return q, exact & accurate


def _cholesky_qr(
    x: Array, choice: Array | None = None, kept: Array | None = None
) -> tuple[Array, Bool[Array, ""]]:
    """Q for the rows that `choice` picks, and whether those were well conditioned.

    The column `kept` tells which rows of `choice` pick one.
    """
    gram, k = coordinates(x, x), len(x)
    if choice is not None and kept is not None:
        picked = coordinates(matmul(choice, gram), choice)
        gram = jnp.where(kept, picked, np.eye(k, dtype=gram.dtype))
    lower, inverse = lapack.cholesky(gram)
    both = jnp.stack([lower, inverse])
    condition = jnp.prod(jnp.sum((both * arrays.conj(both)).real, axis=(1, 2)))
    inverse = inverse if choice is None else matmul(inverse, choice)
    return matmul(inverse, x), condition < 6 * k**2


def _conditioned(rows: Array, least: float | int = 0) -> tuple[Array, Bool[Array, ""]]:
    """Precondition the rows for Cholesky QR, and say whether that was exact to rounding.

    The result X solves L X = rows, where L is the triangular factor of a sketch of the rows.
    The sketch has nearly their singular values, so X has a condition number near 3, however
    large theirs is.

    Multiplying by an explicit inverse of L leaves a residual of eps |L| |L⁻¹| |rows|. That is
    harmless for rows of graded size, but not for nearly dependent rows of equal size, which get
    iterative refinement. The residual is measured against the norm of the rows, or against
    `least` if that is larger.
    """
    sketch = _sketch(rows)
    if lapack.reflects_alone(sketch.size, sketch.dtype):
        lower, inverse = lapack.triangular_factor(sketch)
    else:
        lower = jnp.tril(coordinates(sketch, in_passes(sketch)))
        lower, inverse = lapack.with_inverse(lower)
    sizes = jnp.sum(jnp.abs(lower), axis=1)
    growth = matmul(jnp.abs(lower), matmul(jnp.abs(inverse), sizes))
    squares = jnp.maximum(arrays.squared_norm(lower), least)
    allowed = (8 * arrays.eps(rows.dtype)) ** 2 * squares

    def refine(carry: tuple) -> tuple:
        count, x, exact = carry
        residual = rows - matmul(lower, x)
        exact |= arrays.squared_norm(residual) < allowed
        return count + 1, jnp.where(exact, x, x + matmul(inverse, residual)), exact

    unfinished = lambda carry: (carry[0] < _MOST_REFINEMENTS) & any_member(~carry[2])
    harmless = jnp.max(growth) < 200 * jnp.maximum(jnp.max(sizes), least)
    start = 0, matmul(inverse, rows), harmless
    return loops.while_loop(unfinished, refine, start)[1:]
