"""The `adjoint` option of `solve`."""

import math
from collections.abc import Sequence
from typing import NoReturn

import diffrax
import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from .._checks import require, validating
from .._formats.base import AbstractFactors, AnyFactors
from .._types import Whole


@validating
class LowRankAdjoint(diffrax.AbstractAdjoint):
    """Reverse mode by the adjoint equation, solved as a low-rank problem of its own.

    The gradient is the dense model's, for any number of parameters and for the initial value.
    By default `solve` turns to this where the derivative of its own steps would miss part of
    the gradient. Pass it to use it always, or to choose its rank. If it loses more than `rtol`
    of its norm, a `RuntimeWarning` says so.

    Args:
        rank: The adjoint's rank, for every axis. By default a little above the solution's, and
            higher the smaller `rtol` is.
        rtol: The share of its norm that the adjoint may lose in all. By default 3e-3.
    """

    rank: int | None = eqx.field(static=True)
    rtol: float | None = eqx.field(static=True)

    def __init__(self, rank: Whole | None = None, *, rtol: float | None = None):
        whole = isinstance(rank, int | np.integer) and not isinstance(rank, bool)
        if rank is not None and not (whole and rank > 0):
            raise ValueError(
                f"`rank` must be a positive integer or None, got {rank!r}."
            )
        if rtol is not None and not (
            isinstance(rtol, float | np.floating) and 0 < rtol < 1
        ):
            raise ValueError(f"`rtol` must be between 0 and 1, or None, got {rtol!r}.")
        self.rank = None if rank is None else int(rank)
        self.rtol = None if rtol is None else float(rtol)

    @property
    def _tolerance(self) -> float:
        return self.rtol or 3e-3

    def _ranks(self, widths: Sequence[int]) -> list[int]:
        """The ranks of the adjoint of a state with these `widths`."""
        if self.rank is not None:
            return [self.rank] * len(widths)
        digits = max(0, math.ceil(math.log10(3e-3 / self._tolerance)))
        if len(widths) == 2:
            return [max(r + 4, 12) + 4 * digits for r in widths]
        return [r + 2 + 2 * digits for r in widths]

    def loop(self, **_: PyTree) -> NoReturn:
        raise TypeError("`LowRankAdjoint` is for `lr.solve`, not for `diffeqsolve`.")


def checked_adjoint(adjoint: object, y: AnyFactors) -> diffrax.AbstractAdjoint:
    """The `adjoint` of a solve from `y`. Those that take the steps differ only in checkpoints."""
    kinds = (
        diffrax.RecursiveCheckpointAdjoint,
        diffrax.ForwardMode,
        diffrax.DirectAdjoint,
    )
    wanted = (
        "`lr.LowRankAdjoint()`, or diffrax's `RecursiveCheckpointAdjoint()`, `ForwardMode()`, "
        "`DirectAdjoint()` or `ImplicitAdjoint()`"
    )
    require(
        "adjoint", adjoint, (*kinds, LowRankAdjoint, diffrax.ImplicitAdjoint), wanted
    )
    checkpoints = getattr(adjoint, "checkpoints", None)
    if checkpoints is not None and checkpoints < 1:
        raise ValueError(
            f"`adjoint.checkpoints` must be at least 1, got {checkpoints}."
        )
    if not isinstance(adjoint, LowRankAdjoint | diffrax.ImplicitAdjoint):
        return diffrax.RecursiveCheckpointAdjoint(checkpoints)
    if not isinstance(y, AbstractFactors):
        raise TypeError(
            f"`adjoint={type(adjoint).__name__}()` is for `LowRank` and `Tucker`. For a train or "
            "tree leave it out: the gradient is then that of the steps."
        )
    return adjoint
