"""Clear the parts of a term that none of its entries reads.

A function may divide by zero in a row that it then slices or masks away. A term only
multiplies that row by zeros, in a band or in a test vector, and 0 · ∞ is NaN. So whatever
is not read is set to zero by `where` before the term is evaluated.
"""

import dataclasses
import functools
import operator
from collections.abc import Container, Sequence
from typing import TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._linalg import arrays
from .._operators.base import Composed, Conjugated, Matrix, Operator, Scaled, Transposed
from .._operators.composing import Masked, RealPart, Static
from .._operators.sparse import Coordinate, Diagonal
from .blockwise import Blockwise
from .bodies import Body, Full, Multilinear, Product, Sparse
from .term import Term

T = TypeVar("T")
Mask = Bool[Array | np.ndarray | np.bool_, "..."]


def _is_all(mask: Mask) -> bool:
    return not arrays.is_traced(mask) and bool(np.all(np.asarray(mask)))


def cleared(tree: T, keep: Mask) -> T:
    """Its arrays with zeros where `keep` is false, unless they are known to be finite."""

    def clear(x: PyTree) -> PyTree:
        if not (eqx.is_inexact_array(x) or isinstance(x, float | complex)):
            return x
        if not arrays.is_traced(x) and np.all(np.isfinite(np.asarray(x))):
            return x
        return jnp.where(jnp.broadcast_to(keep, jnp.shape(x)), x, jnp.zeros_like(x))

    return tree if _is_all(keep) else jax.tree.map(clear, tree)


def _reached(wanted: Mask, rows: PyTree, columns: PyTree, size: int) -> Mask:
    """The columns in which the `wanted` rows of a sparse matrix have entries."""
    if not arrays.is_traced(wanted, rows, columns):
        rows, columns = np.asarray(rows), np.asarray(columns)
        return np.isin(np.arange(size), columns[np.append(wanted, False)[rows]])
    hit = jnp.take(wanted, rows, mode="fill", fill_value=False)
    return jnp.zeros(size, bool).at[columns].max(hit, mode="drop")


def _pruned(a: Operator, wanted: Mask) -> tuple[Operator, Mask]:
    """An operator with the same `wanted` rows, and the columns that those read."""
    size = a.shape[1]
    if isinstance(a, Composed):
        left, between = _pruned(a.left, wanted)
        right, read = _pruned(a.right, between)
        same = left is a.left and right is a.right
        return a if same else Composed(left, right), read
    if isinstance(a, Conjugated | RealPart | Scaled):
        inner, read = _pruned(a.inner, wanted)
        return a if inner is a.inner else dataclasses.replace(a, inner=inner), read
    if isinstance(a, Masked):
        return a, wanted & a.keep
    if isinstance(a, Diagonal):
        return cleared(a, wanted), wanted
    if isinstance(a, Static):
        entries = a.pattern.matrix.tocoo()
        return a, _reached(wanted, entries.row, entries.col, size)
    if isinstance(a, Coordinate):
        return a, _reached(wanted, a.rows, a.columns, size)
    if isinstance(a, Transposed) and isinstance(a.inner, Coordinate):
        return a, _reached(wanted, a.inner.columns, a.inner.rows, size)
    rows = wanted.reshape(-1, 1) if isinstance(a, Matrix) else wanted.any()
    return cleared(a, rows), np.ones(size, bool) & wanted.any()


def without_unused_entries(
    term: Term, finite: Container[int], is_read: Mask = np.True_
) -> Term:
    """The same term, or zero unless it `is_read`, with nothing left that it does not read.

    Factors whose labels have numbers in `finite` stay as they are, and keep those labels.
    """
    operators, reads = [], []
    for a, n in zip(term.operators, term.shape):
        wanted = np.ones(n, bool) & is_read
        a, read = (None, wanted) if a is None else _pruned(a, wanted)
        operators.append(a)
        reads.append(read)
    if all(map(_is_all, reads)) and _is_all(is_read):
        if all(a is b for a, b in zip(operators, term.operators)):
            return term
        return Term(term.weight, term.body, tuple(operators))
    weight = term.weight if _is_all(is_read) else jnp.where(is_read, term.weight, 0)
    return Term(weight, _body(term.body, reads, finite, is_read), tuple(operators))


def shared_body(terms: Sequence[Term]) -> tuple[Body, list[Mask]]:
    """The one body of these terms, with zeros where none of them reads, and the indices read."""

    def read(term: Term, mode: int) -> Mask:
        a, wanted = term.operators[mode], np.ones(term.shape[mode], bool)
        return wanted if a is None else _pruned(a, wanted)[1]

    body = terms[0].body
    reads = [
        functools.reduce(operator.or_, (read(term, mode) for term in terms))
        for mode in range(len(body.shape))
    ]
    return _body(body, reads, (), np.True_), reads


def _body(body: Body, reads: list[Mask], finite: Container[int], is_read: Mask) -> Body:
    """The body with zeros at the indices of each mode that its operator never `reads`."""
    partial = {mode: read for mode, read in enumerate(reads) if not _is_all(read)}
    if not partial:
        return body
    if isinstance(body, Product):
        parts = (_body(x, reads, finite, is_read) for x in body.parts)
        return Product(tuple(cast(Multilinear, x) for x in parts))
    if isinstance(body, Multilinear):
        for mode, read in partial.items():
            if body.labels[mode].number not in finite:
                body = body.replace(mode, cleared(body.rows[mode], read))
        if _is_all(is_read) or body.labels[-1].number in finite:
            return body
        return body.with_core(cleared(body.core, is_read))
    if isinstance(body, Sparse):
        for mode, read in partial.items():
            values = cleared(body.values, jnp.asarray(read)[body.points[mode]])
            body = Sparse(body.points, values, body.shape)
        return body
    masks = [
        jnp.expand_dims(read, [i for i in range(len(reads)) if i != mode])
        for mode, read in partial.items()
    ]
    if isinstance(body, Full):
        return type(body)(_masked(body.array, *masks))
    free = tuple((i, i) for i in body.slab_modes())
    return Blockwise(_masked, (body, *masks), body.shape, body.dtype, free)


def _masked(entries: Array, *masks: Array) -> Array:
    for mask in masks:
        entries = jnp.where(mask, entries, 0)
    return entries
