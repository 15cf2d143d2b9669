"""Refuse a dense array that cannot fit, before it is allocated."""

import contextlib
import contextvars
import math
import os
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import DTypeLike

_limited = contextvars.ContextVar("limited", default=True)


class TooLargeError(MemoryError, ValueError):
    """A dense array was asked for that is larger than the device's memory."""


def format_bytes(count: int | float) -> str:
    if count > 10**21:
        return f"about 1e{math.log10(count):.0f} B"
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def format_shape(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def _capacity() -> int:
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"] * jax.device_count()
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return 2**38


@contextlib.contextmanager
def unlimited() -> Iterator[None]:
    """For a trace that is only read, and whose arrays are never made."""
    token = _limited.set(False)
    try:
        yield
    finally:
        _limited.reset(token)


def check_fits(shape: Sequence[int], dtype: DTypeLike) -> None:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > 2**28 and _limited.get() and size > _capacity():
        raise TooLargeError(
            f"A dense array of shape {tuple(shape)} and dtype {np.dtype(dtype)} needs "
            f"{format_bytes(size)}, but memory holds {format_bytes(_capacity())}. "
            "Keep the value factored: index the rows you need, use `lr.norm` or "
            "`lr.vdot`, or pass a dense function to `lr.lift`."
        )
