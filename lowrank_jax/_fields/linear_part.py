"""A subproblem of a `Semilinear` field, as its stiff linear part and the rest."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from .._linalg import arrays
from .._operators.base import Matrix, Operator
from .._operators.kronecker import KroneckerSum
from .._operators.sparse import Diagonal
from .kinds import Semilinear
from .subproblems import BackwardProblem, BasisProblem, Subproblem


def linear_part(problem: Subproblem, x: Array) -> KroneckerSum | None:
    """What `operators` add to `problem.rhs`, or `None` for another kind of field."""
    field = problem.equation.field
    if not isinstance(field, Semilinear):
        return None
    # The field's own check of the operators' shapes. Nothing is computed.
    Semilinear(field.operators)(None, problem.embed(x))

    def projected(mode: int) -> Operator:
        a, basis = field.operators[mode], problem.bases[mode]
        if a is None:
            return Matrix(jnp.zeros((len(basis),) * 2, x.dtype))
        return Matrix(arrays.coordinates(a._apply(basis), basis).T)

    modes = range(len(problem.bases))
    if not isinstance(problem, BasisProblem | BackwardProblem):
        return KroneckerSum(tuple(map(projected, modes)))

    mode, q = problem.mode, problem.q
    moved = arrays.total(projected(i)._along(q, i) for i in modes if i != mode)
    others = Matrix(
        arrays.coordinates(arrays.unfold(moved, mode), arrays.unfold(q, mode)).T
    )
    if isinstance(problem, BackwardProblem):
        return KroneckerSum((-others, -projected(mode)))
    own = field.operators[mode] or Diagonal(jnp.zeros(x.shape[1], x.dtype))
    return KroneckerSum((others, own))


def rest(problem: Subproblem) -> Callable | None:
    """`problem.rhs` without its linear part, or `None` if nothing is left."""
    equation = problem.equation
    if equation.field.rest is None:
        return None
    equation = equation._replace(field=equation.field.rest)
    return dataclasses.replace(problem, equation=equation).rhs
