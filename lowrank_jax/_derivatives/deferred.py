"""Put off a trace of the field until a derivative asks for it.

Under `jit`, nothing tells whether the result will be differentiated later. The probe and the
adjoint's step take as long to trace as the solve itself, so they wait for the derivative rule.
By then the tracers that the field held may be gone. They travel as leaves, and are put back.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.core
from jaxtyping import Array, PyTree

from .._fields.equation import Equation
from .._formats.base import AnyFactors
from .._tracing.staging import Parameters, keys_for


class Deferred(eqx.Module):
    """A trace that is not made yet. `make(parameters, t, y)` makes it."""

    parameters: Parameters
    make: Callable = eqx.field(static=True)


def deferred(
    equation: Equation,
    known: Parameters,
    t: Array,
    y: AnyFactors,
    build: Callable,
    extra: PyTree,
) -> PyTree:
    """`build(equation, extra, known, t, y)`, or a `Deferred` of it if the equation allows that.

    An equation that is not closed calls the user's Python, which may hold tracers that we cannot
    see, and may compute something else later. It is traced at once.
    """
    if not equation.is_closed:
        return build(equation, extra, known, t, y)
    is_tracer = lambda x: isinstance(x, jax.core.Tracer)
    tracers, rest = eqx.partition((equation, extra), is_tracer)
    leaves, tree = jax.tree.flatten(tracers)
    keys = keys_for(leaves, known)

    def make(parameters: Parameters, t: Array, y: AnyFactors) -> PyTree:
        tracers = jax.tree.unflatten(tree, [parameters[key] for key in keys])
        return build(*eqx.combine(tracers, rest), parameters, t, y)

    return Deferred(known | dict(zip(keys, leaves)), make)


def traced_now(
    x: PyTree, tangent: PyTree, t: Array, y: AnyFactors
) -> tuple[PyTree, PyTree]:
    """`x` and its tangent. If it is `Deferred`, it is traced for times and states like these."""
    if not isinstance(x, Deferred):
        return x, tangent
    return eqx.filter_jvp(lambda x: x.make(x.parameters, t, y), (x,), (tangent,))
