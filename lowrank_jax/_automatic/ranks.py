"""The widths of the arrays that an automatic solve tries."""

import math
from collections.abc import Iterator

import jax
from jaxtyping import PyTree

from .._formats.tucker.construct import largest_ranks
from .._linalg.memory import TooLargeError, check_fits
from .._states.network import NetworkState
from .._states.working_form import is_state, working_form

# A step holds about this many arrays as large as the state in its enlarged bases.
_COPIES = 40
# A solve is long if its steps times the lengths of its axes exceed this. It then takes several
# times as long as to compile it.
_LONG = 500_000


def worthwhile_rank(size: int) -> int:
    """Beyond this rank on an axis of this size the dense solve is faster, unless both are quick."""
    return max(64, size // 6)


def widths_to_try(
    y0: PyTree, rtol: float, max_rank: int | None, steps: float
) -> Iterator[int]:
    """Growing values of `max_rank`, for a solve of at least so many `steps`.

    Each costs a compilation, so the first is generous, unless the solve is long.
    """
    states = list(filter(is_state, jax.tree.leaves(y0, is_leaf=is_state)))
    start = max(jax.tree.leaves(working_form(y0)[1].widths))
    longest, axes = max(max(y.shape) for y in states), max(y.ndim for y in states)
    is_network = isinstance(y0, NetworkState)
    full = (
        math.isqrt(math.prod(y0.shape))
        if is_network
        else max(max(largest_ranks(y.shape)) for y in states)
    )
    most = min(full, max_rank or (256 if is_network else worthwhile_rank(longest)))
    # The ranks of smooth solutions grow with the number of digits.
    is_long = steps * sum(sum(y.shape) for y in states) > _LONG
    slope = 4 if (axes > 2 and not is_network) or is_long else 8
    guess = max(slope * (1 - math.log10(rtol) / 3), 1.25 * start)
    width = 4 * math.ceil(guess / 4 - 1e-9)
    if start > most and max_rank is None:
        most = start
    while True:
        yield (last := min(width, most))
        width = 4 * math.ceil(1.5 * width / 4)
        if last == most or not _fits(states, min(width, most)):
            return


def _fits(states: list[PyTree], width: int) -> bool:
    def entries(y: PyTree) -> int:
        if isinstance(y, NetworkState):
            return sum(y.shape) * width ** (2 if y._network.layout.is_train else 3)
        return 3 * width * sum(y.shape) + math.prod(min(n, 3 * width) for n in y.shape)

    try:
        check_fits((_COPIES, sum(map(entries, states))), states[0].dtype)
    except TooLargeError:
        return False
    return True
