"""What `TensorTrain` and `Tree` share: their attributes, indexing and constructors.

Both hold one `Network`. They differ only in how the user describes its layout.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpy.lib.array_utils import normalize_axis_tuple

from .._checks import as_count, require, require_choice, validating
from .._fields.equation import Equation
from .._fields.expression import Axes, Factored, Index
from .._fields.network.equation import equation_for
from .._fields.network.operator_parts import IDENTITY
from .._fields.network.sum_of_products import numbers, stack
from .._fields.network.value import NetworkValue, Piece, permutation
from .._formats.tree import construct, contract
from .._formats.tree.algebra import added
from .._formats.tree.draws import draws
from .._formats.tree.factors import TreeFactors
from .._formats.tree.from_function import from_function
from .._formats.tree.gauge import orthonormalised
from .._formats.tree.layout import Layout
from .._formats.tree.measure import density_matrix
from .._formats.tree.network import Network, zero_padded
from .._formats.tree.permute import permuted
from .._formats.tree.rounding import at_full_width, from_svds, rounded_once, unit
from .._formats.tree.truncate import singular_values, truncated
from .._formats.tucker.construct import as_ranks
from .._linalg import arrays
from .._linalg.buffers import row
from .._linalg.memory import check_fits, format_shape
from .._types import AnyArray, Args, Numbers, Rank, Scalar, Self, Whole
from .base import AnyState, memory_row


@validating
class NetworkState(NetworkValue, AnyState):  # pyright: ignore[reportIncompatibleMethodOverride]
    """A train or tree as the user holds it. Its cores need not be orthonormal."""

    _network: Network

    def __init__(self, network: Network):
        if not isinstance(network, Network):
            name = type(self).__name__
            raise TypeError(
                f"Make a `{name}` with `{name}.from_dense`, `from_vectors` or another of "
                f"its class methods. The class itself got {type(network).__name__}."
            )
        self._network = network

    def _equation(self, field: object, args: Args) -> Equation:
        return equation_for(field, args, self._network.layout)

    def _factors(self) -> TreeFactors:
        return TreeFactors(self._network)

    @classmethod
    def _from_factors(cls, y: TreeFactors) -> Self:
        return cls(y.network)

    @classmethod
    def _public_ranks(cls, ranks: Array) -> Array:
        return ranks[..., :-1]

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        cores, tables = self._network.cores, self._network.layout.tables
        return cores[0].shape[: cores[0].ndim - 3 - tables[0].shape[1]]

    def _pieces(self) -> tuple[Piece, ...]:
        self._require_one()
        return (Piece(IDENTITY, self._network),)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array that this stands for, leading axes included."""
        return self._batch_shape + self._network.layout.shape

    @property
    def dtype(self) -> np.dtype:
        return self._network.dtype

    @property
    def _precision(self) -> np.dtype:
        return arrays.real_dtype(self.dtype)

    @property
    def rank(self) -> tuple[int, ...]:
        """The rank of each edge."""
        return self._network.limits[:-1]

    @property
    def nbytes(self) -> int:
        """The bytes that the cores take. The full array's are `size * itemsize`."""
        return sum(x.size for x in self._network.cores) * self.itemsize

    def singular_values(self) -> tuple[Array, ...]:
        """Those of the unfolding at each edge, in falling order."""
        values = self._each(lambda y: singular_values(y._network))
        xp = values if arrays.is_traced(values) else np.asarray(values)
        return tuple(jnp.asarray(xp[..., k, :rank]) for k, rank in enumerate(self.rank))

    def entropy(self) -> Array:
        """The von Neumann entropy of each edge, in nats. The norm of the state does not matter."""
        weights = (
            self._each(lambda y: singular_values(unit(y._network)))[..., :-1, :] ** 2
        )
        return -jnp.sum(weights * jnp.log(jnp.where(weights == 0, 1, weights)), -1)

    def density_matrix(self, axes: Axes) -> Array:
        """The reduced density matrix of these axes, in the order of `kron`, with trace 1.

        With leading axes there is one for each member, and `axes` are those of a member.
        """
        shape = self._network.layout.shape
        if not (axes := normalize_axis_tuple(axes, len(shape), "axes")):
            raise ValueError("`axes` must name at least one axis, got none.")
        check_fits([shape[k] for k in 2 * axes], self.dtype)
        return self._each(lambda y: density_matrix(y._network, axes))

    def sample(self, key: PRNGKeyArray, n: Whole, power: Literal[1, 2] = 2) -> Array:
        """`n` independent rows of indices, drawn with probability proportional to |y|².

        With `power=1` it is proportional to y itself, which must be real. Probabilities that
        come out negative count as zero, and it warns if that affects over 1% of the draws.
        With leading axes, each member has `n` rows of its own.
        """
        require("key", key, AnyArray, "a key from `jax.random.key`")
        require_choice("power", power, (1, 2))
        if power == 1 and arrays.is_complex(self):
            raise ValueError("`power=1` needs a real state. Take `y.real` first.")
        one = lambda y, key: draws(y, key, as_count("n", n), int(power))
        for _ in self._batch_shape:
            one = jax.vmap(one)
        keys = jax.random.split(key, self._batch_shape) if self._batch_shape else key
        return one(self._network, keys)

    def log_norm(self) -> Array:
        """The natural logarithm of the norm, which is finite where `lr.norm` is out of range."""
        size, exponent = self._each(lambda y: contract.norm(y._network))
        return jnp.log(size) + exponent.astype(size.dtype) * float(np.log(2))

    def normalised(self) -> Self:
        """The state over its norm, even where that is out of range."""
        return self._mapped(unit)

    def _mapped(self, fn: Callable[[Network], Network]) -> Self:
        return self._each(lambda y: type(self)(fn(y._network)))

    def _scaled(self, weight: ArrayLike) -> Self:
        return self._mapped(lambda y: y.scaled(weight))

    def conj(self) -> Self:
        return type(self)(self._network.conj())

    @property
    def real(self) -> Self:
        """The real part. Of a complex state, it has twice the rank if the sizes allow."""
        part = lambda y: y._of_network(super().real._evaluated())
        return self._each(part) if arrays.is_complex(self) else self

    def astype(self, dtype: DTypeLike) -> Self:
        """The state in single or double precision, real or complex."""
        return type(self)(self._network.astype(arrays.conversion(self.dtype, dtype)))

    def to_dense(self) -> Array:
        """The full array. One too large for memory is refused before allocating."""
        return self._each(NetworkValue.to_dense)

    def _of_network(self, y: Network) -> Self:
        return type(self)(construct.at_ranks(y, y.layout.feasible(y.limits)))

    def __getitem__(self, index: Index) -> Self | Array:
        """Integers and slices give a state if they leave two of its axes, or else an array."""
        if not self._batch_shape:
            return NetworkValue.__getitem__(self, index)
        return self._index_batch(index, NetworkValue.__getitem__)

    def transpose(self, *order: Axes) -> Self:
        """Permute the axes. With no argument, reverse them. Leading axes stay in front.

        A tree keeps its ranks, and so does a train that is reversed. Any other order raises
        the ranks of a train to what it may need, which `from_dense` can round again.
        """
        lead = len(self._batch_shape)
        axes = permutation(order, self.ndim, lead)
        y = self._members(lambda x: jnp.moveaxis(x, axes[:lead], range(lead)))
        return y._mapped(lambda y: permuted(y, tuple(k - lead for k in axes[lead:])))

    def _combined(self, weights: Array, error_weights: Array) -> Self:
        member = lambda k: row(self._network, k).scaled(weights[k])
        total = orthonormalised(added(list(map(member, range(len(weights))))))[0]
        return type(self)(truncated(total, self._network.limits).network)

    def _last_share(self) -> float:
        y, lead = self._network, len(self._batch_shape)
        members = jax.tree.map(lambda x: np.reshape(x, (-1, *x.shape[lead:])), y)
        roots = members.cores[-1][:, -1]
        sound = [k for k, x in enumerate(roots) if np.isfinite(x).all() and x.any()]
        if not sound:
            return 0.0
        last = jax.tree.map(lambda x: jnp.asarray(x[sound[-1]]), members)
        values = np.asarray(singular_values(type(self)(last).normalised()._network))
        most = y.layout.feasible([rank + 1 for rank in y.limits])
        cut = [(k, rank) for k, rank in enumerate(y.limits) if rank < most[k]]
        return max(
            (float(values[k, rank - 1] / values[k, 0]) for k, rank in cut), default=0.0
        )

    def _summary(self) -> dict[str, str]:
        if not all(eqx.is_array(x) and x.ndim >= 3 for x in self._network.cores):
            return {}
        own, lead = self._network.layout.shape, self._batch_shape
        shape = format_shape(self.shape)
        if len(own) > 8:
            sizes = "…".join(map(str, sorted({min(own), max(own)})))
            shape = f"{format_shape(lead) + ' of ' if lead else ''}{len(own)} axes of size {sizes}"
        ranks = ", ".join(map(str, self.rank))
        return {
            "shape": f"{shape}, {self.dtype}",
            "rank": f"up to {max(self.rank)}" if len(self.rank) > 12 else ranks or "1",
            "memory": memory_row(self.nbytes, self.size * self.itemsize),
        }

    @classmethod
    def _of_value(
        cls, a: object, layout_of: Callable, rank: Rank | None, rtol: Scalar | None
    ) -> Self:
        """`from_dense`. `layout_of` gives the layout for a shape."""
        if not isinstance(a, Factored | NetworkValue):
            a = arrays.inexact(a, "a")
        if not a.ndim or 0 in a.shape:
            raise ValueError(
                f"`a` must have at least one axis, none empty, got shape {a.shape}."
            )
        layout = layout_of(a.shape)
        limits, tolerance = wanted_ranks(layout, rank, rtol, a)
        if isinstance(a, NetworkValue) and a._layout == layout:
            if tolerance is None:
                images = [(x and at_full_width(x), y) for x, y in a._images()]
                return cls(rounded_once(images, layout.shape, limits))
            y = a._evaluated()
        else:
            a = a if isinstance(a, jax.Array) else a.to_dense()
            if not arrays.is_traced(a) and not jnp.all(jnp.isfinite(a)):
                raise ValueError("`a` must be finite, got NaN or inf in it.")
            build = (
                construct.dense_at_ranks if tolerance is None else construct.from_dense
            )
            y, tolerance = from_svds(build(a, layout, limits, tolerance)), None
            limits = limits if rtol is None else layout.feasible(y.limits)
        return cls(construct.at_ranks(y, limits, tolerance))

    @classmethod
    def _of_vectors(
        cls, vectors: Iterable, layout_of: Callable, rank: Rank | None
    ) -> Self:
        require("vectors", vectors, Iterable, "a list of vectors")
        if isinstance(vectors, jax.Array) and vectors.ndim == 2:
            rows = arrays.inexact(vectors, "vectors")
            shapes = [rows.shape[1:]] * len(rows)
        else:
            # A thousand sites often have one vector, which is then converted once.
            given = list(vectors)
            distinct = {id(x): numbers(x, "vectors") for x in given}
            rows = [distinct[id(x)] for x in given]
            shapes = [x.shape for x in rows]
        if not shapes or any(len(x) != 1 or 0 in x for x in shapes):
            raise ValueError(
                f"`vectors` must be vectors, one for each axis, got shapes {shapes}."
            )
        layout = layout_of([n for [n] in shapes])
        rows = _stacked_vectors(rows) if isinstance(rows, list) else rows
        y = construct.from_vectors(rows, layout)
        return cls(y.resized(edge_ranks(layout, 1 if rank is None else rank)))

    @classmethod
    def _of_function(
        cls,
        fn: Callable[..., Numbers],
        grids: Sequence[Numbers],
        layout_of: Callable,
        rank: Rank | None,
        rtol: Scalar | None,
    ) -> Self:
        given = [numbers(x, "grids") for x in grids]
        if not given or any(x.ndim != 1 or not x.size for x in given):
            raise ValueError(
                f"`grids` must be one or more vectors, got shapes {[x.shape for x in given]}. "
                "Unpack a list of them as `*grids`."
            )
        layout = layout_of([len(x) for x in given])
        if rank is None and rtol is None:
            rtol = 100 * arrays.eps(given[0].dtype)
        limits, tolerance = wanted_ranks(layout, rank, rtol, ())
        y = from_function(fn, given, layout, limits, tolerance)
        if not isinstance(y, Network):
            return cls._of_value(y, layout_of, rank, rtol)
        return cls(construct.at_ranks(y, limits, tolerance))


