"""Check that a GPU gives the CPU's results in the main calls, and time both.

Usage: python -m bench.gpu [program ...]

With no GPU, the forms that one would get run on the CPU, which checks them; ignore the times.
"""

import contextlib
import functools
import sys
from unittest import mock

import jax
import numpy as np

from bench import programs, report


def compiled_for(device, program):
    """The seconds that tracing and compiling took, and a call that has run once."""
    with jax.default_device(device):
        arguments = jax.device_put(program.arguments, device)
        spent, compiled = report.seconds(
            lambda: jax.jit(program.function).lower(*arguments).compile()
        )
    call = functools.partial(compiled, *arguments)
    jax.block_until_ready(call())
    return spent, call


@contextlib.contextmanager
def gpu_forms_on_the_cpu():
    choose = jax.lax.platform_dependent
    swapped = lambda *operands, cpu, default: choose(*operands, cpu=default, default=cpu)
    with programs.as_on_a_gpu(), mock.patch("jax.lax.platform_dependent", swapped):
        yield


def measured(name):
    """Seconds to run and to compile on each device, the gap between them, and what is allowed."""
    cpu, device = jax.devices("cpu")[0], jax.devices()[0]
    [(_, program)] = programs.made([name])
    both = [compiled_for(cpu, program)]
    with gpu_forms_on_the_cpu() if device == cpu else contextlib.nullcontext():
        both.append(compiled_for(device, program))
    report.wait_for_quiet()
    (here, first), (there, second) = (report.seconds(call) for _, call in both)
    gap = np.abs(np.asarray(first) - np.asarray(second)).max() / np.std(np.asarray(first))
    return here, both[0][0], there, both[1][0], gap, program.tolerance


def main(names):
    device, differing = jax.devices()[0], []
    other = "the GPU's forms" if device.platform == "cpu" else device.device_kind
    header = ["program", "CPU, s", "compiling", f"{other}, s", "compiling", "gap in sds", "allowed"]
    print(report.machine(), report.table(header, []), sep="\n\n", end="")
    calls = [report.Call("bench.gpu", "measured", (name,)) for name in names]
    for name, (*times, gap, allowed) in zip(names, report.timed_in_turn(calls), strict=True):
        print(report.row([name, *times, gap, allowed]), flush=True)
        differing += [] if gap <= allowed else [name]
    sys.exit(f"The results differ in {differing}." if differing else None)


if __name__ == "__main__":
    main(sys.argv[1:] or list(programs.PROGRAMS))
