"""The paper's integrators in plain NumPy, forming the full array at every stage."""

import numpy as np


def rk4(f, t0, t1, y):
    h = t1 - t0
    a = f(t0, y)
    b = f(t0 + h / 2, y + h / 2 * a)
    c = f(t0 + h / 2, y + h / 2 * b)
    return y + h / 6 * (a + 2 * b + 2 * c + f(t1, y + h * c))


def h(x):
    return x.conj().T


def k_step(f, t0, t1, k, v):
    return rk4(lambda t, k: f(t, k @ h(v)) @ v, t0, t1, k)


def l_step(f, t0, t1, l_, u):
    return rk4(lambda t, l_: h(f(t, u @ h(l_))) @ u, t0, t1, l_)


def s_step(f, t0, t1, s, u, v, sign=1):
    return rk4(lambda t, s: sign * h(u) @ f(t, u @ s @ h(v)) @ v, t0, t1, s)


def _new_bases(f, t0, t1, u, s, v):
    return k_step(f, t0, t1, u @ s, v), l_step(f, t0, t1, v @ h(s), u)


def _orth(*blocks):
    return np.linalg.qr(np.hstack(blocks))[0]


def _truncated(u, s, v, rank):
    p, values, qh = np.linalg.svd(s)
    return u @ p[:, :rank], np.diag(values[:rank]), v @ h(qh[:rank])


def _galerkin(f, t0, t1, y, u1, v1):
    u, s, v = y
    return u1, s_step(f, t0, t1, h(u1) @ u @ s @ h(v) @ v1, u1, v1), v1


def bug(f, t0, t1, *y):
    return _galerkin(f, t0, t1, y, *map(_orth, _new_bases(f, t0, t1, *y)))


def old_basis(f, t0, t1, u, s, v):
    u1, v1 = map(_orth, _new_bases(f, t0, t1, u, s, v))
    s = s_step(f, t0, t1, s, u, v)
    return u1, np.linalg.solve(h(u) @ u1, s) @ np.linalg.inv(h(v1) @ v), v1


def lie_trotter(f, t0, t1, u, s, v):
    u, s = np.linalg.qr(k_step(f, t0, t1, u @ s, v))
    s = s_step(f, t0, t1, s, u, v, -1)
    v, s = np.linalg.qr(l_step(f, t0, t1, v @ h(s), u))
    return u, h(s), v


def strang(f, t0, t1, u, s, v):
    middle = (t0 + t1) / 2
    u, s = np.linalg.qr(k_step(f, t0, middle, u @ s, v))
    s = s_step(f, t0, middle, s, u, v, -1)
    v, s = np.linalg.qr(l_step(f, t0, t1, v @ h(s), u))
    s = s_step(f, middle, t1, h(s), u, v, -1)
    return *np.linalg.qr(k_step(f, middle, t1, u @ s, v)), v


def _augmented(f, t0, t1, u, s, v):
    k, l_ = _new_bases(f, t0, t1, u, s, v)
    return _galerkin(f, t0, t1, (u, s, v), _orth(u, k), _orth(v, l_))


def augmented(f, t0, t1, u, s, v):
    return _truncated(*_augmented(f, t0, t1, u, s, v), len(s))


def midpoint(f, t0, t1, u, s, v):
    um, sm, vm = _augmented(f, t0, (t0 + t1) / 2, u, s, v)
    slope = f((t0 + t1) / 2, um @ sm @ h(vm))
    bases = _orth(um, slope @ vm), _orth(vm, h(slope) @ um)
    return _truncated(*_galerkin(f, t0, t1, (u, s, v), *bases), len(s))


def parallel(f, t0, t1, u, s, v):
    r, (k, l_) = len(s), _new_bases(f, t0, t1, u, s, v)
    un, vn = _orth(u, k)[:, r:], _orth(v, l_)[:, r:]
    core = [[s_step(f, t0, t1, s, u, v), h(l_) @ vn], [h(un) @ k, np.zeros((r, r))]]
    return _truncated(np.hstack([u, un]), np.block(core), np.hstack([v, vn]), r)


def heun_bug(f, t0, t1, u, s, v):
    y = u @ s @ h(v)
    a = f(t0, y)
    bases = _orth(u, a @ v), _orth(v, h(a) @ u)
    project = lambda x, p, q: _truncated(p, h(p) @ x @ q, q, len(s))
    u1, s1, v1 = project(y + (t1 - t0) * a, *bases)
    b = f(t1, u1 @ s1 @ h(v1))
    bases = _orth(u, a @ v, b @ v1), _orth(v, h(a) @ u, h(b) @ u1)
    return project(y + (t1 - t0) / 2 * (a + b), *bases)


def _times(core, matrices):
    for axis, m in enumerate(matrices):
        core = np.moveaxis(np.tensordot(m, core, (1, axis)), 0, axis)
    return core


def tucker_bug(f, t0, t1, core, factors):
    """The paper's §5, with the Kronecker products written out."""
    full, new = _times(core, factors), []
    for axis, r in enumerate(core.shape):
        moved = np.moveaxis(full, axis, 0)
        unfold = lambda x, axis=axis: np.moveaxis(x, axis, 0).reshape(x.shape[axis], -1)
        fold = lambda x, a=axis, s=moved.shape: np.moveaxis(x.reshape(s), 0, a)
        v = h(np.linalg.svd(unfold(full), full_matrices=False)[2][:r])
        g = lambda t, x, fold=fold, unfold=unfold: unfold(f(t, fold(x)))
        new.append(_orth(k_step(g, t0, t1, unfold(full) @ v, v)))
    down = lambda x: _times(x, map(h, new))
    core = rk4(lambda t, c: down(f(t, _times(c, new))), t0, t1, down(full))
    return core, new
