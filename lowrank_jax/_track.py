"""The entry point `track`: follow a given sequence of matrices or tensors by its increments.

Between two snapshots the data are taken to move on a straight line, which one step of an
integrator follows. A JAX array is followed in one scan, and anything else snapshot by snapshot.
"""

import os
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ._checks import require, validating
from ._fields.equation import Equation
from ._fields.expression import Expression, Factored
from ._fields.field_types import Increments
from ._formats.tucker.construct import check_ranks
from ._formats.tucker.factors import Factors
from ._integrators.base import AbstractIntegrator
from ._integrators.bug import BUG
from ._integrators.step import Report
from ._linalg import arrays, loops
from ._results import RESULTS, raise_on_failure
from ._solve.options import check_integrator
from ._solve.solution import Solution, raising
from ._solve.stats import Stats
from ._states.links import Link
from ._states.lowrank import LowRank
from ._states.measures import norm
from ._states.state import State, compressed
from ._states.tucker import Tucker
from ._states.working_form import Kind
from ._terms.bodies import FullVariation, Multilinear, Variation
from ._terms.sum import Sum
from ._tracing.programs import compiled
from ._tracing.staging import is_transformed
from ._types import Numbers, Rank

Snapshot = State | Array
# Beyond this relative error, a derivative is that of the approximation itself.
_CLOSE = 1e-2


class _Row(NamedTuple):
    """The state at one snapshot, its active ranks, and the report of the step that led to it."""

    state: State
    ranks: Array
    report: Report


@validating
def track(
    snapshots: State | Iterable[State | Numbers] | str | os.PathLike,
    rank: Rank,
    integrator: AbstractIntegrator = BUG(),
    *,
    throw: bool = True,
) -> Solution:
    """Follow given matrices or tensors in low-rank form, one step for each increment.

    Only the first snapshot is decomposed. Each later one costs a few products with its
    difference from the last, O(m n r), where an SVD costs O(m n min(m, n)). `BUG`,
    `ProjectorSplitting` and `AugmentedBUG` are exact on data of that rank. Otherwise
    the error exceeds the best possible, and can build up when snapshots are far apart.

    Args:
        snapshots: An array or a state with time first, a memory-mapped array, the name
            of a .npy file, or an iterable of arrays or states. A JAX array is followed
            in one compiled loop, also under `jit`, `vmap` and `grad`. Anything else is
            read as needed, holding two snapshots and their difference at a time.
        rank: The rank, or with a `Truncation` that of the first snapshot.
        integrator: For example `AugmentedBUG(truncation=...)`, to let the rank adapt.
        throw: Whether a failure, such as a NaN in the data, raises an error.

    Returns:
        A solution with one `LowRank` or `Tucker` for each snapshot, and `ts` 0, 1, 2, …
        Its `stats["lost_norm"]` is the error at the last snapshot.
    """
    check_integrator(integrator)
    if isinstance(snapshots, str | os.PathLike):
        snapshots = _mapped(snapshots)
    if isinstance(snapshots, np.ndarray):
        snapshots = arrays.unmasked(snapshots, "snapshots")
    transformed, series = is_transformed(), None
    whole = isinstance(snapshots, jax.Array | State)
    if whole or isinstance(snapshots, np.ndarray):
        _check_series(snapshots)
    if whole or (transformed and isinstance(snapshots, np.ndarray)):
        series = _as_snapshot(snapshots)
        rows, lost = _scanned(integrator, series, check_ranks(rank, series.shape[1:]))
    else:
        rows, lost = _streamed(integrator, _read(snapshots), rank, throw)
    solution = _packed(rows, lost)
    if throw and arrays.is_traced(solution):
        solution = raising(solution)
    elif throw:
        _raise_on_failure(solution.result, int(solution.stats["final_time"]))
    if series is not None and arrays.is_traced(series):
        _link(solution, series)
    return solution


