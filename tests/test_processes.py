"""What only a process of its own shows: the persistent cache, threads and progress."""

import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.compiling import slow

START = """
import sys, time, warnings
import jax, jax.numpy as jnp, numpy as np
import lowrank_jax as lr
start = lambda: lr.LowRank.from_dense(np.diag(np.arange(1.0, 7.0))[:, :5], rank=2)
"""


def run(code, *arguments, stderr=subprocess.PIPE, **settings):
    command = [sys.executable, "-c", START + code, *map(str, arguments)]
    env = os.environ | settings
    done = subprocess.run(
        command, env=env, stdout=subprocess.PIPE, stderr=stderr, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


CACHED = """
y0, hits = start(), []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("hits")))
end = lambda p: lr.solve(lambda t, y, p: p * y, lr.BUG(), 0.0, 1.0, 0.125, y0, p).ys[-1]
size = lambda p: lr.norm(end(p))
fn = jax.jit({"value": size, "gradient": jax.grad(size)}[sys.argv[1]])
lowered = fn.lower(0.5)
hits.clear()
program = lowered.compile()
print(sum(hits), program(0.5))
try:
    print(program(np.nan))
except jax.errors.JaxRuntimeError as error:
    print(error)

from lowrank_jax._linalg.warning import warn_if
with warnings.catch_warnings(record=True) as told:
    jax.block_until_ready(jax.jit(lambda x: (warn_if(x > 0, "λ is large"), x))(1.0))
    jax.effects_barrier()
print(ascii([str(x.message) for x in told]))
"""


@pytest.mark.parametrize("what", ["value", slow("gradient")])
def test_the_persistent_cache_holds_a_solve_that_can_raise_and_warn(tmp_path, what):
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    cache["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    for expected in 0, 1:
        first, failure, told = run(CACHED, what, **cache).stdout.splitlines()
        hits, value = map(float, first.split())
        assert hits == expected
        assert value == pytest.approx(41**0.5 * 1.6487213, 1e-5)
        assert "stopped at t = 0.125" in failure and "no longer finite" in failure
        assert told == ascii(["λ is large"])


QUEUED = """
import faulthandler
y0 = start()
end = jax.jit(lambda p: lr.solve(lambda t, y, p: p * y, lr.BUG(), 0, 1, 0.01, y0, p).ys[-1].s)
end(0.5).block_until_ready()
faulthandler.dump_traceback_later(120, exit=True)
try:
    jax.block_until_ready([end(np.nan).sum() for _ in range(100)])
except (jax.errors.JaxRuntimeError, ValueError) as error:
    print(error)
"""


def test_failing_solves_in_a_queue_raise_with_the_cache_on(tmp_path):
    done = run(QUEUED, JAX_COMPILATION_CACHE_DIR=str(tmp_path))
    assert "no longer finite" in done.stdout


THREADS = """
import os, pathlib, scipy.linalg
jax.config.update("jax_enable_x64", True)
rng, tasks = np.random.default_rng(0), pathlib.Path("/proc/self/task")
# XLA has not started yet, so the other threads are OpenBLAS's.
blas = [x for x in tasks.iterdir() if int(x.name) != os.getpid()]
busy = lambda: sum(int((x / "schedstat").read_text().split()[0]) for x in blas) / 1e6
y = lr.LowRank.from_dense(rng.normal(size=(1500, 200)), rank=24)
step = jax.jit(lambda y: lr.AugmentedBUG().step(lambda t, y, _: jnp.roll(y, 1, 0), 0, 0.1, y))
for run in lambda: step(y), lambda: jnp.linalg.qr(y.to_dense()):
    jax.block_until_ready(run()), time.sleep(1)
    before = busy()
    jax.block_until_ready(run()), time.sleep(0.2)
    print(busy() - before)
"""


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/schedstat").exists(), reason="needs Linux")
def test_a_step_leaves_the_threads_of_openblas_asleep():
    ours, plain_qr = map(float, run(THREADS, OPENBLAS_NUM_THREADS="2").stdout.split())
    if plain_qr < 5:
        pytest.skip("this BLAS wakes no threads for a large QR either")
    assert ours < 1


SLOW_SOLVE = """
import diffrax
def field(t, y, args):
    jax.debug.callback(lambda: time.sleep(0.006))
    return -y
silent = {"progress_meter": diffrax.NoProgressMeter()} if sys.argv[1:] else {}
print(lr.norm(lr.solve(field, lr.BUG(), 0.0, 1.0, 0.025, start(), **silent).ys[-1]))
"""


def on_a_terminal(*arguments):
    screen, terminal = pty.openpty()
    value = float(run(SLOW_SOLVE, *arguments, stderr=terminal).stdout)
    os.write(terminal, b"$")
    shown = ""
    while not shown.endswith("$"):
        shown += os.read(screen, 4096).decode()
    os.close(screen), os.close(terminal)
    assert value == pytest.approx(41**0.5 / 2.7182818, 1e-4)
    return shown[:-1]


def test_a_long_solve_shows_its_progress_in_a_terminal():
    shown = on_a_terminal()
    percents = list(map(int, re.findall(r"solve: solving +(\d+)%", shown)))
    assert len(set(percents)) > 2 and percents == sorted(percents)
    assert re.search(r"\r +\r$", shown)


@pytest.mark.slow
def test_progress_stays_out_of_a_pipe_and_can_be_turned_off():
    assert "solve:" not in run(SLOW_SOLVE).stderr
    assert "solve:" not in on_a_terminal("silent")
