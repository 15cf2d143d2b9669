"""Primitives that are linear along some axes: sums, FFTs, products with matrices, convolutions.

Each becomes an operator on the modes that it touches, which is later applied to the factors.
"""

import itertools
import math
import typing
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._linalg import arrays
from ..._operators.base import Matrix, Operator
from ..._operators.composing import Mapped, Transform
from ..._terms.bodies import Multilinear
from ..._terms.sum import Sum
from ..._terms.term import Term, chain, has_dense
from ..._types import AnyArray
from .arithmetic import multiply, real
from .blocks import blockwise
from .indices import (
    as_lazy_value,
    broadcast,
    concatenate,
    reshape,
    sliced,
    summed,
    transpose,
)
from .layouts import as_lazy, common_layout
from .settings import Shape, as_factor, is_large
from .values import Held, Layout, Lazy, NotSeparable, Spread, formed

# An axis up to this size is taken apart where a product would tie two modes together.
_SHORT = 32


def _owner(x: Lazy, axis: int) -> int | None:
    return next((i for i, mode in enumerate(x.layout) if axis in mode), None)


def _on_rows(
    fn: Callable, block: Sequence[int], size: int, parameters: AnyArray | None = None
) -> Operator:
    """`fn(parameters, blocks)` as an operator, where a row is the flattening of `block`."""
    run = lambda p, rows: fn(p, rows.reshape(-1, *block)).reshape(len(rows), size)
    return Mapped(run, (size, math.prod(block)), parameters)


def along_axis(x: Lazy, axis: int, make: Callable[[Shape, int], Operator]) -> Lazy:
    """Apply `make(shape of the mode, place of the axis in it)`, which keeps the size."""
    at = _owner(x, axis)
    if at is None:
        return x
    mode = x.layout[at]
    a = make(tuple(x.axes[i] for i in mode), mode.index(axis))
    return x.mapped(
        [a if i == at else None for i in range(len(x.layout))], x.axes, x.layout
    )


def cumulative_sum(x: Lazy, axis: int, reverse: bool) -> Lazy:
    def make(block: Shape, at: int) -> Operator:
        # On a CPU, XLA miscompiles the cumulative sum of a single entry that is padded.
        run = lambda _, z: lax.cumsum(lax.optimization_barrier(z), at + 1, reverse)
        return _on_rows(run, block, math.prod(block))

    return along_axis(x, axis, make)


def reduce_sum(x: Lazy, axes: Sequence[int]) -> Lazy:
    left = [a for a in range(len(x.axes)) if a not in axes]

    def summing(mode: tuple[int, ...]) -> Operator | None:
        own = tuple(k + 1 for k, a in enumerate(mode) if a in axes)
        size = math.prod(x.axes[a] for a in mode if a in left)
        return (
            _on_rows(lambda _, z: z.sum(own), [x.axes[a] for a in mode], size)
            if own
            else None
        )

    layout = tuple(tuple(left.index(a) for a in mode if a in left) for mode in x.layout)
    return x.mapped(
        list(map(summing, x.layout)), tuple(x.axes[a] for a in left), layout
    )


