"""Record all the Python state that a function can read. This is a fragile part.

It exists for speed alone. To know that a compiled solve is still valid, `trace_keys.py` traces
the user's functions again, which costs several times as much as a small step. If a snapshot
shows that nothing they can read has changed since the last call, that trace is skipped.

A snapshot follows a function's closure, its defaults and the globals that its bytecode names.
Whatever it does not understand, such as an instance of the user's own class, an import or a
file, makes it incomplete, and the functions are then traced as usual. The same happens on a
version of Python whose bytecode it cannot read, which it finds out on a known function.
"""

import dataclasses
import dis
import functools
import types
from collections.abc import Hashable, Iterator

import jax
import jax.core
import numpy as np
import scipy.sparse

from .memo import Same, digest

_STANDARD = {"builtins", "cmath", "functools", "math", "operator"}
_ON_JAX = {"diffrax", "equinox", "lineax", "lowrank_jax", "optimistix"}
# Their functions are taken to depend on their arguments alone.
_LIBRARIES = _STANDARD | _ON_JAX | {"jax", "jaxlib", "numpy", "scipy"}
# Names by which even those reach other state.
_REACHING = {"eval", "exec", "fromfile", "globals", "load", "loadtxt", "open", "random"}
# The flag of a class that Python code made.
_HEAP_TYPE = 1 << 9
_NUMBER = int | float | complex | np.generic
# Values that cannot change, and that their `repr` tells apart.
_PLAIN = _NUMBER | str | bytes | range | np.dtype | types.EllipsisType | None


def _in_library(name: str | None) -> bool:
    return (name or "").partition(".")[0] in _LIBRARIES


def _defined_by_library(x: object) -> bool:
    """Code that is run without a module's name passes for "builtins" too."""
    module = getattr(x, "__module__", None)
    if module == "builtins":
        return isinstance(x, type) and not x.__flags__ & _HEAP_TYPE
    return _in_library(module)


class Snapshot:
    """Two `complete` snapshots with equal `entries` saw the same objects, unchanged.

    Attributes:
        entries: One for each object that was reached, with its value if it can change.
        functions: The Python functions among those objects.
        complete: Whether every object that was reached is understood.
    """

    def __init__(self, root: object):
        self.entries: list[Hashable] = []
        self.functions: list[Same] = []
        self.complete = _reads_bytecode()
        seen, waiting = {}, [root]
        while waiting:
            x = waiting.pop()
            if isinstance(x, _PLAIN):
                self.entries.append((type(x), repr(x)))
            elif id(x) in seen:
                self.entries.append(seen[id(x)][0])
            else:
                seen[id(x)] = len(seen), x
                parts = list(self._parts(x))
                self.entries.append((type(x), len(parts)))
                waiting += parts

    def _parts(self, x: object) -> Iterator[object]:
        """What `x` refers to. What it holds itself goes into the entries."""
        kind, trusted = type(x), _defined_by_library(type(x))
        if isinstance(x, jax.core.Tracer):
            self.entries.append(id(x))
        elif type(x) is np.ndarray and not x.dtype.hasobject:
            self.entries.append(digest(x))
        elif isinstance(x, tuple | list) and trusted:
            yield from x
        elif type(x) is dict:
            yield from (part for item in x.items() for part in item)
        elif isinstance(x, jax.tree_util.PyTreeDef):
            yield from (x.node_data(), *x.children())  # pyright: ignore[reportAttributeAccessIssue]
        elif isinstance(x, functools.partial):
            yield from (x.func, x.args, x.keywords)
        elif isinstance(x, types.FunctionType):
            self.entries += [Same(x), Same(x.__code__)]
            self.functions.append(Same(x))
            yield from self._read_by(x)
        elif scipy.sparse.issparse(x) or (dataclasses.is_dataclass(kind) and trusted):
            yield getattr(x, "__dict__", None)
        else:
            self.entries.append(Same(x))
            self.complete &= _is_fixed(x)

    def _read_by(self, fn: types.FunctionType) -> Iterator[object]:
        yield from (fn.__defaults__, fn.__kwdefaults__, fn.__dict__)
        for cell in fn.__closure__ or ():
            try:
                yield cell.cell_contents
            except ValueError:  # not assigned yet
                yield ...
        if not _in_library(fn.__globals__.get("__name__")):
            names, reaches = _globals_of(fn.__code__)
            self.complete &= not reaches
            yield from (fn.__globals__.get(name, ...) for name in names)


def _is_fixed(x: object) -> bool:
    """Whether `x` is an array that cannot change, or a part of a library."""
    if isinstance(x, types.ModuleType):
        return _in_library(x.__name__)
    if isinstance(x, types.BuiltinFunctionType):
        return isinstance(x.__self__, types.ModuleType) and _is_fixed(x.__self__)
    if type(x).__module__.startswith("equinox.") and not getattr(x, "__dict__", None):
        return True  # a marker in the structure of a module
    named = isinstance(x, type | np.ufunc | jax.stages.Wrapped)
    return isinstance(x, jax.Array) or (named and _defined_by_library(x))


@functools.lru_cache(maxsize=1024)
def _globals_of(code: types.CodeType) -> tuple[tuple[str, ...], bool]:
    """The global names that `code` reads, and whether it may reach state otherwise."""
    steps = list(dis.get_instructions(code))
    names = [x.argval for x in steps if x.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    reaches = not _REACHING.isdisjoint(code.co_names)
    reaches |= any(x.opname == "IMPORT_NAME" for x in steps)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            more, far = _globals_of(inner)
            names, reaches = [*names, *more], reaches or far
    return tuple(dict.fromkeys(names)), reaches


@functools.cache
def _reads_bytecode() -> bool:
    """Whether `_globals_of` finds what this version of Python compiles a known function to."""
    source = "def f(x):\n import os\n return a + [b(y) for y in x], lambda: c.d"
    names, reaches = _globals_of(compile(source, "<known>", "exec"))
    return reaches and {"a", "b", "c"} <= set(names)
