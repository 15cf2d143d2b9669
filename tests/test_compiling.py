"""The runs that claim to be optimised are."""

import re

import numpy as np
import pytest

from tests.compiling import OPTIMISED, llvm_ir


def is_optimised(folder, options=None):
    """Whether LLVM unrolled a loop. The newest XLA vectorises it at any level."""
    code = llvm_ir(lambda x: x * x + x, np.ones(1000), folder, options)
    return len(re.findall(r"fmul [\w ]*<[\w ]+ x double>", code)) > 1


@pytest.mark.optimised
def test_a_run_is_optimised_if_and_only_if_it_says_so(request, tmp_path):
    assert is_optimised(tmp_path) == request.config.getoption("optimised")


def test_one_program_can_be_optimised_in_any_run(tmp_path):
    assert is_optimised(tmp_path, OPTIMISED)
