"""What the tangent space of the low-rank manifold misses of a field."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, PyTree, ScalarLike

from .._checks import validating
from .._fields.expression import Expression
from .._fields.field_types import Field
from .._fields.network.equation import NetworkEquation
from .._formats.base import is_factors
from .._linalg import arrays
from .._tracing.programs import compiled
from .._tracing.trace_keys import Keyed
from .._types import Args
from .measures import norm
from .state import State
from .working_form import checked_start, equation_of, keyed_equation, working_form


@validating
def residual(
    field: Field, t: ScalarLike, y: State | PyTree, args: Args = None
) -> Array:
    """The norm of the part of F(t, Y) outside the tangent space at Y.

    It answers "is my rank enough?": a solve loses about this much for each unit of
    time, however small its steps. It costs about one evaluation of the field, or one
    pass over all entries if the field has a dense term or an entrywise product. On a
    train or tree it resolves only 1e-8 of ‖F‖, or 3e-4 in float32.
    """
    y, t = checked_start(y, "y"), jnp.asarray(t, float)
    equation, factors = equation_of(field, args, y), working_form(y)[1]
    return _residual(keyed_equation(equation, t, factors), t, factors)


@compiled
def _residual(given: Keyed, t: Array, y: PyTree) -> Array:
    with arrays.numerics():
        if isinstance(equation := given.value(), NetworkEquation):
            return equation.residual(t, y)
        value = equation.value(t, y.as_sum())
        parts = (value - y.tangent_part(value)).parts
        sizes = [
            norm(Expression.of(x)) for x, own in zip(parts, y.parts) if is_factors(own)
        ]
        return functools.reduce(jnp.hypot, sizes)
