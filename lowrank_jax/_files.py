"""Save and load states and solutions. docs/files.md describes the format."""

import collections
import contextlib
import dataclasses
import functools
import io
import json
import math
import os
import re
import zipfile
from collections.abc import Hashable, Sequence
from typing import Any, BinaryIO

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ._checks import require, validating
from ._fields.expression import Factored
from ._linalg import arrays
from ._results import RESULTS
from ._solve.interpolation import Interpolation
from ._solve.solution import Solution
from ._states.lowrank import LowRank
from ._states.network import NetworkState
from ._states.network_arrays import restored, stored
from ._states.train import TensorTrain
from ._states.tree import Tree
from ._states.tucker import Tucker
from ._types import AnyArray
from ._writing import replacing

_Path = str | bytes | os.PathLike
# The JSON that describes one value in the header.
_Node = dict[str, Any]

_FORMAT, _VERSION = "lowrank-jax", 2
_CLASSES = {x.__name__: x for x in (LowRank, Tucker, Solution, Interpolation)}
_NETWORKS = {x.__name__: x for x in (TensorTrain, Tree)}
_SEQUENCES = {"tuple": tuple, "list": list}
_ZIP_MAGIC = b"PK\x03\x04"
_ARRAY_HEADERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}
# The limits that docs/files.md states: of levels, and of characters in the header.
_DEEPEST, _LONGEST_HEADER = 256, 2**26
_MOST_EMPTY_ROWS = 2**24
# A file that has been compressed may unpack to this many bytes, and this many times its size.
_UNPACKED_BYTES, _UNPACKED_TIMES = 2**26, 32


@validating
def save(path: _Path, x: PyTree) -> None:
    """Write a state or a solution, batched or not, as an .npz that NumPy can read.

    The file appears whole or not at all: a failed write leaves an older file as it was.

    Args:
        path: The file, named exactly so. No suffix is added.
        x: A state of any format or a `Solution`, or a pytree of these, arrays and
            numbers. A pytree class of your own comes back as a named tuple of its
            children, since loading never runs code.
    """
    require("path", path, _Path, "a file name")
    path = os.fsdecode(path)
    if arrays.is_traced(x):
        advice = "call it outside `jit`, `vmap` and `grad`"
        raise TypeError(f"`save` needs values: {advice}.")
    # The header's name is taken first, so that no array of `x` gets it.
    entries: dict[str, np.ndarray] = {"header": np.array("")}
    tree = _encode(x, "", entries, 0)
    header = json.dumps({"format": _FORMAT, "version": _version(tree), "tree": tree})
    if len(header) > _LONGEST_HEADER:
        raise ValueError(
            f"Cannot save {len(entries) - 1:,} separate arrays. Stack them."
        )
    entries["header"] = np.array(header)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for key, array in entries.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@validating
def load(path: _Path, *, downcast: bool = False) -> PyTree:
    """Read what `save` wrote. Nothing is unpickled.

    Args:
        path: The file. If it is truncated, damaged, foreign or of a newer format, a
            `ValueError` says which.
        downcast: Whether double precision may be rounded to single when JAX's
            `jax_enable_x64` is off. By default that is an error.
    """
    require("path", path, _Path, "a file name")
    path = os.fsdecode(path)
    with open(path, "rb") as file:
        try:
            return _read(file, downcast)
        except _Unreadable as error:
            raise ValueError(f"Cannot load {path!r}: {error}") from error.__cause__


class _Unreadable(Exception):
    """Why a file cannot be loaded."""


def _version(node: _Node) -> int:
    """The oldest format that holds `node`, so that older releases read all they can."""
    own = 2 if node["type"] in ("Interpolation", *_NETWORKS) else 1
    return max([own, *(_version(child) for _, child in node.get("items", ()))])


def _result_numbers() -> dict[str, int]:
    """Numbers shift when diffrax gains a code, so files hold the names."""
    items = RESULTS._name_to_item.items()  # equinox has no public list of members
    return {name: int(jax.tree.leaves(item)[0]) for name, item in items}


