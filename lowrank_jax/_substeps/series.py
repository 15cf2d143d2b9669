"""The exact flow of a small affine equation by its power series, for trains and trees.

Their substeps are short, and the mean of the operator has been taken out. The series then needs
about as many products as Arnoldi's method, and neither orthogonalises nor exponentiates a
matrix. Where it would lose digits to cancellation, it is summed over pieces of the substep.
A long substep takes several times as many products as Arnoldi's method, so `Krylov` uses that
for matrices and Tucker tensors.

Reverse mode solves the adjoint equation, so it stores none of the terms.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._linalg import arrays, loops
from .._linalg.buffers import row, store
from .._linalg.control import nan_unless
from .._linalg.transposable import batched_like, linear_map
from .pieces import Attempt, Piece, in_pieces, whole

_MOST_TERMS = 40
_MOST_HALVINGS = 13
_MOST_PIECES = 2**_MOST_HALVINGS
# The next term is not trusted to be less than this share of the last.
_STEEPEST = 1 / 32
# How much larger than the sum a term may be.
_CANCELLATION = 256
# With so few terms in a piece, Gauss's rule on four nodes is exact to about 1e-7.
_MOST_TERMS_BACKWARD = 12
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)

# `apply(operands, x)`, which is linear in x and closes over no traced value.
Apply = Callable[[PyTree, Array], Array]


class _PartialSum(NamedTuple):
    """The series up to the `term` of this `degree`.

    `at_nodes` is the same sum at Gauss's nodes, if that is wanted, and `largest` is the largest
    squared norm of a term so far. `size` is that of the last, or zero at the start.
    """

    degree: Float[Array, ""]
    term: PyTree
    total: PyTree
    at_nodes: Array | None
    size: Float[Array, " leaves"]
    largest: Float[Array, " leaves"]
    converged: Bool[Array, ""]


def _squares(tree: PyTree) -> Float[Array, " leaves"]:
    return jnp.stack(list(map(arrays.squared_norm, jax.tree.leaves(tree))))


def _summed(
    linear: Callable, constant: PyTree, x: PyTree, length: Array, at_nodes: bool = False
) -> _PartialSum:
    """The series for x′ = linear(x) + constant. It has `converged` only if few digits cancelled."""
    eps = arrays.eps(length.dtype)
    tolerance = min(eps**0.5, 1e-6) if at_nodes else 32 * eps
    limit = _MOST_TERMS_BACKWARD if at_nodes else _MOST_TERMS
    nodes = jnp.asarray((_NODES + 1) / 2, length.dtype)

    def add(old: _PartialSum) -> _PartialSum:
        degree, slope = old.degree + 1, linear(old.term)
        if constant is not None:
            once = lambda s, c: s + jnp.where(degree == 1, c, 0)
            slope = jax.tree.map(once, slope, constant)
        term = jax.tree.map(lambda s: arrays.scale(length / degree, s), slope)
        total, values = jax.tree.map(jnp.add, old.total, term), old.at_nodes
        if values is not None:
            values += jax.vmap(arrays.scale, (0, None))(nodes**degree, term)
        sizes = _squares(term)
        # What is left is about the next term, which falls at least as the last one did.
        fall = jnp.where(
            sizes < old.size, sizes / jnp.where(old.size == 0, 1, old.size), 1
        )
        left = sizes * jnp.maximum(fall, _STEEPEST**2)
        small = jnp.all(left <= tolerance**2 * _squares(total))
        largest = jnp.maximum(old.largest, sizes)
        return _PartialSum(degree, term, total, values, sizes, largest, small)

    values = jnp.broadcast_to(x, (len(nodes), *x.shape)) if at_nodes else None
    zeros = 0 * _squares(x)
    start = _PartialSum(0 * length, x, x, values, zeros, zeros, length == 0)
    out = loops.while_loop(lambda s: ~s.converged & (s.degree < limit), add, start)
    sizes = _squares(out.total)
    # A tangent may end at zero, however short the piece.
    allowed = jnp.maximum(_CANCELLATION**2 * sizes, 16 * _squares(x))
    sound = jnp.all((out.largest <= allowed) & jnp.isfinite(sizes))
    return out._replace(converged=out.converged & sound)


def _by_halving(
    flow: Callable[[PyTree, Piece], tuple[PyTree, Array]], x: PyTree, dtype: np.dtype
) -> PyTree:
    """Apply `flow` from 0 to 1, halving the pieces whenever it fails. NaN if they get too short."""

    def attempt(x: PyTree, piece: Piece) -> Attempt:
        new, fine = flow(x, piece)
        length = jnp.where(fine, piece.length, piece.length / 2)
        viable = length >= 1 / _MOST_PIECES
        return Attempt(new, fine, piece.followed(fine, length), viable)

    x, finished = in_pieces(attempt, x, whole(dtype), limit=2 * _MOST_PIECES)
    return jax.tree.map(lambda x: nan_unless(finished, x), x)


def _flow(linear: Callable, constant: PyTree, x: PyTree, length: Array) -> PyTree:
    def flow(x: PyTree, piece: Piece) -> tuple[PyTree, Array]:
        series = _summed(linear, constant, x, piece.length * length)
        return series.total, series.converged

    return _by_halving(flow, x, length.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def exact_flow(
    apply: Apply, operands: PyTree, constant: Array | None, x: Array
) -> Array:
    """x(1) for x′ = apply(operands, x) + constant, or NaN if that needs too many pieces."""
    one = jnp.ones((), arrays.real_dtype(x.dtype))
    return _flow(functools.partial(apply, operands), constant, x, one)


@exact_flow.defjvp
def _exact_flow_jvp(apply: Apply, primals: tuple, tangents: tuple) -> tuple:
    out = batched_like(exact_flow(apply, *primals), primals)
    forward, backward = (functools.partial(fn, apply) for fn in (_forward, _backward))
    return out, linear_map(forward, backward, primals, tangents, out)


def _forward(apply: Apply, primals: tuple, tangents: tuple) -> Array:
    """The tangent of the flow, from the linear system that x and its tangent solve together."""
    (operands, constant, x), (d_operands, d_constant, d_x) = primals, tangents
    linear = lambda z: jax.jvp(apply, (operands, z[0]), (d_operands, z[1]))
    constants = None if constant is None else (constant, d_constant)
    one = jnp.ones((), arrays.real_dtype(x.dtype))
    return _flow(linear, constants, (x, d_x), one)[1]


class _Checkpoints(NamedTuple):
    """A stack of values of x at rising times. A free place has a time after 1."""

    times: Float[Array, " depth"]
    values: Array


def _recomputed(
    linear: Callable, constant: PyTree, stack: _Checkpoints, time: Array
) -> tuple[_Checkpoints, Array]:
    """x at `time`, and a stack with a checkpoint for each of the binary digits of `time`.

    Backward through N pieces, that flows over the substep about log₂(N) / 2 times in all. x
    itself cannot flow backward, which is unstable if the equation dissipates.
    """
    top = lambda stack: jnp.sum(stack.times <= time, dtype=np.int32) - 1

    def push(stack: _Checkpoints) -> _Checkpoints:
        start, x = row(stack, top(stack))
        length = jnp.ldexp(jnp.ones_like(time), jnp.frexp(time - start)[1] - 1)
        new = _Checkpoints(start + length, _flow(linear, constant, x, length))
        return store(stack, top(stack) + 1, new)

    stack = stack._replace(times=jnp.where(stack.times <= time, stack.times, 2))
    stack = loops.while_loop(lambda s: s.times[top(s)] < time, push, stack)
    return stack, stack.values[top(stack)]


def _backward(apply: Apply, primals: tuple, cotangent: Array, zeros: tuple) -> tuple:
    """The adjoint λ flows back, and the operands get the integral of λ ∂F along x."""
    operands, constant, x = primals
    linear, real = functools.partial(apply, operands), arrays.real_dtype(x.dtype)
    transposed = lambda z: jax.linear_transpose(linear, x)(z)[0]

    def slopes(xs: Array, operands: PyTree, constant: Array | None) -> Array:
        out = jax.vmap(apply, (None, 0))(operands, xs)
        return out if constant is None else out + constant[None]

    def flow_back(cotangents: tuple, piece: Piece) -> tuple[tuple, Array]:
        """The `piece` is in reversed time."""
        *integrals, lam, stack = cotangents
        stack, start = _recomputed(linear, constant, stack, 1 - piece.goal)
        xs = _summed(linear, constant, start, piece.length, at_nodes=True)
        lams = _summed(transposed, None, lam, piece.length, at_nodes=True)
        assert xs.at_nodes is not None and lams.at_nodes is not None
        weights = piece.length * jnp.asarray(_WEIGHTS / 2, real)
        weighted = jax.vmap(arrays.scale)(weights, lams.at_nodes[::-1])
        pull = jax.vjp(functools.partial(slopes, xs.at_nodes), operands, constant)[1]
        integrals = jax.tree.map(jnp.add, tuple(integrals), pull(weighted))
        return (*integrals, lams.total, stack), xs.converged & lams.converged

    # The tests of convergence square λ, so it is scaled into range.
    size = arrays.magnitude(cotangent)
    *integrals, _ = zeros
    times = jnp.full(_MOST_HALVINGS + 1, 2, real).at[0].set(0)
    stack = _Checkpoints(times, jnp.broadcast_to(x, (len(times), *x.shape)))
    last = *integrals, arrays.scale(1 / size, cotangent), stack
    found = _by_halving(flow_back, last, real)[:-1]
    return jax.tree.map(lambda x: arrays.scale(size, x), found)
