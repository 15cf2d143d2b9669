"""Calls from a compiled program to Python, in a form that JAX's persistent cache can hold.

JAX never stores a program with a callback, since that refers to an object of one process.
So while the cache is on, a program for one CPU device calls the library's own listeners by
name, through XLA's foreign function interface. The structures below are the leading fields
of those in its `c_api.h`. With a version of that header that they were not compared with, the
library uses callbacks, which costs only the cache.
"""

import ctypes
import functools
import re
from collections.abc import Callable
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_void_p
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

_COMPARED_VERSIONS = (0, 3), (0, 4), (0, 5)
_METADATA, _FAILED = 1, 9
_DTYPES = {
    1: bool,
    4: np.int32,
    5: np.int64,
    6: np.uint8,
    11: np.float32,
    12: np.float64,
}

# It gets NumPy arrays, and may answer with a number. It must run no JAX operation, which
# would wait behind the queued programs while they wait for it.
Listener = Callable[..., float | None]


def is_cache_on() -> bool:
    settings = jax.config.values
    return bool(
        settings["jax_enable_compilation_cache"]
        and settings["jax_compilation_cache_dir"]
    )


def calls_by_name() -> bool:
    """Whether `by_name` should take the place of a callback."""
    return (
        is_cache_on()
        and jax.default_backend() == "cpu"
        and jax.device_count() == 1
        and _interface_version() in _COMPARED_VERSIONS
    )


@functools.cache
def _interface_version() -> tuple[int, ...]:
    """The major and minor version in the header that jaxlib ships, if it does."""
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_bytes()
    except OSError:
        return ()
    return tuple(map(int, re.findall(rb"#define XLA_FFI_API_M..OR (\d+)", header)))


def by_name(listener: Listener, *arrays: ArrayLike, effect: bool) -> Float[Array, ""]:
    """The answer of a module's function. An error in it fails the program, with its text."""
    answer = jax.ShapeDtypeStruct((), np.float32)
    name = _registered(listener)[0]
    call = jax.ffi.ffi_call(
        name, answer, has_side_effect=effect, vmap_method="broadcast_all"
    )
    return call(*arrays)  # pyright: ignore[reportReturnType]


def _structure(extends: bool = True, **fields: type) -> type[ctypes.Structure]:
    head = {"struct_size": c_size_t} | ({"extension": c_void_p} if extends else {})
    return type(
        "Structure", (ctypes.Structure,), {"_fields_": [*(head | fields).items()]}
    )


_Version = _structure(major=c_int, minor=c_int)
_Metadata = _structure(False, version=_Version)
_Extension = _structure(False, kind=c_int, next=c_void_p, metadata=POINTER(_Metadata))
_Buffer = _structure(dtype=c_int, data=c_void_p, rank=c_int64, dims=POINTER(c_int64))
_Buffers = _structure(size=c_int64, kinds=c_void_p, buffers=POINTER(POINTER(_Buffer)))
_Error = _structure(message=c_char_p, code=c_int)
_MakeError = ctypes.CFUNCTYPE(c_void_p, POINTER(_Error))
_Api = _structure(version=_Version, internal=c_void_p, make_error=_MakeError)
_Frame = _structure(
    api=POINTER(_Api),
    context=c_void_p,
    stage=c_int,
    arguments=_Buffers,
    results=_Buffers,
)


def _views(given: ctypes.Structure) -> list[np.ndarray]:
    def view(buffer: ctypes.Structure) -> np.ndarray:
        dtype, shape = np.dtype(_DTYPES[buffer.dtype]), buffer.dims[: buffer.rank]
        memory = ctypes.c_char * (dtype.itemsize * int(np.prod(shape)))
        return np.frombuffer(
            memoryview(memory.from_address(buffer.data or 0)), dtype
        ).reshape(shape)

    return [view(given.buffers[k].contents) for k in range(given.size)]


@functools.cache
def _registered(listener: Listener) -> tuple[str, Callable]:
    """Its name, and the handler, which the cache of this function keeps alive."""

    @ctypes.CFUNCTYPE(c_void_p, c_void_p)
    def handler(address: int) -> int | None:
        frame = _Frame.from_address(address)
        if (
            frame.extension
            and (asked := _Extension.from_address(frame.extension)).kind == _METADATA
        ):
            asked.metadata.contents.version = _Version(
                ctypes.sizeof(_Version), None, *_interface_version()
            )
            return None
        try:
            answer = listener(*(x.copy() for x in _views(frame.arguments)))
            _views(frame.results)[0][...] = answer or 0
        except BaseException as error:  # ctypes would print it, and report a success
            text = f"{type(error).__name__}: {error}".encode()
            return frame.api.contents.make_error(
                _Error(ctypes.sizeof(_Error), None, text, _FAILED)
            )
        return None

    name = f"{listener.__module__}.{listener.__name__}"
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    return name, handler
