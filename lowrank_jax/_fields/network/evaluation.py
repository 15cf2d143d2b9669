"""Evaluate the graph of a field on a train or tree, by the arithmetic of networks.

This follows sums, products and the library's own operations, whatever the number of axes. Any
other operation on a network raises an error, and `dense.py` then takes over.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from ..._linalg import arrays
from ..._tracing import library_calls
from ..._tracing.equations import Atom, bind, called, dtype_of
from ..dense.mixed_types import rejoined
from ..expression import Factored
from ..graph import Graph
from .value import NetworkValue, refusal


def on_networks(graph: Graph, t: Array, y: NetworkValue) -> PyTree:
    return graph.result(_run(graph.trace, [t, y]))


def _run(closed: core.ClosedJaxpr, inputs: Sequence[PyTree]) -> list[PyTree]:
    jaxpr = rejoined(closed.jaxpr)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs]))

    def read(v: Atom) -> PyTree:
        is_literal = isinstance(v, core.Literal)
        return np.asarray(v.val, dtype_of(v)) if is_literal else known[v]

    for eqn in jaxpr.eqns:
        for v, x in zip(eqn.outvars, _equation(eqn, list(map(read, eqn.invars)))):
            if isinstance(x, Factored) and not isinstance(x, NetworkValue):
                raise refusal(f"A `{type(x).__name__}`")
            is_cast = not isinstance(x, NetworkValue) and x.dtype != dtype_of(v)
            known[v] = x.astype(dtype_of(v)) if is_cast else x
    return list(map(read, jaxpr.outvars))


def _equation(eqn: core.JaxprEqn, values: list[PyTree]) -> list[PyTree]:
    name = eqn.primitive.name
    if eqn.primitive is library_calls.primitive:
        whole = lambda x: x if isinstance(x, NetworkValue) else jnp.asarray(x)
        return eqn.params["call"](values, whole=whole, part=jnp.asarray)
    if name == "pvary":
        return values
    body = None if name.startswith("custom_") else called(eqn)
    has_network = any(isinstance(x, NetworkValue) for x in values)
    if body is not None and (has_network or library_calls.calls_in(body.jaxpr)):
        return _run(body, values)
    if not has_network:
        return bind(eqn, *values)
    if name not in _RULES:
        raise refusal(f"`{name}`")
    # A known number stays one of Python's, so that it can enter a compressed operator.
    is_number = lambda x: isinstance(x, np.ndarray) and x.ndim == 0
    return [
        _RULES[name](*(x.item() if is_number(x) else x for x in values), eqn.params)
    ]


def _converted(y: NetworkValue, parameters: dict) -> NetworkValue:
    """A network turns complex by itself when it must, and never gains precision."""
    dtype = np.dtype(parameters["new_dtype"])
    y = y if dtype.kind == "c" else y.real
    is_widened = dtype.char in "fdFD" and arrays.eps(dtype) <= arrays.eps(y.dtype)
    return y if is_widened else y.astype(dtype)


# Each takes the operands, and then the parameters of the primitive.
_RULES: dict[str, Callable] = {
    "add": lambda y, z, _: y + z,
    "sub": lambda y, z, _: y - z,
    "mul": lambda y, z, _: y * z,
    "div": lambda y, z, _: y / z,
    "neg": lambda y, _: -y,
    "square": lambda y, _: y * y,
    "integer_pow": lambda y, p: y ** p["y"],
    "conj": lambda y, _: y.conj(),
    "real": lambda y, _: y.real,
    "imag": lambda y, _: y.imag,
    "reduce_sum": lambda y, p: y.sum(p["axes"]),
    "transpose": lambda y, p: y.transpose(p["permutation"]),
    "convert_element_type": _converted,
}
