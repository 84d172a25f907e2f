"""Compile algorithms for an H100, and print what a generation launches and the peak memory.

No GPU is needed, only XLA's CUDA compiler. With Python 3.13, in a new environment:

    pip install "jax[cuda13-local]" nvidia-cuda-nvcc nvidia-nvvm .
    python scripts/speed/gpu_counts.py [METHOD ...]

The program is `jit(vmap(minimize))` on Rastrigin in float32, with a target. These are counts, not
times. An inner loop of unknown length counts once, and so does each side of a branch.
"""

import argparse
import dataclasses
import os
import re
import time
from collections import Counter
from collections.abc import Iterator

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import jaxde
from jaxde.algorithms import REGISTRY, Optimizer
from jaxde.solve.iteration import BURST

# An H100 SXM with 80 GB, as the fields of XLA's GpuDeviceInfoProto.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "threads_per_block_limit": 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
# These only name or regroup buffers.
BOOKKEEPING = re.compile("parameter|constant|(get-)?tuple.*|bitcast|opt-barrier|after-all|.*-done")


@dataclasses.dataclass
class Instruction:
    """A line of XLA's optimized program."""

    text: str

    @property
    def opcode(self) -> str:
        return re.search(r" ([a-z][\w-]*)\(", self.text.partition(" = ")[2])[1]

    @property
    def scope(self) -> str:
        found = re.search(r'op_name="(.*?)"', self.text)
        return found[1] if found else ""

    @property
    def trip_count(self) -> int | None:
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.text)
        return int(found[1]) if found else None

    def callees(self, *fields: str) -> list[str]:
        found = re.findall(rf"\b(?:{'|'.join(fields)})=(\{{.*?\}}|[%\w.-]+)", self.text)
        return re.findall(r"[\w.-]+", " ".join(found))


class Program:
    """The computations of a compiled program, by name."""

    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[Instruction]] = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%?([\w.-]+) \(.*\{$", line):
                current = self.computations.setdefault("ENTRY" if header[1] else header[2], [])
            elif line.startswith("  ") and " = " in line:
                current.append(Instruction(line))

    def inside(self, instruction: Instruction) -> list[Instruction]:
        """What one pass through a loop, a branch or a call runs."""
        fields = ["body", "branch_computations", "true_computation", "false_computation"]
        fields += ["to_apply"] * (instruction.opcode == "call")
        fields += ["condition"] * (instruction.trip_count is None)
        return [each for name in instruction.callees(*fields) for each in self.computations[name]]

    def counts(self, instruction: Instruction) -> Counter:
        """The kernels, copies and reads by the host that an instruction causes."""
        opcode = instruction.opcode
        if opcode not in ("while", "conditional", "call"):
            is_copy = opcode == "copy" or "copy_fusion" in instruction.text.partition(" = ")[0]
            kind = "copies" if is_copy else "kernels"
            return Counter({kind: not BOOKKEEPING.fullmatch(opcode)})
        passes = instruction.trip_count
        once = sum(map(self.counts, self.inside(instruction)), Counter())
        once["reads"] += opcode != "call" and passes is None
        return Counter({kind: count * (passes or 1) for kind, count in once.items()})

    def phases(self, instructions: list[Instruction]) -> Iterator[tuple[int, dict[str, float]]]:
        """The number of each phase, and the counts per generation of its loop."""
        for each in instructions:
            if each.opcode == "while" and (phase := re.search(r"phase_(\d+)", each.scope)):
                generations = BURST if "bursts" in each.scope else 1
                counts = self.counts(each)
                kinds = ("kernels", "copies", "reads")
                yield int(phase[1]), {kind: counts[kind] / generations for kind in kinds}
            else:
                yield from self.phases(self.inside(each))


def compile_for_h100(algorithm: Optimizer, runs: int, dim: int) -> jax.stages.Compiled:
    fields = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = (
        f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: 9 }} }} "
        'platform_name: "CUDA" runtime_version { major: 13 } dnn_version_info { major: 9 }'
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    sharding = jax.sharding.make_single_device_sharding(topology.devices[0])

    def rastrigin(x: jax.Array) -> jax.Array:
        return jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))

    def solve(key: jax.Array) -> jaxde.Result:
        bounds = [(-5.12, 5.12)] * dim
        return jaxde.minimize(rastrigin, bounds, algorithm=algorithm, key=key, target=1e-8)

    keys = jax.ShapeDtypeStruct((runs,), jax.random.key(0).dtype, sharding=sharding)
    return jax.jit(jax.vmap(solve)).lower(keys).compile()


def main() -> None:
    methods = {**REGISTRY, "auto": jaxde.Auto}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", metavar="METHOD", help=f"any of {list(methods)}")
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--dim", type=int, default=30)
    options = parser.parse_args()
    if unknown := set(options.methods) - set(methods):
        parser.error(f"unknown methods {sorted(unknown)}; choose from {list(methods)}")
    print(
        "| method | phase | launches | of them copies | host reads | peak MB | CPU s to compile |"
    )
    print("| --- " * 7 + "|")
    for name in options.methods or methods:
        began = time.process_time()
        compiled = compile_for_h100(methods[name](), options.runs, options.dim)
        seconds, memory = time.process_time() - began, compiled.memory_analysis()
        peak = memory.argument_size_in_bytes + memory.output_size_in_bytes
        whole = f"{(peak + memory.temp_size_in_bytes) / 1e6:.1f} | {seconds:.0f}"
        program = Program(compiled.as_text())
        for phase, counts in program.phases(program.computations["ENTRY"]):
            kernels, copies, reads = counts.values()
            row = f"{name} | {phase} | {kernels + copies:.1f} | {copies:.1f} | {reads:.3g}"
            print(f"| {row} | {whole} |", flush=True)
            whole = "|"
        jax.clear_caches()


if __name__ == "__main__":
    main()
