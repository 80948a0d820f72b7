"""Every table of speed, on whatever device JAX finds: python -m bench.speed

On a GPU, set XLA_PYTHON_CLIENT_PREALLOCATE=false, since several processes share it. Memory is the
host's.
"""

import subprocess
import sys

if __name__ == "__main__":
    for module in "cold_start", "growth", "core_speed":
        print(f"# {module}\n", flush=True)
        subprocess.run([sys.executable, "-m", f"bench.{module}"], check=True)
