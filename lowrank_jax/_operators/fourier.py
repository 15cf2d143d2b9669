"""The operator that multiplies each frequency."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._linalg import arrays
from .base import Operator


class Fourier(Operator):
    """x ↦ ifft(multiplier · fft(x)). If it is `real`, real data takes half the transform."""

    multiplier: Array | np.ndarray
    real: bool = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.multiplier), len(self.multiplier)

    @property
    def _real(self) -> bool:
        return self.real

    def _apply(self, rows: Array) -> Array:
        n = self.shape[0]
        if self.real and not arrays.is_complex(rows):
            spectrum = arrays.scale(self.multiplier[: n // 2 + 1], jnp.fft.rfft(rows))
            return jnp.fft.irfft(spectrum, n)
        return jnp.fft.ifft(arrays.scale(self.multiplier, jnp.fft.fft(rows)))

    def _apply_transposed(self, rows: Array) -> Array:
        return Fourier(mirror(self.multiplier), self.real)._apply(rows)


def mirror(multiplier: Array | np.ndarray) -> Array | np.ndarray:
    """The multiplier at the negated frequencies."""
    return (np if isinstance(multiplier, np.ndarray) else jnp).roll(multiplier[::-1], 1)
