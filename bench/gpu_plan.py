"""What a function would launch on an H100, found without a GPU.

XLA compiles for a device that is only described. That needs JAX 0.12, `ptxas` on the PATH, and

    pip install --no-deps jax-cuda13-pjrt==V jax-cuda13-plugin==V     # V is jaxlib's version
"""

import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

H100 = """
platform_name: "CUDA"  device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 9 }  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 84942979072  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  thread_dim_limit_x: 1024  thread_dim_limit_y: 1024  thread_dim_limit_z: 64
  driver_version: "13.0.0"  runtime_version: "13.0.0"  compile_time_toolkit_version: "13.0.0"
}"""

_KERNELS = ("fusion", "copy", "sort", "custom-call")


class Plan(NamedTuple):
    """The least counts: one iteration of each `while`, and the cheaper side of each branch.

    `waits` counts how often the host waits for a condition. `calls` names the library routines in
    any branch. `parts` holds the inner loops and branches, each with a label.
    """

    launches: int
    waits: int
    calls: frozenset[str]
    parts: list[tuple[str, "Plan"]]

    def outline(self, label="all"):
        rows = [f"  {row}" for name, part in self.parts for row in part.outline(name)]
        return [f"{label}: {self.launches} launches, {self.waits} waits", *rows]


def compile_for_h100(function, *arguments):
    topology = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
    there = jax.sharding.make_single_device_sharding(topology.devices[0])
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf), sharding=there),
        arguments,
    )
    return jax.jit(function).lower(*shapes).compile({"xla_gpu_autotune_level": 0})


def plan(text) -> Plan:
    """Count the launches in the HLO `text` of a compiled program."""
    found = re.findall(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S)
    bodies = {entry.strip() or name: body.splitlines() for entry, name, body in found}

    def walk(name: str) -> Plan:
        launches, waits, calls, parts = 0, 0, set(), []
        for line in bodies[name]:
            kind = (match := re.search(r"[\]})] ([a-z-]+)\(", line)) and match[1]
            launches += kind in _KERNELS
            calls.update(re.findall(r'custom_call_target="(.*?)"', line))
            if kind == "call":
                inner = [("call", walk(re.search(r"to_apply=%([\w.-]+)", line)[1]))]
                trips, asks = 1, False
            elif kind == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                trips, asks = (int(known[1]), False) if known else (1, True)
                body = walk(re.search(r"body=%([\w.-]+)", line)[1])
                inner = [(f"{trips} times" if known else "while", body)]
            elif kind == "conditional":
                names = re.findall(r"%([\w.-]+)", line[line.index("_computation") :])
                inner = [("one side", walk(side)) for side in names if side in bodies]
                trips, asks = 1, True
            else:
                continue
            least = min(part[:2] for _, part in inner)
            launches, waits = launches + trips * least[0], waits + trips * least[1] + asks
            calls.update(*(part.calls for _, part in inner))
            parts += inner
        return Plan(launches, waits, frozenset(calls), parts)

    return walk("ENTRY")
