"""The main tables of speed, on whatever device JAX finds.

Usage: python -m bench.speed [arguments of bench.cold_start]

Memory is the host's.
"""

import os
import subprocess
import sys


def run(module, arguments=(), **settings):
    print(f"# {module}\n", flush=True)
    environment = {k: v for k, v in os.environ.items() if k != "OPENBLAS_NUM_THREADS"}
    # Several processes share a GPU, so none may take its memory in advance.
    environment |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **settings}
    command = [sys.executable, "-m", f"bench.{module}", *arguments]
    subprocess.run(command, env=environment, check=True)


if __name__ == "__main__":
    run("cold_start", sys.argv[1:], OPENBLAS_NUM_THREADS="1")
    run("throughput", OPENBLAS_NUM_THREADS="1")
    run("growth", OPENBLAS_NUM_THREADS="1")
    run("core_speed")  # it times the baselines with BLAS's threads and without
