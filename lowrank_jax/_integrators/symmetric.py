"""BUG for symmetric, skew-symmetric and Hermitian solutions, with one basis."""

from typing import Literal

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._linalg.basis import span
from .._results import RESULTS, unless
from .step import Report, Step

Symmetry = Literal["symmetric", "skew", "hermitian"] | None


def prepare(step: Step, y: Factors, symmetry: str) -> tuple[Factors, Report]:
    """Put Y in one basis, and check that it and the field have the symmetry."""
    if len(set(y.shape)) > 1 or len(set(y.widths)) > 1:
        raise ValueError(
            f"`symmetry={symmetry!r}` needs the same size and rank on every axis, got "
            f"shape {y.shape} and ranks {y.widths}."
        )
    if symmetry == "hermitian" and len(y.shape) > 2:
        raise ValueError(
            f'`symmetry="hermitian"` is for matrices, got shape {y.shape}.'
        )
    shared = y.moved_to(_shared(y.bases[0], y, symmetry))
    shared = shared.replace(core=_symmetrised(shared.core, symmetry))
    old, new = lax.stop_gradient((y, shared))

    # Both checks use generic vectors: a core of rank 1 is symmetric whatever the field.
    probes = arrays.generic((4, y.bases[0].shape[1]), y.dtype)
    tests = _shared(probes, y, symmetry)
    before, after = (x.as_sum().contract(tests) for x in (old, new))
    lost = arrays.frobenius(before - after)
    report = Report(unless(_negligible(lost, before), RESULTS.start_not_symmetric))
    parts = lax.stop_gradient([x.contract(tests) for x in step.field(0.5, new).terms])
    scale = jnp.stack(arrays.promote(*parts))
    return shared, report + _check_field(arrays.total(parts), scale, symmetry)


def advance(step: Step, y: Factors, symmetry: str) -> tuple[Factors, Report]:
    """One K-step gives the basis of every mode, and the Galerkin step keeps the symmetry."""
    y = y.replace(bases=_shared(y.bases[0], y, symmetry))
    k, first = step.flow(*y.basis_projection(0))
    new, second = step.galerkin(y.moved_to(_shared(span(k, y.bases[0]), y, symmetry)))
    report = first + second + step.inconsistency(y, [k], new, 1)
    report += _check_field(new.core, new.core, symmetry)
    return new.replace(core=_symmetrised(new.core, symmetry)), report


def _shared(basis: Array, like: Factors, symmetry: str) -> tuple[Array, ...]:
    """The bases of all modes, given that of the first."""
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
    """Whether `size` is at most √eps times the norm of `reference`. NaN passes, since another
    check names it.
    """
    return ~(size > arrays.eps(reference.dtype) ** 0.5 * arrays.frobenius(reference))


def _check_field(core: Array, reference: Array, symmetry: str) -> Report:
    """Fail if `core` lacks the symmetry, measured against `reference`."""
    broken = arrays.frobenius(core - _symmetrised(core, symmetry))
    return Report(unless(_negligible(broken, reference), RESULTS.field_not_symmetric))
