"""Find the form of an operator in which exponentials or shifted solves are cheap."""

import functools
from collections.abc import Callable
from operator import add
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Inexact, Int

from .._linalg import arrays
from .base import Added, Composed, Conjugated, Matrix, Operator, Scaled, Transposed
from .fourier import Fourier
from .sparse import Banded, Diagonal

# The largest sizes at which O(n³) work is done: for any operator, and for one whose
# n×n entries the user already holds.
_SMALL, _SMALL_IF_HELD = 256, 1024
_WIDEST_REACH = 32

COMPOSITE = Added | Composed | Conjugated | Scaled | Transposed


class Entries(NamedTuple):
    matrix: Inexact[Array, "n n"]


class Spectrum(NamedTuple):
    """A diagonal matrix, in the Fourier basis if `fourier`."""

    values: Inexact[Array, " n"]
    fourier: bool


class Band(NamedTuple):
    """With the unknowns in `order`, entry (i, i + k − reach) is diagonals[k, i].

    If it `wraps`, the columns count modulo n.
    """

    diagonals: Inexact[Array, "width n"]
    order: Int[Array, " n"] | None
    wraps: bool = False


Form = Entries | Spectrum | Band


def exact_form(a: Operator, dtype: DTypeLike) -> Form | None:
    """The operator itself at the precision of `dtype`, if it has such a form."""
    n, real = a.shape[0], arrays.real_dtype(dtype)
    if _is_circulant(a):
        return Spectrum(_multiplier(a, real), True)
    if (reach := reach_of(a)) is not None:
        return read_band(a, *reach, real)
    is_matrix = lambda x: isinstance(x, Matrix)
    held = any(map(is_matrix, jax.tree.leaves(a, is_leaf=is_matrix)))
    if n <= (_SMALL_IF_HELD if held else _SMALL):
        return Entries(a._apply(jnp.eye(n, dtype=real)).T)
    return None


def nearest_form(a: Operator, dtype: DTypeLike) -> Form:
    """`exact_form`, or else that of some summands, to precondition with."""
    if (form := exact_form(a, dtype)) is not None:
        return form
    parts = _summands(a)
    chosen = list(filter(_is_circulant, parts)) or list(filter(reach_of, parts))
    form = exact_form(functools.reduce(add, chosen), dtype) if chosen else None
    return form or Spectrum(jnp.zeros(a.shape[0], dtype), False)


def identity_like(a: Operator | None, n: int) -> Operator:
    """The identity, in a form that leaves a sum with `a` the structure of `a`."""
    return Banded(np.ones((1, 1)), (0,), (n, n), a is None or _is_circulant(a))


def _summands(a: Operator) -> list[Operator]:
    if isinstance(a, Added):
        return _summands(a.left) + _summands(a.right)
    if isinstance(a, Scaled | Transposed | Conjugated):
        return [eqx.tree_at(lambda a: a.inner, a, x) for x in _summands(a.inner)]
    return [a]


def atoms_of(a: Operator) -> list[Operator]:
    """The operators from which sums, products, multiples, transposes and conjugates make `a`."""
    is_atom = lambda x: isinstance(x, Operator) and not isinstance(x, COMPOSITE)
    return list(filter(is_atom, jax.tree.leaves(a, is_leaf=is_atom)))


def _is_circulant(a: Operator) -> bool:
    ring = lambda x: isinstance(x, Banded) and x.periodic and x.diagonals.shape[1] == 1
    return all(isinstance(x, Fourier) or ring(x) for x in atoms_of(a))


