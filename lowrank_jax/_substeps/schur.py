"""The complex Schur form of a small matrix, on any platform. No derivatives."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex

from .._linalg import arrays, loops
from .._linalg.arrays import conj, matmul
from .._linalg.control import unbatched_on_cpu


def schur(matrix: Complex[Array, "n n"]) -> tuple[Array, Array]:
    """An upper triangular t and a unitary q with matrix = q t qᴴ."""
    # JAX has a Schur decomposition for CPUs only.
    lapack = unbatched_on_cpu(lambda x: tuple(lax.linalg.schur(x)))
    # Under `shard_map` the loop's result counts as varying, so LAPACK's must too.
    on_cpu = lambda x: loops.varying(lapack(x))
    matrix = loops.varying(matrix)
    return lax.platform_dependent(matrix, cpu=on_cpu, default=qr_iteration)


class _Iterate(NamedTuple):
    """The matrix is q t qᴴ, and the rows of t after `last` are triangular already."""

    t: Array
    q: Array
    last: Array
    steps: Array | int


def qr_iteration(matrix: Complex[Array, "n n"]) -> tuple[Array, Array]:
    """`schur` by shifted QR steps on a shrinking leading block; NaN if they stall."""
    n, size = len(matrix), arrays.magnitude(matrix)
    index, identity = jnp.arange(n, dtype=np.int32), jnp.eye(n, dtype=matrix.dtype)
    tolerance = 4 * n**0.5 * arrays.eps(matrix.dtype)

    def iterate(state: _Iterate) -> _Iterate:
        t, q, last, count = state
        (a, b), (c, d) = lax.dynamic_slice(t, (last - 1, last - 1), (2, 2))
        root = jnp.sqrt((a - d) ** 2 / 4 + b * c)
        nearer = jnp.where((conj(a - d) * root).real > 0, -root, root)
        # Wilkinson's shift, and now and then another, to break a cycle.
        kick = arrays.scale(0.6 + 0.3j, jnp.max(jnp.abs(jnp.tril(t, -1)[last])))
        shift = (a + d) / 2 + nearer + jnp.where(count % 8 == 7, kick, 0)
        block = (index[:, None] <= last) & (index[None] <= last)
        turn = jnp.linalg.qr(jnp.where(block, t - shift * identity, identity))[0]
        t, q = matmul(conj(turn).T, matmul(t, turn)), matmul(q, turn)
        below = jnp.max(jnp.abs(jnp.tril(t, -1)), axis=1)
        last = jnp.max(jnp.where((below > tolerance) & (index <= last), index, 0))
        return _Iterate(t, q, last, count + 1)

    if n == 1:
        return matrix, identity
    going = lambda state: (state.last > 0) & (state.steps < 40 * n)
    start = _Iterate(arrays.scale(1 / size, matrix), identity, jnp.int32(n - 1), 0)
    t, q, last, _ = loops.while_loop(going, iterate, start)
    return jnp.where(last > 0, jnp.nan, arrays.scale(size, jnp.triu(t))), q
