"""Read and run the single equations of a trace. An equation applies one primitive of JAX."""

import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval
from jaxtyping import Array, ArrayLike

from .._linalg import arrays, loops

Atom = core.Var | core.Literal
_CALLS = {"jit", "pjit", "closed_call", "remat2", "checkpoint"}


def shape_of(v: Atom) -> tuple[int, ...]:
    return getattr(v.aval, "shape", ())


def dtype_of(v: Atom) -> np.dtype:
    return getattr(v.aval, "dtype", np.dtype(bool))


def is_inexact(v: Atom) -> bool:
    return jnp.issubdtype(dtype_of(v), jnp.inexact)


def equations_in(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """All equations of a trace, with those of its branches, loops and calls."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from equations_in(inner)


def without_unused(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The same function of the same inputs, less the equations that its result does not need."""
    return partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), True)[0]


def called(eqn: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """The body of `jit`, `checkpoint` or a function with a custom derivative."""
    if eqn.primitive.name not in {*_CALLS, "custom_jvp_call", "custom_vjp_call"}:
        return None
    body = eqn.params["jaxpr" if "jaxpr" in eqn.params else "call_jaxpr"]
    return body if hasattr(body, "consts") else core.ClosedJaxpr(body, ())


def bind(eqn: core.JaxprEqn, *operands: ArrayLike) -> list:
    """Run one equation on arrays of the shapes that it was traced with."""
    inputs: list = [core.Var(v.aval) for v in eqn.invars]
    outputs = [core.Var(v.aval) for v in eqn.outvars]
    alone = _empty().replace(
        invars=inputs,
        outvars=outputs,
        eqns=[eqn.replace(invars=inputs, outvars=outputs)],
        effects=eqn.effects,
    )
    # Inside `shard_map`, all operands must differ between devices if one does.
    given = loops.varying(operands) if arrays.is_traced(operands) else operands
    return jax.core.eval_jaxpr(alone, [], *given)


@functools.cache
def _empty() -> core.Jaxpr:
    return jax.make_jaxpr(lambda: None)().jaxpr


def as_function(
    eqn: core.JaxprEqn, operands: Sequence[Array], free: Sequence[int]
) -> Callable:
    """The floating-point results of an equation, as a function of the operands `free`."""

    def run(*values: Array) -> list[Array]:
        given = dict(enumerate(operands)) | dict(zip(free, values))
        results = zip(bind(eqn, *given.values()), eqn.outvars)
        return [x for x, v in results if is_inexact(v)]

    return run


def derivative(eqn: core.JaxprEqn, free: Sequence[int]) -> core.ClosedJaxpr:
    """The trace of its derivative, which takes all operands and then a tangent for each `free`."""

    def slope(operands: list[Array], tangents: list[Array]) -> list[Array]:
        point = [operands[i] for i in free]
        return jax.jvp(as_function(eqn, operands, free), point, tangents)[1]

    types = [v.aval for v in eqn.invars]
    return jax.make_jaxpr(slope)(types, [types[i] for i in free])
