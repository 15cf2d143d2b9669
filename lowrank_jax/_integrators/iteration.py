"""The method behind `lr.iterate`: apply a map to Y, and cut the result to its rank again.

To the time loop, the map Φ is one explicit Euler step of length 1 for the field Φ(Y) − Y. So it
gets saving, batches and derivatives as any other method does.
"""

from collections.abc import Callable
from typing import TypeVar

import diffrax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from .._formats.base import AnyFactors
from .._formats.tree.factors import TreeFactors
from .._formats.tucker.factors import Factors
from .._formats.tucker.tangent import normal_samples
from .._linalg import arrays
from .._terms.sum import Sum
from .._tracing.trace_keys import Keyed
from .adaptive import AbstractTruncating
from .bases import enlarge
from .method import AbstractMethod
from .step import Report, Step, Stepped, Working
from .tree.method import TreeIteration
from .truncation import Truncation

S = TypeVar("S")


class Iteration(AbstractTruncating):
    """Φ(Y) is evaluated once, and projected on bases that a randomised range finder gives."""

    truncation: Truncation | None
    substep = diffrax.Euler()
    order = 1
    _is_discrete = True

    def _method(self, y: AnyFactors) -> AbstractMethod:
        if not isinstance(y, TreeFactors):
            return self
        return TreeIteration(**vars(super()._method(y)))

    def _scheme(self, y: TreeFactors) -> Callable:
        return lambda *_: None

    def augmented_step(self, step: Step, y: Working) -> Stepped:
        change = step.field(0, y).scaled(step.t1 - step.t0)
        wide = step._mapped(_spanning, y, change.parts)
        return wide.plus(change), Report()  # pyright: ignore[reportArgumentType]

    # The range finder looks at all of the change in each step. So a start needs no filling, an
    # adaptive rank needs no look ahead, and the one value of a step chooses its own samples.

    def _filled_ahead(
        self, y0: S, y: AnyFactors, given: Keyed, times: Partial
    ) -> tuple[S, bool]:
        return y0, True

    def _with_normal_directions(
        self, step: Step, y: Factors
    ) -> tuple[Factors, tuple, Array]:
        return y, (), jnp.zeros((), bool)

    def _sampling(self, step: Step, y: Working) -> Step:
        return step

    def _losses(
        self, step: Step, old: PyTree, new: PyTree, seed: Array
    ) -> tuple[Array, Array]:
        """What the step lacks of Φ(Y) from fresh samples, which a later time gives.

        A truncation drops only what is normal to the tangent space. So the samples have missed
        the rest.
        """
        change = step.field(1, old).scaled(step.t1 - step.t0)
        lacks = old.as_sum() + change - new.as_sum()
        if not step._equation.samples:
            lost = arrays.frobenius(lacks.sketch(2, seed))
            return lost, jnp.zeros_like(lost)
        missed = new.tangent_part(lacks).sketch(2, seed)
        return new.normal_size(lacks, seed), arrays.frobenius(missed)


def _spanning(step: Step, y: Factors, change: Sum) -> Factors:
    """Y in bases that also span `change`.

    The K-steps give its tangent part. A map may move Y anywhere, so as many generic vectors again
    give the normal part.
    """
    blocks, weighted = [], []
    for mode in y.modes:
        side, k = y.basis_projection(mode)
        tangent = side.restrict(change).astype(y.dtype)
        normal = normal_samples(change, side, y.widths[mode]).rows
        blocks.append([(tangent, y.isolated_rank(mode)), (normal, None)])
        weighted.append([k + tangent, tangent, normal])
    return enlarge(y, blocks, weighted)
