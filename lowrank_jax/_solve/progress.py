"""Show someone who waits for a solve that it is compiling, and then how far it has got."""

import contextlib
import time
from collections.abc import Iterator

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._linalg import host
from .._status import Status
from .._types import AnyArray, Scalar

# The seconds between reports. Each interrupts the program.
_INTERVAL = 0.2
_shown: list["_Watch"] = []


class _Watch:
    """A status line, with the time and progress of the `first` report that it got."""

    def __init__(self, status: Status):
        self.status, self.first = status, None

    def next_report(self, progress: float) -> float:
        """At which progress to report again, judging by the speed so far."""
        now = time.monotonic()
        self.first = self.first or (now, progress)
        self.status.advance("solving", progress)
        seconds, gained = now - self.first[0], progress - self.first[1]
        return progress + (_INTERVAL * gained / seconds if seconds > 0 else 0)


def _report(progress: AnyArray) -> float:
    return _shown[-1].next_report(float(progress)) if _shown else np.inf


class Meter(diffrax.AbstractProgressMeter):
    """Reports to the innermost `watching`. Its state is the progress of the next report."""

    def init(self) -> Array:
        return jnp.zeros((), np.float32)

    def step(self, state: Array, progress: Scalar) -> Array:
        progress = jnp.asarray(progress, np.float32)
        report = lambda: host.ask(_report, progress, effect=True)
        return lax.cond(progress >= state, report, lambda: state)

    def close(self, state: Array) -> None:
        pass


@contextlib.contextmanager
def watching(status: Status) -> Iterator[diffrax.AbstractProgressMeter]:
    """Show `status`, and give the meter that feeds it.

    If a callback would keep the solve out of the persistent cache, or meet sharded arrays, the
    meter reports nothing and only the time is shown.
    """
    possible = host.calls_by_name() or (
        jax.device_count() == 1 and not host.is_cache_on()
    )
    _shown.append(watch := _Watch(status))
    try:
        with status:
            if not possible:
                status.advance("compiling or solving")
            yield Meter() if possible else diffrax.NoProgressMeter()
    finally:
        _shown.remove(watch)
