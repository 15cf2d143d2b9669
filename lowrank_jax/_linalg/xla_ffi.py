"""Call a Python function by name, through XLA's foreign function interface.

**Why.** A program that calls by name can enter JAX's persistent cache, and one with a callback
cannot. Nearly every gradient can warn, and a solve under `jit` can raise, so none of those would
be stored. The interface is meant for C. This package has no compiled code, so ctypes stands in,
and the structures below repeat the leading fields of those in XLA's `c_api.h`.

**The guard.** A wrong structure would corrupt memory. `is_supported` reads the version in the
header that jaxlib ships, and holds only for versions that the structures were compared with.
`call` refuses any other. To add a version, run tests/linalg/test_xla_ffi.py on it, which
compares each field with the header, and then list it in `_COMPARED_VERSIONS`.

**The fallback.** `host.py` then uses JAX's callbacks, which costs only the cache.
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
# XLA's numbers for a request of metadata, for an error, and for the types of arrays.
_METADATA, _FAILED = 1, 9
_DTYPES = {
    1: bool,
    4: np.int32,
    5: np.int64,
    6: np.uint8,
    11: np.float32,
    12: np.float64,
}

# A function at the top level of a module, which gets NumPy arrays and may answer with a number.
# It must run no JAX operation, which would wait behind the queued programs while they wait for it.
Listener = Callable[..., float | None]
ANSWER = jax.ShapeDtypeStruct((), np.float32)


def is_supported() -> bool:
    """Whether the structures in this file are known to be those of the installed XLA."""
    return _interface_version() in _COMPARED_VERSIONS


@functools.cache
def _interface_version() -> tuple[int, ...]:
    """The major and minor version in the header that jaxlib ships, if it does."""
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_bytes()
    except OSError:
        return ()
    return tuple(map(int, re.findall(rb"#define XLA_FFI_API_M..OR (\d+)", header)))


def call(listener: Listener, *arrays: ArrayLike, effect: bool) -> Float[Array, ""]:
    """The answer of `listener`, on a CPU. An error in it fails the program, with its text."""
    if not is_supported():
        raise RuntimeError(
            "This version of XLA's foreign function interface is unknown."
        )
    name, _ = _registered(listener)
    run = jax.ffi.ffi_call(
        name, [ANSWER], has_side_effect=effect, vmap_method="broadcast_all"
    )
    [answer] = run(*arrays)
    return answer


def _structure(
    name: str, extends: bool = True, **fields: type
) -> type[ctypes.Structure]:
    """The start of `XLA_FFI_<name>`. Each begins with its size, and most with an extension."""
    head = {"struct_size": c_size_t} | (
        {"extension_start": c_void_p} if extends else {}
    )
    return type(name, (ctypes.Structure,), {"_fields_": [*(head | fields).items()]})


_Version = _structure("Api_Version", major_version=c_int, minor_version=c_int)
_Metadata = _structure("Metadata", False, api_version=_Version)
_Extension = _structure(
    "Metadata_Extension", False, type=c_int, next=c_void_p, metadata=POINTER(_Metadata)
)
_Buffer = _structure(
    "Buffer", dtype=c_int, data=c_void_p, rank=c_int64, dims=POINTER(c_int64)
)
_Buffers = POINTER(POINTER(_Buffer))
_Args = _structure("Args", size=c_int64, types=c_void_p, args=_Buffers)
_Rets = _structure("Rets", size=c_int64, types=c_void_p, rets=_Buffers)
_Error = _structure("Error_Create_Args", message=c_char_p, errc=c_int)
_Api = _structure(
    "Api",
    api_version=_Version,
    internal_api=c_void_p,
    XLA_FFI_Error_Create=ctypes.CFUNCTYPE(c_void_p, POINTER(_Error)),
)
_Frame = _structure(
    "CallFrame", api=POINTER(_Api), ctx=c_void_p, stage=c_int, args=_Args, rets=_Rets
)


def _view(buffer: ctypes.Structure) -> np.ndarray:
    """The memory of an XLA buffer, which is valid only during the call."""
    dtype, shape = np.dtype(_DTYPES[buffer.dtype]), buffer.dims[: buffer.rank]
    memory = ctypes.c_char * (dtype.itemsize * int(np.prod(shape)))
    data = memoryview(memory.from_address(buffer.data or 0))
    return np.frombuffer(data, dtype).reshape(shape)


@functools.cache
def _registered(listener: Listener) -> tuple[str, Callable]:
    """The name of `listener` in XLA, and its handler, which this cache keeps alive."""

    @ctypes.CFUNCTYPE(c_void_p, c_void_p)
    def handler(address: int) -> int | None:
        frame = _Frame.from_address(address)
        asked = frame.extension_start and _Extension.from_address(frame.extension_start)
        if asked and asked.type == _METADATA:
            # On registering a handler, XLA asks which version it was built for.
            version = _Version(ctypes.sizeof(_Version), None, *_interface_version())
            asked.metadata.contents.api_version = version
            return None
        try:
            given = frame.args.args[: frame.args.size]
            answer = listener(*(_view(x.contents).copy() for x in given))
            _view(frame.rets.rets[0].contents)[...] = answer or 0
        except BaseException as error:  # ctypes would print it, and report a success
            text = f"{type(error).__name__}: {error}".encode()
            failure = _Error(ctypes.sizeof(_Error), None, text, _FAILED)
            return frame.api.contents.XLA_FFI_Error_Create(failure)
        return None

    name = f"{listener.__module__}.{listener.__name__}"
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    return name, handler
