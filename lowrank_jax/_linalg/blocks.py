"""Work through a long axis in blocks, so that only one block's products exist."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from . import arrays, loops

# The entries that one block's largest array may have.
_BUDGET = 2**20


def _split(inputs: Sequence[Array], entries: int) -> list[Array]:
    """Cut each input's last axis into equal blocks, stacked first and zero-padded."""
    n = inputs[0].shape[-1]
    count = min(n, -(-n * entries // _BUDGET))
    size = -(-n // count)
    count = -(-n // size)
    padded = [arrays.resize(x, (*x.shape[:-1], count * size)) for x in inputs]
    return [jnp.moveaxis(x.reshape(*x.shape[:-1], count, size), -2, 0) for x in padded]


def sum_blocks(fn: Callable, inputs: Sequence[Array], entries: int) -> Array:
    """Sum `fn` over blocks of the inputs' last axis. Zero columns must add nothing.

    `entries` is how many numbers `fn` holds for each column.
    """
    blocks = _split(inputs, entries)
    if len(blocks[0]) == 1:
        return fn(*inputs)
    out = jax.eval_shape(fn, *(x[0] for x in blocks))
    part = jax.checkpoint(fn)
    add = lambda running, block: (running + part(*block), None)
    return loops.scan(add, jnp.zeros(out.shape, out.dtype), blocks)[0]


def map_blocks(fn: Callable, inputs: Sequence[Array], entries: int) -> Array:
    """Apply `fn` to blocks of the inputs' last axis and join along the last axis."""
    blocks = _split(inputs, entries)
    if len(blocks[0]) == 1:
        return fn(*inputs)
    part = jax.checkpoint(fn)
    out = jnp.moveaxis(lax.map(lambda block: part(*block), blocks), 0, -2)
    return out.reshape(*out.shape[:-2], -1)[..., : inputs[0].shape[-1]]
