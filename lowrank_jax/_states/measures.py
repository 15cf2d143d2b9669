"""Norms, inner products and expectations, computed from the factors.

Each takes states of any format, lazy expressions in them, and dense arrays. Inside a field they
become one equation of its graph, which later calls them again on factored values.
"""

import itertools
from collections.abc import Callable

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._checks import validating
from .._fields.expression import (
    Expression,
    Factored,
    SwappedArguments,
    TracedEntries,
    apply,
)
from .._fields.network.sum_of_products import SumOfProducts
from .._fields.network.value import NetworkValue
from .._formats.tree import contract
from .._formats.tree.measure import moments
from .._formats.tree.network import shifted
from .._linalg import arrays
from .._linalg.arrays import conj, coordinates
from .._linalg.basis import span
from .._linalg.derivative import with_derivative_of
from .._operators.base import Operator, OperatorLike, as_operator, recorded_image
from .._terms.blockwise import over_slabs, slab_of
from .._terms.bodies import Full, Multilinear
from .._terms.sum import Sum
from .._terms.term import Term, single_body, without_variations
from .._tracing.library_calls import is_recording, library_call
from .._types import Numbers
from .base import AnyState
from .state import State


@validating
def norm(y: Factored | Numbers) -> Array:
    """The Frobenius norm of a state, an expression or a dense array.

    A small difference of two large factored values keeps its digits, and the gradient
    at zero is finite. A state with leading axes gives one norm for each member, and
    a pytree with states in it that of all its leaves.

    The cost is linear in the sizes, except with a dense term or an entrywise product,
    where every entry is visited (a block at a time, for a product).
    """
    if isinstance(y, NetworkValue):
        return each_member(lambda y: shifted(*contract.norm(y._evaluated())), y)
    if isinstance(y, State):
        return y._for_core()._map(lambda factors: factors.norm())
    parts = jax.tree.leaves(y, is_leaf=lambda x: isinstance(x, Factored))
    if len(parts) > 1 and any(isinstance(x, Factored) for x in parts):
        sizes = arrays.promote(*jnp.broadcast_arrays(*map(norm, parts)))
        combined = jnp.vectorize(arrays.frobenius, signature="(k)->()")
        return combined(jnp.stack(sizes, -1))
    if _is_in_graph(y):
        y = _as_array(y)
        return library_call(norm, y, like=_number(arrays.real_dtype(y.dtype)))
    if not isinstance(y, Expression):
        return arrays.frobenius(arrays.inexact(y, "y"))
    if len(plain := without_variations(y.terms)) < len(y.terms):
        return with_derivative_of(_norm(Expression(plain)), _norm(y))
    return _norm(y)


def _is_in_graph(y: object) -> bool:
    """Whether `y` is a traced array that may stand for a factored value."""
    return (
        is_recording() and isinstance(y, TracedEntries | jax.core.Tracer) and y.ndim > 1
    )


def _as_array(y: Factored | NetworkValue | Numbers) -> Array:
    return y.to_dense() if isinstance(y, Factored) else arrays.inexact(y, "y")


def _number(dtype: np.dtype) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((), dtype)


def _norm(y: Expression) -> Array:
    if any(isinstance(term.body, Full) for term in y.terms):
        return arrays.frobenius(y.to_dense())
    if all(isinstance(term.body, Multilinear) for term in y.terms):
        return _multilinear_norm(single_body(y.terms))
    row_norms = lambda index: jax.vmap(arrays.frobenius)(
        slab_of(Sum(y.terms), 0, index)
    )
    return arrays.frobenius(over_slabs(row_norms, y.shape, 0))


@jax.jit
def _multilinear_norm(body: Multilinear) -> Array:
    """Project on bases that contain the value, so that terms cancel in the core."""
    frozen = [lax.stop_gradient(x) for x in body.rows]
    unit = [arrays.scale(1 / jax.vmap(arrays.magnitude)(x)[:, None], x) for x in frozen]
    bases = [span(x) for x in unit]
    overlaps = [coordinates(x, q) for x, q in zip(body.rows, bases)]
    core = arrays.mode_products(body.core, overlaps)
    size = arrays.magnitude(core)
    square = arrays.squared_norm(arrays.scale(1 / size, core))
    # What leaves the frozen bases is zero, and so is its first derivative. It is here
    # for the second.
    for mode, q in enumerate(bases):
        change = body.rows[mode] - frozen[mode]
        outside = change - arrays.matmul(coordinates(change, q), q)
        others = [None if i == mode else x for i, x in enumerate(overlaps)]
        rest = arrays.unfold(arrays.mode_products(body.core, others), mode)
        spread = arrays.contract(coordinates(outside, outside), rest, 0, 0)
        square += _inner(*(arrays.scale(1 / size, x) for x in (rest, spread))).real
    return size * arrays.safe_sqrt(square)


