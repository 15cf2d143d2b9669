"""Solve the chosen problem, and report its error, time and memory."""

import argparse
import dataclasses
import math
import os
import sys
import time
from collections.abc import Sequence

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from .._automatic.option import Automatic
from .._files import save
from .._linalg.memory import check_fits, format_bytes
from .._solve.clock import MOST_STEPS
from .._solve.progress import watching
from .._solve.solution import Solution
from .._states.base import AnyState
from .._status import Status
from ..problems import Problem
from . import cache, picture
from .options import INTEGRATORS, PROBLEMS, make_parser

# Beyond these, a dense solve takes more than about a minute or 2 GB.
_MOST_OPERATIONS = 5e10
_MOST_BYTES = 2**27
_SNAPSHOTS = 51


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status: 1 for a failed solve, 2 for a bad option, 130 on Ctrl-C."""
    parser = make_parser()
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", not options.float32)
    if options.cache:
        cache.enable()
    try:
        _run(options)
    except (ValueError, TypeError) as error:
        parser.error(str(error))
    except (RuntimeError, MemoryError, OSError) as error:
        message = str(error).replace("`max_rank`", "--rank") or "out of memory"
        print(f"error: {message}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _run(options: argparse.Namespace) -> None:
    if options.plot:
        picture.check(options.plot)
    paths = [p for p in (options.save, options.plot) if isinstance(p, str)]
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise ValueError(f"--save and --plot name the same file, {options.save!r}")
    problem = _problem(options)
    if options.reference:
        check_fits(problem.y0.shape, problem.y0.dtype)
    print(problem, flush=True)

    solution = _solve(problem, snapshots=bool(options.plot))
    if options.save:
        save(options.save, solution)
        _say("saved", options.save)
    _compare(problem, solution.ys[-1], options.reference)
    if options.plot:
        picture.draw(solution, problem, options.plot)
        if options.plot is not True:
            _say("picture", options.plot)


def _problem(options: argparse.Namespace) -> Problem:
    if options.tolerance and (options.integrator or options.step):
        raise ValueError(
            "--tolerance chooses the integrator and the step, so leave those out"
        )
    given = {"n": options.size, "rank": options.rank}
    if options.size is not None:
        check_fits((int(np.max(options.size)), options.rank or 10), float)
    try:
        problem = PROBLEMS[options.problem](**{k: v for k, v in given.items() if v})
    except ValueError as error:
        if options.rank or "`rank`" not in str(error):
            raise
        raise ValueError(f"{error} That is the default: pass --rank.") from error
    integrator = problem.integrator
    if options.integrator:
        integrator = INTEGRATORS[options.integrator](integrator.substep)
    t1, dt0 = options.end or problem.t1, options.step or problem.dt0
    if t1 / dt0 > MOST_STEPS:
        too_many = f"over {MOST_STEPS:,} steps to t = {t1:g}"
        raise ValueError(f"--step {dt0:g} needs {too_many}")
    if options.tolerance:
        integrator, dt0 = Automatic(options.tolerance, max_rank=options.rank), None
    cost = problem.dense_cost * max(1, t1 / problem.t1)
    changes = {"integrator": integrator, "dt0": dt0, "t1": t1, "dense_cost": cost}
    return dataclasses.replace(problem, **changes)


def _solve(problem: Problem, snapshots: bool) -> Solution:
    settings = {}
    if snapshots:
        times = np.linspace(problem.t0, problem.t1, _SNAPSHOTS)
        settings["saveat"] = diffrax.SaveAt(ts=jnp.asarray(times))

    with watching(Status("  solve", at_once=True)) as meter:
        settings["progress_meter"] = meter
        # The same program, stopped before its first step, compiles it for the timed run.
        start = time.perf_counter()
        jax.block_until_ready(problem.solve(max_steps=0, throw=False, **settings))
        compiled = time.perf_counter()
        solution = jax.block_until_ready(problem.solve(**settings))
        compiling, solving = compiled - start, time.perf_counter() - compiled
    print("Result")
    steps = f"{int(solution.stats['num_steps']):,} steps"
    _say("solve", f"{solving:.3g} s for {steps}, after {compiling:.1f} s to compile")
    if "error" in solution.stats:
        summary = solution._summary()
        _say("estimate", summary["error"])
        _say("choice", summary["choice"])
    return solution


def _compare(problem: Problem, y: AnyState, wanted: bool | None) -> None:
    size = math.prod(y.shape) * np.promote_types(y.dtype, float).itemsize
    large = size > _MOST_BYTES or problem.dense_cost > _MOST_OPERATIONS
    if (observable := problem.observable) is not None:
        exact = observable.exact(problem.t1, problem.args)
        error = np.abs(observable.measure(y) - exact).max()
        _say(observable.name, f"within {error:.2e} of the exact value on every axis")
        if wanted is False or (large and not wanted):
            return
    if wanted is False:
        _say("error", "not measured")
    elif large and not wanted:
        dense = f"a dense solve on arrays of {format_bytes(size)}"
        _say("error", f"not measured: {dense} is too large (--reference insists)")
    else:
        start = time.perf_counter()
        reference = problem.reference()
        seconds = time.perf_counter() - start
        error = np.linalg.norm(np.asarray(y.to_dense()) - reference)
        error /= np.linalg.norm(reference)
        _say("error", f"{error:.2e}, relative to a dense reference ({seconds:.2g} s)")


def _say(label: str, text: str) -> None:
    print(f"  {label:10}  {text}", flush=True)
