"""What a term is made of: factors, a dense array, a product, or a few entries.

Each can be contracted with test bases: mode i is replaced by its coordinates in
`tests[i]`, or left at full size where that is `None`.
"""

import abc
import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import opt_einsum
from jax import lax
from jaxtyping import Array

from .._linalg import arrays
from .._linalg.arrays import conj, coordinates
from .._linalg.blocks import map_blocks, sum_blocks
from .._linalg.memory import check_fits
from .label import Label

if TYPE_CHECKING:  # pyright would take an abstract variable for a field
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar


Tests = Sequence[Array | None]
# For some modes, the indices that are wanted. The other modes stay whole.
Cuts = Mapping[int, Array]


class Body(eqx.Module):
    """A tensor in some implicit form. Its axes are called modes."""

    shape: AbstractVar[tuple[int, ...]]

    @property
    def dtype(self) -> np.dtype:
        return arrays.common_dtype(x.dtype for x in jax.tree.leaves(self))

    @abc.abstractmethod
    def conj(self) -> "Body": ...

    @abc.abstractmethod
    def transpose(self, order: Sequence[int]) -> "Body": ...

    def contract(self, tests: Tests) -> Array:
        """By default slab by slab, in the time of the full array but not in its memory."""
        # An open mode needs no sum, and the longest one gives the smallest slabs.
        mode = max(self.slab_modes(), key=lambda i: (tests[i] is None, self.shape[i]))
        entries = math.prod(self.shape) // self.shape[mode]
        check_fits([entries], self.dtype)
        indices, own = jnp.arange(self.shape[mode], dtype=np.int32), tests[mode]

        def part(at: Array, test: Array | None = None) -> Array:
            return tested(
                self.block({mode: at}), [*tests[:mode], test, *tests[mode + 1 :]]
            )

        if own is not None:
            return sum_blocks(part, [indices, own], entries)
        mode_last = lambda at: jnp.moveaxis(part(at), mode, -1)
        return jnp.moveaxis(map_blocks(mode_last, [indices], entries), -1, mode)

    @abc.abstractmethod
    def block(self, cuts: Cuts) -> Array:
        """The dense entries at the given indices. A block that is cut in one mode is a slab."""

    def slab_modes(self) -> set[int]:
        """The modes in which a `block` costs only its share of the whole."""
        return set(range(len(self.shape)))


class Multilinear(Body):
    """core ×ᵢ rows[i], with a label for each mode's rows and, last, for the core.

    The rows need not be orthonormal.
    """

    core: Array
    rows: tuple[Array, ...]
    labels: tuple[Label, ...]

    def __init__(
        self, core: Array, rows: Iterable[Array], labels: Iterable[Label] = ()
    ):
        self.core, self.rows = core, tuple(rows)
        self.labels = tuple(labels) or tuple(Label() for _ in (*self.rows, core))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(x.shape[1] for x in self.rows)

    def conj(self) -> "Multilinear":
        labels = map(Label.conj, self.labels, (*self.rows, self.core))
        return type(self)(conj(self.core), map(conj, self.rows), labels)

    def transpose(self, order: Sequence[int]) -> "Multilinear":
        rows, labels = [self.rows[i] for i in order], [self.labels[i] for i in order]
        return type(self)(self.core.transpose(order), rows, [*labels, Label()])

    def replace(self, mode: int, new: Array) -> "Multilinear":
        rows, labels = list(self.rows), list(self.labels)
        rows[mode], labels[mode] = new, Label()
        return type(self)(self.core, rows, labels)

    def with_core(self, core: Array) -> "Multilinear":
        return type(self)(core, self.rows, [*self.labels[:-1], Label()])

    def overlaps(
        self, tests: Tests, labels: Sequence[Label] = ()
    ) -> list[Array | None]:
        """The matrix that acts on each mode of the core, `None` for the identity.

        Only orthonormal tests may come with `labels`.
        """
        same = {i for i, label in enumerate(labels) if label == self.labels[i]}
        return [
            x if test is None else None if i in same else coordinates(x, test)
            for i, (x, test) in enumerate(zip(self.rows, tests))
        ]

    def contract(self, tests: Tests, labels: Sequence[Label] = ()) -> Array:
        return arrays.mode_products(self.core, self.overlaps(tests, labels))

    def block(self, cuts: Cuts) -> Array:
        rows = list(self.rows)
        for mode, indices in cuts.items():
            rows[mode] = jnp.take(rows[mode], indices, 1, mode="clip")
        return arrays.mode_products(self.core, rows)


def labels_of(body: Body) -> tuple[Label, ...]:
    return body.labels if isinstance(body, Multilinear) else ()


