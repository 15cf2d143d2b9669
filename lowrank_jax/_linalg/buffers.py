"""Trees of arrays that a loop fills row by row."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree


def filled(like: PyTree, lead: tuple[int, ...], value: float | int) -> PyTree:
    """`like` with the further axes `lead`. Floats hold `value`, and integers zero."""
    fill = lambda x: value if jnp.issubdtype(x.dtype, jnp.inexact) else 0
    return jax.tree.map(lambda x: jnp.full((*lead, *x.shape), fill(x), x.dtype), like)


def row(buffers: PyTree, index: ArrayLike | tuple) -> PyTree:
    return jax.tree.map(lambda x: x[index], buffers)


def store(buffers: PyTree, index: ArrayLike | tuple, values: PyTree) -> PyTree:
    """Write in place, or not at all if `index` is out of range."""
    return jax.tree.map(lambda b, x: b.at[index].set(x, mode="drop"), buffers, values)
