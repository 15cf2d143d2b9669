"""Keys for things that Python cannot hash, and a cache that takes such keys."""

import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np

T = TypeVar("T")


class Same:
    """Equal only for the same object, which it keeps alive so that its id stays its own."""

    def __init__(self, value: object):
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def digest(x: np.ndarray) -> Hashable:
    """A key that is equal for arrays with equal entries."""
    entries = np.ravel(x.T if x.flags.f_contiguous else x).view(np.uint8)
    hashed = hashlib.sha1(entries.data, usedforsecurity=False).digest()
    return x.shape, x.dtype, x.flags.f_contiguous, hashed


class Memo:
    """Remembers the results for the `size` keys that were asked for last."""

    def __init__(self, size: int):
        # Each key has a list, which is empty until its result is made.
        self._slot: Callable = functools.lru_cache(size)(lambda key: [])

    def __call__(self, key: Hashable, make: Callable[[], T]) -> T:
        if not (slot := self._slot(key)):
            slot.append(make())
        return slot[0]
