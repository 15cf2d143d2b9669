"""The tree tensor network, or hierarchical Tucker tensor."""

import functools
from collections.abc import Callable, Sequence

from jaxtyping import Array

from .._checks import validating
from .._fields.expression import Factored
from .._formats.tree.layout import tree_layout
from .._types import Numbers, Rank, Scalar
from .network import NetworkState


@validating
class Tree(NetworkState):
    """A tree tensor network: a basis for each axis, and a core for each tuple of `tree`.

    `tree` is nested tuples of axes, such as `((0, 1), (2, (3, 4)))`. Each inner core takes
    r^(k+1) numbers, where k is the length of the longest tuple, so keep that at 2 or 3.

    `rank` and `singular_values()` have an item for each edge: first those above the axes, in
    their order, and then those above the tuples, in the order in which their brackets close.
    Otherwise it is used like `TensorTrain`.
    """

    @classmethod
    def from_dense(
        cls,
        a: Factored | Numbers,
        tree: tuple,
        rank: Rank | None = None,
        *,
        rtol: Scalar | None = None,
    ) -> "Tree":
        """The truncated SVD of `a` at each edge, as `TensorTrain.from_dense` has it."""
        return cls._of_value(a, functools.partial(tree_layout, tree), rank, rtol)

    @classmethod
    def from_vectors(
        cls, vectors: Sequence[Numbers] | Array, tree: tuple, rank: Rank | None = None
    ) -> "Tree":
        """The product of one vector for each axis, with room to grow to `rank`."""
        return cls._of_vectors(vectors, functools.partial(tree_layout, tree), rank)

    @classmethod
    def from_function(
        cls,
        fn: Callable[..., Numbers],
        *grids: Numbers,
        tree: tuple,
        rank: Rank | None = None,
        rtol: Scalar | None = None,
    ) -> "Tree":
        """The tensor of `fn(x, z, ...)` on the grids, as `TensorTrain.from_function` has it."""
        return cls._of_function(
            fn, grids, functools.partial(tree_layout, tree), rank, rtol
        )

    @property
    def tree(self) -> tuple:
        """The nested tuples of axes."""
        layout = self._network.layout
        return tuple(map(layout.nested, layout.joints[-1]))
