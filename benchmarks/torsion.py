"""The equation of the paper's §6.2 at any size and order, and tuned NumPy steps for it.

The baselines use sparse operators, carry each step's projections into the next, nest the
linear RK4 stages, and update in place.
"""

import functools

import harness
import numpy as np
import scipy.linalg
import scipy.sparse
from threadpoolctl import ThreadpoolController

import lowrank_jax as lr

STEP = 0.01


class Torsion:
    def __init__(self, n, rank, order=2, symmetric=False):
        rng = np.random.default_rng(1)
        self.bases = [np.linalg.qr(rng.normal(size=(n, rank)))[0] for _ in range(order)]
        if symmetric:
            self.bases = self.bases[:1] * order
        self.core = np.zeros((rank,) * order)
        self.core[(np.arange(rank),) * order] = 0.5 ** np.arange(rank)
        self.sparse = scipy.sparse.diags_array(
            [0.5, -1.0, 0.5], offsets=[-1, 0, 1], shape=(n, n)
        ).tocsr()
        self.weights = 1 + np.cos(2 * np.pi * np.arange(n) / n)
        self.operator = lr.operator(self.sparse)
        first, second = self.bases[:2]
        self.y0 = (
            lr.LowRank(first, self.core, second)
            if order == 2
            else lr.Tucker(self.core, self.bases)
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

    def distance(self, y, core, bases):
        """The relative distance of a state from the baseline's factors."""
        ours = lr.Tucker(y.s, [y.u, y.v]) if isinstance(y, lr.LowRank) else y
        return float(lr.norm(ours - lr.Tucker(core, bases))) / np.linalg.norm(core)

    def _projections(self, basis):
        return basis.T @ (self.sparse @ basis), basis.T @ (
            self.weights[:, None] * basis
        )

    def _new_basis(self, k, kinetic, potential):
        column = self.weights[:, None]

        def rhs(z):
            out, scaled = self.sparse @ z, z @ potential
            scaled *= column
            out -= scaled
            out += z @ kinetic
            return out

        return scipy.linalg.qr(
            _rk4(rhs, k), mode="economic", overwrite_a=True, check_finite=False
        )[0]

    def numpy_matrix(self, steps, strength=1.0):
        s, (u, v) = self.core, self.bases
        (du, wu), (dv, wv) = self._projections(u), self._projections(v)
        for _ in range(steps):
            old_u, old_v = u, v
            u = self._new_basis(old_u @ s, dv, strength * wv)
            v = self._new_basis(old_v @ s.T, du, strength * wu)
            (du, wu), (dv, wv) = self._projections(u), self._projections(v)
            rhs = functools.partial(_matrix_core, du, dv, strength * wu, wv)
            s = _rk4(rhs, (u.T @ old_u) @ s @ (old_v.T @ v))
        return s, [u, v]

    def numpy_tensor(self, steps):
        core, bases, modes = self.core, self.bases, range(len(self.bases))
        small = list(map(self._projections, bases))
        for _ in range(steps):
            new = []
            for mode in modes:
                moved = np.moveaxis(core, mode, -1)
                q, r = np.linalg.qr(moved.reshape(-1, core.shape[mode]))
                others = [small[i] for i in modes if i != mode]
                parts = _tensor_terms(others, q.reshape(moved.shape))
                kinetic, potential = (x.reshape(q.shape).T @ q for x in parts)
                new.append(self._new_basis(bases[mode] @ r.T, kinetic, potential))
            for mode in modes:
                core = _along(new[mode].T @ bases[mode], core, mode)
            bases, small = new, list(map(self._projections, new))
            core = _rk4(functools.partial(_tensor_core, small), core)
        return core, bases


def _matrix_core(du, dv, wu, wv, s):
    return du @ s + s @ dv - wu @ s @ wv


def _tensor_core(small, core):
    return np.subtract(*_tensor_terms(small, core))


def _along(matrix, x, axis):
    if axis == x.ndim - 1:
        return x @ matrix.T
    return (matrix @ x.reshape(*x.shape[: axis + 1], -1)).reshape(x.shape)


def _tensor_terms(small, x):
    kinetic, potential = 0, x
    for axis, (d, w) in enumerate(small):
        kinetic, potential = kinetic + _along(d, x, axis), _along(w, potential, axis)
    return kinetic, potential


def _rk4(rhs, x):
    z = x
    for divisor in (4, 3, 2, 1):
        z = rhs(z)
        z *= STEP / divisor
        z += x
    return z


def beside_numpy(ours, baseline, *others, repeats=4):
    """Best times of `ours`, of `baseline` at its better BLAS thread count, and of `others`."""
    pools = ThreadpoolController()

    def with_threads(count):
        with pools.limit(limits=count):
            return baseline()

    variants = [functools.partial(with_threads, count) for count in (1, None)]
    mine, one, many, *rest = harness.best(ours, *variants, *others, repeats=repeats)
    return mine, min(one, many), *rest
