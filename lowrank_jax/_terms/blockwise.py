"""A value with no low-rank structure, such as tanh(Y), which is formed a slab at a time.

A slab is the part of a tensor at a few indices of one mode. Each is contracted with the test bases
before the next is formed, so the time is that of the full array, but the memory is not.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._linalg import arrays
from .._linalg.arrays import conj
from .._linalg.blocks import map_blocks
from .bodies import Body, Cuts, cut
from .sum import Sum

# A sum of terms, a body, or an array with an axis of full size or of size 1 for each mode.
Input = Sum | Body | Array


def block_of(x: Input, cuts: Cuts) -> Array:
    if isinstance(x, Sum):
        return arrays.total(term.block(cuts) for term in x.terms)
    if isinstance(x, Body):
        return x.block(cuts)
    return cut(x, {mode: at for mode, at in cuts.items() if x.shape[mode] > 1})


def slab_of(x: Input, mode: int, indices: Array) -> Array:
    if isinstance(x, Sum):
        return arrays.total(term.slab(mode, indices) for term in x.terms)
    return block_of(x, {mode: indices})


def over_slabs(fn: Callable, shape: Sequence[int], mode: int) -> Array:
    """`fn` of blocks of the indices of `mode`, joined along the last axis."""
    indices = jnp.arange(shape[mode], dtype=np.int32)
    return map_blocks(fn, [indices], math.prod(shape) // shape[mode])


class Blockwise(Body):
    """`fn` of the inputs, slab by slab.

    `free` pairs each mode that can be cut with the mode of the inputs that is cut for it.
    """

    fn: Callable = eqx.field(static=True)
    inputs: tuple[Input, ...]
    shape: tuple[int, ...] = eqx.field(static=True)
    kind: np.dtype = eqx.field(static=True)
    free: tuple[tuple[int, int], ...] = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return self.kind

    def conj(self) -> "Blockwise":
        return dataclasses.replace(self, fn=lambda *slabs: conj(self.fn(*slabs)))

    def transpose(self, order: Sequence[int]) -> "Blockwise":
        fn = lambda *slabs: self.fn(*slabs).transpose(order)
        free = tuple((list(order).index(own), theirs) for own, theirs in self.free)
        size = tuple(self.shape[i] for i in order)
        return Blockwise(fn, self.inputs, size, self.kind, free)

    def slab_modes(self) -> set[int]:
        return set(dict(self.free))

    def block(self, cuts: Cuts) -> Array:
        theirs = {dict(self.free)[mode]: at for mode, at in cuts.items()}
        out = self.fn(*(block_of(x, theirs) for x in self.inputs))
        shape = [len(cuts[i]) if i in cuts else n for i, n in enumerate(self.shape)]
        return jnp.broadcast_to(out, shape).astype(self.kind)
