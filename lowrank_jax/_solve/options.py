"""The options of `solve`, and the checks that refuse those it cannot honour."""

from collections.abc import Sequence
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import numpy as np
import optimistix
from jaxtyping import Array, PyTree

from .._checks import require
from .._fields.weights import Roots
from .._integrators.base import AbstractIntegrator
from .._linalg import arrays
from .._states.working_form import working_form

_Adaptive = diffrax.AbstractAdaptiveStepSizeController


class Options(NamedTuple):
    """What a compiled solve is told besides its problem.

    Attributes:
        controller: The step size controller.
        meter: The progress meter.
        bound: The most steps there can be, if the program needs to know.
        uniform_steps: Whether all members of a batch take the same steps, and keep each.
        throw: Whether the program itself raises an error on a failure.
        filled: Whether the start is known to have no padding left to fill.
    """

    controller: diffrax.AbstractStepSizeController
    meter: diffrax.AbstractProgressMeter
    bound: int | None
    uniform_steps: bool
    throw: bool
    filled: bool = False


def check_integrator(integrator: object) -> None:
    wanted = (
        "an integrator such as `lr.Automatic()`, or `lr.BUG()`, which takes a substep"
    )
    require("integrator", integrator, AbstractIntegrator, wanted)


def weighted_integrator(
    integrator: AbstractIntegrator, roots: Sequence[Roots], y0: PyTree
) -> AbstractIntegrator:
    """The integrator for Z = DY. Since Y W = Z D⁻¹W, its truncation keeps D⁻¹W in place of W."""
    if type(integrator).step is not AbstractIntegrator.step:
        raise TypeError(
            f"`{type(integrator).__name__}` overrides `step`, which cannot take `weights`. "
            "Override `advance` instead."
        )
    keep = getattr(getattr(integrator, "truncation", None), "keep", None)
    if keep is None:
        return integrator
    classes = working_form(y0)[0].classes
    states = [own for own, state in zip(roots, classes) if state]

    def divided(path: tuple, w: Array) -> Array:
        axis = path[0].key if isinstance(keep, dict) else path[0].idx
        root, *others = (x[axis] if -len(x) <= axis < len(x) else None for x in states)
        if any(arrays.is_traced(x) or not eqx.tree_equal(x, root) for x in others):
            raise ValueError(
                "`Truncation(keep=...)` needs the same `weights` in all states along each axis "
                "for which it has vectors, and with several states they may not be traced."
            )
        # `Truncation` itself refuses vectors that do not fit, and one number changes no span.
        if root is None or root.shape != w.shape[:1]:
            return w
        return arrays.scale(1 / root, w.T).T

    kept = jax.tree.map_with_path(divided, keep)
    return eqx.tree_at(lambda x: x.truncation.keep, integrator, kept)


def check_options(controller: object, max_steps: object, meter: object) -> None:
    controllers = diffrax.ConstantStepSize, diffrax.StepTo, _Adaptive
    wanted = "diffrax's `ConstantStepSize()`, `StepTo` or `PIDController`"
    require("stepsize_controller", controller, controllers, wanted)
    for kind in diffrax.ConstantStepSize, diffrax.StepTo:
        if isinstance(controller, kind) and any(
            getattr(type(controller), name) is not getattr(kind, name)
            for name in ("init", "adapt_step_size")
        ):
            raise TypeError(
                f"`stepsize_controller` is a {type(controller).__name__}, whose changes to "
                f"`{kind.__name__}` cannot be honoured. Give its times to `StepTo`."
            )
    wanted = "a diffrax progress meter"
    require("progress_meter", meter, diffrax.AbstractProgressMeter, wanted)
    if max_steps not in (..., None) and not (
        isinstance(max_steps, int | np.integer) and max_steps >= 0
    ):
        raise ValueError(
            f"`max_steps` must be a whole number or None, got {max_steps!r}."
        )
    frobenius = optimistix.rms_norm, optimistix.two_norm
    if isinstance(controller, _Adaptive) and controller.norm not in frobenius:
        raise ValueError(
            "The `norm` of `stepsize_controller` cannot be honoured: the error of a factored "
            "state is measured in the Frobenius norm. Leave `norm` at its default."
        )
