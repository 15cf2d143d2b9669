"""Functions of dense arrays on states, outside a field."""

import functools
from collections.abc import Callable

import jax
from jaxtyping import Array, PyTree

from .._checks import require, validating
from .._fields.dense.function import DenseFunction, is_factored
from .._fields.expression import Expression
from .._fields.lowering import lowered, warn_of_entries
from .._fields.network.value import NetworkExpression
from .._formats.tucker import construct
from .._linalg.memory import TooLargeError
from .._terms.term import has_dense, single_body, without_variations
from .._tracing.marked import is_marking
from .links import Link
from .lowrank import LowRank
from .network import NetworkState
from .trees import is_state
from .tucker import Tucker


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
        if is_marking():
            return fn(*args, **kwargs)
        function = DenseFunction(lambda args, kwargs: fn(*args, **kwargs), args, kwargs)
        out = function(args, kwargs)
        warn_of_entries(function)
        leaves = jax.tree.leaves((args, kwargs), is_leaf=is_factored)
        in_a_field = any(getattr(x, "seal", None) is not None for x in leaves)
        return out if in_a_field else _as_states(out)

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
    """`fn(t, y)` for states, where `fn` may be written for them or for dense arrays."""
    if isinstance(y, NetworkState):
        return _observed_network(fn, t, y)
    shapes = [x.shape for x in jax.tree.leaves(y, is_leaf=is_state) if is_state(x)]
    # A function that asks for states or full arrays gets them as it made them.
    whole = lambda out: any(
        getattr(x, "shape", ()) in shapes
        for x in jax.tree.leaves(out, is_leaf=is_state)
    )
    function = lowered(fn, t, y, keep=whole)
    if function is fn:
        return fn(t, y)
    full = lambda x: x.to_dense() if isinstance(x, Expression) else x
    return jax.tree.map(full, _as_states(function(t, y)), is_leaf=is_factored)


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
