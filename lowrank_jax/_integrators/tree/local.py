"""The small equations of a network: of a node, of two nodes of a train, and of an edge."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._fields.subproblem import Subproblem
from ..._formats.tree.environment import Affine, joined, opened
from ..._linalg import arrays
from ..._linalg.control import nan_unless
from ..._results import RESULTS, first_failure, unless
from ..._substeps.base import AbstractSubstep
from ..._substeps.exponential import Exponential
from ..._substeps.krylov import Krylov
from ..._substeps.series import exact_flow
from ..._terms.term import Dependence
from ..._tracing.dependence import Linearity
from ..step import Report, returned
from .path import along, as_real, from_real, path

# A backward substep that grows so much has magnified rounding.
_MOST_GROWTH = 1e3


class _Local(Subproblem):
    """An affine equation that does not depend on time, with no stiff part set aside."""

    def __init__(self, rhs: Callable):
        self.rhs, self.depends = rhs, Dependence(False, Linearity.AFFINE)

    def linear_part(self) -> None:
        return None

    def rest(self) -> Subproblem:
        return self


def _at_node(operands: tuple, x: Array) -> Array:
    above, core, children, shift = operands
    around = [None, *(Affine(child, None) for child in children)]
    open_ = opened(Affine(core, None), x, around)
    return joined(Affine(above, None), open_).reshape(x.shape) - shift * x


class Flows(NamedTuple):
    """Solves the small equations, for a frozen field less `shift` times Y.

    The mean of a sum over d sites grows like d. Without it, a substep is as short as the
    spread of the field needs, and no shorter.
    """

    substep: AbstractSubstep
    shift: Array

    def node(
        self, core: Array, local: Affine, around: Sequence[Affine], length: Array
    ) -> tuple[Array, Report]:
        above, *children = around
        if len(children) == 1:
            return self.path(core, above, [local], children[0], length)
        constant = None
        if local.source is not None:
            open_ = opened(local._replace(operator=None), core, [None, *children])
            constant = joined(above._replace(operator=None), open_).reshape(core.shape)
        if above.operator is None:
            return core + arrays.scale(length, constant), Report()  # pyright: ignore[reportArgumentType]
        scaled, shift = (arrays.scale(length, x) for x in (above.operator, self.shift))
        operands = scaled, local.operator, [x.operator for x in children], shift
        return self._solved(_at_node, operands, constant, core, length)

    def path(
        self,
        x: Array,
        above: Affine,
        cores: Sequence[Affine],
        below: Affine,
        length: Array,
    ) -> tuple[Array, Report]:
        constant = above.source
        if constant is not None:
            for source in [core.source for core in cores] + [below.source.T]:  # pyright: ignore[reportOptionalMemberAccess]
                constant = arrays.matmul(constant, source)  # pyright: ignore[reportArgumentType]
        if above.operator is None:
            return x + arrays.scale(length, constant), Report()  # pyright: ignore[reportArgumentType]
        scaled, shift = (arrays.scale(length, z) for z in (above.operator, self.shift))
        a = path(scaled, [core.operator for core in cores], below.operator, shift)  # pyright: ignore[reportArgumentType]
        constant = None if constant is None else as_real(constant)
        new, report = self._solved(along, a, constant, as_real(x), length)
        return from_real(new, x), report

    def back(
        self,
        x: Array,
        above: Affine,
        cores: Sequence[Affine],
        below: Affine,
        length: Array,
    ) -> tuple[Array, Report]:
        """`path` backward in time, for a Y that started with a norm of about 1."""
        new, report = self.path(x, above, cores, below, -length)
        before, after = (arrays.squared_norm(z) for z in (x, new))
        grew = after > _MOST_GROWTH**2 * jnp.maximum(before, x.size)
        return new, report + Report(unless(~grew, RESULTS.backward_step_unstable))

    def _solved(
        self,
        apply: Callable,
        operands: tuple,
        constant: Array | None,
        x: Array,
        h: Array,
    ) -> tuple[Array, Report]:
        """`apply` has the factor `h` already, and the substep runs from 0 to 1."""
        constant = None if constant is None else arrays.scale(h, constant)
        if isinstance(self.substep, Krylov | Exponential):
            new = exact_flow(apply, operands, constant, x)
            finite = lambda z: jnp.all(jnp.isfinite(z))
            failed = ~finite(new) & finite(x) & finite(operands[0])
            return new, Report(unless(~failed, RESULTS.substep_failed))
        slope = functools.partial(apply, operands)
        rhs = lambda t, x: slope(x) if constant is None else slope(x) + constant
        out = self.substep.flow(_Local(rhs), jnp.zeros_like(h), jnp.ones_like(h), x)
        new, result = returned(out, self.substep, "flow", jax.Array, RESULTS)
        new = nan_unless(result == RESULTS.successful, new.astype(x.dtype))
        return new, Report(result)


def merged(reports: Sequence[Report]) -> Report:
    """One report from those of all nodes, which are stacked by group."""
    results = []
    for report in reports:
        first = jnp.argmax(report.result != RESULTS.successful)
        results.append(jax.tree.map(lambda x, first=first: x[first], report.result))
    dropped = arrays.frobenius(jnp.concatenate([x.dropped for x in reports]))  # pyright: ignore[reportArgumentType]
    return Report(functools.reduce(first_failure, results), dropped)