def are_same(a: Body, b: Body) -> bool:
    """Whether two bodies are known to be equal: they are one object, or have equal labels."""
    return a is b or (isinstance(a, Multilinear) and a.labels == labels_of(b))


class Variation(Multilinear):
    """A body that is zero, and is there for its derivative. Its value is not computed."""

    @staticmethod
    def of(body: Multilinear) -> list[Multilinear]:
        """Variations whose derivatives add up to that of `body`, by the product rule."""
        core, rows = lax.stop_gradient((body.core, body.rows))
        frozen: Multilinear = Variation(core, rows, ())
        turned = (frozen.replace(i, x - rows[i]) for i, x in enumerate(body.rows))
        return [frozen.with_core(body.core - core), *turned]


class Full(Body):
    """A dense array that the user already holds."""

    array: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def conj(self) -> "Full":
        return type(self)(conj(self.array))

    def transpose(self, order: Sequence[int]) -> "Full":
        return type(self)(self.array.transpose(order))

    def contract(self, tests: Tests) -> Array:
        return tested(self.array, tests)

    def block(self, cuts: Cuts) -> Array:
        return cut(self.array, cuts)


class FullVariation(Full):
    """A `Variation` that is a dense array."""


def cut(array: Array, cuts: Cuts) -> Array:
    """The entries of a dense array at the given indices."""
    for mode, indices in cuts.items():
        array = jnp.take(array, indices, mode, mode="clip")
    return array


def tested(array: Array, tests: Tests) -> Array:
    """The coordinates of a dense array in the test basis of each mode that has one."""
    for mode, test in enumerate(tests):
        if test is not None:
            seen = arrays.contract(conj(test), array, 1, mode)
            array = jnp.moveaxis(seen, 0, mode)
    return array


