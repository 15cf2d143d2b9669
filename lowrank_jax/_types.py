"""Names for what users pass in."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree, Real

# `np.generic` also covers scalars such as bfloat16, which are no `np.number`.
# Those behave as arrays, which NumPy's type stubs do not say.
if TYPE_CHECKING:
    AnyArray = Array | np.ndarray
else:
    AnyArray = Array | np.ndarray | np.generic
# An array, a number, or nested lists of numbers.
Numbers = ArrayLike | np.generic | Sequence
Whole = int | np.integer
# One real number, such as a time. It may be traced.
Scalar = Whole | float | np.floating | Real[Array | np.ndarray, ""]
# A truth value that may be traced, or one for each member of a batch.
Flag = bool | np.bool_ | Bool[Array | np.ndarray, "..."]
# One rank for all axes, or one for each.
Rank = Whole | Sequence[Whole] | np.ndarray | Array
# Whatever a field needs besides the time and the state.
Args = PyTree

# beartype cannot resolve `Self` in a method that is wrapped alone.
if TYPE_CHECKING:
    from typing import Self
else:
    Self = TypeVar("Self")
