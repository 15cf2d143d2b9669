"""The integrator for which a user gives only a tolerance."""

import equinox as eqx
import numpy as np

from .._checks import as_count, validating
from .._linalg import arrays
from .._types import Scalar, Whole


@validating
class Automatic(eqx.Module):
    """Let `solve` choose the method, the steps and the ranks for a tolerance.

    It holds the global error of each saved state, against the exact solution of the dense equation,
    to `atol + rtol * ‖Y‖`. It estimates that error from a looser solve, and tightens both until the
    estimate is small enough. `sol.stats["error"]` has the estimate, relative to ‖Y‖, and
    `print(sol)` shows the choice as a call. A solve that cannot meet the tolerance fails, and names
    the cause.

    Pass `dt0=None` or a first guess. `y0` needs no padding, and if it holds no state, its arrays of
    two or more axes are compressed. A `stepsize_controller` keeps its `jump_ts` and other settings,
    but not its tolerances.

    Args:
        rtol: The tolerance, relative to the Frobenius norm of the solution.
        atol: The absolute tolerance.
        max_rank: The largest rank to try. A plain call needs none: it stops where low rank no
            longer pays, or before memory runs out. Under a JAX transformation it is required.
    """

    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)
    max_rank: int | None = eqx.field(static=True)

    def __init__(
        self, rtol: Scalar = 1e-4, atol: Scalar = 0.0, *, max_rank: Whole | None = None
    ):
        for name, value in ("rtol", rtol), ("atol", atol):
            is_number = (
                not arrays.is_traced(value) and np.asarray(value).dtype.kind in "iuf"
            )
            if not is_number or np.ndim(value) or not 0 <= value < np.inf:
                raise ValueError(
                    f"`{name}` must be a known number, at least 0, got {value!r}."
                )
        if not (rtol < 1 and rtol + atol > 0):
            raise ValueError(
                f"`rtol` must be below 1, and positive unless `atol` is, got {rtol}."
            )
        self.rtol, self.atol = float(rtol), float(atol)
        self.max_rank = None if max_rank is None else as_count("max_rank", max_rank)
