"""The one interface through which `solve`, `track` and `step` advance a state of any format."""

import abc
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._fields.equation import Equation
from .._formats.base import AnyFactors
from .._results import Result
from .._substeps.base import AbstractSubstep
from .._types import Flag
from .step import Report, Step

if TYPE_CHECKING:  # pyright would take an abstract variable for a field
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar


class AbstractMethod(eqx.Module):
    """An integrator as it runs on one format. `AbstractIntegrator._method` makes it.

    On matrices, Tucker tensors and coupled states an integrator is its own method.
    """

    _order: AbstractVar[int]
    _solver: AbstractVar[AbstractSubstep]
    # Whether a step is a map, which cannot be divided into shorter ones.
    _is_discrete: ClassVar[bool] = False

    @property
    def _error_order(self) -> int | None:
        """The power of h in the `inconsistency` of a step, if that estimates all of its error."""
        return None

    def _over(
        self,
        equation: Equation,
        t0: Array,
        t1: Array,
        keep_all: Flag = False,
        controlled: bool = False,
    ) -> Step:
        """The equation from `t0` to `t1`, with this method's substep."""
        return Step(t0, t1, equation, self._solver, keep_all, controlled)

    @abc.abstractmethod
    def _widths(self, y: PyTree) -> tuple:
        """The widths of the arrays in a solve that starts from `y`."""

    @abc.abstractmethod
    def _start(
        self, step: Step, y: PyTree, filled: bool = False
    ) -> tuple[PyTree, Report]:
        """`y` checked and prepared. If it is `filled`, it has no padding left to fill."""

    @abc.abstractmethod
    def _step(self, step: Step, y: PyTree) -> tuple[PyTree, Report]:
        """Y at the end of `step`, at the same widths. It is NaN if the report is a failure."""

    @abc.abstractmethod
    def _rank_loss(
        self, step: Step, old: PyTree, new: PyTree, seed: Int[Array, ""]
    ) -> Float[Array, ""]:
        """An estimate of the norm that the step from `old` to `new` lost to the rank."""

    def _losses(
        self, step: Step, old: PyTree, new: PyTree, seed: Int[Array, ""]
    ) -> tuple[Array, Array]:
        """The `_rank_loss`, and an estimate of the norm that the samples of the field missed."""
        lost = self._rank_loss(step, old, new, seed)
        return lost, jnp.zeros_like(lost)

    def _check_substep(self, step: Step, y: PyTree, span: Array) -> None:
        """Warn if the substep does not suit the field at `y`, in a solve of length `span`."""


@functools.singledispatch
def lone_step(
    y: AnyFactors,
    run: Callable,
    method: AbstractMethod,
    equation: Equation,
    t0: Array,
    t1: Array,
) -> tuple[AnyFactors, Result]:
    """`run(t0, t1, y)`, one step of `method` in a user's own loop under a JAX transformation.

    `_derivatives` registers a version for each format whose step needs a rule of its own.
    """
    return run(t0, t1, y)