def _multiplier(a: Operator, real: np.dtype) -> Array:
    """The eigenvalues of a circulant. An FFT of a column would lose the small ones."""
    if isinstance(a, Added | Composed):
        left, right = arrays.promote(*(_multiplier(x, real) for x in (a.left, a.right)))
        return left + right if isinstance(a, Added) else left * right
    if isinstance(a, Scaled):
        return arrays.scale(a.weight, _multiplier(a.inner, real))
    if isinstance(a, Transposed | Conjugated):
        mirrored = jnp.roll(_multiplier(a.inner, real)[::-1], 1)
        return mirrored if isinstance(a, Transposed) else arrays.conj(mirrored)
    if isinstance(a, Fourier):
        return arrays.cast_like(a.multiplier, real)
    assert isinstance(a, Banded)
    weights = arrays.cast_like(a.diagonals[:, 0], real)
    angles = 2 * np.pi * jnp.fft.fftfreq(a.shape[0], dtype=real)
    at = lambda k: sum(w for w, offset in zip(weights, a.offsets) if offset == k)
    parts = [jnp.broadcast_to(jnp.sum(weights), angles.shape)]
    # cos θ is written 1 − 2 sin²(θ/2), so that weights that sum to zero cancel exactly.
    for k in sorted({abs(offset) for offset in a.offsets} - {0}):
        parts.append(arrays.scale(-2 * (at(k) + at(-k)), jnp.sin(k / 2 * angles) ** 2))
        odd = arrays.scale(at(k) - at(-k), jnp.sin(k * angles))
        parts.append(arrays.scale(1j, odd))
    return arrays.total(parts)


def reach_of(a: Operator) -> tuple[int, bool] | None:
    """How far a narrow band extends from the diagonal, and whether it wraps around."""
    if isinstance(a, Scaled | Transposed | Conjugated):
        return reach_of(a.inner)
    if isinstance(a, Added | Composed):
        left, right = reach_of(a.left), reach_of(a.right)
        if left is None or right is None:
            return None
        combine = max if isinstance(a, Added) else add
        reach, wraps = combine(left[0], right[0]), left[1] or right[1]
    elif isinstance(a, Banded):
        reach, wraps = max(map(abs, a.offsets)), a.periodic
    else:
        return (0, False) if isinstance(a, Diagonal) else None
    return (reach, wraps) if reach * (1 + wraps) <= _WIDEST_REACH else None


def is_diagonal(a: Operator) -> bool:
    return (reach := reach_of(a)) is not None and reach[0] == 0


def read_band(a: Operator, reach: int, wraps: bool, real: np.dtype) -> Band | Spectrum:
    """Read the diagonals off the products with combs, whose teeth are a band apart."""
    n = a.shape[0]
    if reach == 0:
        return Spectrum(a._apply(jnp.ones((1, n), real))[0], False)
    if wraps and reach == 1 and n > 2:
        return Band(read_ring(a._apply, n, real), None, True)
    index = jnp.arange(n, dtype=np.int32)
    position, order = index, None
    if wraps:
        # In the order 0, n−1, 1, n−2, … a ring is a plain band of twice the reach.
        position = jnp.minimum(2 * index, 2 * (n - index) - 1)
        order = jnp.where(index % 2 == 0, index // 2, n - 1 - index // 2)
        reach *= 2
    width = 2 * reach + 1
    teeth = jnp.arange(width, dtype=np.int32)[:, None]
    products = a._apply((position[None] % width == teeth).astype(real))
    if order is not None:
        products = products[:, order]
    combs = (index[None] + teeth - reach) % width
    return Band(jnp.take_along_axis(products, combs, axis=0), order)


def read_ring(apply: Callable, n: int, dtype: DTypeLike) -> Inexact[Array, "3 ... n"]:
    """The three diagonals of periodic tridiagonal maps, which `apply` applies to rows."""
    index = np.arange(n)
    # The points that three does not divide get combs of their own, or two teeth would meet.
    comb_of = index % 3 + 3 * (index >= n - n % 3)
    products = apply(jnp.asarray(comb_of == np.unique(comb_of)[:, None], dtype))
    combs = np.stack([np.roll(comb_of, shift) for shift in (1, 0, -1)])
    combs = np.expand_dims(combs, tuple(range(1, products.ndim - 1)))
    return jnp.take_along_axis(products, combs, axis=0)
