"""Names for what users pass in."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, PyTree

# An array, a number, or nested lists of numbers.
Numbers = ArrayLike | Sequence
Whole = int | np.integer
# One rank for all axes, or one for each.
Rank = Whole | Sequence[Whole] | np.ndarray
# Whatever a field needs besides the time and the state.
Args = PyTree
