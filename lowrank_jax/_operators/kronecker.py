"""A sum of operators, each on its own axis."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array

from .._linalg import arrays
from .base import Operator


class KroneckerSum(eqx.Module):
    """x ↦ Σᵢ axes[i] applied along axis i. Only the last axis can be long."""

    axes: tuple[Operator, ...]

    def __call__(self, x: Array) -> Array:
        return arrays.total(a._along(x, axis) for axis, a in enumerate(self.axes))

    @property
    def T(self) -> "KroneckerSum":
        return KroneckerSum(tuple(a.T for a in self.axes))


class BlockDiagonal(NamedTuple):
    """A `KroneckerSum`, or `None` for zero, on each of the arrays that `split` makes of x."""

    blocks: tuple[KroneckerSum | None, ...]
    split: Callable
    join: Callable
