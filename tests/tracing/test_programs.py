"""A sweep over many functions keeps a bounded number of compiled programs."""

import gc
from pathlib import Path

import diffrax
import jax
import jax.extend
import jax.numpy as jnp
import pytest

import lowrank_jax as lr
from lowrank_jax._tracing import programs

Y0 = lr.LowRank.from_factors([0.6, 0.8], [1.0, 0.0, 0.0])
METHOD = lr.BUG(diffrax.Euler())


@pytest.fixture(autouse=True)
def kept(monkeypatch):
    monkeypatch.setattr(programs, "_programs", programs._Programs())
    return programs._programs.kept


def live_programs():
    gc.collect()
    return len(jax.extend.backend.get_backend().live_executables())


def solved(c, p):
    return lr.norm(lr.solve(lambda t, y, p: c * p * y, METHOD, 0, 1, 1, Y0, p).ys[-1])


def stepped(c, p):
    return lr.norm(METHOD.step(lambda t, y, p: c * p * y, 0, 1, Y0, p))


@pytest.mark.parametrize(
    ("run", "offset"),
    [(solved, 1), (jax.grad(stepped, 1), 0)],
    ids=["solve", "gradient"],
)
def test_old_programs_are_freed(monkeypatch, run, offset):
    monkeypatch.setattr(programs, "_MOST_PROGRAMS", 1)
    counts = []
    for c in 2.0, 3.0, 2.0:
        assert run(c, 1.0) == pytest.approx(offset + c)
        counts.append(live_programs())
    assert counts[2] <= counts[0]


def test_the_programs_in_use_stay(monkeypatch):
    monkeypatch.setattr(programs, "_MOST_PROGRAMS", 4)
    traced = []
    double = programs.compiled(lambda x: traced.append(len(x)) or 2 * x)
    for n in range(2, 10):
        double(jnp.ones(1)), double(jnp.ones(n))
    assert traced == list(range(1, 10))


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux")
def test_fewer_are_kept_when_memory_maps_run_short(monkeypatch, kept):
    monkeypatch.setattr(programs, "_MANY_MAPS", programs._count_maps())
    monkeypatch.setattr(programs, "_most_maps", lambda: 10**9)
    scaled = programs.compiled(lambda x, k: k * x)
    for k in range(60):
        assert scaled(jnp.ones(()), k) == k
    assert len(kept) < 60
