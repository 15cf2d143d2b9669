"""Whether the derivative of the steps is the dense model's.

It is the exact derivative of the computed solution, which an optimiser likes best. But it sees
only perturbations that stay in the tangent space along that solution.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._linalg import arrays
from .._linalg.warning import warn_if
from .._solve.outcome import Outcome
from .._terms.bodies import Multilinear
from .offsets import MOST_STEERED, Offset, sizes_along
from .probe import FEW, noise, samples, spare_level
from .records import Causes, TapedProgram

# A solution that has lost this share of its norm to the rank is no dense model's.
_FAR_OFF = 0.1
_VISITS = 6


class Run(NamedTuple):
    """A taped solve, from the state `first`, with the `offset` that its program has."""

    program: TapedProgram
    first: Any
    out: Outcome
    offset: Offset

    def is_near_dense(self) -> Array:
        assert self.program.adjoint is not None
        cut = (self.program.adjoint.origin - self.first.as_sum()).sketch(2)  # pyright: ignore[reportOperatorIssue]
        whole = arrays.frobenius(cut) <= _FAR_OFF * self.first.norm()
        return whole & (self.out.loss.sums.share < _FAR_OFF)


def _leaving(run: Run, causes: Causes, cautious: bool = False) -> dict[int, Array]:
    """For each parameter that moves, the entries whose perturbation leaves.

    Being `cautious` costs only an adjoint solve. It counts entries that leave slightly, or that
    may have acted between the states that are visited. A warning needs a clear case.
    """
    assert run.program.adjoint is not None
    moved = causes.probe.parameters if causes.probe else {}
    if not (keys := tuple(k for k, x in moved.items() if x is not None and x.size)):
        return {}
    dtype, steered = run.out.y.norm().dtype, run.offset.is_active()
    # Steered directions are faint, so they are less exact, and the start lacks them.
    level = (spare_level(dtype) * jnp.where(steered, 0.01, 1)).astype(dtype)
    floor = jnp.where(steered, *((3e-3, 1e-4) if cautious else (0.5, 1e-2)))
    floor = jnp.maximum(floor, (3 if cautious else 20) * noise(dtype)).astype(dtype)
    timed = cautious and run.program.adjoint.timed
    stride = jnp.maximum(run.out.tape.segments_used() // _VISITS, 1)
    found = sizes_along(run.program, run.out, keys, level, floor, (stride, stride))[0]

    def leaves(key: int) -> Array:
        own = found[key]
        # A rough perturbation that is tangent now need not stay so.
        turns = (own.turning > own.whole) & (own.whole.size > MOST_STEERED)
        unseen = (own.whole == 0) & timed
        return own.raises_rank() | turns | unseen

    return {key: leaves(key) for key in keys}


def _any(flags: list) -> Array:
    return jnp.any(jnp.array(list(map(jnp.any, flags)), bool))


def are_few(causes: Causes) -> bool:
    """Whether they are a few numbers in the field, which a second solve can steer for.

    The adjoint would then seldom run, and yet double the time to compile.
    """
    assert causes.adjoint is not None
    count = sum(x.size for x in jax.tree.leaves(causes.probe))
    return count <= FEW and not jax.tree.leaves(causes.adjoint.origin)


def needs_adjoint(run: Run, causes: Causes) -> Array:
    """Whether some perturbation of the `causes` is out of the steps' reach."""
    assert causes.adjoint is not None
    flags = list(_leaving(run, causes, cautious=not are_few(causes)).values())
    for body in (term.body for x in causes.adjoint.origin.parts for term in x.terms):
        if jax.tree.leaves(body.rows if type(body) is Multilinear else body):
            return run.is_near_dense()
        if jax.tree.leaves(body):
            flags.append(run.first.has_room(spare_level(run.first.dtype)))
    return _any(flags) & run.is_near_dense()


def warn_unless_held(run: Run, causes: Causes, tangents: bool) -> None:
    """For derivatives that have no adjoint. `causes` are `tangents`, or else mere zeros."""
    if run.program.adjoint is None or causes.adjoint is None:
        return
    run, causes = _frozen((run, causes))
    assert run.program.adjoint is not None and causes.adjoint is not None
    given = lambda key: not tangents or causes.probe.parameters[key] != 0  # pyright: ignore[reportOptionalMemberAccess]
    flags = [x & given(key) for key, x in _leaving(run, causes).items()]
    if tangents and jax.tree.leaves(causes.adjoint.origin):
        y = run.first.leading(jnp.asarray(0, run.first.norm().dtype))
        sample = lambda origin: samples(origin, y, jnp.zeros((), np.int32))
        moved = eqx.filter_jvp(
            sample, (run.program.adjoint.origin,), (causes.adjoint.origin,)
        )[1]
        whole, normal, _ = map(arrays.frobenius, moved)
        flags.append(normal > max(1e-3, noise(y.dtype)) * whole)
    warn_if(
        _any(flags) & run.is_near_dense(),
        "This forward-mode or second derivative of `solve` may be far from the dense model's: "
        "the perturbation leaves the spaces of the solution. Use `jax.grad`, which solves the "
        "adjoint equation, or for a few parameters raise the rank.",
    )


def _frozen(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, tree)
