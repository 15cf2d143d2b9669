"""The forms of an operator that acts on all axes at once, and how each becomes a network.

An operator is a tuple of parts, which stands for their sum. A part is a table of products of
matrices (`Products`), a matrix product operator (`Cores`), or one operator after another
(`Chained`). Arithmetic only rearranges parts. `compiled` then builds one network from all of them,
so that terms from different places in a field are compressed together.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PyTree

from ..._formats.tree import algebra
from ..._formats.tree.automaton import (
    Table,
    automaton,
    compressed_operator,
    tree_operator,
)
from ..._formats.tree.layout import Layout
from ..._formats.tree.network import Network
from ..._formats.tree.rounding import Image, through_circuit
from ..._linalg import arrays
from ..._linalg.memory import check_fits
from ..._operators.base import Composed, Matrix, Operator, mismatch
from ..._tracing.memo import Memo
from ..._types import AnyArray

Shape = tuple[int, ...]
# An operator, or a stack of matrices.
Bank = Operator | AnyArray
# An operator whose network has ranks below this is not worth compressing by its numbers.
_WIDE = 7
MOST_PRODUCTS = 4096
# A product of operators that would be wider than this is applied factor by factor.
_WIDEST_PRODUCT = 32
_remembered = Memo(8)


def identity_of(a: Bank) -> Hashable:
    """Equal for operators that are known to be equal."""
    leaves, tree = jax.tree.flatten(a)

    def key(x: object) -> Hashable:
        if arrays.is_traced(x) or not isinstance(x, AnyArray):
            return id(x)
        return x.shape, x.dtype, np.asarray(x).tobytes()

    return tree, *map(key, leaves)


def in_numpy(x: PyTree) -> PyTree:
    """A known array as NumPy's, whose operations keep it known inside `jit`."""
    return np.asarray(x) if isinstance(x, jax.Array) and not arrays.is_traced(x) else x


class Products(eqx.Module):
    """`weight` times a sum of products of matrices, each on its own axis.

    Attributes:
        coefficients: One for each product.
        banks: The matrices, which are numbered on through all banks.
        table: For each product, pairs of an axis and the number of its matrix. A gate has a
            tuple of axes, until `gates.py` splits it.
        compressed: The same sum without the weight, as a network of one layout.
    """

    weight: ArrayLike
    coefficients: AnyArray
    banks: tuple[Bank, ...]
    table: tuple[tuple[tuple, ...], ...] = eqx.field(static=True)
    compressed: Network | None = None

    @staticmethod
    def single(operators: Mapping[int, Operator], weight: ArrayLike = 1) -> "Products":
        term = tuple((axis, k) for k, axis in enumerate(operators))
        return Products(weight, np.ones(1), (*operators.values(),), (term,))

    @property
    def has_gates(self) -> bool:
        return any(isinstance(axis, tuple) for term in self.table for axis, _ in term)

    def transposed(self) -> "Products":
        banks = (x.T if isinstance(x, Operator) else x.mT for x in self.banks)
        return dataclasses.replace(self, banks=tuple(banks), compressed=None)

    def terms(self) -> Iterable[tuple[ArrayLike, dict[int, Operator]]]:
        each = lambda x: [x] if isinstance(x, Operator) else map(Matrix, in_numpy(x))
        operators = [a for bank in self.banks for a in each(bank)]
        for coefficient, term in zip(in_numpy(self.coefficients), self.table):
            own = {axis: operators[k] for axis, k in term}
            yield times(self.weight, coefficient), own

    def shape_from(self, shape: Shape) -> Shape:
        sizes = [x.shape[-2:] for x in self.banks for _ in range(_count(x))]
        changes = set()
        for term in self.table:
            for axis, k in term:
                if not -len(shape) <= axis < len(shape):
                    raise ValueError(
                        f"A term acts on axis {axis}, but the value has {len(shape)} axes."
                    )
                if sizes[k][1] != shape[axis]:
                    raise mismatch(sizes[k], shape, axis)
            if len({axis % len(shape) for axis, _ in term}) < len(term):
                raise ValueError(
                    f"A term names one axis twice: {[x[0] for x in term]}."
                )
            new = ((axis % len(shape), sizes[k][0]) for axis, k in term)
            changes.add(frozenset(x for x in new if x[1] != shape[x[0]]))
        if len(changes) > 1:
            raise ValueError(
                "All terms must give one shape, but some change its sizes."
            )
        new = dict(*changes)
        return tuple(new.get(axis, n) for axis, n in enumerate(shape))

    def ready_for(self, layout: Layout) -> "Products":
        """With its `compressed` form, if its numbers are known and allow a narrower one."""
        if self.compressed is not None and _joins(self.compressed, layout):
            return self
        plain = dataclasses.replace(self, compressed=None)
        if arrays.is_traced(self.coefficients, self.banks):
            return plain
        self.shape_from(layout.shape)
        if max(automaton(_from_zero(self.table, layout), layout).limits) < _WIDE:
            return plain
        key = self.table, identity_of(self.coefficients), *map(identity_of, self.banks)
        compressed = _remembered((key, layout), lambda: _compressed(plain, layout))
        return dataclasses.replace(self, compressed=compressed)


