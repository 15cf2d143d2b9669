"""Dense solvers for the references. They use NumPy and SciPy alone."""

from collections.abc import Callable

import numpy as np
import scipy.integrate
import scipy.special


def integrate(slope: Callable, start: np.ndarray, t: float) -> np.ndarray:
    """The solution of y′ = slope(y) at `t`, by DOP853 at a tolerance of 1e-12."""
    flat = lambda _, y: slope(y.reshape(start.shape)).ravel()
    atol = 1e-12 * (np.linalg.norm(start) / np.sqrt(start.size))
    # Stepped by hand, since `solve_ivp` would keep the array of every step.
    solver = scipy.integrate.DOP853(flat, 0.0, start.ravel(), t, rtol=1e-12, atol=atol)
    while solver.status == "running":
        message = solver.step()
        if solver.status == "failed":
            raise RuntimeError(f"The dense solve failed at t = {solver.t}: {message}")
    return solver.y.reshape(start.shape)


def propagate(
    hamiltonian: Callable, low: float, high: float, start: np.ndarray, t: float
) -> np.ndarray:
    """exp(−itH) start, for a Hermitian H with its spectrum in [low, high].

    The Chebyshev series is summed until its terms are below rounding.
    """
    centre, radius = (high + low) / 2, (high - low) / 2
    scaled = lambda y: (hamiltonian(y) - centre * y) / radius
    terms = int(radius * t + 12 * (radius * t) ** (1 / 3)) + 20
    weights = scipy.special.jv(np.arange(terms), radius * t)
    before, now, total = start, scaled(start), weights[0] * start
    for k in range(1, terms):
        total = total + 2 * (-1j) ** (k % 4) * weights[k] * now
        before, now = now, 2 * scaled(now) - before
    return np.exp(-1j * centre * t) * total


def neighbours(y: np.ndarray, axis: int) -> np.ndarray:
    """The sum of each entry's neighbours along `axis`, with zeros beyond the ends."""
    total = np.zeros_like(y)
    source, target = np.moveaxis(y, axis, 0), np.moveaxis(total, axis, 0)
    target[1:] += source[:-1]
    target[:-1] += source[1:]
    return total
