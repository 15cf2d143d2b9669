"""Compile the library's entry points, and keep only the programs that were used last.

`jit` keeps thousands of programs for one function. A solve's program holds about 500 memory
maps and its gradient several times that, and Linux aborts a process that has used up its
65,530. So each form of a call gets a `jit` of its own, which can be dropped together with all
that `grad` and `vmap` have made of it.
"""

import functools
import gc
import math
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from .trace_keys import Keyed

_P = ParamSpec("_P")
_R = TypeVar("_R")

_MOST_PROGRAMS, _FEWEST_PROGRAMS = 64, 4
# With more memory maps than this, the process keeps fewer programs.
_MANY_MAPS = 20_000
# Counting the maps takes milliseconds, so a loop of short calls must not do it each time.
_SECONDS_BETWEEN_COUNTS = 2.0


class _Programs:
    """The compiled functions, with the one that was used last at the end."""

    def __init__(self):
        self.kept: OrderedDict[Hashable, Callable] = OrderedDict()
        self.lock = threading.RLock()
        self.counted_at, self.maps = -math.inf, 0

    def get(self, fn: Callable, form: Hashable) -> Callable:
        with self.lock:
            program = self.kept.pop((fn, form), None)
            self.make_room(now=program is None)
            program = self.kept[fn, form] = program or _jitted(fn)
            return program

    def make_room(self, now: bool = False) -> None:
        if not now and time.monotonic() - self.counted_at <= _SECONDS_BETWEEN_COUNTS:
            return
        if len(self.kept) >= _MOST_PROGRAMS:
            self._keep(_MOST_PROGRAMS * 3 // 4)
        maps = _count_maps()
        # If the count has not grown, nothing was compiled, and what is kept is in use.
        if maps > max(_MANY_MAPS, self.maps + 100):
            self._keep(max(_FEWEST_PROGRAMS, len(self.kept) * 3 // 4))
            if (maps := _count_maps()) > 0.7 * _most_maps():
                # Other caches hold them, such as those of JAX's own small functions.
                jax.clear_caches()
                gc.collect()
                maps = _count_maps()
            self.maps = maps
        self.counted_at, self.maps = time.monotonic(), min(self.maps, maps)

    def _keep(self, count: int) -> None:
        while len(self.kept) > count:
            # equinox's cache refers to the function, which so outlives our reference.
            self.kept.popitem(last=False)[1]._cached.clear_cache()  # pyright: ignore[reportFunctionMemberAccess]
        gc.collect()  # a trace and its program refer to each other


_programs = _Programs()


def compiled(fn: Callable[_P, _R]) -> Callable[_P, _R]:
    """`equinox.filter_jit(fn)`, within the bound on all the programs that are kept."""

    @functools.wraps(fn)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        given = Keyed.of((args, kwargs))
        shapes = tuple(x if x is None else (x.shape, x.dtype) for x in given.arrays)
        form = given.rest.tree, tuple(given.rest.leaves), shapes
        out = _programs.get(fn, form)(given)
        # A call that has compiled pays for the room that it took, and not the warm one after it.
        with _programs.lock:
            _programs.make_room()
        return out

    return call


def _jitted(fn: Callable) -> Callable:
    def run(given: Keyed) -> PyTree:
        args, kwargs = given.value()
        return fn(*args, **kwargs)

    run.__name__, run.__qualname__ = fn.__name__, fn.__qualname__
    return eqx.filter_jit(run)


def _count_maps() -> int:
    """The number of this process's memory maps, or 0 on a system that does not list them."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


def _most_maps() -> int:
    try:
        return int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:
        return 65_530
