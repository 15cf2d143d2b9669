"""The tests' own type checker must refuse what beartype refuses."""

import jax.numpy as jnp
import pytest
from beartype.roar import BeartypeCallHintParamViolation
from jaxtyping import Array, Float

from tests.typechecking import checked


def stub_of(kind):
    def stub(x: kind):
        pass

    return checked(stub)


def test_only_equal_signatures_share_a_checker():
    assert stub_of(Float[Array, "2"]) is stub_of(Float[Array, "2"])
    stub_of(Float[Array, "2"])(jnp.ones(2))
    with pytest.raises(BeartypeCallHintParamViolation):
        stub_of(Float[Array, "3"])(jnp.ones(2))
