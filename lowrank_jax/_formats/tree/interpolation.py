"""A function of the entries of some trains, as a train, from a few fibres.

It is the interpolant of `_terms/interpolation.py`, bond by bond. Each bond has points on either
side of it, with cardinal functions A on the left and B on the right, which have no derivative.
With Gₖ the fibres along site k through the points of its two bonds, the interpolant is

    Σₖ A₀ ⋯ Aₖ₋₁ (Gₖ − Aₖ Gₖ[points]) Bₖ₊₁ ⋯ B_last,

where the last site subtracts nothing. That is linear in the samples. Near the ends of the train,
points repeat, as they do along a short axis, which does no harm.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int, PyTree

from ..._linalg import arrays, loops
from ..._linalg.pivots import Cardinal, cardinal_basis
from .network import Network, balanced, shifted

# For each train, the cores of all sites or of one, with the axes (left, own, right).
Cores = list[Array]
# For each train, the product of its cores on one side of a bond, with a row for each point.
Side = list[Inexact[Array, "... _points _rank"]]
# The first sweep follows the first train, so that the others start where that is large.
_SWEEPS = 4


class _Sweep(NamedTuple):
    """For each site, the `sides` to its left, and the `basis` of the bond to its right."""

    sides: Side
    basis: Cardinal


def interpolated(
    fn: Callable[..., Array], trains: Sequence[Network], width: int, seed: Array
) -> Network:
    """`fn` of the entries of `trains`, from `width` points on each side of each bond."""
    layout, exponents = trains[0].layout, [y.exponent for y in trains]
    d, n = len(layout.shape), max(layout.shape)
    sizes = np.array(layout.shape)[:, None]
    own = jnp.asarray(np.minimum(np.arange(n)[None], sizes - 1))
    pick = jax.vmap(lambda core, at: core[:, at].transpose(2, 1, 0))
    cores = [pick(y.cores[0], own) for y in trains]

    def entries(left: Side, site: Cores, right: Side) -> list[Array]:
        """Those of each train, with a row for each point on the right."""
        products = (arrays.matmul(b, a.T) for a, b in zip(_extended(left, site), right))
        return list(map(shifted, products, exponents))

    def sweep(carry: tuple[Cores, Side], number: Array) -> tuple:
        cores, rights = carry
        # As many fresh points show what the chosen ones lack.
        uniform = arrays.uniform(d * width, seed + number).reshape(d, width)
        places = (uniform * n).astype(np.int32) + n * jnp.arange(width)[None]
        fresh = _backward(_sides(_reversed(cores), places))
        rights = [jnp.concatenate(x, axis=1) for x in zip(rights, fresh)]

        def visit(left: Side, given: tuple[Cores, Side]) -> tuple:
            values = entries(left, *given)
            out = fn(*values)
            rows = jnp.where(number == 0, *arrays.promote(values[0], out))
            basis = cardinal_basis(rows, width)
            new = [x[basis.points] for x in _extended(left, given[0])]
            return new, _Sweep(left, basis)

        found = loops.scan(visit, _end(cores, width), (cores, rights))[1]
        return (_reversed(cores), _backward(found.sides)), found.basis

    fixed = lax.stop_gradient(cores)
    start = fixed, _sides(_reversed(fixed), jnp.zeros((d, width), np.int32))
    found = loops.scan(sweep, start, jnp.arange(_SWEEPS, dtype=np.int32))[1]
    left, right = (Cardinal(found.points[k], found.functions[k]) for k in (-2, -1))
    rights = _backward(_sides(_reversed(cores), right.points))
    samples = fn(*jax.vmap(entries)(_sides(cores, left.points), cores, rights))
    is_last = (np.arange(d) == d - 1)[:, None, None]
    inside = jax.vmap(lambda g, at, a: arrays.matmul(g[:, at], a))(samples, *left)
    # Now the axes of a core are (right, left, own), and those of `b` were the other way round.
    shape = d, width, width, n
    a, b, rest = arrays.promote(
        left.functions.reshape(shape),
        right.functions[::-1].reshape(shape).swapaxes(1, 2),
        (samples - jnp.where(is_last, 0, inside)).reshape(shape),
    )
    rows = [jnp.concatenate(x, axis=2) for x in ((a, jnp.zeros_like(a)), (rest, b))]
    whole = jnp.concatenate(rows, axis=1).swapaxes(2, 3)
    first = whole[:1].at[..., 1:].set(0)
    last = jnp.zeros_like(first).at[0, 0].set(whole[-1, width])
    whole = jnp.concatenate([first, whole[1:-1], last])
    whole = jnp.where((np.arange(n)[None] < sizes)[:, None, :, None], whole, 0)
    return balanced((whole,), layout, (*[2 * width] * (d - 1), 1))


def _end(cores: Cores, width: int) -> Side:
    """The side to the left of the first site."""
    return [jnp.zeros((width, x.shape[1]), x.dtype).at[:, 0].set(1) for x in cores]


def _extended(left: Side, site: Cores) -> Side:
    """The side that includes one more site, at each of its indices."""
    products = (arrays.matmul(a, core) for a, core in zip(left, site))
    return [x.reshape(-1, x.shape[-1]) for x in products]


def _sides(cores: Cores, points: Int[Array, "sites width"]) -> Side:
    """The side to the left of each site, for points that each extend one of the bond before."""

    def visit(left: Side, given: tuple[Cores, Array]) -> tuple[Side, Side]:
        return [x[given[1]] for x in _extended(left, given[0])], left

    return loops.scan(visit, _end(cores, points.shape[1]), (cores, points))[1]


def _backward(stacks: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[::-1], stacks)


def _reversed(cores: Cores) -> Cores:
    """Those of the trains with their sites in the opposite order."""
    return [x[::-1].swapaxes(1, 3) for x in cores]
