"""A network from a few entries of a function, by cross approximation.

Each edge has some index tuples of the axes below it and some of the others. A node's entries
on those determine its core, and the most independent of them are the next tuples for one of
its edges (Oseledets and Tyrtyshnikov 2010). Generic tuples join in, so that ranks can grow.
"""

import math
import warnings
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array

from ..._linalg import arrays
from ..._linalg.memory import check_fits
from ..._types import AnyArray
from ..tucker.cross.accuracy import warn_of_zero
from .layout import Layout
from .network import Network, stacked

# Up to this many entries, all are evaluated.
_SMALL = 2**22
_SWEEPS, _MOST_RANK, _EXTRA = 16, 128, 6


class _Cross:
    """A set of tuples is an array with a row for each and a column for every axis, which is
    zero outside its own axes. So tuples of different parts join by adding."""

    def __init__(self, fn: Callable, grids: Sequence[AnyArray], layout: Layout):
        self.fn, self.grids, self.layout = fn, grids, layout
        self.samples = 0
        self.random, d = np.random.default_rng(0), len(grids)
        self.inside = np.eye(layout.count, d, dtype=bool)
        for node in range(layout.count):
            self.inside[node] |= self.inside[list(layout.children(node))].any(axis=0)
        starts = self.peaks()
        self.below = [starts * own for own in self.inside]
        self.above = [*(starts * ~own for own in self.inside[:-1]), 0 * starts[:1]]

    def values(self, points: np.ndarray) -> np.ndarray:
        # Few lengths, as JAX compiles each operation of `fn` for each.
        flat = points.reshape(-1, points.shape[-1])
        self.samples += len(flat)
        flat = np.resize(
            flat, (4 ** math.ceil(math.log(max(len(flat), 1024), 4)), len(self.grids))
        )
        out = self.fn(*(grid[index] for grid, index in zip(self.grids, flat.T)))
        out = np.broadcast_to(np.asarray(arrays.inexact(out, "fn(...)")), len(flat))
        if not np.isfinite(out).all():
            raise ValueError("`fn` must be finite on the grids, got NaN or inf.")
        return out[: math.prod(points.shape[:-1])].reshape(points.shape[:-1])

    def generic(self, count: int) -> np.ndarray:
        return self.random.integers(self.layout.shape, size=(count, len(self.grids)))

    def peaks(self) -> np.ndarray:
        """Climb along the axes: in many dimensions, nearly all entries may be next to zero."""
        points = np.concatenate(
            [[np.array(self.layout.shape) // 2], self.generic(_EXTRA)]
        )
        for axis, n in enumerate(self.layout.shape):
            lines = np.repeat(points[:, None], n, axis=1)
            lines[..., axis] = np.arange(n)
            sizes = np.abs(self.values(lines))
            points[:, axis] = np.where(
                sizes.any(axis=1), sizes.argmax(axis=1), points[:, axis]
            )
        return points

    def choose(self, node: int, leg: int, most: int, tolerance: float) -> np.ndarray:
        """Renew the tuples on this side of `leg`, and give the core that interpolates them."""
        children, d = self.layout.children(node), len(self.grids)
        own = np.arange(self.layout.size(node))[:, None] * (np.arange(d) == node)
        sets = [self.above[node], own, *(self.below[child] for child in children)]
        far, edge = sets.pop(leg), children[leg - 2] if leg else node
        side = self.inside[edge] if leg else ~self.inside[edge]
        if side.any():
            near = far[self.random.integers(len(far), size=_EXTRA + len(far) // 2)]
            changed = (
                self.random.random(near.shape)
                < self.random.uniform(1 / d, 1, (len(near), 1)) ** 2 + 1 / d
            )
            far = np.concatenate(
                [far, side * np.where(changed, self.generic(len(near)), near)]
            )
        rows = np.zeros((1, d), int)
        for part in sets:
            rows = (rows[:, None] + part[None]).reshape(-1, d)
        matrix = self.values(rows[:, None] + far[None])
        if side.any():
            sizes = np.abs(matrix).max(axis=0)
            u, values, _ = np.linalg.svd(
                matrix / np.where(sizes > 1e-290, sizes, 1), full_matrices=False
            )
            u = u[:, : np.clip(np.sum(values > tolerance * values[0]), 1, most)]
            chosen = scipy.linalg.qr(u.T, mode="r", pivoting=True)[1][: u.shape[1]]  # pyright: ignore[reportGeneralTypeIssues]
            (self.above if leg else self.below)[edge] = rows[chosen]
            matrix = u @ np.linalg.inv(u[chosen])
        return matrix.T.reshape(-1, *map(len, sets))

    def interpolated(self, cores: list[np.ndarray], points: np.ndarray) -> np.ndarray:
        columns = {}
        for node, core in enumerate(cores):
            own = points[:, node] if node < points.shape[1] else 0 * points[:, 0]
            column = np.moveaxis(core, 1, 0)[own]
            for child in self.layout.children(node):
                column = np.einsum("pij...,pj->pi...", column, columns.pop(child))
            columns[node] = column
        return columns[len(cores) - 1][:, 0]

    def miss(self, cores: list[np.ndarray]) -> float:
        """The relative error on generic points, and on others near those that were chosen."""
        edge = self.layout.count // 2 - 1
        pick = lambda x: x[self.random.integers(len(x), size=512)]
        near = pick(self.below[edge]) + pick(self.above[edge])
        changed = self.random.random(near.shape) < 2 / near.shape[1]
        points = np.concatenate(
            [np.where(changed, self.generic(512), near), self.generic(512)]
        )
        exact = self.values(points)
        return float(
            np.abs(self.interpolated(cores, points) - exact).max()
            / (np.abs(exact).max() or 1)
        )


def cross_approximation(
    fn: Callable,
    grids: Sequence[AnyArray],
    layout: Layout,
    limits: tuple[int, ...],
    rtol: float | None,
) -> Network | Array:
    """At ranks above the `limits`, or the full array if that is small or traced."""
    with jax.ensure_compile_time_eval():
        first = arrays.inexact(fn(*(x[:1] for x in grids)), "fn(...)")
    if math.prod(layout.shape) <= _SMALL or arrays.is_traced(first, grids):
        check_fits(layout.shape, first.dtype)
        full = arrays.inexact(
            fn(*jnp.meshgrid(*grids, indexing="ij", sparse=True)), "fn(...)"
        )
        return jnp.broadcast_to(full, layout.shape)
    wanted = max(rtol or 0, 1e3 * arrays.eps(first.dtype))
    most = [
        min(2 * rank + _EXTRA, max(_MOST_RANK, 2 * rank * (rtol is None)))
        for rank in limits
    ]
    tolerance, before = (
        max(wanted / layout.count / 10, 20 * arrays.eps(first.dtype)),
        np.inf,
    )
    with jax.ensure_compile_time_eval():
        cross, cores, miss = _Cross(fn, grids, layout), [], np.inf
        for _ in range(_SWEEPS):
            for node in reversed(range(layout.count)):
                for leg, child in enumerate(layout.children(node), 2):
                    cross.choose(node, leg, most[child], tolerance)
            cores = [
                cross.choose(k, 0, most[k], tolerance) for k in range(layout.count)
            ]
            miss = cross.miss(cores)
            is_full = any(len(x) == k for x, k in zip(cores, most))
            if max(miss, before) <= wanted or (is_full and miss > before / 2):
                break
            before = miss
    if not cores[-1].any():
        warn_of_zero(cross.samples, "from_vectors")
    elif miss > (
        100 * wanted if rtol is not None and max(limits) > _MOST_RANK else 1e-2
    ):  # pyright: ignore[reportPossiblyUnboundVariable]
        warnings.warn(
            f"`from_function` misses some entries by {miss:.1g} of the largest. Raise `rank`, "
            "or order the axes so that those which `fn` couples are neighbours.",
            stacklevel=4,
        )
    return stacked(layout, cores)  # pyright: ignore[reportPossiblyUnboundVariable]
