"""Replace the entrywise parts of a field by interpolants, and give each its plan.

The interpreter joins entrywise operations, and the stencils between them, into one `Blockwise`
body. That is a *node*. It is interpolated only when something needs it whole: an FFT, a sum, a
matrix product, or the end of the field. All that is linear thus stays exact, and acts on the
factors of the interpolant.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._linalg import arrays
from ..._terms.blockwise import Blockwise
from ..._terms.bodies import Body, Full, Multilinear
from ..._terms.interpolation import Plan, Sampled
from ..._terms.term import Term
from ..._terms.unused_entries import shared_body
from .blocks import blockwise
from .values import Held, Lazy, NotSeparable

Evaluation = Literal["exact", "sampled"] | None
EVALUATIONS = None, "exact", "sampled"


def width_for(widths: Iterable[Sequence[int]]) -> int:
    """The number of points in each mode, for a state whose parts have these ranks."""
    rank, modes = (max(x) for x in zip(*((max(own), len(own)) for own in widths)))
    return rank + max(rank // 2, 8 if modes == 2 else 4)


def seed_at(t: Array, number: int) -> Array:
    """The seed of the fresh samples of a node at some time."""
    time = lax.stop_gradient(jnp.asarray(t)).astype(np.float32)
    return 64 * lax.bitcast_convert_type(time, np.int32) + 1009 * number


def is_node(term: Term) -> bool:
    return isinstance(term.body, Blockwise)


def has_nodes(x: Held | list[Held]) -> bool:
    return isinstance(x, Lazy) and any(map(is_node, x.terms))


def joined_nodes(x: Lazy) -> Lazy:
    """`x` with its nodes as one, in which whatever masks they had are applied entry by entry."""
    if len(nodes := list(filter(is_node, x.terms))) < 2:
        return x
    with contextlib.suppress(NotSeparable):
        one = blockwise(lambda z: z, [x.holding(nodes)], x, x.dtype)
        return x.holding(
            [*(t for t in x.terms if not is_node(t)), *one.terms], x.outers
        )
    return x


class Sampler:
    """Interpolates the nodes of one evaluation of a graph.

    Every evaluation meets the same nodes in the same order. So the `plans` that one has made, at
    the start of a step, can serve the others.

    Attributes:
        width: The number of points in each mode of a new plan.
        t: The time, from which the fresh samples are drawn.
        plans: Those that were given, followed by those made here.
    """

    def __init__(self, width: int, t: Array, plans: Sequence[Plan] = ()):
        self.width, self.t, self.plans = width, t, list(plans)
        self._done: dict[Hashable, tuple[Body, list[Multilinear]]] = {}

    def afresh(self, x: Held) -> Held:
        """`x` as a new value, in which full arrays are interpolated too."""
        x = self.factored(x, lambda term: isinstance(term.body, Blockwise | Full))
        return x.holding(x.terms, x.outers) if isinstance(x, Lazy) else x

    def factored(self, x: Held, is_node: Callable[[Term], bool] = is_node) -> Held:
        """`x` with interpolants in place of its nodes, as far as those can be sampled."""
        if not isinstance(x, Lazy):
            return x
        if x.dtype.kind not in "fc" or not any(map(is_node, x.terms)):
            return x

        @functools.cache
        def interpolant(identity: int) -> list[Multilinear]:
            # Terms of one node share an interpolant. A difference would magnify unequal errors.
            return self._interpolant([t for t in x.terms if id(t.body) == identity])

        terms = []
        for term in x.terms:
            bodies = interpolant(id(term.body)) if is_node(term) else []
            terms += [Term(term.weight, z, term.operators) for z in bodies] or [term]
        return x.holding(terms, x.outers)

    def _interpolant(self, terms: Sequence[Term]) -> list[Multilinear]:
        """The interpolant of the one body of `terms`, or nothing if it cannot be sampled."""
        own, (body, reads) = terms[0].body, shared_body(terms)
        masks = (id(terms[0]) if arrays.is_traced(x) else x.tobytes() for x in reads)
        key, sampled = (id(own), *masks), Sampled(body, self.width)
        if not sampled.is_possible:
            return []
        if key not in self._done:
            number = len(self._done)
            if number == len(self.plans):
                self.plans.append(sampled.plan(seed_at(self.t, number)))
            # The entry holds the node too, so that no other takes its `id`.
            self._done[key] = own, sampled.interpolant(self.plans[number])
        return self._done[key][1]
