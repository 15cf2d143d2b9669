"""The value of a coupled state, which is a pytree of factored parts and plain arrays."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree, ScalarLike

from .._linalg import arrays
from .sum import Sum
from .term import Dependence


class Structure(NamedTuple):
    """How the parts of a coupled state sit in the user's pytree.

    Attributes:
        fixed: The position and value of each leaf that is no array, and does not evolve.
        factored: For each of the other leaves, whether it is a state or a plain array.
    """

    tree: jax.tree_util.PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    fixed: tuple[tuple[int, Hashable], ...]
    factored: tuple[bool, ...]

    def filled(self, parts: Iterable[PyTree], others: bool = True) -> PyTree:
        """The pytree of `parts`, with the fixed leaves or `None` in their places."""
        leaves = list(parts)
        for at, leaf in self.fixed:
            leaves.insert(at, leaf if others else None)
        return jax.tree.unflatten(self.tree, leaves)

    def parts_of(self, value: PyTree) -> list:
        leaves = self.tree.flatten_up_to(value)
        return [x for at, x in enumerate(leaves) if at not in dict(self.fixed)]


class Joint(eqx.Module):
    """A `Sum` for each part. That of a plain array has terms that are `Full`."""

    parts: tuple[Sum, ...]
    structure: Structure = eqx.field(static=True)

    @property
    def depends(self) -> Dependence:
        return Sum(sum((x.terms for x in self.parts), ())).depends

    def with_parts(self, parts: Sequence[Sum]) -> "Joint":
        return Joint(tuple(parts), self.structure)

    def __add__(self, other: "Joint") -> "Joint":
        return self.with_parts([a + b for a, b in zip(self.parts, other.parts)])

    def __sub__(self, other: "Joint") -> "Joint":
        return self + other.scaled(-1.0)

    def scaled(self, weight: ScalarLike) -> "Joint":
        return self.with_parts([x.scaled(weight) for x in self.parts])

    def sketch(self, count: int, seed: Int[Array, ""] | int = 0) -> Array:
        parts = [
            x.sketch(count, seed + 64 * k).ravel() for k, x in enumerate(self.parts)
        ]
        return jnp.concatenate(arrays.promote(*parts))


# What a field takes and gives.
Terms = Sum | Joint


def entries_of(value: Sum) -> Array:
    return value.contract([None] * len(value.shape))
