"""An operator known only by its products."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._linalg import arrays
from .base import Operator


class Function(Operator):
    """`fn` maps an n×k block of columns to an m×k block."""

    fn: Any
    size: tuple[int, int] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def _real(self) -> bool:
        return False

    def _apply(self, rows: Array) -> Array:
        if not (arrays.is_complex(rows) and self._keeps_real(rows)):
            return self._call(rows)
        # A function written for real data may drop or refuse an imaginary part.
        parts = self._call(jnp.concatenate([rows.real, rows.imag]))
        return lax.complex(*jnp.split(parts, 2))

    def _keeps_real(self, rows: Array) -> bool:
        """Whether `fn` maps real blocks to real ones, other than by a lossy cast."""
        shape = 2 * len(rows), self.size[1]
        block = jax.ShapeDtypeStruct(shape, arrays.real_dtype(rows.dtype))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # JAX warns by these of a complex value cast to the type of the input.
            for category in np.exceptions.ComplexWarning, FutureWarning:
                warnings.simplefilter("error", category)
            warnings.filterwarnings("error", ".*complex", DeprecationWarning)
            try:
                image = jax.eval_shape(lambda x: self._call(x), block)
            except (TypeError, ValueError, AssertionError, Warning):
                # It needs complex input. Any other fault shows when it gets that.
                return False
        return not arrays.is_complex(image)

    def _call(self, rows: Array) -> Array:
        columns = self.fn(rows.T)
        if jnp.shape(columns) != (self.size[0], len(rows)):
            raise ValueError(
                f"The function of an operator of shape {self.size} must map a block of "
                f"shape {rows.T.shape} to shape {(self.size[0], len(rows))}, got "
                f"{jnp.shape(columns)}."
            )
        return arrays.cast_like(columns, rows.dtype).T
