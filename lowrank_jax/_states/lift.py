"""Run a function of dense arrays on states outside a field: `lr.lift`, saved values and events."""

import functools
import math
from collections.abc import Callable

import jax
from jax.extend import core
from jaxtyping import Array, PyTree

from .._checks import require, validating
from .._fields.expression import Expression, full_arrays, is_factored
from .._fields.graph import LARGE, Graph, more_telling, warn_of_entries
from .._fields.network.value import NetworkExpression
from .._formats.tucker import construct
from .._linalg.memory import TooLargeError, unlimited
from .._terms.term import has_dense, single_body, without_variations
from .._tracing.library_calls import StandIn, is_recording
from .links import Link
from .lowrank import LowRank
from .network import NetworkState
from .tucker import Tucker
from .working_form import is_state


@validating
def lift(fn: Callable) -> Callable:
    """Make a function of dense arrays run on factored values.

    It is treated as a field is: what is separable costs time linear in the sizes, and the
    rest is exact, in blocks. Use it for losses, observables and initial values. It works
    under `jit`, `vmap` and `grad`.

    A large result comes back as a `LowRank` or `Tucker` that holds it exactly. One that is
    not separable comes back unevaluated: index it, take its norm, or pass it to
    `from_dense`.
    """
    require("fn", fn, Callable, "a function of arrays")

    @functools.wraps(fn)
    def lifted(*args: PyTree, **kwargs: PyTree) -> PyTree:
        if is_recording():  # the function joins the graph that is being recorded
            return fn(*full_arrays(args), **full_arrays(kwargs))
        graph, notes = Graph(lambda x, z: fn(*x, **z), args, kwargs), []
        out = graph(args, kwargs, notes=notes)
        warn_of_entries(
            notes, "`lr.entrywise(fn, y)` interpolates a function of each entry."
        )
        return _as_states(out)

    return lifted


def _as_states(tree: PyTree) -> PyTree:
    def convert(x: PyTree) -> PyTree:
        if not isinstance(x, Expression) or has_dense(x.terms):
            return x
        body = single_body(without_variations(x.terms))
        kind = LowRank if x.ndim == 2 else Tucker
        if not (variations := tuple(term for term in x.terms if term.is_variation)):
            return kind._of_rows(body.core, body.rows, None)
        state = kind._from_factors(construct.from_rows(body.core, body.rows, None))
        return state._linking(Link(variations, Expression, "adds"))

    return jax.tree.map(convert, tree, is_leaf=is_factored)


def observe(fn: Callable, t: Array, y: PyTree) -> PyTree:
    """`fn(t, y)` for states, where `fn` may be written for them or for dense arrays.

    Unlike a field, it gets the states themselves if it can work with them, since it may ask
    for their factors. Its graph serves if it cannot, or only by forming a full array.
    """
    if isinstance(y, NetworkState):
        return _observed_network(fn, t, y)
    shapes = [x.shape for x in jax.tree.leaves(y, is_leaf=is_state) if is_state(x)]
    refusal, results = None, []
    try:
        with unlimited():
            trace = jax.make_jaxpr(lambda: results.append(fn(t, y)))()
    except Exception as error:  # JAX refuses a foreign type in many ways
        refusal = error
    else:
        # A function that asks for states or full arrays gets them as it made them.
        leaves = jax.tree.leaves(results, is_leaf=is_factored)
        is_whole = any(getattr(x, "shape", ()) in shapes for x in leaves)
        if is_whole or not _forms_a_matrix(trace.jaxpr, shapes):
            return fn(t, y)
    try:
        graph = Graph(fn, t, y, stand_ins=[StandIn.ARRAY])
    except Exception as error:
        if refusal is None:
            return fn(t, y)
        raise more_telling(error, refusal) from None
    full = lambda x: x.to_dense() if isinstance(x, Expression) else x
    return jax.tree.map(full, _as_states(graph(t, y)), is_leaf=is_factored)


def _forms_a_matrix(jaxpr: core.Jaxpr, shapes: list[tuple[int, ...]]) -> bool:
    """Whether it makes an array of one of the `shapes`, or a large one as `meshgrid` does."""
    made = (getattr(v.aval, "shape", ()) for eqn in jaxpr.eqns for v in eqn.outvars)
    is_large = lambda x: math.prod(x) >= LARGE and sum(n > 64 for n in x) > 1
    return any(x in shapes or is_large(x) for x in made)


def _observed_network(fn: Callable, t: Array, y: NetworkState) -> PyTree:
    try:
        out = fn(t, y)
    except (TypeError, AttributeError) as refusal:
        try:
            full = y.to_dense()
        except TooLargeError:
            refusal.add_note(
                f"`y` is a `{type(y).__name__}` that is too large to expand. Use `lr.expect`, "
                "`lr.vdot`, `lr.norm`, `y.sum(axes)` and indexing on it."
            )
            raise refusal from None
        return fn(t, full)
    lazy = lambda x: isinstance(x, NetworkExpression)
    evaluated = lambda x: y._of_network(x._evaluated()) if lazy(x) else x
    return jax.tree.map(evaluated, out, is_leaf=is_factored)
