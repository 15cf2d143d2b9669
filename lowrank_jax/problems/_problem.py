"""An equation with everything that is needed to solve it and to check the answer."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from .._automatic.option import Automatic
from .._checks import as_count, validating
from .._driver import solve
from .._fields.expression import Factored
from .._fields.field_types import Field
from .._integrators.base import AbstractIntegrator
from .._linalg.memory import check_fits
from .._solve.solution import Solution
from .._states.base import AnyState
from .._summary import Summarised
from .._types import Args, Scalar, Whole

# What a field takes and returns. Each also runs on a dense array.
Value = Factored | Array | np.ndarray
# One size for both axes, or one for each.
Sizes = Whole | Sequence[Whole]
Seed = Whole | Sequence[int] | np.random.Generator | np.random.SeedSequence | None


class Observable(NamedTuple):
    """`measure(y)` has one number for each axis, whose true values are `exact(t, args)`."""

    name: str
    measure: Callable
    exact: Callable


class Problem(Summarised, eqx.Module):
    """An initial value problem, with settings that suit it and a dense reference.

    It is in JAX's default precision. The reference is always in double precision.

    Attributes:
        name: A short description.
        field: The right-hand side, as `lr.solve` takes it.
        y0: The start, truncated or padded to the rank.
        args: The parameters that the field gets.
        t0: The first time.
        t1: The last time.
        dt0: A step that is stable at this size.
        integrator: An integrator that suits the equation.
        dense: `dense(t, args)` is the full solution, by NumPy and SciPy alone.
        dense_cost: A rough count of the operations that `dense` takes to reach `t1`.
        observable: For the chains, whose full solution is out of reach: its `name`,
            `measure(y)` for one number on each axis, and their values `exact(t, args)`.
        weights: Those that `solve` is given, if any.
        invariants: Likewise.
    """

    name: str = eqx.field(static=True)
    field: Field
    y0: AnyState
    args: Args
    t0: Scalar
    t1: Scalar
    dt0: Scalar | None
    integrator: AbstractIntegrator | Automatic
    dense: Callable
    dense_cost: Scalar
    observable: Observable | None = eqx.field(default=None, static=True)
    weights: PyTree = None
    invariants: Callable | None = None

    @validating
    def solve(
        self,
        integrator: AbstractIntegrator | Automatic | None = None,
        **options: PyTree,
    ) -> Solution:
        """`lr.solve` on this problem.

        Any argument of `lr.solve` may be given by name, and replaces the problem's own:
        `problem.solve(dt0=0.1, args=..., saveat=...)`.
        """
        names = "field", "t0", "t1", "dt0", "y0", "args", "weights", "invariants"
        own = {name: getattr(self, name) for name in names}
        own["integrator"] = self.integrator if integrator is None else integrator
        return solve(**own | options)

    @validating
    def reference(self, t: Scalar | None = None, args: Args = None) -> np.ndarray:
        """The full solution at `t` (by default `t1`), for `args` (by default its own).

        It starts from the initial value before truncation, and shares no code with the
        low-rank solve. It takes the time and memory of the full problem.
        """
        t = float(self.t1 if t is None else t)
        if not 0 <= t < np.inf:
            raise ValueError(f"`t` must be finite and at least 0, got {t}.")
        check_fits(self.y0.shape, np.promote_types(self.y0.dtype, float))
        args = self.args if args is None else args
        return self.dense(t, None if args is None else np.asarray(args, float))

    def _summary(self) -> dict[str, str]:
        rows = {"equation": self.name, **self.y0._summary()}
        rows["time"] = f"{self.t0} to {self.t1}"
        rows["time"] += f", in steps of {self.dt0}" if self.dt0 else ""
        rows["integrator"] = type(self.integrator).__name__
        return rows


def pair(n: object) -> tuple[int, int]:
    """The sizes of both axes, from one size or two."""
    sizes = n if isinstance(n, tuple | list) else (n, n)
    if len(sizes) != 2:
        raise ValueError(f"`n` must be one size or a pair of sizes, got {n!r}.")
    return as_count("n", sizes[0], 2), as_count("n", sizes[1], 2)
