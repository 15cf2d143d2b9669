"""Names for the factors of a value, by which a projection knows its own basis."""

import dataclasses
import itertools

import jax
from jaxtyping import Array

from .._linalg import arrays


@dataclasses.dataclass(frozen=True)
class Label:
    """Arrays under equal labels are equal. Each new label differs from all others.

    A label does not survive a pytree map, `jit` or `cond`, which may change the array.
    Losing one costs a product that could have been skipped, and never the result.
    """

    number: int = dataclasses.field(default_factory=itertools.count().__next__)
    conjugated: bool = False
    # How many axes of size 1 were appended.
    extra: int = 0

    def widened(self, count: int = 1) -> "Label":
        return Label(self.number, self.conjugated, self.extra + count)

    def conj(self, x: Array) -> "Label":
        """The label of the conjugate of `x`, which has this one."""
        return Label(self.number, self.conjugated ^ arrays.is_complex(x), self.extra)


# The label of the 1×1 matrix 1.
UNIT = Label(-1)

jax.tree_util.register_pytree_node(Label, lambda _: ((), None), lambda *_: Label())
