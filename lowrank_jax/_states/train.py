"""The tensor train, or matrix product state."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import validating
from .._fields.expression import Factored
from .._fields.network.sum_of_products import chain_of_cores
from .._formats.tree import construct
from .._formats.tree.layout import Layout
from .._formats.tree.network import shifted, stacked
from .._linalg import arrays
from .._types import Numbers, Rank, Scalar
from .network import NetworkState, edge_ranks


def _layout(shape: Sequence[int]) -> Layout:
    return Layout(tuple(shape))


@validating
class TensorTrain(NetworkState):
    """A tensor train, or matrix product state: a core for each axis, joined by d − 1 bonds.

    It takes d·n·r² numbers. `rank` and `singular_values()` have an item for each bond. It has
    indexing, `sum`, arithmetic and leading time or batch axes, as the other states do.
    """

    @classmethod
    def from_dense(
        cls,
        a: Factored | Numbers,
        rank: Rank | None = None,
        *,
        rtol: Scalar | None = None,
    ) -> "TensorTrain":
        """The truncated SVD of `a` at each bond.

        Args:
            a: An array, or a train or an expression in trains, which is not expanded.
            rank: One integer, or one for each bond. It is capped by what the sizes allow.
            rtol: Keep only what a relative error of this size needs. Not under `jit`.
        """
        return cls._of_value(a, _layout, rank, rtol)

    @classmethod
    def from_vectors(
        cls, vectors: Sequence[Numbers] | Array, rank: Rank | None = None
    ) -> "TensorTrain":
        """The product of one vector for each axis, with room to grow to `rank`."""
        return cls._of_vectors(vectors, _layout, rank)

    @classmethod
    def from_cores(
        cls, cores: Sequence[Numbers], rank: Rank | None = None
    ) -> "TensorTrain":
        """From cores of shape (r, n, r′) in any gauge, truncated or padded to `rank`.

        It takes TensorLy's `TTTensor` too.
        """
        given = chain_of_cores(getattr(cores, "factors", cores), "(r, n, r′)", 3)
        y = stacked(_layout([x.shape[1] for x in given]), [x.T for x in given])
        limits = (
            y.layout.feasible(y.limits) if rank is None else edge_ranks(y.layout, rank)
        )
        return cls(construct.at_ranks(y, limits))

    @classmethod
    def from_function(
        cls,
        fn: Callable[..., Numbers],
        *grids: Numbers,
        rank: Rank | None = None,
        rtol: Scalar | None = None,
    ) -> "TensorTrain":
        """The tensor of `fn(x, z, ...)` on the grids, by cross approximation.

        `fn` broadcasts. Above four million entries it is sampled O(d·n·r²) times, and must
        then not close over traced values. `rank` and `rtol` are those of `from_dense`. With
        neither, the result is accurate to rounding.
        """
        return cls._of_function(fn, grids, _layout, rank, rtol)

    def to_cores(self) -> list[Array]:
        """The cores, of shape (r, n, r′), as TensorLy's functions take them.

        They share the scale, so each is in range even where the norm is not.
        """
        self._require_one()
        y, d = self._network, self.ndim
        shares = (y.exponent + jnp.arange(d, dtype=np.int32)) // d
        cores = jnp.swapaxes(shifted(y.cores[0], shares[:, None, None, None]), 1, 3)
        cores = cores if arrays.is_traced(cores) else np.asarray(cores)
        sizes = zip(cores, (1, *y.limits), y.layout.shape, y.limits)
        return [jnp.asarray(x[:left, :n, :right]) for x, left, n, right in sizes]
