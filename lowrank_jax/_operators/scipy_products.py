"""Let a SciPy sparse matrix multiply what is not a NumPy array. This is a fragile part.

SciPy has no hook like NumPy's `__array_ufunc__`. For `a @ y` it converts `y` to a NumPy
array, and leaves the product to `y` only if that gives one opaque object. Two workarounds
follow from that, and both rely on how SciPy is written:

- A JAX tracer refuses the conversion. So SciPy's `@` is wrapped while a graph is recorded,
  and restored afterwards. The wrapper acts only on a tracer, for which SciPy would fail.
- A state must refuse `np.asarray(y)`, but hand SciPy the opaque object. Only the call stack
  tells the two apart. It chooses between an error and the product, and never between values.

If a version of SciPy defeats either, the product raises an error, and `lr.operator(a) @ y`
still works.
"""

import contextlib
import threading
import traceback
from collections.abc import Callable, Iterator

import jax.core
import numpy as np
import scipy.sparse
from jaxtyping import PyTree

from .base import as_operator, scipy_operator_refusal

_FORMATS = "bsr", "coo", "csc", "csr", "dia", "dok", "lil"
_NAMES = [f"{x}_{y}" for x in _FORMATS for y in ("array", "matrix")]
# SciPy means to retire its `matrix` classes.
_CLASSES = [getattr(scipy.sparse, x) for x in _NAMES if hasattr(scipy.sparse, x)]
_lock = threading.RLock()


def _deferring(name: str, original: Callable) -> Callable:
    def product(a: PyTree, other: PyTree) -> PyTree:
        if isinstance(other, jax.core.Tracer):
            return getattr(as_operator(a), name)(other)
        return original(a, other)

    return product


@contextlib.contextmanager
def scipy_products() -> Iterator[None]:
    """Inside, `@` between a sparse matrix and a tracer is that of `lr.operator`."""
    with _lock, contextlib.ExitStack() as undo:
        for cls in _CLASSES:
            for name in "__matmul__", "__rmatmul__":
                if name in vars(cls):
                    undo.callback(setattr, cls, name, vars(cls)[name])
                else:
                    undo.callback(delattr, cls, name)
                setattr(cls, name, _deferring(name, getattr(cls, name)))
        yield


def boxed_for_scipy(value: object) -> np.ndarray | None:
    """`value` as one opaque object, if it is a sparse matrix that asks for an array."""
    modules = (x.f_globals.get("__name__", "") for x, _ in traceback.walk_stack(None))
    asker = next((x for x in modules if x.startswith("scipy.sparse")), None)
    if asker is None:
        return None
    if asker.startswith("scipy.sparse.linalg"):
        raise scipy_operator_refusal()
    box = np.empty((), object)
    box[()] = value
    return box
