"""Trees of tangents, which have `None` for each leaf that does not move."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.interpreters import ad
from jaxtyping import PyTree


def no_tangent(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda _: None, tree)


def floats(tree: PyTree) -> PyTree:
    """The part of `tree` that has tangents, with `None` elsewhere."""
    return eqx.filter(tree, eqx.is_inexact_array)


def with_zeros(tangent: PyTree, primal: PyTree) -> PyTree:
    fill = lambda t, p: t if t is not None or p is None else jnp.zeros_like(p)
    return jax.tree.map(fill, tangent, primal, is_leaf=lambda x: x is None)


def moving_part(tangent: PyTree, primal: PyTree) -> PyTree:
    """The part of `primal` for which `tangent` is not `None`."""
    pick = lambda t, x: None if t is None else x
    return jax.tree.map(pick, tangent, primal, is_leaf=lambda x: x is None)


def plus(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, a, b)


def jvp_in_moving(fn: Callable, primals: Sequence, tangents: Sequence) -> tuple:
    """`jax.jvp` for the rule of a primitive, whose tangents may be symbolic zeros."""
    moving = [i for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)]
    run = lambda *xs: fn(*(dict(enumerate(primals)) | dict(zip(moving, xs))).values())
    return jax.jvp(run, [primals[i] for i in moving], [tangents[i] for i in moving])