@validating
def vdot(y: Factored | Numbers, z: Factored | Numbers) -> Array:
    """The inner product Σ conj(y) z of states, expressions or dense arrays.

    A state with leading axes gives one value for each member.
    """
    y, z = arrays.readable(y, "y"), arrays.readable(z, "z")
    batched = [isinstance(x, AnyState) and x._batch_shape != () for x in (y, z)]
    if any(batched):
        most = max(np.ndim(y), np.ndim(z))
        # A member is picked by its index, which keeps its link to the solve.
        pick = lambda x, k: x if np.ndim(x) < most else _member(x, k)
        counts = {np.shape(x)[0] for x in (y, z) if np.ndim(x) == most}
        if len(counts) > 1:
            raise ValueError(
                f"`vdot` needs equal shapes, got {np.shape(y)} and {np.shape(z)}."
            )
        of_member = lambda k: vdot(pick(y, k), pick(z, k))
        return jax.vmap(of_member)(jnp.arange(counts.pop()))
    if (_is_in_graph(y) or _is_in_graph(z)) and np.shape(y) == np.shape(z):
        y, z = _as_array(y), _as_array(z)
        return library_call(vdot, y, z, like=_number(np.result_type(y.dtype, z.dtype)))
    if (
        isinstance(y, NetworkValue)
        and isinstance(z, NetworkValue)
        and y._layout == z._layout
    ):
        pairs = itertools.product(y._networks(), z._networks())
        return arrays.total(itertools.starmap(contract.inner, pairs))
    y, z = (x.to_dense() if isinstance(x, NetworkValue) else x for x in (y, z))
    y = y if isinstance(y, Factored) else arrays.inexact(y, "y")
    z = z if isinstance(z, Factored) else arrays.inexact(z, "z")
    if y.shape != z.shape:
        raise ValueError(f"`vdot` needs equal shapes, got {y.shape} and {z.shape}.")
    if not isinstance(y, Factored) and not isinstance(z, Factored):
        return _inner(y, z)
    left, right = Expression.given(y), Expression.given(z)
    pairs = itertools.product(left.terms, right.terms)
    return arrays.total(
        a.finished(b.finished(_term_inner(a, b)))
        for a, b in pairs
        if not (a.is_variation and b.is_variation)
    )


def each_member(fn: Callable, y: Factored | NetworkValue | Array) -> Array:
    return y._each(fn) if isinstance(y, AnyState) else fn(y)


@validating
def expect(a: OperatorLike | SumOfProducts, y: Factored | Numbers) -> Array:
    """The vector of ⟨y, `a` applied along axis k to y⟩ for all axes k. It is not normalised.

    A train or tree needs one sweep for all of them. A state with leading axes gives a vector
    for each member. `a` may be a list with an operator for each axis. For a `SumOfProducts`
    it is the one number ⟨y, a(y)⟩.
    """
    if isinstance(a, SumOfProducts):
        y = y if isinstance(y, Factored | NetworkValue) else arrays.inexact(y, "y")
        return each_member(lambda y: vdot(y, a(y)), y)
    return _moments({"a": a}, y)


@validating
def correlation(a: OperatorLike, b: OperatorLike, y: Factored | Numbers) -> Array:
    """The matrix of ⟨y, aᵢ bⱼ y⟩, with `a` along axis i and `b` along axis j.

    It is not normalised, and its diagonal holds the expectations of `a @ b`. As for `expect`,
    each operator may be a list, and a state with leading axes gives a matrix for each member.
    A train or tree needs one sweep for each column.
    """
    return _moments({"a": a, "b": b}, y)


@validating
def _moments(named: dict[str, PyTree], y: Factored | NetworkValue | Numbers) -> Array:
    """`expect` for one operator or list of them, and `correlation` for two."""
    given = {}
    for name, a in named.items():
        if isinstance(a, Factored):
            raise SwappedArguments(
                f"This function takes the operator first, but `{name}` is a state."
            )
        is_list = isinstance(a, list | tuple)
        given[name] = list(map(as_operator, a)) if is_list else as_operator(a)

    def of_member(y: Factored | NetworkValue | Array) -> Array:
        lists = [x if isinstance(x, list) else [x] * y.ndim for x in given.values()]
        for name, each in zip(given, lists):
            if [x.shape for x in each] != [(n, n) for n in y.shape]:
                raise ValueError(
                    f"`{name}` must be square and fit every axis of `y`, or be a list with an "
                    f"operator for each. Got the shapes {sorted({x.shape for x in each})} for "
                    f"{y.ndim} axes of sizes {sorted(set(y.shape))}."
                )
        shape = (y.ndim,) * len(lists)
        if _is_in_graph(y):
            return recorded_image(_moments, given, _as_array(y), shape)
        if isinstance(y, NetworkValue):
            return moments(y._evaluated(), *(_matrices(x, y) for x in given.values()))
        images = [y]
        for each in reversed(lists):
            images = [apply(x, z, k) for k, x in enumerate(each) for z in images]
        return jnp.stack([vdot(y, z) for z in images]).reshape(shape)

    is_factored = isinstance(y, Factored | NetworkValue)
    return each_member(of_member, y if is_factored else arrays.inexact(y, "y"))


def _matrices(a: Operator | list[Operator], y: NetworkValue) -> Array:
    """The matrix for each axis of `y`, padded to one size."""
    dense = lambda x: x._apply(jnp.eye(x.shape[0], dtype=y._precision)).T
    matrices = arrays.stack(list(map(dense, a if isinstance(a, list) else [a])))
    return jnp.broadcast_to(matrices, (y.ndim, *matrices.shape[1:]))


def _member(x: Factored | Numbers, k: Array) -> Factored | Array:
    return x._members(lambda z: z[k]) if isinstance(x, AnyState) else jnp.asarray(x)[k]


def _inner(a: Array, b: Array) -> Array:
    a, b = arrays.promote(a, b)
    return jnp.sum(conj(a) * b)


def _term_inner(a: Term, b: Term) -> Array:
    if isinstance(a.body, Multilinear):
        body = a.multilinear()
        return _inner(body.core, b.contract(body.rows))
    if isinstance(b.body, Multilinear):
        return conj(_term_inner(b, a))
    if isinstance(a.body, Full) or isinstance(b.body, Full):
        return _inner(a.to_dense(), b.to_dense())
    row_sums = lambda index: jax.vmap(_inner)(a.slab(0, index), b.slab(0, index))
    return jnp.sum(over_slabs(row_sums, a.shape, 0))
