"""What the tangent space of the low-rank manifold misses of a field."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ScalarLike

from .._checks import validating
from .._fields.equation import current_equation
from .._fields.expression import Expression
from .._fields.kinds import Field
from .._formats.base import AbstractFactors
from .._linalg import arrays
from .._tracing.current import Current
from .._types import Args
from .measures import norm
from .state import State, check_state


@validating
def residual(field: Field, t: ScalarLike, y: State, args: Args = None) -> Array:
    """The norm of the part of F(t, Y) outside the tangent space at Y.

    It answers "is my rank enough?": a solve loses about this much for each unit of
    time, however small its steps. It costs about one evaluation of the field, or one
    pass over all entries if the field has a dense term or an entrywise product.
    """
    factors, t = check_state(y, "y")._factors(), jnp.asarray(t, float)
    with current_equation(field, args, t, factors) as equation:
        return _residual(equation, t, factors)


@eqx.filter_jit
def _residual(given: Current, t: Array, y: AbstractFactors) -> Array:
    with arrays.numerics():
        value = given.value().value(t, y.as_sum())
        return norm(Expression.of(value - y.tangent_part(value)))
