"""Decide whether factors, which are floats, give what a type's own arithmetic gives.

Integers wrap around and have more digits than a float, and floats of under 32 bits round
every result. So an integer is factored only while its range is known to be safe, and a
narrow float only while it is merely moved.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ..._linalg import arrays
from ..._tracing.equations import dtype_of
from .settings import LIMITS
from .values import Held, Lazy, Spread

_PRODUCTS = {"mul", "neg", "square", "integer_pow", "convert_element_type"}


class Range(NamedTuple):
    low: int
    high: int

    def within(self, other: "Range") -> bool:
        return other.low <= self.low and self.high <= other.high


def _of_type(dtype: np.dtype) -> Range:
    if dtype.kind == "b":
        return Range(0, 1)
    return Range(int(jnp.iinfo(dtype).min), int(jnp.iinfo(dtype).max))


def _is_whole(dtype: np.dtype) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.bool_, jnp.integer))


def _is_exact(x: Range) -> bool:
    most = round(2 / arrays.eps(LIMITS.get().precision))
    return x.within(Range(-most, most))


def _hull(numbers: Sequence[int]) -> Range:
    return Range(min(numbers), max(numbers))


class Ranges:
    """Bounds on the integers of a trace, by interval arithmetic."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Held, Range]] = {}

    def of(self, x: Held) -> Range:
        if id(x) in self._known:
            return self._known[id(x)][1]
        array = x.array if isinstance(x, Spread) else x
        if isinstance(array, Lazy) or arrays.is_traced(array) or not array.size:
            return _of_type(x.dtype)
        return Range(int(np.asarray(array).min()), int(np.asarray(array).max()))

    def _result(
        self, eqn: core.JaxprEqn, values: Sequence[Held], moves: bool
    ) -> Range | None:
        """The range of an integer result, if it is known and does not wrap around."""
        name, p, dtype = eqn.primitive.name, eqn.params, dtype_of(eqn.outvars[0])
        if name == "select_n":
            values = values[1:]
        elif moves:
            values = moved_operands(eqn, values)
        if not _is_whole(dtype) or not all(_is_whole(x.dtype) for x in values):
            return None
        ranges = list(map(self.of, values))
        ends = list(itertools.product(*ranges[:2]))
        if moves or name in ("select_n", "convert_element_type"):
            numbers = [0, *itertools.chain(*ranges), int(p.get("fill_value") or 0)]
        elif name in ("add", "mul"):
            numbers = list(map(sum if name == "add" else math.prod, ends))
        elif name in ("sub", "neg"):
            numbers = [sum(x[:-1]) - x[-1] for x in ends]
        elif name in ("square", "integer_pow"):
            numbers = [n ** max(p.get("y", 2), 0) for n in (0, *ranges[0])]
        elif name in ("reduce_sum", "cumsum"):
            count = math.prod(
                values[0].shape[a] for a in p.get("axes", [p.get("axis")])
            )
            numbers = [n * count for n in (0, *ranges[0])]
        else:
            return None
        found = _hull(numbers)
        return found if found.within(_of_type(dtype)) else None

    def note(
        self,
        eqn: core.JaxprEqn,
        values: Sequence[Held],
        results: Sequence[Held],
        moves: bool,
    ) -> None:
        if results and (found := self._result(eqn, values, moves)) is not None:
            unknown = lambda x: (
                isinstance(x, Lazy) or arrays.is_traced(getattr(x, "array", x))
            )
            self._known |= {id(x): (x, found) for x in results if unknown(x)}

    def allow(self, eqn: core.JaxprEqn, values: Sequence[Held], moves: bool) -> bool:
        """Whether the operation may be done on factors, as far as its types go."""
        name, dtype = eqn.primitive.name, dtype_of(eqn.outvars[0])
        if not _is_whole(dtype):
            is_float = jnp.issubdtype(dtype, jnp.inexact)
            return is_float and (dtype.itemsize >= 4 or moves or name == "select_n")
        if dtype.kind == "b":
            return moves or name in ("select_n", "and", "or", "not")
        if (found := self._result(eqn, values, moves)) is None:
            return False
        if name in ("add", "sub"):
            # A sum in which nothing cancels is right to rounding, however large.
            first, second = map(self.of, values)
            second = second if name == "add" else _hull([-n for n in second])
            ends = *first, *second
            return min(ends) >= 0 or max(ends) <= 0 or _is_exact(_hull([*ends, *found]))
        # Its formula gives the last digits of a product to whatever needs them.
        return name in _PRODUCTS or _is_exact(found)


def moved_operands(eqn: core.JaxprEqn, values: Sequence[Held]) -> Sequence[Held]:
    """The operands of a move without those that are indices."""
    name = eqn.primitive.name
    if name == "scatter":
        return values[::2]
    count = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}
    return values[: count.get(name)]
