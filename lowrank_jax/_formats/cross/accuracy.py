"""How accurate an interpolant has to be, and the warning if it is not."""

import inspect
import itertools
import math
import traceback
import warnings
from collections.abc import Sequence

from jax.typing import DTypeLike

from ..._linalg import arrays

# The most entries of a core, unless the rank asked for needs more.
LARGEST_CORE = 2**24
# Sampling may lose this many times what the truncation to a given rank does.
TAIL_SLACK = 3
_WRAPPERS = "lowrank_jax", "jaxtyping", "equinox"


def noise_limit(dtype: DTypeLike) -> float:
    """The largest relative error that may pass for rounding within the function."""
    return arrays.eps(dtype) ** (2 / 3)


def oversampled(
    ranks: Sequence[int], shape: Sequence[int], factor: int, entries: int
) -> list[int]:
    """Widths above Tucker `ranks`, from which a truncation can find nearly the best factors.

    They are about `factor` times the ranks, as far as a core of that many `entries` allows.
    """
    room = (entries / math.prod(ranks)) ** (1 / len(ranks))
    wanted = [min(factor * (r + 4), max(int(room * r), r + 2)) for r in ranks]
    return [min(k, n) for k, n in zip(wanted, shape)]


def warn_of_error(error: float, allowed: float, remedy: str) -> None:
    """Tell the user if the relative `error` is more than is `allowed`."""
    if error > allowed:
        _warn(
            f"`from_function` reached a relative error of about {error:.1e} on further "
            f"samples, not {allowed:.1e}. {remedy} A jump, a kink or a thin ridge that "
            "runs across the axes has no low rank: smooth it."
        )


def warn_of_zero(samples: int, constructor: str) -> None:
    """Tell the user that all samples were zero, and which `constructor` needs none."""
    _warn(
        f"`fn` was zero at about {samples:,} points spread over the grids, so the state "
        "is zero. If it has a feature narrow enough to lie between them, build that "
        f"with `{constructor}`. For a state that is meant to be zero, write `0 * y`."
    )


def _warn(message: str) -> None:
    # The user's line is the first outside this package and the wrappers of a type checker.
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    inside = lambda frame: frame.f_globals.get("__name__", "").startswith(_WRAPPERS)
    depth = len(list(itertools.takewhile(inside, frames)))
    warnings.warn(message, RuntimeWarning, stacklevel=depth + 1)
