"""Replace a body that has no factors by an interpolant from a few of its fibres.

For a matrix G with rows I and columns J, the interpolant is

    G[:, J] Bᵀ + A (G[I, :] − G[I, J] Bᵀ),

where the columns of A and B are cardinal functions: A[I] and B[J] are the identity. They span
the fibres of G itself at some state, and together with I and J they make a `Plan`. The error is
(1 − Π_A) G (1 − Π_B)ᵀ, so it is of second order in the change of G from that state. For one plan
the interpolant is linear in the samples, and its derivative inverts nothing.

A tensor is interpolated on a grid, and each mode then adds what its fibres have beyond that. A
short mode, such as one of a few channels, is kept whole.

The idea is that of Donello, Palkar, Naderi, Del Rey Fernández and Babaee (2023), and of Carrel,
Kressner, Lam and Vandereycken (arXiv 2510.19518).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from .._linalg import arrays
from .._linalg.pivots import Cardinal, cardinal_basis
from .._operators.composing import row_entries
from .bodies import Body, Multilinear
from .term import Term

Points = Int[Array, " k"]


class Plan(NamedTuple):
    """Where a body is sampled, and how the samples are spread. It has no derivative.

    Attributes:
        bases: For each long mode, its points and its cardinal functions.
        crossings: For each long mode of a tensor, the places in the grid of the other modes
            through which its fibres run, and the cardinal functions on that grid. A matrix takes
            all such places, and has `None`.
    """

    bases: tuple[Cardinal, ...]
    crossings: tuple[Cardinal | None, ...]

    @property
    def width(self) -> int:
        return len(self.bases[0].points)


def sample_count(shape: Sequence[int], width: int) -> int:
    """How many entries an interpolant with `width` points in each long mode reads."""
    if len(long := [n for n in shape if n > width]) < 2:
        return math.prod(shape)
    short = math.prod(shape) // math.prod(long)
    return short * (width ** len(long) + width * sum(long))


class Sampled:
    """A `body` that is read at `width` points along each mode that is longer than that.

    All arrays here have the long modes first, and the short ones joined in one last axis.
    """

    def __init__(self, body: Body, width: int):
        self.body, self.width = body, width
        self.long = [i for i, n in enumerate(body.shape) if n > width]
        self.short = [i for i, n in enumerate(body.shape) if n <= width]

    @property
    def is_possible(self) -> bool:
        """Whether it has fibres to leave out, and each fibre can be computed alone."""
        return len(self.long) > 1 and set(self.long) <= self.body.slab_modes()

    def _block(self, points: Sequence[Points | None]) -> Array:
        cuts = {i: x for i, x in zip(self.long, points) if x is not None}
        block = self.body.block(cuts).transpose(self.long + self.short)
        return block.reshape(*block.shape[: len(self.long)], -1)

    def _fibres(self, k: int, through: Sequence[Points]) -> Inexact[Array, "rows n"]:
        """The fibres along long mode `k`, through one list of points for each of the others."""
        n = self.body.shape[self.long[k]]
        opened = lambda points: self._block([*points[:k], None, *points[k:]])
        if len(through) == 1:
            return jnp.moveaxis(opened(through), k, -1).reshape(-1, n)
        fibres = jax.vmap(opened)([x[:, None] for x in through])
        return jnp.moveaxis(fibres, k + 1, -1).reshape(-1, n)

    def _crossings(self, points: Sequence[Points]) -> tuple[Cardinal | None, ...]:
        """For each long mode, the places in the grid of the others that tell most about it."""
        if len(points) == 2:
            return None, None
        grid, modes = self._block(points), range(len(points))
        rows = [jnp.moveaxis(grid, (k, -1), (0, 1)) for k in modes]
        rows = jnp.stack(rows).reshape(len(points), self.width * grid.shape[-1], -1)
        found = lax.map(lambda x: cardinal_basis(x, self.width), rows)
        return tuple(map(Cardinal, *found))

    def _through(
        self, k: int, points: Sequence[Points], crossing: Cardinal | None
    ) -> list[Points]:
        """The indices in the other modes of the fibres along long mode `k`."""
        others = [*points[:k], *points[k + 1 :]]
        if crossing is None:
            return others
        places = jnp.unravel_index(crossing.points, [self.width] * len(others))
        return [x[at] for x, at in zip(others, places)]

    def plan(self, seed: Int[Array, ""]) -> Plan:
        """Choose the samples by one sweep over the modes.

        Each mode pivots on the fibres through the points that the others have by then, and on
        as many fresh ones, which are spread evenly and differ for each `seed`. So a feature that
        a fresh fibre meets gets points of its own.
        """
        sizes, modes = [self.body.shape[i] for i in self.long], range(len(self.long))
        points = [_likely(_leverage(self.body, i), self.width, seed) for i in self.long]
        bases = []
        for k in modes:
            chosen = [*points[:k], *points[k + 1 :]]
            others = (i for i in modes if i != k)
            fresh = [_spread(sizes[i], self.width, seed + 8 * k, i) for i in others]
            through = [jnp.concatenate(x) for x in zip(chosen, fresh)]
            bases.append(cardinal_basis(self._fibres(k, through), self.width))
            points[k] = bases[k].points
        return Plan(tuple(bases), self._crossings(points))

    def interpolant(self, plan: Plan) -> list[Multilinear]:
        """Bodies whose sum agrees with this one on the samples of `plan`."""
        points, short = [x.points for x in plan.bases], self._short_shape
        units = [jnp.eye(n, dtype=arrays.real_dtype(self.body.dtype)) for n in short]
        grid = self._block(points).reshape(*map(len, points), *short)
        on_grid = Multilinear(grid, [*(x.functions for x in plan.bases), *units])
        # A matrix's interpolant from its columns holds the one from the grid.
        bodies = [on_grid] if len(points) > 2 else []
        for k, (basis, crossing) in enumerate(zip(*plan)):
            fibres = self._fibres(k, self._through(k, points, crossing))
            if bodies:
                fibres -= arrays.matmul(_at(fibres, basis.points), basis.functions)
            bodies.append(on_grid.replace(k, fibres).with_core(self._core(k, crossing)))
        order = np.argsort(self.long + self.short).tolist()
        return [x if order == sorted(order) else x.transpose(order) for x in bodies]

    @property
    def _short_shape(self) -> list[int]:
        return [self.body.shape[i] for i in self.short]

    def _core(self, k: int, crossing: Cardinal | None) -> Array:
        """The core that spreads each fibre along long mode `k` over the other modes."""
        real, short = arrays.real_dtype(self.body.dtype), self._short_shape
        weights = crossing.functions if crossing else jnp.eye(self.width, dtype=real)
        core = jnp.kron(weights, jnp.eye(math.prod(short), dtype=weights.dtype))
        core = core.reshape(-1, *[self.width] * (len(self.long) - 1), *short)
        return jnp.moveaxis(core, 0, k)


def _at(rows: Array, points: Points) -> Array:
    return jnp.take(rows, points, 1, mode="clip")


def _leverage(body: Body, mode: int) -> Float[Array, " n"]:
    """How much of the factors and profiles that `body` reads lies at each index of a mode."""
    is_factored = lambda x: isinstance(x, Term) and isinstance(x.body, Multilinear)
    n, blocks = body.shape[mode], {}
    for x in jax.tree.leaves(body, is_leaf=is_factored):
        if len(getattr(x, "shape", ())) != len(body.shape):
            continue
        if is_factored(x):
            # A stencil hardly moves the leverage, but a Fourier transform does.
            rows, a = x.body.rows[mode], x.operators[mode]
            a = None if a is None or row_entries(a) else a
            blocks[id(rows), id(a)] = rows if a is None else a._apply(rows)
        elif x.size == x.shape[mode] > 1:
            # Without its mean, a small hole in a mask counts as a peak does.
            profile = jnp.abs(x.reshape(1, -1)).astype(np.float32)
            blocks[id(x)] = profile - jnp.mean(profile)
    shares = (_shares(lax.stop_gradient(x)) for x in blocks.values())
    return sum((arrays.resize(x, (n,)) for x in shares), jnp.zeros(n, np.float32))


@jax.jit
def _shares(rows: Array) -> Float[Array, " n"]:
    """The squares of each row, over their sum, and added up over the rows."""
    squares = (rows * arrays.conj(rows)).real
    shares = jnp.nan_to_num(squares / jnp.sum(squares, axis=1, keepdims=True))
    return jnp.sum(shares, axis=0).astype(np.float32)


@jax.jit(static_argnums=1)
def _likely(weights: Float[Array, " n"], count: int, seed: Int[Array, ""]) -> Points:
    """Distinct indices, drawn by their `weights` (Efraimidis and Spirakis, 2006).

    With the fourth power, an isolated peak outweighs a long flat background.
    """
    waits = -jnp.log(jnp.clip(arrays.uniform(len(weights), seed), 1e-6, 1 - 1e-6))
    return lax.top_k((weights**4 + 1e-30) / waits, count)[1]


def _spread(n: int, count: int, seed: Int[Array, ""], mode: int) -> Points:
    """One index from each of `count` equal parts of an axis, in an order of the mode's own."""
    parts = np.random.default_rng(mode).permutation(count).astype(np.float32)
    places = (parts + arrays.uniform(count, seed + mode + 1)) * (n / count)
    return jnp.clip(places.astype(np.int32), 0, n - 1)
