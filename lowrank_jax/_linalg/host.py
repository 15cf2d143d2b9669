"""Calls from a running program to Python: for warnings, errors and progress.

JAX's persistent cache never stores a program with a callback, since that refers to an object of
one process. So while the cache is on, a program for one CPU device calls its listener by name,
through `xla_ffi.py`. In any other case it uses one of JAX's callbacks.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax.experimental import io_callback
from jaxtyping import Array, ArrayLike, Float

from . import xla_ffi
from .xla_ffi import ANSWER, Listener


def is_cache_on() -> bool:
    settings = jax.config.values
    enabled = settings["jax_enable_compilation_cache"]
    return bool(enabled and settings["jax_compilation_cache_dir"])


def calls_by_name() -> bool:
    """Whether a listener is called in the way that the persistent cache can hold."""
    return (
        is_cache_on()
        and jax.default_backend() == "cpu"
        and jax.device_count() == 1
        and xla_ffi.is_supported()
    )


def tell(listener: Callable[..., None], *arrays: ArrayLike) -> None:
    """Call `listener` for its effect. The program need not wait for it."""
    if calls_by_name():
        xla_ffi.call(listener, *arrays, effect=True)
    else:
        jax.debug.callback(lambda *xs: listener(*map(np.asarray, xs)), *arrays)


def ask(listener: Listener, *arrays: ArrayLike, effect: bool) -> Float[Array, ""]:
    """The answer of `listener`, or zero if it has none. An error in it fails the program.

    Without an `effect`, the call is dropped if its answer is unused, and under `vmap` the
    listener gets the whole batch at once.
    """
    if calls_by_name():
        return xla_ffi.call(listener, *arrays, effect=effect)

    def answer(*arrays: ArrayLike) -> np.ndarray:
        value = listener(*map(np.asarray, arrays))
        return np.full(np.shape(arrays[0]), value or 0, ANSWER.dtype)

    if effect:
        return io_callback(answer, ANSWER, *arrays)
    return jax.pure_callback(answer, ANSWER, *arrays, vmap_method="broadcast_all")