def _link(solution: Solution, series: Snapshot) -> None:
    """Give the states the derivative of the snapshots, if they have followed them closely.

    The steps see only the part of a change in the data that lies in their tangent spaces.
    """

    def variation(x: Snapshot) -> Expression:
        if isinstance(x, State):
            y = x._factors()
            return Expression.of(Sum.of(*Variation.of(Multilinear(y.core, y.bases))))
        return Expression.of(Sum.of(FullVariation(x - lax.stop_gradient(x))))

    ys = solution.ys
    close = jnp.full(len(ys), solution.stats["lost_share"] < _CLOSE, ys._precision)

    def value(member: tuple[Array, Snapshot, State]) -> Factored:
        weight, snapshot, y = member
        return (variation(snapshot) - variation(y))._scaled(weight)

    ys._linking(Link((close, series, jax.tree.map(jnp.asarray, ys)), value, "adds"))


def _mapped(path: str | os.PathLike) -> np.ndarray:
    with open(path, "rb") as file:
        if file.read(6) != np.lib.format.MAGIC_PREFIX:
            raise ValueError(
                f"`snapshots` names {os.fspath(path)!r}, which is not a .npy file. For "
                "another format, pass an iterator that reads one snapshot at a time."
            )
    return np.load(path, mmap_mode="r")


def _check_series(series: Snapshot | np.ndarray) -> None:
    one_lead = not isinstance(series, State) or len(series._batch_shape) == 1
    if series.ndim < 3 or not len(series) or not one_lead:
        raise ValueError(
            "`snapshots` must have a time axis, not empty, and at least two more, "
            f"got shape {series.shape}."
        )


def _as_snapshot(x: object) -> Snapshot:
    return x if isinstance(x, State) else arrays.inexact(x, "snapshots")


@validating
def _read(snapshots: Iterable) -> Iterator[Snapshot]:
    """The snapshots on the device, checked to be alike."""
    require("snapshots", snapshots, Iterable, "an array or an iterable of arrays")
    first = None
    for k, x in enumerate(snapshots):
        # A copy, since a reader may fill the same buffer again.
        x = arrays.unmasked(x, "snapshots")
        x = _as_snapshot(np.array(x) if isinstance(x, np.ndarray) else x)
        kind = f"core {x._parts()[0].shape}" if isinstance(x, State) else "dense"
        found = f"shape {x.shape}, {x.dtype}, {kind}"
        first = first or found
        if x.ndim < 2:
            raise ValueError(f"A snapshot must have at least two axes, got {found}.")
        if found != first:
            raise ValueError(
                f"All `snapshots` must be like the first ({first}), but snapshot {k} "
                f"has {found}."
            )
        yield x


def _raise_on_failure(result: RESULTS, index: int) -> None:
    if (result == RESULTS.not_finite) | (result == RESULTS.start_not_finite):
        raise ValueError(
            f"Tracking stopped at snapshot {index}: it holds NaN or inf, or the state "
            "overflowed."
        )
    raise_on_failure(result, index)


def _ramp(t: Array, change: Expression) -> Factored:
    # The weight stays outside the products, so both ends of a step share them.
    return t * change


def _line(change: Factored | Array) -> tuple[Equation, Array, Array]:
    """A straight line that rises by `change`, and its start and end times."""
    x = Expression.given(change)
    t0, t1 = jnp.arange(2, dtype=x.terms[0].precision)
    return Equation(Increments(_ramp), x), t0, t1


def _kind(y: Factors) -> type[State]:
    return LowRank if len(y.shape) == 2 else Tucker


def _row(y: Factors, report: Report) -> _Row:
    return _Row(_kind(y)._from_factors(y.completed()), y.active_ranks(), report)


@compiled
def _first(
    integrator: AbstractIntegrator, a: Snapshot, ranks: tuple[int, ...]
) -> tuple[Factors, _Row]:
    """Decompose the first snapshot."""
    with arrays.numerics():
        y = compressed(a, ranks, None)
        method = integrator._method(y)
        y, report = method._start(method._over(*_line(a)), y)
        return y, _row(y, report)


