"""The equation of the paper's §6.2, at any size and order."""

import numpy as np
import scipy.sparse

import lowrank_jax as lr

STEP = 0.01


class Torsion:
    def __init__(self, n, rank, order=2):
        rng = np.random.default_rng(1)
        bases = [np.linalg.qr(rng.normal(size=(n, rank)))[0] for _ in range(order)]
        core = np.zeros((rank,) * order)
        core[(np.arange(rank),) * order] = 0.5 ** np.arange(rank)
        stencil = scipy.sparse.diags_array(
            [0.5, -1.0, 0.5], offsets=[-1, 0, 1], shape=(n, n)
        ).tocsr()
        self.weights = 1 + np.cos(2 * np.pi * np.arange(n) / n)
        self.operator = lr.operator(stencil)
        first, second = bases[:2]
        self.y0 = (
            lr.LowRank(first, core, second) if order == 2 else lr.Tucker(core, bases)
        )

    def field(self, t, y, strength):
        potential, spread = y, []
        for axis in range(y.ndim):
            spread.append(lr.apply(self.operator, y, axis))
            potential = potential * self.weights.reshape(
                [-1] + [1] * (y.ndim - 1 - axis)
            )
        return sum(spread[1:], spread[0]) - strength * potential

    def final(self, steps, integrator=lr.BUG()):
        """The function from `(y0, strength)` to the last state."""
        return lambda y0, c: lr.solve(
            self.field, integrator, 0.0, steps * STEP, STEP, y0, c
        ).ys[-1]
