"""Compile jaxmech's main calls for an NVIDIA H100, on a machine with no GPU. Nothing runs on one.

Usage: python -m bench.h100 [--sweep | program ...]

It fails if a program does not compile, or calls back to the host; or if a repeatable one adds by a
scatter, whose order a GPU does not fix. `.ci/run h100` installs the CUDA plugin that it needs.
"""

import re
import sys
import time
import warnings
from unittest import mock

import equinox as eqx
import jax
import numpy as np
from jax.experimental import topologies

import jaxmech as jm
from bench import programs, report
from jaxmech.calibration.inference import runners

# From NVIDIA's specification of the H100 SXM5, in the text form of XLA's GpuTargetConfigProto.
_DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_978_434_048,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}
_LAUNCHES = "fusion", "custom-call", "copy", "sort"
_INSTRUCTION = re.compile(r" = .*?[\])}] ([a-z\-]+)\(")


def compiled(program):
    """The optimised HLO of a program, traced as it would be beside a GPU."""
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = f'platform_name: "CUDA" dnn_version_info {{ major: 9 }} gpu_device_info {{ {fields} }}'
    machine = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1")
    placed = jax.sharding.SingleDeviceSharding(machine.devices[0])
    # Triton's products of float64 need autotuning, and so a device.
    options = {"xla_gpu_enable_triton_gemm": False}
    with programs.as_on_a_gpu():
        function = jax.jit(program.function, compiler_options=options)
        shape = lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=placed)
        return function.lower(*jax.tree.map(shape, program.arguments)).compile().as_text()


class Module:
    """The instructions of each computation in some HLO."""

    def __init__(self, text):
        self.lines, name = {}, None
        for line in text.splitlines():
            if heading := re.match(r"(ENTRY )?%(\S+) \(", line):
                name = "entry" if heading[1] else heading[2]
            elif name and (found := _INSTRUCTION.search(line)):
                self.lines.setdefault(name, []).append((found[1], line))

    def launches(self, name="entry"):
        """Kernels and library calls. A loop of unknown length turns once; a branch is its worst."""
        total = 0
        for kind, line in self.lines[name]:
            if kind == "while":
                known = re.search(r"known_trip_count\W+n\W+(\d+)", line)
                total += self.launches(_named(line, "body")[0]) * (int(known[1]) if known else 1)
            elif kind in ("conditional", "call"):
                total += max(map(self.launches, _named(line, r"(?:\w+_computations?|to_apply)")))
            else:
                total += kind in _LAUNCHES
        return total

    def faults(self, repeatable):
        for kind, line in (pair for own in self.lines.values() for pair in own):
            source = re.findall(r'op_name="([^"]*)"', line)
            if kind == "custom-call" and "callback" in line.split("metadata=")[0]:
                yield f"a call to the host at {source}"
            # The gradient of a diagonal writes each entry once, though it does not say so.
            once = "unique_indices" in line or "jit(diagonal)" in line
            if kind == "scatter" and repeatable and " = f" in line and not once:
                if any(own == "add" for own, _ in self.lines[_named(line, "to_apply")[0]]):
                    yield f"a scatter that adds at {source}"


def _named(line, attribute):
    given = re.findall(rf"{attribute}=(\{{.*?\}}|\S+)", line)
    return re.findall(r"%([\w.\-]+)", " ".join(given))


def sweep():
    """The launches of the chains in a calibration to the pelts, for each effective draw."""
    simulator, z = jm.simulators.LotkaVolterra(), np.log(jm.datasets.lynx_hare())
    x = jm.latin_hypercube(jax.random.key(0), simulator.prior, 50)
    emulator = jm.fit(x, jm.simulate(simulator, x))
    model = {"bias": None, "noise": jm.Noise(2.0, 0.1, per_time=False)}
    print(report.table(["chains", "draws", "launches", "least ESS", "for each"], []), end="")
    for chains, draws in (4, 5000), (256, 500):
        with mock.patch.object(runners, "advance", wraps=runners.advance) as advance:
            given = jax.random.key(1), emulator, z, simulator.prior
            posterior = jm.calibrate(*given, chains=chains, draws=draws, **model)
        rounds = lambda arguments: arguments[0].tuning.geometry.rounds
        known = eqx.tree_at(rounds, advance.call_args.args, replace_fn=int)  # so XLA counts turns
        arrays, rest = eqx.partition(known, eqx.is_array)
        once = lambda own, rest=rest: runners.advance(*eqx.combine(own, rest))
        launches = Module(compiled(programs.Program(once, (arrays,)))).launches()
        ess, sweeps = posterior.summary().ess[:4].min(), (1000 + draws) / jm.RandomWalk().steps
        print(report.row([chains, draws, launches, ess, launches * sweeps / ess]), flush=True)


def main(names):
    print(report.table(["program", "launches, each open loop once", "compiling, s"], []), end="")
    faults = []
    for name, program in programs.made(names):
        began = time.perf_counter()
        module = Module(compiled(program))
        print(report.row([name, f"{module.launches():,}", time.perf_counter() - began]), flush=True)
        faults += [f"{name}: {fault}" for fault in module.faults(program.repeatable)]
    sys.exit("\n".join(dict.fromkeys(faults)) or None)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sweep() if sys.argv[1:] == ["--sweep"] else main(sys.argv[1:])
