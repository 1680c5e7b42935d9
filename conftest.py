"""Settings shared by the tests and the docstring examples."""

import gc
import os

import chex
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import vujax as vu

chex.set_n_cpu_devices(4)
matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)

# The tests spend nearly all their time tracing and compiling.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
if jax.__version_info__ < (0, 11):
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ["XLA_FLAGS"] = f"{os.getenv('XLA_FLAGS', '')} {flags}"


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, vu=vu)


@pytest.fixture
def strict():
    """Make implicit dtype and rank promotion errors."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    yield
    jax.clear_caches()
