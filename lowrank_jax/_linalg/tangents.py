"""Trees of tangents, which have `None` for each leaf that does not move."""

import equinox as eqx
import jax
import jax.numpy as jnp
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
