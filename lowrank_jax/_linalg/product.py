"""The product of two arrays, as a primitive that picks its form when it is lowered.

On a CPU one product runs at very different speeds in forms that XLA treats as equal: a
transposed left operand costs three times as much, and calling the matrix library costs
ten times an 8×8 product. Only at lowering are the final shapes known, after `vmap` has
added its axes and reverse mode has made products of its own.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike

from . import loops, planar

# Up to this many multiplications, a fused loop beats a call to the matrix library.
_TINY = 2048
# The shortest rows for which a batch of small products beats transposing into one.
_SHORTEST_ROW = 8

Labels = tuple[int, ...]
_Operand = ArrayLike | ad.UndefinedPrimal


class _Axes(NamedTuple):
    """As in `einsum`: a label for each axis of the operands and of the result."""

    a: Labels
    b: Labels
    out: Labels

    def groups(self) -> tuple[Labels, Labels, Labels, Labels]:
        """The labels of the batch, of `a` alone, of `b` alone, and those summed over."""
        return (
            tuple(i for i in self.out if i in self.a and i in self.b),
            tuple(i for i in self.out if i not in self.b),
            tuple(i for i in self.out if i not in self.a),
            tuple(i for i in self.a if i not in self.out),
        )

    def swapped(self) -> "_Axes":
        return _Axes(self.b, self.a, self.out)


_product = core.Primitive("lowrank_jax_product")


def product(
    a: Array, of_a: Sequence[int], b: Array, of_b: Sequence[int], out: Sequence[int]
) -> Array:
    """`einsum` at full precision, for one dtype and labels that each occur at least twice."""
    return _bind(a, b, _Axes(tuple(of_a), tuple(of_b), tuple(out)))


def _bind(a: ArrayLike, b: ArrayLike, axes: _Axes) -> Array:
    return _product.bind(*loops.varying_alike(a, b), axes=axes)


def _arranged(x: Array, labels: Labels, order: Labels) -> Array:
    return lax.transpose(x, [labels.index(i) for i in order])


def _plain(a: Array, b: Array, *, axes: _Axes) -> Array:
    """The product as one `dot_general`."""
    batch, _, _, summed = axes.groups()
    places = lambda x: (list(map(axes.a.index, x)), list(map(axes.b.index, x)))
    dimensions = places(summed), places(batch)
    out = lax.dot_general(a, b, dimensions, precision=lax.Precision.HIGHEST)
    alone = tuple(i for i in axes.a + axes.b if i not in batch + summed)
    return _arranged(out, batch + alone, axes.out)


def _spread(x: Array, labels: Labels, order: Labels, sizes: dict[int, int]) -> Array:
    """`x` transposed and broadcast from its `labels` to those in `order`."""
    present = tuple(i for i in order if i in labels)
    places = [order.index(i) for i in present]
    shape = [sizes[i] for i in order]
    return lax.broadcast_in_dim(_arranged(x, labels, present), shape, places)


def _on_cpu(a: Array, b: Array, *, axes: _Axes) -> Array:
    """The product in the form that XLA's CPU code runs fastest."""
    sizes = dict(zip(axes.a + axes.b, a.shape + b.shape))
    size = lambda labels: math.prod(sizes[i] for i in labels)
    batch, left, right, summed = axes.groups()
    if size(sizes) <= _TINY and a.dtype.kind != "c":
        order = axes.out[:-1] + summed + axes.out[-1:]
        terms = _spread(a, axes.a, order, sizes) * _spread(b, axes.b, order, sizes)
        return jnp.sum(terms, [order.index(i) for i in summed])
    if min(size(left), size(right)) == 1:
        return _plain(a, b, axes=axes)
    if planar.pays(a, size(sizes)) and size(summed) >= 4:
        return (
            _by_real(a, b, axes) if a.size <= b.size else _by_real(b, a, axes.swapped())
        )

    # XLA is fast if the left operand has its summed axes last. So that place goes to an
    # operand that has them there, or else to the smaller, which is cheaper to transpose.
    def merit(x: Array, labels: Labels, own: Labels, other: Labels) -> tuple:
        leads = axes.out == batch + own + other
        return leads and labels == batch + own + summed, -x.size, leads

    if merit(b, axes.b, right, left) > merit(a, axes.a, left, right):
        return _on_cpu(b, a, axes=axes.swapped())

    # Along a middle axis, each slab before that axis is a product of its own.
    slabs = axes.out[: axes.out.index(left[0])]
    rows = axes.out[len(slabs) + len(left) :]
    if axes.b == slabs + summed + rows and size(rows) >= _SHORTEST_ROW:
        batch, right = slabs, rows

    # The barriers keep XLA from folding transposes into the product.
    direct = _Axes(batch + left + summed, axes.b, batch + left + right)
    if size(summed) < 4 * size(right) or direct.a != axes.a:
        a = lax.optimization_barrier(_spread(a, axes.a, direct.a, sizes))
    out = lax.optimization_barrier(_plain(a, b, axes=direct))
    return _arranged(out, direct.out, axes.out)


