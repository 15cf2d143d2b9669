"""A warning that is given while a compiled program runs.

It is a primitive of its own so that the way of reaching Python is chosen only when the program
is lowered. `jax.export` allows no call to Python, so an exported program leaves the warning out.
"""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import mlir
from jaxtyping import Array, ArrayLike, Bool, PyTree

from . import host
from .control import any_member

_warning = core.Primitive("lowrank_jax_warning")
_warning.multiple_results = True


def warn_if(flag: Bool[ArrayLike, ""], message: str) -> None:
    """Warn if `flag` holds for any member of a batch. Only then is the host called."""
    _warning.bind(any_member(jnp.asarray(flag)), message=message)


def _warn(text: np.ndarray) -> None:
    warnings.warn(bytes(text).decode(), RuntimeWarning, stacklevel=1)


def _run(flag: Array, message: str) -> list:
    text = np.frombuffer(message.encode(), np.uint8)
    lax.cond(flag, lambda: host.tell(_warn, text), lambda: None)
    return []


def _lowered(context: PyTree, flag: PyTree, message: str) -> PyTree:
    if context.module_context.lowering_parameters.for_export:
        return []
    return mlir.lower_fun(_run)(context, flag, message=message)


@functools.cache
def _effects() -> PyTree:
    """The effects of a debug callback, which JAX allows in loops and never drops."""
    return jax.make_jaxpr(lambda: jax.debug.callback(lambda: None))().effects


_warning.def_impl(_run)
_warning.def_effectful_abstract_eval(lambda *_, message: ([], _effects()))
mlir.register_lowering(_warning, _lowered)
