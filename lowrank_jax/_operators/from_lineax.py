"""lineax's operators as ours, keeping the structure that stiff substeps rely on."""

import jax
import jax.numpy as jnp
import lineax

from .base import Matrix, Operator, converted
from .function import Function, lineax_product
from .sparse import Banded, Diagonal
from .structure import read_band


@converted.register
def from_lineax(a: lineax.AbstractLinearOperator) -> Operator:
    if not _maps_vectors(a):
        got = f"one from {a.in_structure()} to {a.out_structure()}"
        raise ValueError(f"A lineax operator must map vectors to vectors, got {got}.")
    match a:
        case lineax.AddLinearOperator():
            return from_lineax(a.operator1) + from_lineax(a.operator2)
        case lineax.ComposedLinearOperator() if _maps_vectors(a.operator2):
            return from_lineax(a.operator1) @ from_lineax(a.operator2)
        case lineax.MulLinearOperator():
            return from_lineax(a.operator) * a.scalar
        case lineax.DivLinearOperator():
            return from_lineax(a.operator) / a.scalar
        case lineax.NegLinearOperator():
            return -from_lineax(a.operator)
        case lineax.TaggedLinearOperator():
            inner = from_lineax(a.operator)
            return inner if isinstance(inner, Diagonal) else _narrowed(inner, a)
        case lineax.MatrixLinearOperator() | lineax.PyTreeLinearOperator():
            return _narrowed(Matrix(a.as_matrix()), a)
    size = a.out_size(), a.in_size()
    return _narrowed(Function(jax.tree_util.Partial(lineax_product, a), size), a)


def _maps_vectors(a: lineax.AbstractLinearOperator) -> bool:
    structures = a.out_structure(), a.in_structure()
    return all(isinstance(s, jax.ShapeDtypeStruct) and s.ndim == 1 for s in structures)


def _narrowed(ours: Operator, a: lineax.AbstractLinearOperator) -> Operator:
    """`ours` by its diagonals, if lineax knows that `a` has at most three."""
    m, n = ours.shape
    try:
        diagonal, tridiagonal = lineax.is_diagonal(a), lineax.is_tridiagonal(a)
    except NotImplementedError:  # a user's own class need not say
        return ours
    if m != n or not (diagonal or tridiagonal):
        return ours
    entries = read_band(ours, 0 if diagonal else 1, False, jnp.result_type(float))[0]
    return Diagonal(entries) if diagonal else Banded(entries, (-1, 0, 1), (n, n), False)
