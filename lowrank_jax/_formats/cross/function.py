"""A user's function on its grids, as an array whose entries are computed on request.

Every call is checked, so that a function that does not act on each point alone, or that is not
finite, gets an error that says so.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._checks import require, validating
from ..._linalg import arrays
from ..._types import AnyArray, Numbers

# About this many coordinates go to `fn` in one call, when nothing is traced.
_CHUNK = 2**17
_PROBES = 7


@validating
class Function:
    """The array `fn(grids[0][i], grids[1][j], ...)`."""

    def __init__(self, fn: Callable[..., Numbers], grids: Sequence[Numbers]):
        require("fn", fn, Callable, "a function of one coordinate for each grid")
        self.fn, self.grids = fn, [_grid(x, k) for k, x in enumerate(grids)]
        self.shape = tuple(map(len, self.grids))
        rng = np.random.default_rng(0)
        points = [x[rng.integers(len(x), size=_PROBES)] for x in self.grids]
        values = self._call(points)
        self.probes, self.is_traced = values, arrays.is_traced(self.grids, values)
        self.dtype = np.dtype(arrays.inexact(values, "fn(...)").dtype)
        self._chunk = max(2**10, _CHUNK // len(self.grids))
        # JAX compiles each operation anew for each shape, which would take longer than the
        # search. So a function that is written in JAX always gets a whole chunk.
        self._is_padded = isinstance(values, Array)
        if not self.is_traced:
            self._check_pointwise(points, np.asarray(values, self.dtype))

    def traced_entries(self, indices: Sequence[AnyArray]) -> Array:
        """The entries at one index array for each axis. The arrays broadcast."""
        points = [jnp.asarray(x)[at] for x, at in zip(self.grids, indices)]
        return jnp.asarray(self._call(jnp.broadcast_arrays(*points)), self.dtype)

    def known_entries(self, indices: Sequence[AnyArray]) -> np.ndarray:
        """The same in NumPy, for a function that is not traced."""
        shape = np.broadcast_shapes(*{x.shape for x in indices})
        count = math.prod(shape)
        if count > self._chunk:
            axis = next(k for k, n in enumerate(shape) if n > 1)
            step = max(self._chunk * shape[axis] // count, 1)
            parts = []
            for start in range(0, shape[axis], step):
                part = (slice(None),) * axis + (slice(start, start + step),)
                own = [x[part] if x.shape[axis] > 1 else x for x in indices]
                parts.append(self.known_entries(own))
            return np.concatenate(parts, axis)
        points = []
        for grid, at in zip(self.grids, indices):
            points.append(
                np.empty(self._chunk if self._is_padded else count, grid.dtype)
            )
            points[-1][:count].reshape(shape)[...] = grid[at]
            points[-1][count:] = points[-1][0]
        values = self._checked(points, np.asarray(self._call(points)))
        return values[:count].reshape(shape)

    def _call(self, points: Sequence[AnyArray]) -> AnyArray:
        shape = points[0].shape
        try:
            values = self.fn(*points)
        except jax.errors.TracerArrayConversionError as error:
            error.add_note(
                "Under `jit`, `vmap` or `grad`, `from_function` calls `fn` on traced "
                "arrays: use `jax.numpy` for NumPy."
            )
            raise
        except (TypeError, ValueError, IndexError) as error:
            error.add_note(
                f"`from_function` called `fn` with {len(points)} arrays of shape {shape}, "
                "the coordinates of some points. `fn` must take one argument for each "
                "grid, and cannot use arrays of a grid's size."
            )
            raise
        values = arrays.readable(values, "fn(...)")
        require(
            "fn(...)", values, AnyArray | np.generic | int | float | complex, "an array"
        )
        if np.shape(values) not in ((), shape):
            raise ValueError(
                f"`fn` must return one value for each point, but mapped coordinates of "
                f"shape {shape} to shape {np.shape(values)}."
            )
        if isinstance(values, Array):
            return jnp.broadcast_to(values, shape)
        return np.broadcast_to(np.asarray(values), shape)

    def _checked(self, points: Sequence[AnyArray], values: np.ndarray) -> np.ndarray:
        if arrays.is_complex(values) and self.dtype.kind != "c":
            raise TypeError(
                f"`fn` must return one dtype, got {self.dtype} and then {values.dtype}."
            )
        if not (finite := np.isfinite(values)).all():
            at = np.argmin(finite)
            where = ", ".join(str(x[at]) for x in points)
            raise ValueError(
                f"`fn` must be finite on the grids, got fn({where}) = {values[at]}."
            )
        return values

    def _check_pointwise(self, points: Sequence[AnyArray], values: np.ndarray) -> None:
        """A sum or a shift within `fn` would act on the samples, and not on the grid."""
        self._checked(points, values)
        order = np.array([3, 1, 1, 0, 5, 0, 0])
        again = np.asarray(self._call([x[order] for x in points]), self.dtype)
        allowed = arrays.eps(self.dtype) ** 0.5 * np.max(np.abs(values))
        if not np.all(np.abs(again - values[order]) <= allowed):
            raise ValueError(
                "`fn` must act on each point alone, but its value at a point changed "
                "with the other points in the call. Normalise, shift or add noise to "
                "the state afterwards."
            )


def _grid(x: object, k: int) -> AnyArray:
    name = f"grids[{k}]"
    x = arrays.unmasked(x, name)
    grid = jnp.asarray(x) if arrays.is_traced(x) else np.asarray(x)
    if not (jnp.issubdtype(grid.dtype, jnp.number) or grid.dtype == bool):
        got = f"an array of {grid.dtype}" if grid.ndim else type(x).__name__
        raise TypeError(f"`{name}` must be a vector of numbers, got {got}.")
    if grid.ndim != 1 or not grid.size:
        hint = " `rank` and `rtol` are given by name." if not grid.ndim else ""
        raise ValueError(
            f"`{name}` must be a vector of one or more coordinates, got shape "
            f"{grid.shape}.{hint}"
        )
    return arrays.readable(grid, name)