def _compressed(part: Products, layout: Layout) -> Network | None:
    with jax.core.eval_context():
        part = dataclasses.replace(part, weight=1)
        terms = _gathered([part], layout, _size([part], layout), jnp.result_type(float))
        return compressed_operator(*terms, layout)


class Cores(eqx.Module):
    """`weight` times an operator that is a network, with the `shapes` of its matrices."""

    weight: ArrayLike
    network: Network
    shapes: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def shape_from(self, shape: Shape) -> Shape:
        rows, columns = zip(*self.shapes)
        if columns != shape:
            raise ValueError(
                f"This operator acts on the shape {columns}, got a value of shape {shape}."
            )
        return rows

    def transposed(self) -> "Cores":
        shapes = tuple((n, m) for m, n in self.shapes)
        return Cores(self.weight, algebra.transposed(self.network), shapes)

    def products(self) -> Products:
        """A train as one term for each path through its blocks that are not known zeros."""
        [cores] = algebra.operator_cores(self.network, max(map(max, self.shapes)))
        known = (
            None
            if arrays.is_traced(self.network)
            else np.asarray(self.network.cores[0])
        )
        paths, banks = [(0, ())], []
        for axis, (m, n) in enumerate(self.shapes):
            states, longer = range(self.network.limits[axis]), []
            for child in dict.fromkeys(state for state, _ in paths):
                for state in states:
                    if known is None or known[axis, state, :, child].any():
                        step = (axis, len(banks))
                        longer += [(state, (*x, step)) for k, x in paths if k == child]
                        banks.append(Matrix(cores[axis, state, :m, :n, child]))
            if len(paths := longer) > MOST_PRODUCTS:
                raise ValueError(
                    f"These cores make more than {MOST_PRODUCTS} products, too many for "
                    "anything but a `TensorTrain` or a dense array. Give the terms to "
                    "`SumOfProducts`."
                )
        table = tuple(term for _, term in paths)
        weight = times(self.weight, 2.0**self.network.exponent)
        return Products(weight, np.ones(len(table)), tuple(banks), table)


class Chained(eqx.Module):
    """`weight` times a product of operators, the `stages`, in the order in which they act."""

    weight: ArrayLike
    stages: tuple[tuple, ...]

    def shapes_from(self, shape: Shape) -> list[Shape]:
        """The shape before each stage, and after the last."""
        after = lambda shape, stage: shape_from(stage, shape)
        return list(itertools.accumulate(self.stages, after, initial=shape))

    def shape_from(self, shape: Shape) -> Shape:
        return self.shapes_from(shape)[-1]

    def transposed(self) -> "Chained":
        return Chained(self.weight, tuple(map(transposed, self.stages[::-1])))


Part = Products | Cores | Chained
Parts = tuple[Part, ...]
IDENTITY = (Products.single({}),)


def is_identity(part: Part) -> bool:
    """Whether it is `IDENTITY`, or a copy that a map over pytrees has made."""
    ours = jax.tree.leaves(IDENTITY)
    is_alike = isinstance(part, Products) and part.table == ((),)
    return is_alike and all(a is b for a, b in zip(jax.tree.leaves(part), ours))


def times(a: ArrayLike, b: ArrayLike) -> ArrayLike:
    with jax.numpy_dtype_promotion("standard"):
        return a * b


def scaled(parts: Parts, weight: ArrayLike) -> Parts:
    return tuple(dataclasses.replace(x, weight=times(weight, x.weight)) for x in parts)


def transposed(parts: Parts) -> Parts:
    return tuple(x.transposed() for x in parts)


def shape_from(parts: Parts, shape: Shape) -> Shape:
    first, *others = {part.shape_from(shape) for part in parts}
    if others:
        raise ValueError(f"Cannot add values of shapes {first} and {others[0]}.")
    return first


def chained(outer: Parts, inner: Parts) -> Parts:
    """The product. Single terms multiply out, so that they can be compressed with others."""
    earlier = _single_terms(inner)
    if earlier and not any(operators for _, operators in earlier):
        return scaled(outer, functools.reduce(jnp.add, (c for c, _ in earlier)))
    later = _single_terms(outer)
    axes = (axis for _, operators in later + earlier for axis in operators)
    if len(later) != 1 or not earlier or min(axes, default=0) < 0:
        return (Chained(1, _stages(inner) + _stages(outer)),)
    [(weight, last)], out = later, []
    for own, first in earlier:
        both = {k: Composed(last[k], a) for k, a in first.items() if k in last}
        out.append(Products.single(first | last | both, times(weight, own)))
    return tuple(out)


