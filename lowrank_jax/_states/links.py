"""Remember what a traced state was computed from, beyond its factors.

The factors of a state pass on only the part of a derivative that lies in the tangent space at
Y. The dense model's gradient needs all of it. So a state that a constructor, `solve` or `track`
makes from traced arrays gets a `Link` to those, which the algebra reads in place of the factors.

The links live in a table beside the states, and this module is the only one that touches it.

- Reason: a link cannot be an attribute. equinox would count it in the state's pytree structure,
  and a `scan` could then not carry a state from a constructor into one from a step.
- Guard: the table is keyed by identity, since `==` on a state compares entries. An entry holds a
  weak reference to its state, is removed with it, and is served to that very object only.
- Fallback: a state that has passed through `jit`, `vmap` or `scan` is a new object with no link.
  Its derivative goes through the factors, and warns if those miss a part of it.
"""

import weakref
from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
from jaxtyping import PyTree

from .._fields.expression import Factored
from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._linalg.transposable import batched_like
from .._terms.sum import Sum


class Link(NamedTuple):
    """An expression that has the whole derivative of a state.

    Attributes:
        arrays: What the expression is made of, with the state's leading time or batch axes.
        value: Makes the expression from the `arrays` of one member.
        role: The expression is a zero that `"adds"` its derivative to that of the factors, or
            it `"equals"` the state, or it is what the state `"truncates"`.
        first_order: Whether only first derivatives read it.
    """

    arrays: PyTree
    value: Callable[[PyTree], Factored]
    role: Literal["adds", "equals", "truncates"]
    first_order: bool = False


_links: dict[int, tuple[weakref.ref, Link]] = {}


def set_link(state: Factored, link: Link | None) -> None:
    """Give `state` a link, unless nothing in that is traced and so none can be needed."""
    if link is not None and arrays.is_traced(link.arrays):
        # The callback holds the table itself, as it may run while Python shuts down.
        key, forget = id(state), _links.pop
        _links[key] = weakref.ref(state, lambda _: forget(key, None)), link


def link_of(state: Factored) -> Link | None:
    owner, link = _links.get(id(state), (None, None))
    return link if owner is not None and owner() is state else None


class Constructed(NamedTuple):
    """New factors, whose first `widths` directions come from `origin`. The others are padding."""

    y: Factors
    origin: Sum
    widths: tuple[int, ...]


def made_from(y: Factors, origin: Sum, widths: tuple[int, ...]) -> Factors:
    """Y, marked so that a derivative can reach its `origin` even if the link is lost."""
    if widths == y.shape or not arrays.is_traced(y):
        return y
    return constructed(Constructed(y, origin, widths))


@eqx.filter_custom_jvp
def constructed(made: Constructed) -> Factors:
    """The factors themselves. `_derivatives` has the rule."""
    return batched_like(made.y, made)
