"""The options of `solve`, and the checks that refuse those it cannot honour."""

from typing import NamedTuple

import diffrax
import numpy as np
import optimistix

from .._checks import require
from .._integrators.base import AbstractIntegrator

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
    wanted = "an integrator such as `lr.BUG()`, which takes a substep as its argument"
    require("integrator", integrator, AbstractIntegrator, wanted)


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