def _encode(x: object, where: str, entries: dict[str, np.ndarray], depth: int) -> _Node:
    """The header's description of `x`. Its arrays go into `entries`."""
    if depth > _DEEPEST:
        raise ValueError(
            f"Cannot save a value nested more than {_DEEPEST} levels deep."
        )

    def stored(kind: str, array: np.ndarray) -> _Node:
        key = re.sub(r"[^\w/-]", "_", where) or "value"
        while key in entries:
            key += "_"
        if _is_vast_and_empty(array.shape):
            raise ValueError(
                f"Cannot save `{key}`, an empty array of shape {array.shape}."
            )
        entries[key] = array
        return {"type": kind, "entry": key}

    if x is None:
        return {"type": "none"}
    if isinstance(x, RESULTS):
        numbers = _result_numbers()
        names = np.array(sorted(numbers, key=numbers.__getitem__))
        return stored("result", np.asarray(names[np.asarray(jax.tree.leaves(x)[0])]))
    name = where or "x"
    if isinstance(x, AnyArray | int | float | complex):
        x = arrays.unmasked(x, name)
        dtype = (x if isinstance(x, jax.Array) else np.asarray(x)).dtype
        # `isbuiltin` is 2 for types that a library adds to NumPy, such as bfloat16.
        if getattr(dtype, "kind", "V") not in "biufc" or dtype.isbuiltin == 2:
            reason = f"NumPy has no numbers of dtype {dtype}"
            raise TypeError(f"Cannot save `{name}`: {reason}.")
        return stored("array" if isinstance(x, AnyArray) else "number", np.asarray(x))
    node, children = _children(x, name)
    inside = lambda key: f"{where}/{key}" if where else str(key)
    items = [
        [k, _encode(child, inside(k), entries, depth + 1)] for k, child in children
    ]
    return node | {"items": items}


def _children(x: object, where: str) -> tuple[_Node, Sequence[tuple[Hashable, object]]]:
    name = type(x).__name__
    if type(x) in _CLASSES.values() and dataclasses.is_dataclass(x):
        fields = [field.name for field in dataclasses.fields(x)]
        if isinstance(x, Solution) and x.interpolation is None:
            fields.remove("interpolation")  # version 1 has no such field
        return {"type": name}, [(field, getattr(x, field)) for field in fields]
    if type(x) in _NETWORKS.values() and isinstance(x, NetworkState):
        return {"type": name}, list(stored(x).items())
    if type(x) is tuple or type(x) is list:
        return {"type": name}, list(enumerate(x))
    if isinstance(x, dict):
        if not all(isinstance(key, str | int | float) for key in x):
            reason = f"keys must be text or numbers, got {list(x)}"
            raise TypeError(f"Cannot save `{where}`: {reason}.")
        return {"type": "dict"}, list(x.items())
    if isinstance(x, Factored):
        raise TypeError(
            f"Cannot save `{where}`, an expression that has not been evaluated. Make "
            "it a state with `from_dense` of its format."
        )
    if jax.tree_util.all_leaves([x]):
        raise TypeError(
            f"Cannot save `{where}`: expected a state, a solution, an array, a number "
            f"or a pytree of these, got {name}."
        )
    pairs = jax.tree.leaves_with_path(x, is_leaf=lambda child: child is not x)
    named = [(getattr(at[0], "name", i), child) for i, (at, child) in enumerate(pairs)]
    return {"type": "record", "name": name}, named


def _read(file: BinaryIO, downcast: bool) -> PyTree:
    start = file.read(len(_ZIP_MAGIC))
    if not _ZIP_MAGIC.startswith(start):
        raise _Unreadable("it is not an .npz archive, so `lr.save` did not write it.")
    if start != _ZIP_MAGIC:
        raise _Unreadable("it is empty or truncated.")
    size = file.seek(0, os.SEEK_END)
    try:
        archive = zipfile.ZipFile(file)
    except Exception as error:
        raise _Unreadable(f"it is truncated or damaged ({error}).") from error
    try:
        entries = _Entries(archive, size)
        return _decode(_header(entries)["tree"], entries, downcast, 0)
    except (_Unreadable, MemoryError):  # memory runs out only for arrays that are there
        raise
    except Exception as error:  # the readers of zip, JSON and NumPy fail in many ways
        raise _Unreadable(f"its contents are damaged ({error}).") from error


class _Entries:
    """The arrays of an archive, each checked before memory is set aside for it.

    `np.load` trusts the shape that an array declares. It also stops reading there, and so may
    never reach the comparison with the checksum.
    """

    def __init__(self, archive: zipfile.ZipFile, size: int):
        members = archive.infolist()
        self.archive, self.unread = archive, {x.filename: x for x in members}
        if len(self.unread) < len(members):
            raise ValueError("two entries have the same name")
        if sum(x.compress_size for x in members) > size:
            raise ValueError("its entries are larger than the file")
        unpacked = sum(x.file_size for x in members)
        if unpacked > (limit := _UNPACKED_BYTES + _UNPACKED_TIMES * size):
            raise ValueError(f"it would unpack to {unpacked:,} bytes, over {limit:,}")

    def take(self, key: str, kinds: str, most_bytes: int = 2**63) -> np.ndarray:
        """An array whose dtype is of one of the `kinds`. Each can be taken once."""
        if (member := self.unread.pop(f"{key}.npy", None)) is None:
            raise ValueError(f"`{key}` is missing or is used twice")
        if member.file_size > most_bytes:
            raise ValueError(f"`{key}` has more than {most_bytes:,} bytes")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"`{key}` is compressed by an unknown method")
        with self.archive.open(member) as stream:
            # Reading to the end compares the checksum.
            content = stream.read(member.file_size + 1)
        start = io.BytesIO(content)
        read_header = _ARRAY_HEADERS[np.lib.format.read_magic(start)]
        shape, by_columns, dtype = read_header(start, max_header_size=2048)
        if dtype.kind not in kinds or not dtype.itemsize:
            raise TypeError(f"`{key}` cannot have dtype {dtype}")
        size = len(content) - start.tell()
        if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != size:
            raise ValueError(
                f"`{key}` declares the shape {shape}, but has {size:,} bytes"
            )
        if _is_vast_and_empty(shape):
            raise ValueError(f"`{key}` declares the shape {shape}")
        flat = np.frombuffer(content, dtype, offset=start.tell())
        return flat.reshape(shape, order="F" if by_columns else "C")