def fourier_transform(x: Lazy, kind: lax.FftType, lengths: Shape) -> Lazy:
    last, n = len(x.axes) - 1, lengths[-1]
    inverse = kind in (lax.FftType.IFFT, lax.FftType.IRFFT)
    if kind == lax.FftType.IRFFT:
        # The half that is missing is the conjugate, so the real part needs twice the rest.
        half = np.arange(x.axes[last])
        twice = np.where((half == 0) | (2 * half == n), 1.0, 2.0)
        x = multiply(x, as_lazy(twice, x.axes, x.layout))
        x = as_lazy_value(
            sliced(x, {last: np.where(np.arange(n) < len(half), np.arange(n), -1)})
        )
    for axis in range(last + 1 - len(lengths), last + 1):
        x = along_axis(x, axis, lambda block, at: Transform(block, at, inverse))
    if kind == lax.FftType.RFFT:
        return as_lazy_value(sliced(x, {last: np.arange(n // 2 + 1)}))
    return real(x) if kind == lax.FftType.IRFFT else x


class Labels(NamedTuple):
    """As in `einsum`: a label for each axis of the operands and of the result."""

    left: tuple[int, ...]
    right: tuple[int, ...]
    out: tuple[int, ...]

    @staticmethod
    def of_dot(numbers: tuple, ranks: Sequence[int]) -> "Labels":
        (summed, partners), (batch, paired) = numbers
        shared = dict(zip([*partners, *paired], [*summed, *batch]))
        left = tuple(range(ranks[0]))
        right = tuple(shared.get(a, ranks[0] + a) for a in range(ranks[1]))
        alone = [i for i in left + right if (i in left) != (i in right)]
        return Labels(left, right, (*batch, *alone))


def _einsum(
    a: AnyArray,
    of_a: Sequence[int],
    b: AnyArray,
    of_b: Sequence[int],
    out: Sequence[int],
) -> Array:
    a, b = arrays.promote(jnp.asarray(a), jnp.asarray(b))
    return jnp.einsum(a, list(of_a), b, list(of_b), list(out), precision="highest")


def product(x: Held, z: Held, labels: Labels) -> Held:
    """`einsum` of two values."""
    sizes = dict(zip(labels.left + labels.right, x.shape + z.shape))
    shape = tuple(sizes[i] for i in labels.out)
    rank = lambda v: (
        isinstance(v, Lazy) and 2 + (not has_dense(v.terms)) or isinstance(v, Spread)
    )
    if rank(z) > rank(x):
        return product(z, x, Labels(labels.right, labels.left, labels.out))
    if not isinstance(x, Lazy | Spread):
        return _outer_product(x, formed(z), labels, shape)
    x = as_lazy_value(x)
    shared = [
        a for a, i in enumerate(labels.left) if i in labels.right and sizes[i] > 1
    ]
    modes = {_owner(x, a) for a in shared}
    alone = [i for i in labels.right if i not in labels.left and sizes[i] > 1]
    factored = isinstance(z, Lazy) and is_large(z.shape)
    if not alone and (len(modes) > 1 or factored):
        return _summed_product(x, z, labels, shape)
    if len(modes) > 1:
        return _by_slices(x, z, labels, min(shared, key=x.axes.__getitem__), shape)
    if isinstance(z, Lazy) and factored and _is_matrix_product(z, labels):
        if has_dense(x.terms + z.terms):
            return _by_lazy_matrix(x, z, labels)
        if len(x.shape) == 2:
            return _of_factors(x, z, labels)
    # An axis of size 1 ties nothing together, but its mode can still take the operator.
    met = {_owner(x, a) for a, i in enumerate(labels.left) if i in labels.right}
    if not modes and len(met) == 1 and None not in met:
        modes = met
    if not modes:
        x, modes = x.with_mode(), {len(x.layout)}
    [at] = modes
    return _by_operator(x, typing.cast(int, at), formed(z), labels, shape)


def _layout(x: Lazy, own: Sequence[int], out: Sequence[int]) -> Layout:
    return tuple(
        tuple(out.index(own[a]) for a in mode if own[a] in out) for mode in x.layout
    )


def _in_order(x: Lazy, order: Sequence[int], out: Sequence[int]) -> Held:
    return transpose(x, [order.index(i) for i in out])


def _by_operator(x: Lazy, at: int, w: AnyArray, labels: Labels, shape: Shape) -> Held:
    """The product with an array that meets one mode alone."""
    sizes = dict(zip(labels.left + labels.right, x.shape + w.shape))
    own = [labels.left[a] for a in x.layout[at]]
    free = [i for i in labels.right if i not in labels.left]
    new = [i for i in own if i in labels.out] + free
    size = math.prod(sizes[i] for i in new)
    of_w = [i for i in labels.right if i in own or i in free]
    w = w.reshape([sizes[i] for i in of_w])
    w = w if w.dtype.kind in "fc" else as_factor(w)
    if new == free and of_w == own + free and w.ndim == 2:
        a = Matrix(w).T  # a large matrix is not copied to transpose it
    elif new == free:
        w = w.transpose([of_w.index(i) for i in free + own if i in of_w])
        a = Matrix(w.reshape(size, -1))
    else:
        rows = max(sizes) + 1
        run = lambda p, z: _einsum(
            z, [rows, *own], arrays.cast_like(p, z.dtype), of_w, [rows, *new]
        )
        a = _on_rows(run, [sizes[i] for i in own], size, w)
    order = [i for i in labels.left if i in labels.out] + free
    layout = list(_layout(x, labels.left, order))
    layout[at] = tuple(map(order.index, new))
    operators = [a if i == at else None for i in range(len(layout))]
    return _in_order(
        x.mapped(operators, tuple(sizes[i] for i in order), tuple(layout)),
        order,
        labels.out,
    )


def _summed_product(x: Lazy, z: Held, labels: Labels, shape: Shape) -> Held:
    """The product with a value whose axes are all shared: an entrywise product, then a sum."""
    order = [i for i in labels.left if i in labels.right]
    sizes = dict(zip(labels.left + labels.right, x.shape + z.shape))
    rest = [i for i in labels.right if i not in order]
    z = reshape(
        transpose(z, [labels.right.index(i) for i in order + rest]),
        tuple(sizes[i] for i in order),
    )
    z = broadcast(z, x.shape, [labels.left.index(i) for i in order])
    both = entrywise_product(x, z)
    out = reduce_sum(
        both, [a for a, i in enumerate(labels.left) if i not in labels.out]
    )
    kept = [i for i in labels.left if i in labels.out]
    wanted = [i for i in labels.out if i in kept]
    return reshape(_in_order(out, kept, wanted), shape)


def entrywise_product(x: Lazy, z: Held) -> Lazy:
    layout = common_layout([x, z], x.shape)
    x, z = (as_lazy(v, x.shape, layout) for v in (x, z))
    try:
        return multiply(x, z)
    except NotSeparable:
        return blockwise(jnp.multiply, [x, z], x, np.promote_types(x.dtype, z.dtype))


def _by_slices(x: Lazy, z: Held, labels: Labels, axis: int, shape: Shape) -> Held:
    """A product that ties two modes together, for each index of the short `axis` in turn."""
    label, count = labels.left[axis], x.axes[axis]
    if count > _SHORT:
        raise NotSeparable
    other = labels.right.index(label)

    def part(k: int) -> Held:
        index = np.array([k])
        if isinstance(z, Lazy | Spread):
            return product(sliced(x, {axis: index}), sliced(z, {other: index}), labels)
        return product(
            sliced(x, {axis: index}), lax.slice_in_dim(z, k, k + 1, axis=other), labels
        )

    parts = list(map(part, range(count)))
    return (
        concatenate(parts, labels.out.index(label))
        if label in labels.out
        else summed(parts, shape)
    )


def _of_factors(x: Lazy, z: Lazy, labels: Labels) -> Held:
    """The matrix product of two factored values."""
    [inner] = set(labels.left) & set(labels.right)
    first, second = labels.left.index(inner), labels.right.index(inner)
    left = as_lazy(x, x.shape, ((1 - first,), (first,)))
    right = as_lazy(z, z.shape, ((second,), (1 - second,)))
    order = [labels.left[1 - first], labels.right[1 - second]]
    terms = chain(left.as_sum().terms, right.as_sum().terms, x.is_nonlinear_with(z))
    value = Sum(tuple(terms), left.frame or right.frame)
    return _in_order(Lazy.of(value, x.dtype), order, labels.out)


def _is_matrix_product(z: Lazy, labels: Labels) -> bool:
    shared = [i for i in labels.left if i in labels.right]
    return len(z.shape) == 2 and len(shared) == 1 and shared[0] not in labels.out


def _by_lazy_matrix(x: Lazy, z: Lazy, labels: Labels) -> Held:
    """The product with a matrix that has no factors, such as `jnp.eye` or a kernel."""
    inner = int(labels.right[1] in labels.left)
    axis, size = labels.left.index(labels.right[inner]), z.shape[1 - inner]
    if (axis,) not in x.layout:
        raise NotSeparable
    matrix = as_lazy(z, z.shape, ((inner,), (1 - inner,))).as_sum()
    apply = lambda matrix, rows: matrix.contract([arrays.conj(rows), None])
    is_real = not arrays.is_complex(jax.eval_shape(lambda: matrix.sketch(1)))
    a = Mapped(apply, (size, x.shape[axis]), matrix, is_real)
    operators = [a if mode == (axis,) else None for mode in x.layout]
    new = x.mapped(operators, (*x.shape[:axis], size, *x.shape[axis + 1 :]), x.layout)
    order = (*labels.left[:axis], labels.right[1 - inner], *labels.left[axis + 1 :])
    return _in_order(new, order, labels.out)


def _outer_product(a: AnyArray, b: AnyArray, labels: Labels, shape: Shape) -> Held:
    """A large product of two small arrays, whose rank is the size of what is summed."""
    sizes = dict(zip(labels.left + labels.right, a.shape + b.shape))
    inner = [i for i in labels.left if i in labels.right]
    if any(i in labels.out and sizes[i] > 1 for i in inner):
        raise NotSeparable
    sides = [
        [i for i in labels.out if i in own and i not in inner] for own in labels[:2]
    ]
    rank = math.prod(sizes[i] for i in inner)
    rows = [
        as_factor(v.transpose([own.index(i) for i in inner + side]).reshape(rank, -1))
        for v, own, side in zip((a, b), labels, sides)
    ]
    layout = tuple(tuple(map(labels.out.index, side)) for side in sides)
    term = Term.of(Multilinear(as_factor(jnp.eye(rank)), rows))
    return Lazy((term,), (), shape, layout, np.promote_types(a.dtype, b.dtype))


def by_columns(x: Held, fn: Callable, fixed: list, axis: int, size: int) -> Lazy:
    """`fn(*fixed, x)`, which maps each column of a matrix, or for `axis` 1 each row."""
    if len(x.shape) != 2:
        raise NotSeparable
    x = as_lazy(x, x.shape, ((0,), (1,)))
    turn = (lambda z: z) if axis else jnp.transpose

    def apply(fixed: list, rows: Array) -> Array:
        if arrays.is_complex(rows) and not arrays.is_complex(x):
            return lax.complex(apply(fixed, rows.real), apply(fixed, rows.imag))
        return arrays.cast_like(
            turn(fn(*fixed, turn(rows.astype(x.dtype)))), rows.dtype
        )

    a = Mapped(apply, (size, x.shape[axis]), fixed)
    shape = (x.shape[0], size) if axis else (size, x.shape[1])
    return x.mapped([None, a] if axis else [a, None], shape, x.layout)


def windows(
    x: Array, window: Sequence[int], strides: Sequence[int], dilation: Sequence[int]
) -> Iterator[tuple[tuple[int, ...], Array]]:
    """For each place in a window that slides over `x`, the entries that it meets."""
    if math.prod(window) > 125:
        raise NotSeparable
    for place in np.ndindex(*window):
        starts = [k * d for k, d in zip(place, dilation)]
        ends = [
            n - (w - 1 - k) * d for n, w, k, d in zip(x.shape, window, place, dilation)
        ]
        yield place, lax.slice(x, starts, ends, strides)


def _padded(
    x: Array, padding: Sequence[tuple[int, int]], dilation: Sequence[int]
) -> Array:
    config = [(low, high, d - 1) for (low, high), d in zip(padding, dilation)]
    return lax.pad(x, np.zeros((), x.dtype), config)


def window_sum(x: Array, **p: PyTree) -> Array:
    """`reduce_window_sum`, by slices."""
    x = _padded(x, p["padding"], p["base_dilation"])
    parts = windows(
        x, p["window_dimensions"], p["window_strides"], p["window_dilation"]
    )
    return arrays.total(part for _, part in parts)


def convolution(x: Array, kernel: Array, **p: PyTree) -> Array:
    """`conv_general_dilated`, by slices."""
    if p["feature_group_count"] != 1 or p["batch_group_count"] != 1:
        raise NotSeparable
    numbers, wanted = p["dimension_numbers"], p["preferred_element_type"] or x.dtype
    x, kernel = x.astype(wanted), kernel.astype(wanted)
    x, kernel = x.transpose(numbers.lhs_spec), kernel.transpose(numbers.rhs_spec)
    x = _padded(x, [(0, 0), (0, 0), *p["padding"]], [1, 1, *p["lhs_dilation"]])
    steps = [
        (1, 1, *v) for v in (kernel.shape[2:], p["window_strides"], p["rhs_dilation"])
    ]

    def weighted(place: tuple[int, ...], part: Array) -> Array:
        weights = kernel[:, :, *place[2:]]
        if weights.size == 1:
            return weights.reshape(()) * part
        return jnp.einsum("oi,bi...->bo...", weights, part)

    out = arrays.total(itertools.starmap(weighted, windows(x, *steps)))
    return out.transpose(np.argsort(numbers.out_spec))
