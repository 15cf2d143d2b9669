"""Names for what users pass in."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, PyTree

# An array, a number, or nested lists of numbers.
Numbers = ArrayLike | Sequence
Whole = int | np.integer
# One rank for all axes, or one for each.
Rank = Whole | Sequence[Whole] | np.ndarray
# Whatever a field needs besides the time and the state.
Args = PyTree

# pyright takes an abstract variable for a field, and beartype cannot resolve `Self`.
if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
    from typing import Self
else:
    AbstractVar, Self = eqx.AbstractVar, TypeVar("Self")
