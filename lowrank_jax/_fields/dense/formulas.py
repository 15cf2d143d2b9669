"""Remember how a value was written, so that its entries can be computed in that way.

Factors give an entry only to rounding of the largest summand, and give NaN for an
infinity. That is enough for sums and products. A division, a root, a comparison or a
maximum can magnify it without bound. So these read the operands through the function's
own operations, on slabs and in their own number types.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import TypeVar

from jax.typing import DTypeLike
from jaxtyping import Array

from ..._operators.base import Composed, Operator
from ..._operators.composing import Static, row_entries
from ..._terms.blockwise import Blockwise, Input
from ..._terms.sum import Sum
from ..._terms.term import Term, has_dense
from ..._types import AnyArray
from .blocks import blockwise
from .settings import LIMITS, is_large
from .values import Held, Lazy, NotSeparable, formed

T = TypeVar("T", bound=Held | list[Held])


class Formulas:
    """The entrywise operations and the moves of entries that made each factored value."""

    def __init__(self) -> None:
        self._entrywise: dict[Lazy, tuple[Callable, Sequence[Held]]] = {}
        self._moves: dict[Lazy, Callable[[], Held]] = {}
        self._direct: dict[Lazy, Held] = {}
        self.formed: dict[Lazy, AnyArray] = {}

    def has(self, x: Held) -> bool:
        return isinstance(x, Lazy) and (x in self._entrywise or x in self._moves)

    def record(self, out: Lazy, fn: Callable, operands: Sequence[Held]) -> None:
        """`out` is `fn` of each entry of the operands."""
        self._entrywise[out] = fn, operands

    def moved(self, move: Callable[..., T], *operands: Held) -> T:
        """`move(*operands)`, which only moves their entries."""
        out = move(*operands)
        # Blocks already hold the entries as they were written.
        factored = lambda x: self.has(x) and not has_dense(x.terms)
        if not any(map(factored, operands)):
            return out
        listed = lambda x: x if isinstance(x, list) else [x]
        again = lambda: move(*(self.direct(x) if factored(x) else x for x in operands))
        for k, x in enumerate(listed(out)):
            if isinstance(x, Lazy) and not any(x is z for z in operands):
                self._moves[x] = lambda k=k: listed(again())[k]
        return out

    def form(self, x: Held) -> AnyArray:
        """All entries of `x`. They take its place from now on, if blocks of it are costly."""
        array = formed(self.direct(x) if is_large(x.shape) else x)
        most = LIMITS.get().most_evaluations
        if isinstance(x, Lazy) and 4 * sum(map(_evaluations, x.terms)) > most:
            self.formed[x] = array
        return array

    def direct(self, x: Held) -> Held:
        """`x`, with each entry computed as it was written."""
        if not isinstance(x, Lazy) or not self.has(x):
            return x
        if x not in self._direct:
            self._direct[x] = x
            with contextlib.suppress(NotSeparable):
                if x in self._entrywise:
                    self._direct[x] = self.blockwise(*self._entrywise[x], x, x.dtype)
                elif _has_all_slabs(moved := self._moves[x](), x):
                    self._direct[x] = moved
        return self._direct[x]

    def blockwise(
        self,
        fn: Callable,
        operands: Sequence[Held],
        like: Lazy,
        dtype: DTypeLike,
        as_input: Callable[[Held], Held] = lambda x: x,
    ) -> Lazy:
        """`fn` of each entry of the operands, joined with their formulas into one function.

        The values that this function starts from go through `as_input`.
        """
        leaves: dict[int, Held] = {}
        steps: dict[int, tuple[Callable, list[int]]] = {}
        pending = list(operands)
        while pending:
            x = pending[-1]
            if id(x) in leaves or id(x) in steps:
                pending.pop()
            elif not (isinstance(x, Lazy) and x in self._entrywise):
                leaves[id(x)] = as_input(self.direct(x))
            else:
                step, own = self._entrywise[x]
                missing = [z for z in own if id(z) not in leaves and id(z) not in steps]
                pending += missing
                if not missing:
                    steps[id(x)] = step, list(map(id, own))
        names, last = list(leaves), list(map(id, operands))

        def evaluate(*slabs: Array) -> Array:
            known = dict(zip(names, slabs))
            for name, (step, own) in steps.items():
                known[name] = step(*(known[i] for i in own))
            return fn(*(known[i] for i in last))

        try:
            out = blockwise(evaluate, list(leaves.values()), like, dtype)
        except NotSeparable:  # the formulas were written in modes that do not align
            out = blockwise(fn, list(map(as_input, operands)), like, dtype)
        if _evaluations(out.terms[0]) > LIMITS.get().most_evaluations:
            raise NotSeparable
        return out


def _has_all_slabs(x: Held, like: Lazy) -> bool:
    if not isinstance(x, Lazy) or x.view != like.view:
        return False
    long = {mode for mode, n in enumerate(x.sizes) if n > 1}
    return all(long <= term.slab_modes() for term in x.terms)


def _evaluations(x: Input | Term) -> int:
    """How many functions one entry of `x` evaluates, at most."""
    if isinstance(x, Sum):
        return sum(map(_evaluations, x.terms))
    if isinstance(x, Term):
        return max(map(_row_width, x.operators)) * _evaluations(x.body)
    return 1 + sum(map(_evaluations, x.inputs)) if isinstance(x, Blockwise) else 0


def _row_width(a: Operator | None) -> int:
    """How many slabs it reads for one. An operator that is no stencil acts within slabs."""
    if isinstance(a, Composed):
        return _row_width(a.left) * _row_width(a.right)
    return a.pattern.width if isinstance(a, Static) and row_entries(a) else 1
