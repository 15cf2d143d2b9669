"""What the derivatives need of a format beyond the interface of `AnyFactors`.

Each function dispatches on the type of its first argument. The folders `tucker` and `tree`
register their versions, so the rest of this package names neither format.
"""

import functools

from jaxtyping import Array, Float, Int

from .._fields.equation import Equation
from .._formats.base import AbstractFactors, AnyFactors
from .._integrators.method import AbstractMethod


def has_adjoint(y: AnyFactors) -> bool:
    """True if the adjoint equation can be solved in the format of Y."""
    return isinstance(y, AbstractFactors)


@functools.singledispatch
def field_samples(
    y: AnyFactors,
    equation: Equation,
    span: Float[Array, ""],
    t: Float[Array, ""],
    seed: Int[Array, ""],
    level: Float[Array, ""],
) -> Float[Array, "3 samples"]:
    """Inner products of F(t, Y) with a few generic tensors. They are linear in F.

    The first row samples F, the second its part outside the tangent space at Y, and the third
    its part outside the Galerkin space. Those spaces leave out the directions of Y below
    `level`. `span` is the length of the whole solve.
    """
    raise NotImplementedError


@functools.singledispatch
def relative_singular_values(y: AnyFactors) -> list[Float[Array, "*edges rank"]]:
    """The singular values of each unfolding of Y, divided by its norm."""
    raise NotImplementedError


@functools.singledispatch
def making_room(y: AnyFactors, other: AnyFactors, level: float) -> AnyFactors:
    """Y in spaces that also hold a nearby `other`, to `level` times its norm.

    If the rank has no room for both, Y is projected on the spaces of `other`.
    """
    return y.projected_on(other)


@functools.singledispatch
def moving_as(y: AnyFactors, other: AnyFactors) -> AnyFactors:
    """Factors in the gauge of Y, with the derivative of a nearby `other` that its spaces hold."""
    return other.aligned_with(y)


@functools.singledispatch
def steering_warning(method: AbstractMethod) -> str | None:
    """The warning for a method whose own errors swamp the directions that steering adds."""
    return None