def _single_terms(parts: Parts) -> list[tuple[ArrayLike, dict[int, Operator]]]:
    """The coefficient and operators of each part, or nothing unless each is one product."""
    single = [x for x in parts if isinstance(x, Products) and len(x.table) == 1]
    if len(single) < len(parts) or any(x.has_gates for x in single):
        return []
    return [term for x in single for term in x.terms()]


def image(parts: Parts, y: Network) -> Image:
    """The operator on Y, as the network that acts and the one that it acts on."""
    if len(parts) == 1 and is_identity(parts[0]):
        return None, y
    layout, precision = y.layout, arrays.real_dtype(y.dtype)
    stages, size = _stages(parts), _size(parts, layout)
    # The product of a long circuit would be far wider than any tensor that it gives.
    if len(stages) > 2 and len(set(Chained(1, stages).shapes_from(layout.shape))) == 1:
        operators = [_compiled(x, layout, size, precision) for x in stages]
        if math.prod(a.width for a in operators) > _WIDEST_PRODUCT:
            return None, through_circuit(operators, y)
    return _compiled(parts, layout, size, precision), y


def _stages(parts: Parts) -> tuple[Parts, ...]:
    """The factors of a product, or any other operator as the only one."""
    part, *others = parts
    if others or not isinstance(part, Chained):
        return (parts,)
    return *part.stages[:-1], scaled(part.stages[-1], part.weight)


def compiled(parts: Parts, layout: Layout, precision: DTypeLike) -> Network:
    """The operator as a network of exponent 0, for values of this layout."""
    return _compiled(parts, layout, _size(parts, layout), precision)


def _compiled(parts: Parts, layout: Layout, size: int, precision: DTypeLike) -> Network:
    symbolic, networks = [], []
    for part in parts:
        if isinstance(part, Cores) and not _joins(part.network, layout):
            part = part.products()
        if isinstance(part, Chained):
            layouts = map(layout.with_shape, part.shapes_from(layout.shape))
            each = [_compiled(*x, size, precision) for x in zip(part.stages, layouts)]
            a = functools.reduce(algebra.composed, each[::-1])
        elif isinstance(part, Cores):
            a = part.network
        elif (a := part.ready_for(layout).compressed) is None:
            symbolic.append(part)
            continue
        a = algebra.with_size(a.astype(arrays.dtype_like(a.root, precision)), size)
        networks.append(a.with_root(arrays.scale(part.weight, a.root)))
    if symbolic:
        table, weights, matrices = _gathered(symbolic, layout, size, precision)
        states = automaton(table, layout)
        networks.insert(0, tree_operator(states, weights, matrices, layout))
    return algebra.added(networks).at_exponent(jnp.int32(0))


def _gathered(
    parts: Sequence[Products], layout: Layout, size: int, precision: DTypeLike
) -> tuple[Table, Array, Array]:
    """The terms of all parts in one table, with their coefficients and matrices."""
    starts, table, coefficients = {}, [], []
    stacks = [jnp.zeros((0, size, size), precision)]
    for part in parts:
        numbers = []
        for bank in part.banks:
            if (key := identity_of(bank)) not in starts:
                starts[key] = sum(map(len, stacks))
                stacks.append(_matrices(bank, size, precision))
            numbers += range(starts[key], starts[key] + _count(bank))
        table += [tuple((axis, numbers[k]) for axis, k in term) for term in part.table]
        own = arrays.cast_like(part.coefficients, precision)
        coefficients.append(arrays.scale(part.weight, own))
    weights, matrices = (
        jnp.concatenate(arrays.promote(*x)) for x in (coefficients, stacks)
    )
    return _from_zero(table, layout), weights, matrices


def _from_zero(table: Sequence, layout: Layout) -> Table:
    d = len(layout.shape)
    return tuple(tuple((axis % d, k) for axis, k in term) for term in table)


def _matrices(bank: Bank, size: int, precision: DTypeLike) -> Array:
    check_fits((size, size), precision)
    if isinstance(bank, Operator):
        bank = bank._apply(jnp.eye(bank.shape[1], dtype=precision)).T[None]
    return arrays.resize(arrays.cast_like(bank, precision), (len(bank), size, size))


def _count(bank: Bank) -> int:
    return 1 if isinstance(bank, Operator) else len(bank)


def _size(parts: Sequence[Part], layout: Layout) -> int:
    def sizes(part: Part) -> Iterable[int]:
        if isinstance(part, Chained):
            return (_size(stage, layout) for stage in part.stages)
        if isinstance(part, Cores):
            return [math.isqrt(part.network.layout.shape[0])]
        return (n for bank in part.banks for n in bank.shape[-2:])

    return max(*layout.shape, 1, *(n for part in parts for n in sizes(part)))


def _joins(a: Network, layout: Layout) -> bool:
    return (a.layout.joints, a.layout.count) == (layout.joints, layout.count)
