"""Check that a GPU gives the CPU's results in the main calls, and time both.

Usage: python -m bench.gpu [program ...]

With no GPU, the forms that one would get run on the CPU, which checks them; ignore the times.
"""

import contextlib
import sys
import warnings
from unittest import mock

import jax
import numpy as np

from bench import programs, report


def timed_on(device, program):
    with jax.default_device(device):
        function, arguments = jax.jit(program.function), jax.device_put(program.arguments, device)
        timing = report.timed(lambda: function(*arguments), repeats=1)
        return timing._replace(result=np.asarray(timing.result))


@contextlib.contextmanager
def gpu_forms_on_the_cpu():
    choose = jax.lax.platform_dependent
    swapped = lambda *operands, cpu, default: choose(*operands, cpu=default, default=cpu)
    with programs.as_on_a_gpu(), mock.patch("jax.lax.platform_dependent", swapped):
        yield


def main(names):
    warnings.simplefilter("ignore")
    cpu, device, differing = jax.devices("cpu")[0], jax.devices()[0], []
    other = "the GPU's forms" if device == cpu else device.device_kind
    header = ["program", "CPU, s", "compiling", f"{other}, s", "compiling", "gap in sds", "allowed"]
    print(report.machine(), report.table(header, []), sep="\n\n", end="")
    for name, program in programs.made(names):
        first = timed_on(cpu, program)
        with gpu_forms_on_the_cpu() if device == cpu else contextlib.nullcontext():
            second = timed_on(device, program)
        gap = np.abs(first.result - second.result).max() / first.result.std()
        times = first.seconds, first.compile, second.seconds, second.compile
        print(report.row([name, *times, gap, program.tolerance]), flush=True)
        differing += [] if gap <= program.tolerance else [name]
    sys.exit(f"The results differ in {differing}." if differing else None)


if __name__ == "__main__":
    main(sys.argv[1:])