def _is_vast_and_empty(shape: tuple[int, ...]) -> bool:
    """Such an array takes no room in a file, but XLA and `tolist` visit each of its rows."""
    return 0 in shape and math.prod(shape[: shape.index(0)]) > _MOST_EMPTY_ROWS


def _header(entries: _Entries) -> _Node:
    header = None
    # A foreign file may have an entry of this name too, which is then no text or no JSON.
    with contextlib.suppress(TypeError, json.JSONDecodeError):
        if "header.npy" in entries.unread:
            text = entries.take("header", "U", 4 * _LONGEST_HEADER + 128).item()
            header = json.loads(text)
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        reason = f"it has no {_FORMAT} header, so it is damaged or `lr.save` did not write it"
        raise _Unreadable(f"{reason}. Try `np.load`.")
    if type(header["version"]) is not int or header["version"] < 1:
        raise ValueError("its version is no whole number from 1 on")
    if header["version"] > _VERSION:
        raise _Unreadable(
            f"its format version {header['version']} is newer than version {_VERSION}, "
            f"which this release reads. Upgrade {_FORMAT}."
        )
    return header


def _decode(node: _Node, entries: _Entries, downcast: bool, depth: int) -> PyTree:
    if depth > _DEEPEST:
        raise ValueError(f"it is nested more than {_DEEPEST} levels deep")
    kind = node["type"]
    if kind == "none":
        return None
    if kind == "number":
        return entries.take(node["entry"], "biufc").item()
    if kind == "array":
        return _to_jax(entries.take(node["entry"], "biufc"), node["entry"], downcast)
    if kind == "result":
        return _to_result(entries.take(node["entry"], "U"))
    items = {k: _decode(x, entries, downcast, depth + 1) for k, x in node["items"]}
    if len(items) < len(node["items"]):
        raise ValueError(f"a {kind} has the same key twice")
    if kind == "dict":
        return items
    if kind == "record":
        return _record(node["name"], tuple(map(str, items)))(*items.values())
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](items.values())
    if kind in _NETWORKS:
        return _NETWORKS[kind](restored(**items))
    return _CLASSES[kind](**items)


@functools.cache
def _record(name: str, fields: tuple[str, ...]) -> type:
    """One class for equal names, so that two loads have the same pytree structure."""
    title = name if name.isidentifier() else "Record"
    return collections.namedtuple(title, fields, rename=True)


def _to_jax(array: np.ndarray, key: str, downcast: bool) -> Array:
    dtype = jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("="))
    if dtype.itemsize == array.dtype.itemsize:
        return jnp.asarray(array.astype(dtype, copy=False))
    remedy = 'Call `jax.config.update("jax_enable_x64", True)` first'
    inexact = array.dtype.kind in "fc"
    if inexact and not downcast:
        raise _Unreadable(
            f"`{key}` is {array.dtype}, which JAX would round to {dtype}. {remedy}, or "
            "pass `downcast=True` to accept the loss."
        )
    with np.errstate(over="ignore"):
        narrow = array.astype(dtype)
    if np.any(np.isinf(narrow) != np.isinf(array) if inexact else narrow != array):
        raise _Unreadable(f"`{key}` has values beyond the range of {dtype}. {remedy}.")
    return jnp.asarray(narrow)


def _to_result(names: np.ndarray) -> RESULTS:
    numbers, flat = _result_numbers(), names.ravel().tolist()
    if unknown := set(flat) - set(numbers):
        reason = f"the result {min(unknown)!r} is unknown, so a newer release wrote it"
        raise _Unreadable(f"{reason}. Upgrade {_FORMAT} and diffrax.")
    codes = np.array([numbers[name] for name in flat], np.int32).reshape(names.shape)
    return jax.tree.map(lambda _: jnp.asarray(codes), RESULTS.successful)
