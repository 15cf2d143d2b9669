"""The public functions that make operators."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import as_count, validating
from .._linalg import arrays
from .._types import Numbers, Whole
from .base import Operator, OperatorLike, as_operator, is_operator_like
from .fourier import Fourier, mirror
from .function import Function
from .sparse import Banded


def _on_device(a: Operator) -> Operator:
    with jax.ensure_compile_time_eval():
        move = lambda x: jnp.asarray(x) if isinstance(x, np.ndarray) else x
        return jax.tree.map(move, a)


@validating
def operator(
    a: OperatorLike | Callable, shape: Sequence[int] | None = None
) -> Operator:
    """Make a linear operator that acts on factored values and on dense arrays.

    The result has `@`, `.T`, `.conj()`, scalar `*`, `+` and `.to_dense()`. It is a
    pytree, so it can be passed in `args` and its entries can be differentiated.

    Args:
        a: A JAX or NumPy matrix, a SciPy sparse matrix, a BCOO or BCSR, a lineax
            operator, or a linear function from an n×k block of columns to an m×k
            block. A banded SciPy matrix, periodic or not, and a tridiagonal lineax
            operator are applied as shifted slices. A function that maps real blocks to
            real ones gets the real and imaginary parts of complex data separately.
        shape: `(m, n)`. Required for a function.
    """
    if callable(a) and not is_operator_like(a):
        if shape is None or len(shape) != 2:
            needs = "An operator made from a function needs `shape=(m, n)`"
            raise ValueError(f"{needs}, got {shape}.")
        is_tree = not jax.tree_util.all_leaves([a])
        fn: Callable = a if is_tree else jax.tree_util.Partial(a)
        return Function(fn, (as_count("shape", shape[0]), as_count("shape", shape[1])))
    made = as_operator(arrays.inexact(a, "a") if isinstance(a, list | tuple) else a)
    if shape is not None and tuple(shape) != made.shape:
        raise ValueError(f"`shape` is {tuple(shape)}, but `a` has shape {made.shape}.")
    return _on_device(made)


@validating
def stencil(weights: Numbers, n: Whole, boundary: str = "dirichlet") -> Operator:
    """A centred finite-difference stencil on `n` points, applied in O(n).

    `stencil([a, b, c], n) @ x` has entries a x[i-1] + b x[i] + c x[i+1].

    Args:
        weights: An odd number of weights. They may be traced.
        n: The number of grid points.
        boundary: `"dirichlet"` reads zeros beyond the ends, `"periodic"` wraps around.
    """
    weights, n = arrays.inexact(weights, "weights"), as_count("n", n)
    if weights.ndim != 1 or len(weights) % 2 == 0:
        wanted = "a vector of odd length, so that it has a centre"
        raise ValueError(f"`weights` must be {wanted}, got shape {weights.shape}.")
    if boundary not in ("dirichlet", "periodic"):
        raise ValueError(
            f'`boundary` must be "dirichlet" or "periodic", got {boundary!r}. '
            "For any other, pass a SciPy sparse matrix to `lr.operator`."
        )
    reach = len(weights) // 2
    offsets = tuple(range(-reach, reach + 1))
    return Banded(weights[:, None], offsets, (n, n), boundary == "periodic")


@validating
def fourier(multiplier: Numbers, *, real: bool | None = None) -> Operator:
    """The operator x ↦ ifft(multiplier · fft(x)), applied in O(n log n).

    Args:
        multiplier: One value for each frequency, in the order of `fftfreq`.
        real: Whether the operator is real, so that real values stay real. By default
            it is if `multiplier` is not traced and m(−k) = conj(m(k)). `True` takes
            the real part of the operator. Use it for a traced multiplier, and for
            `1j * k` on an even grid, whose unpaired Nyquist mode it drops.
    """
    concrete = not arrays.is_traced(multiplier)
    convert = _inexact_on_host if concrete else arrays.inexact
    values = convert(multiplier, "multiplier")
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"`multiplier` must be a vector, got shape {values.shape}.")
    mirrored = mirror(values).conj()
    if real is None:
        real = concrete and _agree(values, mirrored)
    if real:
        values = (values + mirrored) / 2
    return _on_device(Fourier(values, real))


def _inexact_on_host(x: object, name: str) -> np.ndarray:
    """Like `arrays.inexact`, but known under `jit` too, and never rounded."""
    x = np.asarray(arrays.readable(x, name))
    if not (jnp.issubdtype(x.dtype, jnp.number) or x.dtype == bool):
        raise TypeError(f"`{name}` must be an array of numbers, got one of {x.dtype}.")
    return x if x.dtype.char in "fdFD" else x.astype(float)


def _agree(a: np.ndarray | jax.Array, b: np.ndarray | jax.Array) -> bool:
    tolerance = 8 * arrays.eps(a.dtype) * np.abs(a).max()
    return bool(np.abs(a - b).max() <= tolerance)
