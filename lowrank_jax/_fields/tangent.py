"""The projection on the tangent space of the low-rank manifold, and what it misses."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._states.measures import norm
from .._states.state import State
from .._terms.bodies import Multilinear
from .._terms.term import Term
from .._tracing.current import Current
from .equation import Equation, current_equation
from .expression import Expression
from .subproblems import BasisProblem, CoreProblem


def tangent_part(equation: Equation, value: Expression, y: Factors) -> Expression:
    """The orthogonal projection of `value` on the tangent space at Y."""
    galerkin = CoreProblem(equation, y.bases)
    terms = galerkin.embed(galerkin.restrict(value)).terms
    for mode, basis in enumerate(y.bases):
        problem = BasisProblem(equation, y.bases, mode, y.isolate(mode)[0])
        k = problem.restrict(value)
        inside = arrays.matmul(arrays.coordinates(k, basis), basis)
        terms += problem.embed(k - inside).terms
    return Expression(terms)


def outer(vectors: Sequence[Array]) -> Expression:
    """The tensor of rank 1 with these 1×n factors."""
    core = jnp.ones([1] * len(vectors), vectors[0].dtype)
    return Expression((Term.of(Multilinear(core, tuple(vectors))),))


def tangent_of_outer(vectors: Sequence[Array], y: Factors) -> Expression:
    """`tangent_part` of `outer(vectors)`, with no r×n factor but the bases of Y."""
    coordinates = list(map(arrays.coordinates, vectors, y.bases))
    inside = list(map(arrays.matmul, coordinates, y.bases))
    total = outer(inside)
    for mode, (vector, seen) in enumerate(zip(vectors, inside)):
        if len(vectors) == 2:
            total += outer([*inside[:mode], vector - seen, *inside[mode + 1 :]])
            continue
        q = y.isolate(mode)[0]
        tests = [None if i == mode else x for i, x in enumerate(coordinates)]
        weights = arrays.mode_products(
            arrays.conj(q), [x if x is None else x.T for x in tests]
        )
        core = arrays.mode_product(q, weights.reshape(-1, 1), mode)
        total += Expression(
            (Term.of(Multilinear(core, y.bases).replace(mode, vector - seen)),)
        )
    return total


def check_state(y: Any, name: str) -> State:
    if not isinstance(y, State):
        raise TypeError(
            f"`{name}` must be a `LowRank` or a `Tucker`, got {type(y).__name__}. Make "
            f"one with `lr.LowRank.from_dense({name}, rank=...)` or `from_factors`, or for "
            "a tensor with those of `lr.Tucker`."
        )
    if y._batch_shape:
        raise ValueError(
            f"`{name}` must be one state, but its shape {y.shape} has leading axes "
            f"{y._batch_shape}. Pick one, as in `sol.ys[-1]`, or use `jax.vmap`."
        )
    if any(any(jax.typeof(x).sharding.spec) for x in jax.tree.leaves(y)):
        raise ValueError(
            f"`{name}` must be sharded over a mesh with automatic axes, got explicit ones, "
            "the default of `jax.make_mesh`. Use `jax.sharding.Mesh(devices, names)`."
        )
    return y


def residual(field: Any, t: Any, y: Any, args: Any = None) -> Array:
    """The norm of the part of F(t, Y) outside the tangent space at Y.

    It answers "is my rank enough?": a solve loses about this much for each unit of
    time, however small its steps. It costs about one evaluation of the field, or one
    pass over all entries if the field has a dense term or an entrywise product.
    """
    factors, t = check_state(y, "y")._factors(), jnp.asarray(t, float)
    with current_equation(field, args, t, factors) as equation:
        return _residual(equation, t, factors)


@eqx.filter_jit
def _residual(given: Current, t: Array, y: Factors) -> Array:
    with arrays.numerics():
        equation = given.value()
        value = equation.value(t, Expression.of(y))
        return norm(value - tangent_part(equation, value, y))
