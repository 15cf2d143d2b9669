"""`lr.ground_state`: the density matrix renormalisation group (White 1992).

It is the sweep of a splitting, in which a core goes to the lowest eigenvector of its operator in
place of flowing forward, and nothing flows backward.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._checks import as_count, require, validating
from ..._fields.network.operator_parts import compiled as as_network
from ..._fields.network.operator_parts import shape_from
from ..._fields.network.sum_of_products import SumOfProducts, without_gates
from ..._formats.tree import algebra, contract
from ..._formats.tree.environment import Affine, inward, mean_rate
from ..._formats.tree.network import Network, shifted
from ..._formats.tree.rounding import unit
from ..._formats.tree.truncate import truncated
from ..._linalg import arrays, host, loops
from ..._linalg.control import any_member, nan_unless
from ..._linalg.transposable import batched_like, linear_map
from ..._states.network import NetworkState
from ..._substeps.krylov import Krylov
from ..._substeps.lanczos import lowered
from ..._substeps.series import Apply
from ..._tracing.programs import compiled
from ..._types import Scalar, Whole
from ..adaptive import check_truncation
from ..step import Report
from ..truncation import Truncation
from .local import Flows, Start
from .method import largest_limits, tolerance_of
from .splitting import one_site
from .train import SMALL_AXIS, two_site
from .widths import Limits, at_narrowest, is_tight, ladder

S = TypeVar("S", bound=NetworkState)

# The size of the generic change to each core of the start. It gives weight to spare directions,
# and moves the start off an excited eigenvector, at which no sweep would change it.
_NOISE = 1e-3
# What can go wrong, in the order in which it is reported.
_FAILURES = (
    (ValueError, "`h` and `y0` must be finite, and `y0` must not be zero."),
    (
        ValueError,
        "`h` must be Hermitian. Its Hermitian part is `(h + h.conj().T) / 2`.",
    ),
    (
        RuntimeError,
        "The energy still fell by more than `rtol` in the last of `max_sweeps` sweeps. Raise "
        "either, or pass `throw=False` to get the state that was reached.",
    ),
)


class _Lowering(Flows):
    def _solved(
        self, apply: Apply, operands: tuple, source: Array | None, x: Array, h: Array
    ) -> tuple[Array, Report]:
        return lowered(functools.partial(apply, operands), x), Report()

    def back(self, x: Array, chain: Sequence[Affine], h: Array) -> tuple[Array, Report]:
        return x, Report()


class _Sweeps(NamedTuple):
    """The state after so many `sweeps`, with the environments below its edges."""

    y: Network
    below: Affine
    sweeps: int | Array
    converged: Array


@validating
def ground_state(
    h: SumOfProducts,
    y0: S,
    truncation: Truncation | None = None,
    *,
    rtol: Scalar = 1e-10,
    max_sweeps: Whole = 50,
    throw: bool = True,
) -> tuple[Array, S]:
    """The lowest eigenvalue of `h` and its eigenvector, as far as the rank can hold it, by DMRG.

    A sweep there and back costs about as much as a step of TDVP. The sweeps can leave the
    symmetry sector of `y0`, and like any descent they can end in a local minimum.

    Args:
        h: A Hermitian `SumOfProducts`.
        y0: A `TensorTrain` or `Tree` to start from, such as a product with room to grow.
        truncation: A `Truncation`, which the result is cut by, or `None` for the rank of `y0`.
        rtol: The sweeps stop when one lowers the energy by less than this share, or by rounding.
        max_sweeps: The most sweeps there and back, at each width that a `Truncation` tries.
        throw: If false, sweeps that have not converged return what they reached, and input that
            is not finite or not Hermitian gives an energy of NaN.

    Returns:
        The energy and a state of norm 1. The energy has a first derivative in `h`, by the
        theorem of Hellmann and Feynman. The state has none.
    """
    require("h", h, SumOfProducts, "a `SumOfProducts`")
    require("y0", y0, NetworkState, "a `TensorTrain` or a `Tree`")
    y0._require_one()
    truncation = check_truncation(truncation)
    if truncation is not None and truncation.keep is not None:
        raise ValueError("`ground_state` does not take a `Truncation` with `keep`.")
    if np.ndim(rtol) or not (arrays.is_traced(rtol) or rtol >= 0):
        raise ValueError(f"`rtol` must be a number, at least 0, got {rtol}.")
    y, most = y0._network, as_count("max_sweeps", max_sweeps)
    parts = without_gates(h._parts, y.layout.shape)
    if (shape := shape_from(parts, y.layout.shape)) != y.layout.shape:
        raise ValueError(f"`h` must keep the shape {y0.shape}, but gives {shape}.")
    a, y = algebra.alike(as_network(parts, y.layout, arrays.real_dtype(y.dtype)), y)
    options = truncation, arrays.cast_like(rtol, y.dtype), jnp.int32(most)
    y, failures = _searched(*lax.stop_gradient((a, y, *options)))
    y = _without_derivative(y, a)
    energy = nan_unless(~jnp.any(failures[:2]), _energy(a, y))
    out = energy, type(y0)(y)
    return _raising(failures, out) if throw else out


@compiled
@arrays.numerics()
def _searched(
    a: Network, y: Network, truncation: Truncation | None, rtol: Array, most: Array
) -> tuple[Network, Array]:
    """The ground state of the operator `a`, and a flag for each of the `_FAILURES`."""
    y, given = unit(y).resized(largest_limits(y, truncation)), y.limits
    adjoint = algebra.transposed(a).conj()
    size, exponent = contract.norm(a)
    skew, own = contract.norm(algebra.added([a, adjoint.with_root(-adjoint.root)]))
    eps, count = arrays.eps(y.dtype), y.layout.count
    is_skew = shifted(skew, own - exponent) > max(eps**0.6, 16 * count * eps) * size
    # An energy near zero is known only to the rounding of a typical eigenvalue.
    whole, rest = divmod(float(np.log2(a.layout.shape).sum()) / 4, 1)
    typical = shifted(size / 2**rest, exponent - int(whole))
    rounding = 8 * count**0.5 * eps
    allowed = lambda e: jnp.maximum(rtol * e, rounding * (e + typical))
    is_finite = jnp.isfinite(size) & jnp.all(jnp.isfinite(y.root))
    most = jnp.where(is_finite & ~is_skew, most, 0)

    def run(limits: Limits) -> tuple[tuple[Network, Array], Array]:
        last = _relaxed(a, _perturbed(y.resized(limits)), allowed, most)
        new, tight = last.y, jnp.zeros((), bool)
        if truncation is not None:
            new, ranks, *_ = truncated(new, limits, tolerance_of(truncation, new))
            tight = is_tight(ranks, limits, y.limits)
        return (unit(new).resized(y.limits), last.converged), tight

    rungs = [y.limits] if truncation is None else ladder(y)
    new, converged = at_narrowest(rungs, jnp.asarray(given, np.int32), run)
    return new, jnp.stack([~is_finite, is_skew, ~converged])


def _perturbed(y: Network) -> Network:
    """An orthonormal Y with `_NOISE` in all entries that are no padding."""
    rows = lambda x: arrays.generic((len(x) * y.width, x[0, 0].size), y.dtype)
    noise = lambda x: rows(x).reshape(x.shape)
    y = unit(y.replace(cores=tuple(x + _NOISE * noise(x) for x in y.cores)))
    true = 1, y.layout.size(y.layout.count - 1), *y.root.shape[2:]
    return y.with_root(arrays.resize(arrays.resize(y.root, true), y.root.shape))


def _relaxed(a: Network, y: Network, allowed: Callable, most: Array) -> _Sweeps:
    """Sweep until the energy falls by no more than `allowed(its size)`.

    A train of small axes goes by pairs of sites, which can trade directions as one site cannot.
    """
    field = _as_field(a, y)
    by_pairs = y.layout.is_train and max(y.layout.shape) <= SMALL_AXIS
    flows, two = (
        _Lowering(Krylov(), jnp.zeros((), y.dtype)),
        jnp.full((), 2, arrays.real_dtype(y.dtype)),
    )

    def sweep(old: _Sweeps) -> _Sweeps:
        start = Start(old.y, field, old.below, a.has_identities)
        y = (two_site if by_pairs else one_site)(flows, start, two, 2)[0]
        below = inward(y, field)
        energy, before = mean_rate(y, below), mean_rate(old.y, old.below)
        converged = (before - energy).real <= allowed(jnp.abs(energy))
        return _Sweeps(y, below, old.sweeps + 1, converged)

    unfinished = lambda x: ~x.converged & (x.sweeps < most)
    first = _Sweeps(y, inward(y, field), 0, jnp.zeros((), bool))
    return loops.while_loop(unfinished, sweep, first)


@eqx.filter_custom_jvp
def _energy(a: Network, y: Network) -> Array:
    return _expectation(a, y)


@_energy.def_jvp
def _energy_jvp(primals: tuple, tangents: tuple) -> tuple:
    """The energy is stationary in Y, so only the change of the operator counts."""
    a, y = primals
    return eqx.filter_jvp(lambda a: _expectation(a, y), (a,), tangents[:1])


@eqx.filter_jit
def _expectation(a: Network, y: Network) -> Array:
    return mean_rate(y, inward(y, _as_field(a, y))).real


def _as_field(a: Network, y: Network) -> list[Affine]:
    return [Affine(x, None) for x in algebra.operator_cores(a, y.cores[0].shape[2])]


def _without_derivative(y: Network, a: Network) -> Network:
    """Y, whose tangent in `a` is NaN and whose gradient raises, where zeros would mislead."""

    def refuse(*_: PyTree) -> PyTree:
        raise TypeError(
            "`ground_state` has only the first derivative of the energy. To hold the state "
            "fixed, pass it through `jax.lax.stop_gradient`."
        )

    @jax.custom_jvp
    def same(cores: PyTree, causes: PyTree) -> PyTree:
        return cores

    @same.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        cores = batched_like(same(*primals), primals)
        nans = lambda cores, _: jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), cores)
        return cores, linear_map(nans, refuse, cores, tangents[1], cores)

    return y.replace(cores=same(y.cores, a.cores))


def _complain(code: np.ndarray) -> None:
    if np.any(code):
        error, message = _FAILURES[int(np.min(code[code > 0])) - 1]
        raise error(message)


def _raising(failures: Array, out: PyTree) -> PyTree:
    """`out`, unless there is a failure. A running program calls the host only then."""
    code = jnp.where(jnp.any(failures), jnp.argmax(failures) + 1, 0).astype(np.int32)
    if not arrays.is_traced(code):
        _complain(np.asarray(code))
        return out
    call = lambda: host.ask(_complain, code, effect=False) == 0
    passed = loops.cond(any_member(code > 0), call, lambda: jnp.ones((), bool))
    return jax.tree.map(lambda x: jnp.where(passed, x, jnp.zeros_like(x)), out)
