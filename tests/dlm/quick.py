"""A fixture for tests whose time is nearly all compilation of programs that run once."""

import jax
import pytest


@pytest.fixture(autouse=True)
def unoptimised():
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
