"""Save and load states and solutions. docs/files.md describes the format."""

import collections
import dataclasses
import functools
import json
import os
import re
import zipfile
import zlib
from typing import Any, BinaryIO

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.lib.npyio import NpzFile

from ._checks import require, validating
from ._fields.expression import Factored
from ._linalg import arrays
from ._results import RESULTS
from ._solve.interpolation import Interpolation
from ._solve.solution import Solution
from ._states.lowrank import LowRank
from ._states.network import NetworkState
from ._states.stored import restored, stored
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
    tree = _encode(x, "", entries)
    header = {"format": _FORMAT, "version": _version(tree), "tree": tree}
    entries["header"] = np.array(json.dumps(header))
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


def _encode(x: object, where: str, entries: dict[str, np.ndarray]) -> _Node:
    """The header's description of `x`. Its arrays go into `entries`."""

    def stored(kind: str, array: np.ndarray) -> _Node:
        key = re.sub(r"[^\w/-]", "_", where) or "value"
        while key in entries:
            key += "_"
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
    items = [[key, _encode(child, inside(key), entries)] for key, child in children]
    return node | {"items": items}


def _children(x: object, where: str) -> tuple[_Node, list[tuple[Any, Any]]]:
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
    file.seek(0)
    try:
        with np.load(file, allow_pickle=False) as entries:
            return _decode(_header(entries)["tree"], entries, downcast)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise _Unreadable(f"it is truncated or damaged ({error}).") from error
    except (KeyError, TypeError, ValueError) as error:
        raise _Unreadable(f"its contents are damaged ({error}).") from error


def _header(entries: NpzFile) -> _Node:
    try:
        header = json.loads(str(entries["header"]))
    except (KeyError, ValueError):
        header = None
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        reason = f"it has no {_FORMAT} header, so `lr.save` did not write it"
        raise _Unreadable(f"{reason}. Try `np.load`.")
    if header["version"] > _VERSION:
        raise _Unreadable(
            f"its format version {header['version']} is newer than version {_VERSION}, "
            f"which this release reads. Upgrade {_FORMAT}."
        )
    return header


def _decode(node: _Node, entries: NpzFile, downcast: bool) -> PyTree:
    kind = node["type"]
    if kind == "none":
        return None
    if kind == "number":
        return entries[node["entry"]].item()
    if kind == "array":
        return _to_jax(entries[node["entry"]], node["entry"], downcast)
    if kind == "result":
        return _to_result(entries[node["entry"]])
    items = {key: _decode(child, entries, downcast) for key, child in node["items"]}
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