class Product(Body):
    """The entrywise product of `parts`. Its rank, the product of theirs, stays lazy."""

    parts: tuple[Multilinear, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts[0].shape

    def conj(self) -> "Product":
        return Product(tuple(part.conj() for part in self.parts))

    def transpose(self, order: Sequence[int]) -> "Product":
        return Product(tuple(part.transpose(order) for part in self.parts))

    def block(self, cuts: Cuts) -> Array:
        blocks = arrays.promote(*(part.block(cuts) for part in self.parts))
        return functools.reduce(lax.mul, blocks)

    def _rows(self, mode: int) -> list[Array]:
        return [part.rows[mode] for part in self.parts]

    def _rank(self, mode: int) -> int:
        return math.prod(map(len, self._rows(mode)))

    def expand(self) -> Multilinear:
        """One body of the full rank, or with the entries for a core if those are fewer."""
        modes = range(len(self.shape))
        dtype = self.parts[0].core.dtype
        kind = max(map(type, self.parts), key=lambda kind: kind is Variation)
        as_entries = math.prod(self.shape) + sum(n * n for n in self.shape)
        if as_entries < math.prod(map(self._rank, modes)):
            entries = self.contract([None] * len(self.shape))
            return kind(entries, (jnp.eye(n, dtype=dtype) for n in self.shape))
        check_fits([self._rank(mode) for mode in modes], dtype)
        for mode in modes:
            check_fits([self._rank(mode), self.shape[mode]], dtype)
        cores = arrays.promote(*(part.core for part in self.parts))
        rows = tuple(_khatri_rao(self._rows(mode)) for mode in modes)
        return kind(functools.reduce(jnp.kron, cores), rows)

    def contract(self, tests: Tests) -> Array:
        """By moments or by slabs, whichever takes fewer operations."""
        opened = [mode for mode, test in enumerate(tests) if test is None]
        widths = [0 if test is None else len(test) for test in tests]
        ranks = sum(min(part.core.shape) for part in self.parts)
        slab_cost = math.prod(self.shape) * (ranks + max(widths))
        if len(opened) <= 1 and self._moment_cost(widths) < slab_cost:
            return self._by_moments(tests)
        return super().contract(tests)

    def _network(self, widths: Sequence[int]) -> tuple[str, list[tuple[int, ...]]]:
        """The einsum that joins the cores to each tested mode's moments."""
        symbols = map(opt_einsum.get_symbol, itertools.count())
        inputs = ["".join(next(symbols) for _ in widths) for _ in self.parts]
        shapes = [part.core.shape for part in self.parts]
        output, cores = "", list(inputs)
        for mode, width in enumerate(widths):
            legs = "".join(core[mode] for core in cores)
            if width:
                output += next(symbols)
                inputs.append(legs + output[-1])
                shapes.append((*map(len, self._rows(mode)), width))
            else:
                output += legs
        return ",".join(inputs) + "->" + output, shapes

    def _moment_cost(self, widths: Sequence[int]) -> float:
        formula, shapes = self._network(widths)
        plan = opt_einsum.contract_path(formula, *shapes, shapes=True)[1]
        if max(int(plan.largest_intermediate), *map(math.prod, shapes)) > 2**26:
            return math.inf
        count = math.prod(width for width in widths if width)
        return float(plan.opt_cost) + sum(
            n * self._rank(mode) * (width or count)
            for mode, (n, width) in enumerate(zip(self.shape, widths))
        )

    def _by_moments(self, tests: Tests) -> Array:
        """Sum the products of basis vectors along each mode: linear in each size."""
        widths = [0 if test is None else len(test) for test in tests]
        formula, shapes = self._network(widths)
        moment = lambda test, *rows: coordinates(_khatri_rao(rows), test)
        operands = [part.core for part in self.parts] + [
            sum_blocks(moment, [test, *self._rows(mode)], self._rank(mode))
            for mode, test in enumerate(tests)
            if test is not None
        ]
        operands = [x.reshape(s) for x, s in zip(arrays.promote(*operands), shapes)]
        joined = jnp.einsum(formula, *operands, precision=lax.Precision.HIGHEST)
        if all(widths):
            return joined
        mode = widths.index(0)
        joined = joined.reshape([width or -1 for width in widths])
        spread = lambda *rows: arrays.contract(joined, _khatri_rao(rows), mode, 0)
        out = map_blocks(spread, self._rows(mode), self._rank(mode))
        return jnp.moveaxis(out, -1, mode)


class Sparse(Body):
    """Zero but for `values` at `points`, one index array for each mode. Repeats add up."""

    points: tuple[Array, ...]
    values: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def conj(self) -> "Sparse":
        return Sparse(self.points, conj(self.values), self.shape)

    def transpose(self, order: Sequence[int]) -> "Sparse":
        points = tuple(self.points[i] for i in order)
        return Sparse(points, self.values, tuple(self.shape[i] for i in order))

    def contract(self, tests: Tests) -> Array:
        opened = [i for i, test in enumerate(tests) if test is None]
        seen = {
            i: conj(x)[:, self.points[i]] for i, x in enumerate(tests) if x is not None
        }
        blocks = [self.values[None], *seen.values()]
        widths = list(map(len, seen.values()))
        if not opened:
            out = arrays.contract(_khatri_rao(blocks[:-1]), blocks[-1], 1, 1)
            return out.reshape(widths)
        products, sizes = _khatri_rao(blocks).T, [self.shape[i] for i in opened]
        out = jnp.zeros((*sizes, products.shape[1]), products.dtype)
        out = out.at[tuple(self.points[i] for i in opened)].add(products)
        return out.reshape(sizes + widths).transpose(np.argsort([*opened, *seen]))

    def block(self, cuts: Cuts) -> Array:
        points, size, places = list(self.points), list(self.shape), {}
        for mode, indices in cuts.items():
            count = size[mode] = len(indices)
            place = jnp.full(self.shape[mode], count).at[indices].set(jnp.arange(count))
            # An index that is asked for twice has one place.
            points[mode], places[mode] = place[points[mode]], place[indices]
        zeros = jnp.zeros(size, self.dtype)
        return cut(zeros.at[tuple(points)].add(self.values, mode="drop"), places)


def _khatri_rao(rows: Sequence[Array]) -> Array:
    """Every entrywise product of one row from each block."""
    pair = lambda a, b: (a[:, None] * b[None]).reshape(-1, a.shape[1])
    return functools.reduce(pair, arrays.promote(*rows))


def merge(parts: Sequence[Multilinear]) -> Multilinear:
    """One body for the sum. Rows that several parts share are listed once."""
    if len(parts) == 1:
        return parts[0]
    rows, offsets = [], []
    for mode in range(len(parts[0].rows)):
        distinct = {x.labels[mode]: x.rows[mode] for x in parts}
        starts = itertools.accumulate(map(len, distinct.values()), initial=0)
        start = dict(zip(distinct, starts))
        offsets.append([start[x.labels[mode]] for x in parts])
        rows.append(jnp.concatenate(arrays.promote(*distinct.values())))

    def place(part: Multilinear, corner: Sequence[int]) -> Array:
        ends = [len(x) - at - k for x, at, k in zip(rows, corner, part.core.shape)]
        return jnp.pad(part.core, list(zip(corner, ends)))

    return Multilinear(arrays.total(map(place, parts, zip(*offsets))), rows)
