"""Subproblems with dense twins, shared by the tests of stiff substeps."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import lowrank_jax as lr
from lowrank_jax._fields.equation import Equation
from lowrank_jax._fields.subproblem import Subproblem
from lowrank_jax._formats.tucker import projections
from lowrank_jax._formats.tucker.factors import Factors
from lowrank_jax._linalg.arrays import numerics
from tests.oracles import normal, orthonormal


def laplacian(n):
    return lr.stencil(np.array([1.0, -2.0, 1.0]) * (n + 1) ** 2, n)


def dense_laplacian(n):
    return (np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1)) * (n + 1) ** 2


def along(matrix, y, axis):
    return np.moveaxis(np.tensordot(matrix, y, (1, axis)), 0, axis)


class Case:
    """One subproblem in random bases, and its embedding as a NumPy matrix."""

    def __init__(self, kind, shape, ranks, mode=0, dtype=float, inactive=0):
        rng = np.random.default_rng(1)
        self.kind, self.mode, self.shape = kind, mode, shape
        self.bases = [orthonormal(rng, n, r, dtype).T for n, r in zip(shape, ranks)]
        others = [r for i, r in enumerate(ranks) if i != mode]
        k = min(ranks[mode], np.prod(others))
        rows = orthonormal(rng, np.prod(others), k, dtype).T.reshape(k, *others)
        if inactive:
            for basis in self.bases:
                basis[-inactive:] = 0
        if len(shape) == 2:
            rows = np.eye(k, dtype=dtype)
        self.q = np.moveaxis(rows, 0, mode)
        size = {"core": ranks, "basis": (k, shape[mode]), "backward": (k, ranks[mode])}
        x = normal(rng, *size[kind], dtype=dtype)
        units = np.eye(x.size).reshape(-1, *x.shape)
        self.embedding = np.stack([self._embed(e).ravel() for e in units], axis=1)
        self.x = np.where(self.embedding.any(0).reshape(x.shape), x, 0)

    def _embed(self, x):
        y = x if self.kind == "core" else along(x.T, self.q, self.mode)
        for axis, basis in enumerate(self.bases):
            if not (self.kind == "basis" and axis == self.mode):
                y = along(basis.T, y, axis)
        return y

    def embed(self, x):
        return (self.embedding @ np.ravel(x)).reshape(self.shape)

    def restrict(self, y):
        sign = -1 if self.kind == "backward" else 1
        return sign * (self.embedding.conj().T @ y.ravel()).reshape(self.x.shape)

    def matrix(self, matrices):
        """The linear part, acting on the flattened unknown."""
        linear = lambda y: sum(along(a, y, i) for i, a in enumerate(matrices))
        units = np.eye(self.x.size)
        return np.stack(
            [self.restrict(linear(self.embed(e))).ravel() for e in units], 1
        )

    def exact(self, matrices, h, constant=0, ramp=0):
        """The flow over [0, h] with the source `constant + t ramp`, by SciPy."""
        size, zero = self.x.size, np.zeros(self.shape)
        top = [self.matrix(matrices)]
        top += [self.restrict(zero + c).reshape(-1, 1) for c in (ramp, constant)]
        whole = np.vstack([np.hstack(top), np.eye(2, size + 2, size + 1)])
        start = np.append(self.x, [0, 1])
        return (scipy.linalg.expm(h * whole) @ start)[:size].reshape(self.x.shape)

    def flow(self, substep, field, h, x=None, args=None, t0=0):
        """The substep's solution from `t0` to `h`, and whether it reports success."""
        bases = tuple(map(jnp.asarray, self.bases))
        h, x = jnp.asarray(h), jnp.asarray(self.x if x is None else x)
        t0 = jnp.asarray(t0, h.dtype)
        y = Factors(jnp.zeros([len(basis) for basis in bases], x.dtype), bases)
        projection = y.core_projection()
        if self.kind != "core":
            frame = projection.frame.with_core(jnp.asarray(self.q))
            projection = projections.BasisProjection(frame, self.mode)
        if self.kind == "backward":
            projection = projections.BackwardProjection(projection)
        with numerics():
            equation = Equation(field, args).analysed(t0, y)[0]
            x, result = substep.flow(
                Subproblem(equation, projection, (t0, x)), t0, h, x
            )
        return x, result == lr.RESULTS.successful

    def compiled(self, substep, field):
        return jax.jit(lambda h: self.flow(substep, field, h))


def lyapunov(n, rank):
    """The field, a zero start, and the solution's weights on the sine modes it uses."""
    modes = np.arange(1, 9)
    grid = np.arange(1, n + 1) / (n + 1)
    sines = np.sqrt(2 / (n + 1)) * np.sin(np.pi * np.outer(grid, modes))
    weights = np.random.default_rng(2).normal(size=(len(modes), 5))
    source = lr.LowRank.from_factors(sines @ weights, sines @ weights)
    field = lr.Semilinear((laplacian(n),) * 2, lambda t, y, args: source)
    rates = -4 * (n + 1) ** 2 * np.sin(np.pi * modes / (2 * n + 2)) ** 2
    sums = rates[:, None] + rates

    def exact(t):
        core = np.expm1(t * sums) / sums * (weights @ weights.T)
        return lr.LowRank.from_factors(sines @ core, sines)

    return field, lr.LowRank.from_factors(np.zeros(n), np.zeros(n), rank), exact
