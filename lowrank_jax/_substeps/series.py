"""The exact flow of a small affine equation, by its power series, with cheap derivatives.

For the short substeps of a sweep, the series needs about as many products as Arnoldi's
method, and neither orthogonalises nor exponentiates a matrix. Where it would lose digits
to cancellation, it is summed over pieces of the substep.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._linalg import arrays, loops
from .._linalg.control import nan_unless, select
from .._linalg.transposable import batched_like, linear_map

_MOST_TERMS = 40
_MOST_PIECES = 2**13
# How much larger than the sum a term may be.
_CANCELLATION = 256
# With so few terms in a piece, Gauss's rule on four nodes is exact to about 1e-7.
_MOST_TERMS_BACKWARD = 12
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class _Sum(NamedTuple):
    """`values` holds the flow at each node, and `most` the largest squared norm of a term."""

    degree: Array
    term: PyTree
    total: PyTree
    values: Array | None
    most: Array
    small: Bool[Array, ""]


def _squares(tree: PyTree) -> Array:
    return jnp.stack(list(map(arrays.squared_norm, jax.tree.leaves(tree))))


def _summed(
    linear: Callable, constant: PyTree, x: PyTree, length: Array, dense: bool = False
) -> tuple[PyTree, Array | None, Bool[Array, ""]]:
    """The flow of x′ = linear(x) + constant, if `dense` at Gauss's nodes, and its success."""
    eps = arrays.eps(length.dtype)
    tolerance, limit = (
        (min(eps**0.5, 1e-6), _MOST_TERMS_BACKWARD)
        if dense
        else (32 * eps, _MOST_TERMS)
    )
    nodes = jnp.asarray((_NODES + 1) / 2, length.dtype)

    def add(old: _Sum) -> _Sum:
        count, slope = old.degree + 1, linear(old.term)
        if constant is not None:
            once = lambda s, c: s + jnp.where(count == 1, c, 0)
            slope = jax.tree.map(once, slope, constant)
        term = jax.tree.map(lambda s: arrays.scale(length / count, s), slope)
        total, values = jax.tree.map(jnp.add, old.total, term), old.values
        if values is not None:
            values += jax.vmap(arrays.scale, (0, None))(nodes**count, term)
        sizes = _squares(term)
        small = jnp.all(sizes <= tolerance**2 * _squares(total))
        return _Sum(count, term, total, values, jnp.maximum(old.most, sizes), small)

    values = jnp.broadcast_to(x, (len(nodes), *x.shape)) if dense else None
    start = _Sum(0 * length, x, x, values, 0 * _squares(x), length == 0)
    out = loops.while_loop(lambda s: ~s.small & (s.degree < limit), add, start)
    sizes = _squares(out.total)
    # A tangent may end at zero, however short the piece.
    allowed = jnp.maximum(_CANCELLATION**2 * sizes, 16 * _squares(x))
    sound = jnp.all((out.most <= allowed) & jnp.isfinite(sizes))
    return out.total, out.values, out.small & sound


def _flow(linear: Callable, constant: PyTree, x: PyTree, length: Array) -> PyTree:
    """NaN if it needs too many pieces."""

    def piece(carry: tuple) -> tuple:
        x, left, part = carry
        new, _, fine = _summed(linear, constant, x, part * length)
        return select(fine, (new, left - part, part), (x, left, part / 2))

    going = lambda carry: (carry[1] > 0) & (carry[2] >= 1 / _MOST_PIECES)
    whole = jnp.ones_like(length)
    x, left, _ = loops.while_loop(going, piece, (x, whole, whole))
    return jax.tree.map(lambda x: nan_unless(left <= 0, x), x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def exact_flow(
    apply: Callable, operands: PyTree, constant: Array | None, x: Array
) -> Array:
    """x(1) for x′ = apply(operands, x) + constant, where `apply` is linear in x."""
    one = jnp.ones((), arrays.real_dtype(x.dtype))
    return _flow(functools.partial(apply, operands), constant, x, one)


@exact_flow.defjvp
def _exact_flow_jvp(apply: Callable, primals: tuple, tangents: tuple) -> tuple:
    out = batched_like(exact_flow(apply, *primals), primals)
    forward, backward = (functools.partial(fn, apply) for fn in (_forward, _backward))
    return out, linear_map(forward, backward, primals, tangents, out)


def _forward(apply: Callable, primals: tuple, tangents: tuple) -> Array:
    """The flow of x and its tangent together."""
    (operands, constant, x), (d_operands, d_constant, d_x) = primals, tangents
    linear = lambda z: jax.jvp(apply, (operands, z[0]), (d_operands, z[1]))
    constants = None if constant is None else (constant, d_constant)
    one = jnp.ones((), arrays.real_dtype(x.dtype))
    return _flow(linear, constants, (x, d_x), one)[1]


def _backward(apply: Callable, primals: tuple, cotangent: Array, zeros: tuple) -> tuple:
    """The adjoint λ flows back, and the operands get the integral of λ ∂F along x."""
    operands, constant, x = primals
    linear, real = functools.partial(apply, operands), arrays.real_dtype(x.dtype)
    transposed = lambda z: jax.linear_transpose(linear, x)(z)[0]
    # The tests of convergence square it.
    size = arrays.magnitude(cotangent)
    last = arrays.scale(1 / size, cotangent)

    def slopes(operands: PyTree, constant: Array | None, xs: Array) -> Array:
        out = jax.vmap(apply, (None, 0))(operands, xs)
        return out if constant is None else out + constant[None]

    def piece(carry: tuple) -> tuple:
        lam, found, left, part = carry
        start = _flow(linear, constant, x, left - part)
        _, xs, x_fine = _summed(linear, constant, start, part, dense=True)
        new, lams, fine = _summed(transposed, None, lam, part, dense=True)
        assert lams is not None
        weights = part * jnp.asarray(_WEIGHTS / 2, real)
        lams = jax.vmap(arrays.scale)(weights, lams[::-1])
        more = jax.vjp(lambda a, c: slopes(a, c, xs), operands, constant)[1](lams)  # pyright: ignore[reportArgumentType]
        later = new, jax.tree.map(jnp.add, found, more), left - part, part
        return select(fine & x_fine, later, (lam, found, left, part / 2))

    going = lambda carry: (carry[2] > 0) & (carry[3] >= 1 / _MOST_PIECES)
    whole = jnp.ones((), real)
    lam, found, left, _ = loops.while_loop(
        going, piece, (last, zeros[:2], whole, whole)
    )
    size = nan_unless(left <= 0, size)
    return jax.tree.map(lambda x: arrays.scale(size, x), (*found, lam))