@compiled
def _next(
    integrator: AbstractIntegrator, y: Factors, before: Snapshot, after: Snapshot
) -> tuple[Factors, _Row]:
    """Follow the change from one snapshot to the next."""
    with arrays.numerics():
        step = integrator._over(*_line(after - before))
        method = integrator._looped(Kind((_kind(y),)), y)
        y, report = method._step(step, y)
        if getattr(integrator, "symmetry", None):
            # A step sees only the core's symmetry, and a start checks the whole data.
            report += integrator._start(integrator._over(*_line(after)), y)[1]
        return y, _row(y, report)


@compiled
def _scanned(
    integrator: AbstractIntegrator, series: Snapshot, ranks: tuple
) -> tuple[_Row, Array]:
    """The rows of all snapshots, stacked, and the error at the last one."""
    at = lambda k: jax.tree.map(lambda x: x[k], series)

    @loops.checkpoint
    def step(carry: tuple, after: Snapshot) -> tuple:
        y, before = carry
        y, row = _next(integrator, y, before, after)
        return (y, after), row

    y, first = _first(integrator, at(0), ranks)
    rest = lax.scan(step, (y, at(0)), at(slice(1, None)))[1]
    rows = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), first, rest)
    return rows, _distance(rows.state[-1], at(-1))


@compiled
def _distance(y: State, snapshot: State | Array) -> Array:
    """What the rank has cost by this snapshot, which is known exactly."""
    y, snapshot = lax.stop_gradient((y, snapshot))
    with arrays.numerics():
        return norm(y - snapshot)


@validating
def _streamed(
    integrator: AbstractIntegrator,
    snapshots: Iterator[Snapshot],
    rank: Rank,
    throw: bool,
) -> tuple[_Row, Array]:
    """As `_scanned`, but holding only two snapshots at a time."""
    y, before, rows = None, None, []
    for after in snapshots:
        if y is None or before is None:
            y, row = _first(integrator, after, check_ranks(rank, after.shape))
        else:
            y, row = _next(integrator, y, before, after)
        if not arrays.is_traced(row):
            # Waiting here also keeps queued steps from holding on to their snapshots.
            row = jax.device_get(row)
            if throw:
                _raise_on_failure(row.report.result, len(rows))
        before = after
        rows.append(row)
    if not rows:
        raise ValueError("`snapshots` is empty. An iterator can be read only once.")
    assert before is not None
    stack = jnp.stack if arrays.is_traced(rows) else np.stack
    lost = _distance(rows[-1].state, before)
    return jax.tree.map(lambda *xs: stack(xs), *rows), lost


@jax.jit
def _packed(rows: _Row, lost: Array) -> Solution:
    """The solution, with inf in every slot after the first failure."""
    ys, ranks, reports = rows
    ts = jnp.arange(len(ranks), dtype=float)
    fine = reports.result == RESULTS.successful
    last = jnp.where(jnp.all(fine), len(ts) - 1, jnp.argmin(fine)).astype(np.int32)
    reached = jnp.arange(len(ts), dtype=np.int32) <= last
    first, later = (jax.tree.map(lambda x: x[k], reports) for k in (0, slice(1, None)))  # noqa: B023
    tally = lambda stats, step: (stats.after(*step, jnp.zeros((), bool)), None)
    steps = later, ts[1:], reached[1:]
    stats = lax.scan(tally, Stats.at_start(first, ts[0]), steps)[0]
    stats = stats.public(ts[last], lost, lost / arrays.divisor(ys._parts()[0][last]))

    def blanked(x: Array) -> Array:
        fill = jnp.inf if jnp.issubdtype(x.dtype, jnp.inexact) else 0
        return jnp.where(lax.expand_dims(reached, range(1, x.ndim)), x, fill)

    ranks = ys._public_ranks(ranks)
    times, ys, ranks = jax.tree.map(blanked, (ts, ys, ranks))
    result = jax.tree.map(lambda x: x[last], reports.result)
    return Solution(ts[0], ts[-1], times, ys, ranks, stats, result, None)