def _stacked_vectors(vectors: Sequence[AnyArray]) -> Array:
    """The vectors as rows, padded with zeros. One that occurs several times is padded once."""
    distinct, shape = {id(x): x for x in vectors}, max(x.shape for x in vectors)
    padded = {key: zero_padded(x, shape) for key, x in distinct.items()}
    return stack([padded[id(x)] for x in vectors], "vectors")


@validating
def edge_ranks(layout: Layout, rank: Rank) -> tuple[int, ...]:
    """`rank` for each edge, capped by what the sizes allow."""
    edges = layout.count - 1
    if layout.is_train and isinstance(rank, Sequence | AnyArray) and np.iterable(rank):
        # TensorLy lists a 1 for each end as well.
        has_ends = len(rank) == edges + 2 and rank[0] == rank[-1] == 1
        rank = rank[1:-1] if has_ends else rank
    return layout.feasible(as_ranks(rank, edges, what="edges"))


@validating
def wanted_ranks(
    layout: Layout, rank: Rank | None, rtol: Scalar | None, value: object
) -> tuple[tuple[int, ...], float | None]:
    """The most that each edge may keep, and the tolerance, from what the user gave."""
    if rank is None and rtol is None:
        raise ValueError("Pass `rank`, `rtol` or both, got neither.")
    if rtol is not None and arrays.is_traced(rtol, value):
        raise ValueError(
            "`rtol` chooses the shapes of arrays, so it needs values that are not traced. "
            "Inside `jit`, `vmap` or `grad`, pass `rank` alone."
        )
    if rtol is not None and (np.ndim(rtol) or not rtol >= 0):
        raise ValueError(f"`rtol` must be a number, at least 0, got {rtol}.")
    limits = edge_ranks(layout, 2**20 if rank is None else rank)
    return limits, None if rtol is None else float(rtol)
