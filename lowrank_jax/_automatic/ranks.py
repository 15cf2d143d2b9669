"""The widths of the arrays that an automatic solve tries."""

import math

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
_LONG = 3_000_000


def worthwhile_rank(size: int) -> int:
    """Beyond this rank on an axis of this size the dense solve is faster, unless both are quick."""
    return max(64, size // 6)


def has_short_axes(y: NetworkState) -> bool:
    """Whether two-site steps are cheap. Each takes the SVD of a matrix of size n times the rank."""
    return max(y.shape) <= 4


def first_width(y0: PyTree, rtol: float, max_rank: int | None, steps: float) -> int:
    """The first `max_rank` for a solve of at least so many `steps`.

    Each further one costs a compilation, so it is generous unless the solve is long.
    """
    states = _states(y0)
    is_tucker = not isinstance(y0, NetworkState) and any(y.ndim > 2 for y in states)
    is_long = steps * sum(sum(y.shape) for y in states) > _LONG
    # The ranks of smooth solutions grow with the number of digits.
    guess = (4 if is_tucker or is_long else 8) * (1 - math.log10(rtol) / 3)
    return _allowed(max(guess, 1.25 * _width(y0)), y0, max_rank)


def next_width(y0: PyTree, max_rank: int | None, width: int, done: float) -> int | None:
    """The `max_rank` after a `width` that lasted for the share `done` of the solve, if any."""
    wider = _allowed(width * max(1.5, 2.25 - done), y0, max_rank)
    return wider if wider > width and _fits(_states(y0), wider) else None


def _states(y0: PyTree) -> list[PyTree]:
    return list(filter(is_state, jax.tree.leaves(y0, is_leaf=is_state)))


def _width(y0: PyTree) -> int:
    return max(jax.tree.leaves(working_form(y0)[1].widths))


def _allowed(width: float, y0: PyTree, max_rank: int | None) -> int:
    """`width` rounded up, within what the shapes allow and what pays."""
    if isinstance(y0, NetworkState):
        if y0._network.layout.is_train and has_short_axes(y0):
            # Its steps run at the least power of 2 that holds the rank, so more room costs little.
            width = max(32, 2 ** math.ceil(math.log2(width)))
        full, pays = math.isqrt(math.prod(y0.shape)), 256
    else:
        full = max(max(largest_ranks(y.shape)) for y in _states(y0))
        pays = worthwhile_rank(max(max(y.shape) for y in _states(y0)))
    most = max_rank or max(pays, _width(y0))
    return min(4 * math.ceil(width / 4 - 1e-9), full, most)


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
