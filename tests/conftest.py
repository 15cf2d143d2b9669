"""Tests run in float64 with strict promotion, on four simulated devices."""

import gc
import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing makes millions of objects that live on, and the collector would keep visiting them.
gc.set_threshold(200_000, 20, 100)

import jax
import jaxtyping
import numpy as np
import pytest

import tests.typechecking  # noqa: F401  (the import hook calls it by name)
from tests.compiling import CHEAP_FLAGS

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
# Lowering would attach a Python stack to every operation, which only profilers read.
jax.config.update("jax_traceback_in_locations_limit", 0)
# Even with no folder for it, JAX would hash every program for its persistent cache.
jax.config.update("jax_enable_compilation_cache", False)

# Compiling takes memory and frees it in small pieces. With these settings glibc keeps it,
# in huge pages. They are read when a process starts, so they reach xdist's workers.
MALLOC = {
    "hugetlb": 1,
    "tcache_count": 4000,
    "top_pad": 2**26,
    "trim_threshold": 2**30,
    "mmap_threshold": 2**25,
}


def pytest_addoption(parser):
    parser.addoption(
        "--optimised",
        action="store_true",
        help="compile with XLA's default flags, as users do",
    )


def pytest_configure(config):
    tunables = ":".join(f"glibc.malloc.{k}={v}" for k, v in MALLOC.items())
    os.environ.setdefault("GLIBC_TUNABLES", tunables)
    if not config.getoption("optimised"):
        # Compiling dominates these small problems. XLA reads this when it first runs.
        os.environ.setdefault("XLA_FLAGS", CHEAP_FLAGS)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    events = []
    note = lambda name, _, **kw: "backend_compile" in name and events.append(kw)
    jax.monitoring.register_event_duration_secs_listener(note)
    yield events
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture
def usual_promotion():
    """For fields that are written as users write them."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture(autouse=True)
def _no_error_from_the_type_checker(monkeypatch):
    """Its errors are `TypeError`s that list every argument, so `raises` would accept
    them in place of the library's own. Users have no checker."""
    messages = []
    note = lambda self, message: messages.append(message)
    monkeypatch.setattr(jaxtyping.TypeCheckError, "__init__", note)
    yield
    assert not messages, messages[0]


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Thousands of live executables would exhaust the process's memory maps.

    Linux allows 65,530 of them. Well below that, modules share their traces and programs.
    """
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 15_000:
        jax.clear_caches()
