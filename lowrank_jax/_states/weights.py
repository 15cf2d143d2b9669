"""The `weights` of a solve: their checks, and the change of variables for states.

The steps work on Z = DY, as `_fields/weights.py` explains. The user only ever holds Y.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from .._checks import validating
from .._fields.equation import Equation
from .._fields.expression import Expression, is_factored
from .._fields.network.weights import WeightedNetworkEquation, rescaled_network
from .._fields.weights import Roots, weighted
from .._formats.tucker.compress import mode_svds
from .._formats.tucker.construct import from_rows
from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._linalg.control import select
from .._results import RESULTS, Result, unless
from .._terms.sum import Sum
from .._types import AnyArray
from .base import AnyState
from .network import NetworkState
from .state import State
from .working_form import is_state


@validating
def with_weights(
    equation: Equation, weights: PyTree, y0: PyTree
) -> tuple[Equation, Result]:
    """The equation in the user's `weights`, and a verdict on those that are traced."""
    leaves, tree = jax.tree.flatten_with_path(y0, is_leaf=is_state)
    try:
        given = tree.flatten_up_to(weights)
    except ValueError as error:
        raise ValueError(
            "`weights` must have the structure of `y0`, with a tuple for each state and "
            f"`None` for anything else. {error}"
        ) from None
    roots = []
    for (path, y), own in zip(leaves, given):
        name = "weights" + jax.tree_util.keystr(path)
        if own is not None and not is_state(y):
            raise ValueError(f"`{name}` must be None, since that part is no state.")
        if is_state(y) or eqx.is_array(y):
            roots.append(() if own is None else _roots_of(own, y, name))
    fine = jnp.array([jnp.all(x > 0) for x in jax.tree.leaves(roots)], bool).all()
    kind = WeightedNetworkEquation if isinstance(y0, NetworkState) else Equation
    equation = kind(*equation._replace(roots=tuple(roots)))
    return equation, unless(fine, RESULTS.invalid_weights)


@validating
def _roots_of(weights: PyTree, y: AnyState, name: str) -> Roots:
    if not isinstance(weights, Sequence) or len(weights) != y.ndim:
        raise ValueError(
            f"`{name}` must be a tuple with a vector or `None` for each of {y.ndim} axes."
        )
    real, axes = arrays.real_dtype(y.dtype), enumerate(zip(weights, y.shape))
    roots = [
        w if w is None else _root(w, n, real, f"{name}[{k}]") for k, (w, n) in axes
    ]
    if not isinstance(y, NetworkState):
        return tuple(roots)
    xp, size = jnp if arrays.is_traced(roots) else np, (max(y.shape),)
    return xp.stack([xp.resize(real.type(1) if x is None else x, size) for x in roots])


@validating
def _root(w: PyTree, n: int, real: np.dtype, name: str) -> AnyArray:
    """The square roots of one vector of weights, or zeros if it is traced and invalid."""
    xp = jnp if arrays.is_traced(w) else np
    # The dense equation does not depend on the weights, so its gradient in them is zero.
    w = np.asarray(w) if xp is np else lax.stop_gradient(jnp.asarray(w))
    if w.shape != (n,) or w.dtype.kind not in "iuf":
        raise ValueError(
            f"`{name}` must be a real vector of length {n}, got shape {w.shape} and "
            f"dtype {w.dtype}."
        )
    w = w.astype(float)
    fine = xp.all((w > 0) & xp.isfinite(w))
    if xp is np and not fine:
        got = f"values from {w.min()} to {w.max()}"
        raise ValueError(f"`{name}` must be positive and finite, got {got}.")
    # Where a weight is fainter than this, dividing by its root would bring rounding errors in Z
    # up to the size of Y.
    w = xp.maximum(w, arrays.eps(real) ** 1.5 * w.max())
    # One number commutes with every operator, so a Fourier multiplier stays one.
    w = w[0] if xp is np and np.all(w == w[0]) else w
    return xp.asarray(xp.sqrt(xp.where(fine, w, 0)), real)


def rescaled(tree: PyTree, roots: Sequence[Roots], inverse: bool = False) -> PyTree:
    """Z from Y, or with `inverse` Y from Z. The states may have leading axes."""
    if not roots:
        return tree
    roots = jax.tree.map(lambda x: 1 / x, roots) if inverse else roots
    each = iter(roots)

    def one(y: PyTree) -> PyTree:
        own = next(each) if is_factored(y) or eqx.is_array(y) else ()
        if isinstance(y, NetworkState):
            return type(y)(rescaled_network(y._network, jnp.asarray(own)))
        if not (isinstance(y, State) and jax.tree.leaves(own)):
            return y
        new = y._from_factors(y._map(lambda x: _rescaled_factors(x, own)))
        value = lambda x: Expression.of(weighted(Sum(x._expression().terms), own))
        return y._derived(new, value)

    return jax.tree.map(one, tree, is_leaf=is_factored)


@jax.jit
@arrays.numerics()
def _rescaled_factors(y: Factors, factors: Roots) -> Factors:
    # A faint direction may be huge once it is scaled. In the singular vectors it stays apart from
    # the others, and its rounding errors keep its own faint weight.
    turned = y.restricted([x.u.T for x in mode_svds(y.core)])
    scale = lambda rows, factor: rows if factor is None else arrays.scale(factor, rows)
    new = from_rows(turned.core, list(map(scale, turned.bases, factors)), None)
    # A slot that was never reached holds inf, and stays as it is.
    return select(jnp.isfinite(y.core).all(), new, y)
