"""`lax`'s loops and branches, made to pass `shard_map`'s check of varying axes.

That check rejects a carry that starts the same on every device and then differs, and
branches of which only one differs. Here all their values count as differing. Outside
`shard_map` these are exactly `lax`'s functions.
"""

from collections.abc import Callable, Hashable, Sequence

import equinox as eqx
import jax
from jax import lax
from jaxtyping import ArrayLike, PyTree

from .._types import Flag

checkpoint = jax.checkpoint


def varying(tree: PyTree) -> PyTree:
    """Mark each array as differing along every axis of an enclosing `shard_map`."""
    return _varying_along(jax.sharding.get_abstract_mesh().manual_axes, tree)


def varying_alike(*arrays: ArrayLike) -> tuple:
    """Mark each array as differing along the axes where any of them does."""
    axes = {axis for x in arrays for axis in jax.typeof(x).mat.varying}
    return _varying_along(tuple(axes), arrays)


def _varying_along(axes: Sequence[Hashable], tree: PyTree) -> PyTree:
    if not axes:
        return tree

    def mark(x: object) -> object:
        if not eqx.is_array_like(x):
            return x
        missing = tuple(a for a in axes if a not in jax.typeof(x).mat.varying)
        return lax.pcast(x, missing, to="varying") if missing else x

    return jax.tree.map(mark, tree)


def _marked(fn: Callable) -> Callable:
    return lambda *arguments: varying(fn(*arguments))


def scan(
    body: Callable,
    carry: PyTree,
    xs: PyTree = None,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[PyTree, PyTree]:
    return lax.scan(_marked(body), varying(carry), varying(xs), length, reverse)


def while_loop(unfinished: Callable, body: Callable, carry: PyTree) -> PyTree:
    return lax.while_loop(unfinished, _marked(body), varying(carry))


def fori_loop(
    first: ArrayLike, end: ArrayLike, body: Callable, carry: PyTree
) -> PyTree:
    return lax.fori_loop(first, end, _marked(body), varying(carry))


def cond(flag: Flag, on_true: Callable, on_false: Callable, *inputs: PyTree) -> PyTree:
    return lax.cond(flag, _marked(on_true), _marked(on_false), *inputs)


def switch(index: ArrayLike, branches: Sequence[Callable], *inputs: PyTree) -> PyTree:
    return lax.switch(index, list(map(_marked, branches)), *inputs)
