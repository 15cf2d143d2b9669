"""The small equations of a step on a train or tree.

With all other cores held fixed and orthonormal, a node's core solves an affine equation, whose
operator and source are the field projected by the environments on its edges. The same holds for
two neighbouring nodes of a train, and for the matrix on an edge.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._fields.subproblem import Subproblem
from ..._formats.tree.environment import Affine, joined, opened
from ..._formats.tree.network import Network
from ..._formats.tree.sweeps import per_edge
from ..._linalg import arrays
from ..._linalg.buffers import row
from ..._linalg.control import nan_unless
from ..._results import RESULTS, unless
from ..._substeps.base import AbstractSubstep
from ..._substeps.exponential import Exponential
from ..._substeps.krylov import Krylov
from ..._substeps.series import Apply, exact_flow
from ..._terms.term import Dependence
from ..._tracing.dependence import Linearity
from ..step import Report, returned
from .path import along, as_real, from_real, path

# A backward substep that grows so much has magnified rounding.
_MOST_GROWTH = 1e3


class Start(NamedTuple):
    """What a step begins with.

    Attributes:
        y: The state, with orthonormal cores below the root.
        field: For each group of nodes, the cores of the field, which is frozen for the step.
        below: For each edge, the environment of the subtree below it.
        has_identities: That of the field's operator.
        faintest: For each edge about its smallest singular value, relative to ‖Y‖, if known.
        is_bare: Whether an adaptive rank goes without spare directions, as two sites can.
    """

    y: Network
    field: Sequence[Affine]
    below: Affine
    has_identities: bool = False
    faintest: Array | None = None
    is_bare: Array | bool = False


class _Local(Subproblem):
    """An affine equation that does not depend on time, with no stiff part set aside."""

    def __init__(self, rhs: Callable):
        self.rhs, self.depends = rhs, Dependence(False, Linearity.AFFINE)

    def linear_part(self) -> None:
        return None

    def rest(self) -> Subproblem:
        return self


def _at_node(operands: tuple, x: Array) -> Array:
    """(A − shift) x, for the operator A that is projected on a node with any children."""
    above, core, children, shift = operands
    around = [None, *(Affine(child, None) for child in children)]
    open_ = opened(Affine(core, None), x, around)
    return joined(Affine(above, None), open_).reshape(x.shape) - shift * x


@dataclasses.dataclass(frozen=True)
class Flows:
    """Solves the small equations, for the frozen field less `shift` times Y.

    The mean of a sum over d sites grows like d, but only scales Y. With it taken out as
    `shift`, the cost and error of a substep depend on the spread of the field alone.
    `order` is as for `path`.
    """

    substep: AbstractSubstep
    shift: Array
    order: Array | None = None

    def node(
        self, core: Array, local: Affine, around: Sequence[Affine], h: Array
    ) -> tuple[Array, Report]:
        """Flow a core. `around` has the environment from above, and then the children's."""
        above, *children = around
        if len(children) == 1:
            return self.path(core, [above, local, *children], h)
        constant = None
        if local.source is not None:
            open_ = opened(local._replace(operator=None), core, [None, *children])
            constant = joined(above._replace(operator=None), open_).reshape(core.shape)
        if above.operator is None:
            return _by_source(core, constant, h)
        scaled, shift = (arrays.scale(h, x) for x in (above.operator, self.shift))
        operands = scaled, local.operator, [x.operator for x in children], shift
        return self._solved(_at_node, operands, constant, core, h)

    def path(self, x: Array, chain: Sequence[Affine], h: Array) -> tuple[Array, Report]:
        """Flow an edge's matrix, one core or two, between just two environments.

        `chain` has the environment from above, the field's cores, and the environment from below.
        """
        constant = None
        if sources := [link.source for link in chain if link.source is not None]:
            constant = functools.reduce(arrays.matmul, [*sources[:-1], sources[-1].T])
        operators = [link.operator for link in chain if link.operator is not None]
        if not operators:
            return _by_source(x, constant, h)
        a = path(operators, self.shift, h, self.order)
        constant = None if constant is None else as_real(constant)
        new, report = self._solved(along, a, constant, as_real(x), h)
        return from_real(new, x), report

    def back(self, x: Array, chain: Sequence[Affine], h: Array) -> tuple[Array, Report]:
        """`path` backward in time, for a Y that started with a norm of about 1."""
        new, report = self.path(x, chain, -h)
        before, after = (arrays.squared_norm(z) for z in (x, new))
        grew = after > _MOST_GROWTH**2 * jnp.maximum(before, x.size)
        return new, report + Report(unless(~grew, RESULTS.backward_step_unstable))

    def _solved(
        self, apply: Apply, operands: tuple, source: Array | None, x: Array, h: Array
    ) -> tuple[Array, Report]:
        """Solve x′ = apply(operands, x) + h source from 0 to 1. The operands include `h`."""
        constant = None if source is None else arrays.scale(h, source)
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


def _by_source(x: Array, source: Array | None, h: Array) -> tuple[Array, Report]:
    """The flow of a field that does not depend on Y."""
    assert source is not None
    return x + arrays.scale(h, source), Report()


def merged(reports: Sequence[Report]) -> Report:
    """One report from those of all nodes, which are stacked by group."""
    report = per_edge(reports)
    first = jnp.argmax(report.result != RESULTS.successful)
    return Report(row(report.result, first), arrays.frobenius(report.dropped))
