"""Every test runs in float64, with rank promotion refused and shape annotations checked."""

import gc
import os

# BLAS threads only compete with XLA's own.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import hypothesis
import jax
import jaxtyping

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)  # for the tests that shard over a mesh
# The suite's time is nearly all tracing and compiling programs that run once.
jax.config.update("jax_disable_most_optimizations", True)
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # so that child processes round alike
gc.set_threshold(100_000, 20, 100)
if jax.__version_info__ < (0, 10, 3):  # a later XLA aborts on the second flag
    flags = "--xla_cpu_parallel_codegen_split_count=1 --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flags}"

jaxtyping.install_import_hook("jaxmech", "beartype.beartype")

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=5,  # each new shape compiles
    suppress_health_check=[hypothesis.HealthCheck.too_slow],
)
hypothesis.settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The long files go first, so that no worker is left with one at the end."""
    long = "pipeline", "devices", "docs", "with_emulator", "measurements", "exactness", "dynamics"
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in long)
