"""The numbers by which a derivative chooses its route. docs/derivatives.md explains each.

Sizes are relative to the norm of Y, unless a comment says otherwise.
"""

from jax.typing import DTypeLike

from .._linalg import arrays

# Up to this many differentiated numbers, steering is trusted and no adjoint is compiled.
FEW_PARAMETERS = 8
# One generic offset can steer for a short array, but not for every entry of a longer one.
MOST_STEERED = 64
# Steering changes Y by at most this, since it biases the derivative by as much.
LARGEST_STEERING = 3e-3
# It has failed if the solution's faintest direction is more than this share of that change.
MOST_CROWDING = 0.1
# A solution that has lost this share of its norm to the rank no longer follows the dense model.
FAR_FROM_DENSE = 0.1
# An adjoint that has lost this share of its own norm is no better than the steps' derivative.
USELESS_ADJOINT = 0.1
# With `ImplicitAdjoint`, the share of its norm that the adjoint may still have at the start.
UNSETTLED_ADJOINT = 0.01
# Reverse mode keeps the intermediate values of at most this many steps at once.
LONGEST_SEGMENT = 32
# In single precision, a direction below this size loses over 3% of its derivative to damping.
FAINT_FEATURE = 5e-3
# In single precision, a direction below this size may be the rounding of many steps.
ROUNDING_FEATURE = 1e-5


def is_single(dtype: DTypeLike) -> bool:
    return arrays.eps(dtype) > 1e-10


def spare_level(dtype: DTypeLike) -> float:
    """The size below which a singular direction counts as spare."""
    return 3e-4 if is_single(dtype) else 1e-9


def noise_level(dtype: DTypeLike) -> float:
    """The share of F outside the tangent space that says nothing about the rank."""
    return 1e-2 if is_single(dtype) else 1e-5
