"""Entrywise functions of a factored value, by interpolation from a few of its fibres.

Unlike the cross approximation of `from_function`, this searches for nothing. It interpolates in
the tangent space of the state, whose bases are known, so it is cheap enough for every stage.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._checks import validating
from .._linalg import arrays
from .._linalg.arrays import matmul
from .._linalg.basis import damped_inverse, span
from .._linalg.pivots import pivots
from .._terms import indexing
from .._terms.bodies import Multilinear
from .._terms.term import Term, has_dense, single_body, without_variations
from .._tracing.library_calls import is_recording, library_call
from .._tracing.staging import TracedFunction
from .expression import Expression, Factored, wrapped_like

# Samples for each basis vector. More than one steadies the fit on rough bases.
_OVERSAMPLING = 3


@validating
def entrywise(fn: Callable[[Array], Array], y: Factored | Array) -> Any:
    """`fn` of each entry of a matrix or tensor, from a few sampled fibres.

    With U and V the bases of the state, rows p and columns q are picked by pivoting
    (DEIM), and G = fn(y) is replaced by A G[p, :] + G[:, q] Bᴴ − A G[p, q] Bᴴ, where
    A = U U[p]⁺ and B = V V[q]⁺. The cost is O((m + n) r²). It is exact when G lies in
    the tangent space at the state, which is what low-rank integration assumes anyway.
    The samples stay fixed within a substep and carry no derivative.

    For a tensor of order d, the core is fitted on a grid of about 9 rᵈ entries, and the
    change of each basis on 3r fibres through that grid. This too is exact in the tangent
    space, and costs O(r² Σ nᵢ + d rᵈ⁺¹).

    On a dense array this is `fn(y)`. For polynomials, `y ** k` is exact.

    Args:
        fn: Acts on each entry alone, the same at every position. For a factor that
            varies in space, multiply the result.
        y: A factored matrix or tensor, or an expression in one.
    """
    if is_recording() and np.ndim(y) > 1:
        return _recorded(fn, y)
    if not isinstance(y, Factored):
        return fn(y)
    # A map over its factors leaves a state with no other terms than those.
    x = (y if isinstance(y, Expression) else jax.tree.map(jnp.asarray, y))._expression()
    x = Expression(without_variations(x.terms), x.frame)
    if has_dense(x.terms):
        return Expression.given(fn(x.to_dense()))
    if (frame := x.frame) is None:
        body = single_body(x.terms)
        bases = [span(rows) for rows in body.rows]
        frame = Multilinear(body.contract(bases), bases)
    interpolant = _of_matrix if x.ndim == 2 else _of_tensor
    return x._with(map(Term.of, interpolant(fn, x, frame)))


def _of_matrix(
    fn: Callable[[Array], Array], x: Expression, frame: Multilinear
) -> list[Multilinear]:
    """The interpolant from rows p and columns q, as one term in U and one in V.

    The entries where they cross are among the samples, so no further grid is needed.
    """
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
    return [left, right]


def _of_tensor(
    fn: Callable[[Array], Array], x: Expression, frame: Multilinear
) -> list[Multilinear]:
    """A core in the bases, and for each mode the part that leaves its basis.

    A tangent vector is D ×ⱼ Uⱼ + Σᵢ C ×ᵢ Zᵢ ×ⱼ Uⱼ, where Zᵢ can be taken to have a zero
    fit in Uᵢ. Then the fit on the grid sees D alone, and what the fit leaves of a fibre
    along mode i comes from Zᵢ alone.
    """
    # The grid has as many samples for each entry of the core as a matrix's has.
    each = _OVERSAMPLING ** (2 / x.ndim)
    nodes, fits = zip(*(_interpolation(basis, each) for basis in frame.rows))
    grid = _sampled(fn, indexing.entries(x.terms, jnp.ix_(*nodes)))
    bodies = [frame.with_core(arrays.mode_products(grid, [fit.T for fit in fits]))]
    at_nodes = [basis[:, at] for basis, at in zip(frame.rows, nodes)]
    for mode, basis in enumerate(frame.rows):
        # Orthonormal rows for the core's keep small singular values out of the fit.
        q = arrays.fold(span(arrays.unfold(frame.core, mode)), mode, frame.core.shape)
        seen = arrays.mode_products(q, [*at_nodes[:mode], None, *at_nodes[mode + 1 :]])
        columns, fit = _interpolation(arrays.unfold(seen, mode))
        places = jnp.unravel_index(
            columns, (*seen.shape[:mode], 1, *seen.shape[mode + 1 :])
        )
        items = [
            slice(None) if i == mode else nodes[i][at] for i, at in enumerate(places)
        ]
        fibres = _sampled(fn, indexing.entries(x.terms, items))
        rows = matmul(fit, fibres.T if indexing.points_position(items) else fibres)
        inside = arrays.contract(rows[:, nodes[mode]], fits[mode], 1, 1)
        bodies.append(frame.with_core(q).replace(mode, rows - matmul(inside, basis)))
    return bodies


def _recorded(fn: Callable[[Array], Array], y: Factored | Array) -> Factored | Array:
    """`entrywise` as one equation of a graph."""
    a = y.to_dense() if isinstance(y, Factored) else jnp.asarray(y)
    # What `fn` closes over must be an operand, so it is traced here, on one entry.
    point = jax.ShapeDtypeStruct((1, 1), dtype := a.dtype)
    on_point = TracedFunction(functools.partial(_sampled, fn), point)

    def run(on_point: TracedFunction, y: Factored | Array) -> Factored | Array:
        on_entry = lambda x: on_point(x.astype(dtype).reshape(1, 1)).reshape(())
        return entrywise(jnp.vectorize(on_entry), y)

    like = jax.ShapeDtypeStruct(a.shape, jax.eval_shape(on_point, point).dtype)
    return wrapped_like(y, library_call(run, on_point, a, like=like))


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


def _interpolation(
    basis: Array, oversampling: int | float = _OVERSAMPLING
) -> tuple[Int[Array, " samples"], Array]:
    """Sample points, and the matrix that fits coordinates in `basis` to samples."""
    r, n = basis.shape
    points = pivots(basis, min(n, math.ceil(oversampling * r)))
    return points, damped_inverse(basis[:, points].T)
