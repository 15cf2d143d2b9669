"""A warning that is given while a compiled program runs."""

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
    """The host is called only to give it. `jax.export` allows no such call, and leaves it out."""
    _warning.bind(any_member(jnp.asarray(flag)), message=message)


def _warn(text: bytes | np.ndarray) -> None:
    warnings.warn(bytes(text).decode(), RuntimeWarning, stacklevel=1)


def _run(flag: Array, message: str) -> list:
    def warn() -> None:
        if host.calls_by_name():
            host.by_name(_warn, np.frombuffer(message.encode(), np.uint8), effect=True)
        else:
            jax.debug.callback(lambda: _warn(message.encode()))

    lax.cond(flag, warn, lambda: None)
    return []


def _lowered(context: PyTree, flag: PyTree, message: str) -> PyTree:
    if context.module_context.lowering_parameters.for_export:
        return []
    return mlir.lower_fun(_run)(context, flag, message=message)


@functools.cache
def _effects() -> PyTree:
    return jax.make_jaxpr(lambda: jax.debug.callback(lambda: None))().effects


_warning.def_impl(_run)
_warning.def_effectful_abstract_eval(lambda *_, message: ([], _effects()))
mlir.register_lowering(_warning, _lowered)