def _by_real(a: Array, b: Array, axes: _Axes) -> Array:
    """A complex product as one real product, with further axes for real and imaginary parts."""
    _, left, right, summed = axes.groups()
    sizes = dict(zip(axes.a + axes.b, a.shape + b.shape))
    # The labels of the parts: p stays in the result, and q belongs to `b`.
    p, q = max(sizes) + 1, max(sizes) + 2

    def before(labels: Labels, group: Labels, new: int) -> Labels:
        at = min(map(labels.index, group))
        return (*labels[:at], new, *labels[at:])

    out = before(axes.out, left, p)
    if math.prod(sizes[i] for i in axes.out) < a.size:
        # The result is small, so it takes all four products of the parts, and the signs.
        of_a, of_b = before(axes.a, left, p), before(axes.b, right, q)
        a, b = planar.parts(a, of_a.index(p)), planar.parts(b, of_b.index(q))
        out = before(out, right, q)
        found = _on_cpu(a, b, axes=_Axes(of_a, of_b, out))
        return planar.from_products(found, (out.index(p), out.index(q)))
    half, of_b = before(axes.a, summed, q), before(axes.b, summed, q)
    of_a = before(half, left, p)
    a = planar.real_matrix(a, takes=half.index(q), gives=of_a.index(p))
    found = _on_cpu(a, planar.parts(b, of_b.index(q)), axes=_Axes(of_a, of_b, out))
    return planar.from_parts(found, out.index(p))


def _abstract(a: ShapedArray, b: ShapedArray, *, axes: _Axes) -> jax.core.AbstractValue:
    if a.sharding.mesh.empty and b.sharding.mesh.empty:
        sizes = dict(zip(axes.a + axes.b, a.shape + b.shape))
        return ShapedArray(tuple(sizes[i] for i in axes.out), a.dtype)
    # Tracing is slower, but knows how shardings and varying axes carry over.
    return jax.make_jaxpr(functools.partial(_plain, axes=axes))(a, b).out_avals[0]


def _transposed(
    cotangent: ArrayLike | ad.Zero, a: _Operand, b: _Operand, *, axes: _Axes
) -> tuple:
    if isinstance(cotangent, ad.Zero):
        return None, None
    if isinstance(a, ad.UndefinedPrimal):
        assert not isinstance(b, ad.UndefinedPrimal)
        return _bind(cotangent, b, _Axes(axes.out, axes.b, axes.a)), None
    return None, _bind(a, cotangent, _Axes(axes.a, axes.out, axes.b))


def _batched(operands: Sequence[ArrayLike], places: Sequence, *, axes: _Axes) -> tuple:
    new = max(axes.a + axes.b, default=0) + 1
    of_a, of_b = (
        labels if at is None else (*labels[:at], new, *labels[at:])
        for labels, at in zip(axes, places)
    )
    return _bind(operands[0], operands[1], _Axes(of_a, of_b, (new, *axes.out))), 0


_product.def_impl(jax.jit(_plain, static_argnames="axes"))
_product.def_abstract_eval(_abstract)
ad.defjvp(
    _product,
    lambda change, _, b, axes: _bind(change, b, axes),
    lambda change, a, _, axes: _bind(a, change, axes),
)
ad.primitive_transposes[_product] = _transposed
batching.primitive_batchers[_product] = _batched
_lowered = functools.partial(mlir.lower_fun, multiple_results=False)
mlir.register_lowering(_product, _lowered(_plain))
mlir.register_lowering(_product, _lowered(_on_cpu), platform="cpu")
