"""BUG for symmetric, skew-symmetric and Hermitian solutions, with one basis."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._fields.expression import Expression
from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._linalg.basis import span
from .._results import RESULTS, unless
from .step import Step


def check_name(symmetry: Any) -> None:
    if symmetry not in (None, "symmetric", "skew", "hermitian"):
        raise ValueError(
            f'`symmetry` must be None, "symmetric", "skew" or "hermitian", got {symmetry!r}.'
        )


def prepare(step: Step, y: Factors, symmetry: str) -> Factors:
    """Put Y in one basis, and check that it and the field have the symmetry."""
    if len(set(y.shape)) > 1 or len(set(y.core.shape)) > 1:
        raise ValueError(
            f"`symmetry={symmetry!r}` needs the same size and rank on every axis, got "
            f"shape {y.shape} and ranks {y.core.shape}."
        )
    if symmetry == "hermitian" and len(y.shape) > 2:
        raise ValueError(
            f'`symmetry="hermitian"` is for matrices, got shape {y.shape}.'
        )
    shared = y.moved_to(_shared(y.bases[0], y, symmetry))
    shared = shared._replace(core=_symmetrised(shared.core, symmetry))
    old, new = lax.stop_gradient((y, shared))

    # Both checks use generic vectors: a core of rank 1 is symmetric whatever the field.
    probes = arrays.generic((4, y.bases[0].shape[1]), y.core.dtype)
    tests = _shared(probes, y, symmetry)
    before, after = (Expression.of(x)._contract(tests) for x in (old, new))
    lost = arrays.frobenius(before - after)
    step.note_result(unless(_negligible(lost, before), RESULTS.start_not_symmetric))
    value = step.equation.value(step.time(0.5), Expression.of(new))
    parts = lax.stop_gradient([term.contract(tests) for term in value.terms])
    _check_field(step, arrays.total(parts), jnp.stack(arrays.promote(*parts)), symmetry)
    return shared


def advance(step: Step, y: Factors, symmetry: str) -> Factors:
    y = y._replace(bases=_shared(y.bases[0], y, symmetry))
    k = step.flow(*step.basis_problem(y, 0))
    old, y = y, step.galerkin(y.moved_to(_shared(span(k, y.bases[0]), y, symmetry)))
    step.compare(old, [k], y, order=1)
    _check_field(step, y.core, y.core, symmetry)
    return y._replace(core=_symmetrised(y.core, symmetry))


def _shared(basis: Array, like: Factors, symmetry: str) -> tuple[Array, ...]:
    if symmetry == "hermitian":
        return basis, arrays.conj(basis)
    return (basis,) * len(like.bases)


def _symmetrised(core: Array, symmetry: str) -> Array:
    """The mean over all permutations, built up one axis at a time."""
    if symmetry == "hermitian":
        return (core + arrays.conj(core).T) / 2
    sign = -1 if symmetry == "skew" else 1
    for last in range(1, core.ndim):
        swapped = arrays.total(jnp.swapaxes(core, i, last) for i in range(last))
        core = (core + sign * swapped) / (last + 1)
    return core


def _negligible(size: Array, reference: Array) -> Array:
    """NaN passes, to be reported as what it is."""
    return ~(size > arrays.eps(reference.dtype) ** 0.5 * arrays.frobenius(reference))


def _check_field(step: Step, core: Array, reference: Array, symmetry: str) -> None:
    broken = arrays.frobenius(core - _symmetrised(core, symmetry))
    step.note_result(
        unless(_negligible(broken, reference), RESULTS.field_not_symmetric)
    )
