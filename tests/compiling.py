"""How the tests compile: cheaply as a rule, and as users do where that matters."""

from importlib.metadata import version

import jax
import pytest

# Each option as most tests set it, and as XLA does by default.
_OPTIONS = {
    "xla_backend_optimization_level": (0, 3),
    "xla_cpu_parallel_codegen_split_count": (1, 32),
}
if version("jaxlib").startswith("0.10."):
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False, True

CHEAP_FLAGS = " ".join(f"--{k}={str(v[0]).lower()}" for k, v in _OPTIONS.items())
# As `compiler_options`, these undo the flags for one program.
OPTIMISED = {name: default for name, (_, default) in _OPTIONS.items()}


def slow(*values):
    """One case of a parametrised test, which only `-m slow` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def optimised(*values):
    """One case of a parametrised test, which `-m optimised` runs too."""
    return pytest.param(*values, marks=pytest.mark.optimised)


def llvm_ir(fn, x, folder, options=None):
    """What LLVM made of `fn`, just before it became machine code."""
    dump = {"xla_dump_to": str(folder), "xla_dump_emitter_re": "llvm"}
    jax.jit(fn).lower(x).compile(dump | (options or {}))
    files = list(folder.glob("*with-opt*.ll"))
    assert files
    return "\n".join(file.read_text() for file in files)
