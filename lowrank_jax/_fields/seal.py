"""Notice when JAX takes the factors of a field's lazy value for the value itself.

`jax.grad(f)(y)` differentiates the leaves of `y`, and the factors' derivatives are not
the factors of the derivative. So such a value has one more leaf, its seal: an integer
that nothing is computed from. `jit` and `cond` pass it on. JAX refuses to differentiate
with respect to it, and where it makes a tangent or a cotangent, that has no number type.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Literal

import jax
import numpy as np
from jaxtyping import ArrayLike

_noticed: contextvars.ContextVar[set[str]] = contextvars.ContextVar("noticed")
INTACT = np.ones((), np.int32)
REFUSAL = (
    "`jax.grad`, `vjp`, `jvp` or a Jacobian of the factored `y` of a field, or with "
    "respect to it, would differentiate its factors, not its entries. Write the derivative "
    "out, take it on a small dense value such as `y @ x`, or wrap the field in "
    "`lr.Dense`, which hands it the full array."
)


def check(seal: ArrayLike | None) -> None:
    """Raise for the seal of a derivative. equinox's filters leave `None` in its place."""
    if seal is None or getattr(seal, "dtype", None) == jax.dtypes.float0:
        raise TypeError(REFUSAL)
    if (
        seal is not INTACT
    ):  # it has been through `jit`, or through a map over its factors
        notice()


@contextlib.contextmanager
def noticing() -> Iterator[set[str]]:
    """The set of things that the lazy algebra did, and that a dense trace may do better."""
    token = _noticed.set(noticed := set())
    try:
        yield noticed
    finally:
        _noticed.reset(token)


def notice(what: Literal["entries", "reduction", "broadcast"] = "entries") -> None:
    _noticed.get(set()).add(what)


def is_about_a_seal(error: Exception) -> bool:
    """Whether `error` is JAX's refusal to differentiate with respect to an integer."""
    signs = "-valued inputs", "float0"
    return "int32" in str(error) and any(sign in str(error) for sign in signs)
