"""The widths of the arrays that an automatic solve tries."""

import math
from typing import NamedTuple

import jax
from jaxtyping import PyTree

from .._formats.tucker.construct import largest_ranks
from .._linalg.memory import TooLargeError, check_fits
from .._solve.choices import Method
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


def width_of(y: PyTree) -> int:
    return max(jax.tree.leaves(working_form(y)[1].widths))


class Widths(NamedTuple):
    """The values of `max_rank` for passes of a `method` from `y0`. Each costs a compilation."""

    y0: PyTree
    method: Method
    max_rank: int | None

    def first(self, rtol: float, steps: float) -> int:
        """For a solve of at least so many `steps`. It is generous unless the solve is long."""
        states = self._states
        is_tucker = not (self._are_matrices or isinstance(self.y0, NetworkState))
        is_long = steps * sum(sum(y.shape) for y in states) > _LONG
        # The ranks of smooth solutions grow with the number of digits.
        guess = (4 if is_tucker or is_long else 8) * (1 - math.log10(rtol) / 3)
        return self._rounded(max(guess, 1.25 * width_of(self.y0)))

    def after(self, width: int, lost: float, allowed: float) -> int | None:
        """The next, if there is any, after a `width` that lost this share of the norm.

        The loss is taken to fall exponentially with the width, and the aim is a tenth of the share
        that is `allowed`.
        """
        factor = math.inf
        if 0 < lost < 1 and allowed < 1:
            factor = max(1.5, math.log(allowed / 10) / math.log(lost))
        wanted = width * min(factor, self._most_growth)
        # A width just below the limit would often be followed by the limit itself.
        wanted = self._most if 1.35 * wanted > self._most else wanted
        widths = map(self._rounded, (wanted, 1.5 * width))
        return next((x for x in widths if x > width and self._fits(x)), None)

    def hopeless(self, allowed: float) -> float:
        """The loss from which on `after` gives the same."""
        return (allowed / 10) ** (1 / self._most_growth)

    @property
    def _states(self) -> list[PyTree]:
        return list(filter(is_state, jax.tree.leaves(self.y0, is_leaf=is_state)))

    @property
    def _are_matrices(self) -> bool:
        return all(len(y.shape) == 2 for y in self._states)

    @property
    def _most_growth(self) -> float:
        """The cost of a tensor's step rises with a higher power of its width."""
        return 3.0 if self._are_matrices else 2.25

    @property
    def _most(self) -> int:
        """What the shapes allow and what pays."""
        if isinstance(self.y0, NetworkState):
            full, pays = math.isqrt(math.prod(self.y0.shape)), 256
        else:
            full = max(max(largest_ranks(y.shape)) for y in self._states)
            pays = worthwhile_rank(max(max(y.shape) for y in self._states))
        return min(full, self.max_rank or max(pays, width_of(self.y0)))

    def _rounded(self, width: float | int) -> int:
        if self.method == Method.TRAIN:
            # Its steps run at the least power of 2 that holds the rank, so more room costs little.
            width = max(32, 2 ** math.ceil(math.log2(width)))
        return min(4 * math.ceil(width / 4 - 1e-9), self._most)

    def _fits(self, width: int) -> bool:
        def entries(y: PyTree) -> int:
            if isinstance(y, NetworkState):
                return sum(y.shape) * width ** (2 if y._network.layout.is_train else 3)
            core = math.prod(min(n, 3 * width) for n in y.shape)
            return 3 * width * sum(y.shape) + core

        states = self._states
        try:
            check_fits((_COPIES, sum(map(entries, states))), states[0].dtype)
        except TooLargeError:
            return False
        return True
