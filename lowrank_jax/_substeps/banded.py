"""Solve with a band matrix under a different shift for each row. No derivatives."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex

from .._linalg import loops
from .._linalg.control import unbatched_on_cpu


def solve_shifted(
    diagonals: Complex[Array, "width n"],
    shifts: Complex[Array, " k"],
    rows: Complex[Array, "k n"],
    wraps: bool = False,
) -> Complex[Array, "k n"]:
    """Row j of the result solves (band + shifts[j]) x = rows[j]. Only three diagonals may wrap."""
    if len(diagonals) > 3:
        return _eliminate(diagonals, shifts, rows)

    def one(pair: tuple) -> Array:
        (shift, row), (lower, middle, upper) = pair, diagonals
        return (_cyclic if wraps else _tridiagonal)(
            jnp.stack([lower, middle + shift, upper, row])
        )

    # One row at a time stays in a CPU's cache.
    in_turn = lambda pairs: lax.map(one, pairs)
    return lax.platform_dependent((shifts, rows), cpu=in_turn, default=jax.vmap(one))


@unbatched_on_cpu
def _tridiagonal(system: Array) -> Array:
    lower, middle, upper, row = system
    return lax.linalg.tridiagonal_solve(lower, middle, upper, row[:, None])[:, 0]


@unbatched_on_cpu
def _cyclic(system: Array) -> Array:
    """The two corners are a change of rank 1, which the Sherman–Morrison formula undoes."""
    lower, middle, upper, row = system
    left = jnp.zeros_like(row).at[0].set(-middle[0]).at[-1].set(upper[-1])
    ratio = -lower[0] / middle[0]
    middle = middle - left.at[-1].multiply(ratio)
    band = lower.at[0].set(0), middle, upper.at[-1].set(0)
    x, z = lax.linalg.tridiagonal_solve(*band, jnp.stack([row, left], 1)).T
    return x - (x[0] + ratio * x[-1]) / (1 + z[0] + ratio * z[-1]) * z


def _eliminate(diagonals: Array, shifts: Array, rows: Array) -> Array:
    """Gaussian elimination without pivoting.

    The pivots stay away from zero when the shift lies outside the numerical range, as
    it does for any operator that dissipates or conserves the norm.
    """
    # Each row of the triangle reads the `reach` rows before it, which a window holds.
    reach, k = len(diagonals) // 2, len(rows)
    push = lambda window, new: jnp.concatenate([window[1:], new[None]])

    def forward(window: tuple, equation: tuple) -> tuple:
        (uppers, values), (entries, value) = window, equation
        row = jnp.broadcast_to(entries[:, None], (len(entries), k))
        row = row.at[reach].add(shifts)
        for j in range(reach):
            widths = (0, reach - j), (0, 0)
            value = value - row[0] * values[j]
            row = row[1:] - jnp.pad(row[:1] * uppers[j], widths)
        upper, value = row[1:] / row[:1], value / row[0]
        return (push(uppers, upper), push(values, value)), (upper, value)

    def backward(later: Array, equation: tuple) -> tuple[Array, Array]:
        upper, value = equation
        x = value - jnp.sum(upper * later, axis=0)
        return jnp.concatenate([x[None], later[:-1]]), x

    zeros = jnp.zeros((reach, k), rows.dtype)
    empty = jnp.zeros((reach, reach, k), rows.dtype), zeros
    triangle = loops.scan(forward, empty, (diagonals.T, rows.T))[1]
    return loops.scan(backward, zeros, triangle, reverse=True)[1].T
