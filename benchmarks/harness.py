"""Timing and memory measurements that the benchmarks share. Importing it turns on float64."""

import itertools
import json
import os
import platform
import resource
import subprocess
import sys
import time

import jax

jax.config.update("jax_enable_x64", True)

# On a busy machine, pin the run to one core and set CLOCK=process_time.
CLOCK = getattr(time, os.environ.get("CLOCK", "perf_counter"))


def timed(run):
    """What `run` gives, and the seconds that it took."""
    start = CLOCK()
    return jax.block_until_ready(run()), CLOCK() - start


def seconds(run):
    return timed(run)[1]


def best(*runs, repeats=5):
    """The best warm time of each function. They take turns, so all see the same noise."""
    times = [[] for _ in runs]
    for _ in range(repeats):
        for run, record in zip(runs, times):
            time.sleep(0.15)  # lets BLAS threads stop spinning
            record.append(seconds(run))
    return [min(record) for record in times]


def compiled(fn, *args):
    """`fn` compiled for `args`, and the seconds that tracing and compiling took."""
    return timed(lambda: jax.jit(fn).lower(*args).compile())


def program_bytes(program):
    """The device memory that a compiled program needs, by XLA's own count."""
    m = program.memory_analysis()
    return m.temp_size_in_bytes + m.argument_size_in_bytes + m.output_size_in_bytes


def peak_bytes():
    """The peak resident memory of this process."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def in_fresh_process(module, function, *args):
    """`module.function(*args)` in a new process, for a first call or a peak memory."""
    code = (
        "import importlib, json, sys; module, function, args = json.loads(sys.argv[1]); "
        "print(json.dumps(getattr(importlib.import_module(module), function)(*args)))"
    )
    command = [sys.executable, "-c", code, json.dumps([module, function, args])]
    folder = os.path.dirname(os.path.abspath(__file__))
    done = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def require(condition, message):
    """Stop unless an accuracy check holds: a ratio at unequal accuracy means nothing."""
    if not condition:
        raise SystemExit(f"Accuracy check failed: {message}")


def table(title, header, rows):
    """Print a Markdown table."""
    print(f"\n{title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def machine():
    first = jax.devices()[0]
    device = (
        f"{jax.device_count()} × {first.device_kind} ({first.client.platform_version})"
    )
    device = " ".join(device.split())
    versions = f"jax {jax.__version__}, Python {platform.python_version()}"
    return f"{device}, {os.cpu_count()} cores, {versions}"
