"""Refuse the options of `solve` that cannot be honoured."""

from typing import Any

import diffrax
import numpy as np
import optimistix

from .._integrators.base import AbstractIntegrator

_ADJOINTS = (
    diffrax.RecursiveCheckpointAdjoint,
    diffrax.ForwardMode,
    diffrax.DirectAdjoint,
)
_Adaptive = diffrax.AbstractAdaptiveStepSizeController


def check_options(
    integrator: Any, controller: Any, adjoint: Any, max_steps: Any, meter: Any
) -> None:
    def require(name: str, value: Any, kinds: Any, wanted: str) -> None:
        if not isinstance(value, kinds):
            got = (
                f"the class {value.__name__}"
                if isinstance(value, type)
                else type(value).__name__
            )
            raise TypeError(f"`{name}` must be {wanted}, got {got}.")

    require(
        "integrator", integrator, AbstractIntegrator, "an integrator such as `lr.BUG()`"
    )
    controllers = diffrax.ConstantStepSize, diffrax.StepTo, _Adaptive
    require(
        "stepsize_controller",
        controller,
        controllers,
        "diffrax's `ConstantStepSize()`, `StepTo` or `PIDController`",
    )
    for kind in diffrax.ConstantStepSize, diffrax.StepTo:
        if isinstance(controller, kind) and any(
            getattr(type(controller), name) is not getattr(kind, name)
            for name in ("init", "adapt_step_size")
        ):
            raise TypeError(
                f"`stepsize_controller` is a {type(controller).__name__}, whose changes to "
                f"`{kind.__name__}` cannot be honoured. Give its times to `StepTo`."
            )
    require(
        "adjoint",
        adjoint,
        _ADJOINTS,
        "diffrax's `RecursiveCheckpointAdjoint()`, `ForwardMode()` or `DirectAdjoint()`",
    )
    require(
        "progress_meter",
        meter,
        diffrax.AbstractProgressMeter,
        "a diffrax progress meter",
    )
    if max_steps not in (..., None) and not (
        isinstance(max_steps, int | np.integer) and max_steps >= 0
    ):
        raise ValueError(
            f"`max_steps` must be a whole number or None, got {max_steps!r}."
        )
    checkpoints = getattr(adjoint, "checkpoints", None)
    if checkpoints is not None and checkpoints < 1:
        raise ValueError(
            f"`adjoint.checkpoints` must be at least 1, got {checkpoints}."
        )
    if isinstance(controller, _Adaptive) and controller.norm not in (
        optimistix.rms_norm,
        optimistix.two_norm,
    ):
        raise ValueError(
            "The `norm` of `stepsize_controller` cannot be honoured: the error of a factored "
            "state is measured in the Frobenius norm. Leave `norm` at its default."
        )
