"""Let a SciPy sparse matrix multiply the traced arrays of a dense function.

SciPy turns the other operand into a NumPy array, and has no hook for leaving the product
to it. So its `@` is wrapped while such a function is traced. The wrapper acts only on a
tracer, for which SciPy would raise an error.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator

import jax.core
import scipy.sparse
from jaxtyping import PyTree

from .base import as_operator

_FORMATS = "bsr", "coo", "csc", "csr", "dia", "dok", "lil"
_CLASSES = [
    getattr(scipy.sparse, f"{x}_{y}") for x in _FORMATS for y in ("array", "matrix")
]
_lock = threading.RLock()


def _deferring(name: str, original: Callable) -> Callable:
    def product(a: PyTree, other: PyTree) -> PyTree:
        if isinstance(other, jax.core.Tracer):
            return getattr(as_operator(a), name)(other)
        return original(a, other)

    return product


@contextlib.contextmanager
def scipy_products() -> Iterator[None]:
    with _lock, contextlib.ExitStack() as undo:
        for cls in _CLASSES:
            for name in "__matmul__", "__rmatmul__":
                if name in vars(cls):
                    undo.callback(setattr, cls, name, vars(cls)[name])
                else:
                    undo.callback(delattr, cls, name)
                setattr(cls, name, _deferring(name, getattr(cls, name)))
        yield
