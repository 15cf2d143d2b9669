"""From a state, or a pytree of states and arrays, to the working form and back."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._fields.equation import Equation
from .._fields.expression import Expression, Factored, is_factored
from .._formats.base import AnyFactors
from .._formats.coupled import Coupled
from .._linalg import arrays
from .._terms.bodies import Full
from .._terms.joint import Structure
from .._terms.sum import Sum
from .._tracing.trace_keys import Keyed, keyed_by_trace
from .._types import Args
from .base import AnyState
from .links import Link
from .state import State, check_state


def is_state(x: object) -> bool:
    return isinstance(x, AnyState)


@dataclasses.dataclass(frozen=True)
class Kind:
    """What it takes to turn a working form into what the user holds.

    Attributes:
        classes: That of each part, and `None` for a plain array.
        structure: The pytree of the parts, or `None` for a lone state.
    """

    classes: tuple[type[AnyState] | None, ...]
    structure: Structure | None = None

    def _of_parts(self, method: str, parts: Sequence, others: bool = True) -> PyTree:
        made = [getattr(c, method)(x) if c else x for c, x in zip(self.classes, parts)]
        return self.structure.filled(made, others) if self.structure else made[0]

    def public(self, y: AnyFactors, others: bool = True) -> PyTree:
        """Y as the user holds it. Without `others`, leaves that are no arrays become `None`."""
        return self._of_parts("_from_factors", y.parts, others)

    def ranks(self, ranks: PyTree) -> PyTree:
        """Active ranks as `Solution.ranks` shows them."""
        return self._of_parts(
            "_public_ranks", ranks if self.structure else [ranks], False
        )


def checked_start(y: PyTree, name: str) -> PyTree:
    """A state, or a pytree of at least one state and of arrays of floating point."""
    if is_state(y) or not any(map(is_state, jax.tree.leaves(y, is_leaf=is_state))):
        return check_state(y, name)

    def checked(path: tuple, x: PyTree) -> PyTree:
        where = name + jax.tree_util.keystr(path)
        if is_state(x) and not isinstance(x, State):
            raise TypeError(
                f"`{where}` is a `{type(x).__name__}`, which must be all of `{name}`. The "
                "parts of a pytree may be `LowRank`, `Tucker` and plain arrays."
            )
        if isinstance(x, Factored):
            return check_state(x, where)
        return (
            arrays.inexact(x, where)
            if eqx.is_array_like(x) and not isinstance(x, bool)
            else x
        )

    return jax.tree.map_with_path(checked, y, is_leaf=is_factored)


def equation_of(field: object, args: Args, y: PyTree) -> Equation:
    """A user's field and `args`, as an equation for the state or pytree of states `y`."""
    return y._equation(field, args) if is_state(y) else Equation.of(field, args)


def keyed_equation(equation: Equation, t: Array, y: AnyFactors) -> Keyed:
    """The equation as it is now, for a compiled function of factors like `y`."""
    return keyed_by_trace(type(equation).evaluate_all, equation, t, y)


def working_form(y: PyTree) -> tuple[Kind, Any]:
    """The factors that steps work on, and the `Kind` that makes `y` of them again."""
    if isinstance(y, AnyState):
        return Kind((type(y),)), y._factors()
    leaves, tree = jax.tree.flatten(y, is_leaf=is_state)
    evolves = lambda x: is_state(x) or eqx.is_array(x)
    parts = list(filter(evolves, leaves))
    fixed = [pair for pair in enumerate(leaves) if not evolves(pair[1])]
    structure = Structure(tree, tuple(fixed), tuple(map(is_state, parts)))
    kind = Kind(tuple(type(x) if is_state(x) else None for x in parts), structure)
    return kind, Coupled(
        tuple(x._factors() if is_state(x) else jnp.asarray(x) for x in parts), structure
    )


def origins(y: PyTree) -> tuple[Sum | None, ...]:
    """The value from which the dense model would start, where a solve starts from `y`."""
    leaves = jax.tree.leaves(y, is_leaf=is_state)
    origin = lambda x: x._origin() if is_state(x) else Sum.of(Full(jnp.asarray(x)))
    return tuple(origin(x) for x in leaves if is_state(x) or eqx.is_array(x))


def linked(y: PyTree, sketches: Sequence[PyTree]) -> PyTree:
    """Link each state of `y`, which has just been made, to its sketch. Returns `y`."""
    states = filter(is_state, jax.tree.leaves(y, is_leaf=is_state))
    value = lambda sketch: Expression.of(sketch.variation())
    for state, sketch in zip(states, filter(None, sketches), strict=True):
        state._linking(Link(sketch, value, "adds", first_order=True))
    return y
