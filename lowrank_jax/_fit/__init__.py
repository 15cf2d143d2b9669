"""Fitting: the parameters and the result, and the optimizer's loop."""

from .minimise import Fit, fit

__all__ = ["Fit", "fit"]
