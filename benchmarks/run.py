"""Measure every table in docs/benchmarks.md and docs/gallery.md, or those of the scripts named.

On a GPU, `python benchmarks/run.py device` prints the table that we would like to be sent.
"""

import subprocess
import sys
from pathlib import Path

import harness

SCRIPTS = (
    "first_command",
    "tolerance",
    "gallery",
    "equations",
    "lindblad",
    "chains",
    "steppers",
    "scale",
    "high_order",
    "gradients",
    "compiling",
    "accuracy",
    "invariants",
    "device",
)


def main(names):
    if unknown := set(names) - set(SCRIPTS):
        return f"Expected names among {', '.join(SCRIPTS)}, got {', '.join(unknown)}."
    print(harness.machine(), flush=True)
    paths = [Path(__file__).with_name(f"{name}.py") for name in names or SCRIPTS]
    failed = [path.stem for path in paths if subprocess.call([sys.executable, path])]
    return f"Failed: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
