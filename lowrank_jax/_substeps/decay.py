"""How far a solution may decay within one piece of a substep.

An exponential that is computed as x + change has an error that is small beside x. That is small
beside the result only if the norm has not fallen far, so a strong decay is taken in pieces.
"""

import math

import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg import arrays


def largest_fall(dtype: np.dtype) -> float:
    """The logarithm of the fall in norm that costs a seventh of the digits."""
    return -math.log(arrays.eps(dtype)) / 7


def is_negligible(norm: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether underflow has begun to take digits, so that none are left to protect."""
    return norm < float(np.finfo(norm.dtype).tiny) / arrays.eps(norm.dtype)


def fell_too_far(before: Float[Array, ""], after: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether the rounding of a vector of norm `before` spoils one of norm `after`."""
    lowest = math.exp(-largest_fall(before.dtype)) * before
    return (after < lowest) & ~is_negligible(before)
