"""How time and memory grow with horizon, wells, parallel episodes, and a run's or log's length.

python bench/scaling.py [PART ...] [--json FILE]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", os.cpu_count())

import ours  # noqa: E402

from jaxrl_mpc import load_case  # noqa: E402

# A process inherits its parent's peak memory, so a small process has to start the run.
_PEAK_MEMORY = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def size():
    """The seconds per solver iteration, and the temporary memory of a solve."""
    seconds, memory = ours.costs_by_size({3: [10, 100], 30: [10]})
    base, long, wide = seconds.T
    return {
        "base_seconds": np.median(base),
        "horizon_100_ratio": np.median(long / base),
        "wells_30_ratio": np.median(wide / base),
        "base_bytes": memory[0],
        "horizon_100_memory_ratio": memory[1] / memory[0],
        "wells_30_memory_ratio": memory[2] / memory[0],
    }


def parallel():
    """Plant steps per second of training."""
    case = load_case("gas-lift")
    rates = {
        "one_episode": {},
        "64_episodes": {"parallel_episodes": 64},
        "64_episodes_vmap": {"parallel_episodes": 64, "batching": "vmap"},
    }
    return {name: 1 / ours.training_step_seconds(case, **given) for name, given in rates.items()}


def _run(folder, name, *flags, verb="run"):
    """Wall seconds and peak megabytes of one command on `gas-lift`."""
    command = [sys.executable, "-m", "jaxrl_mpc", verb, "gas-lift", "--out", f"{folder}/{name}"]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
    began = time.perf_counter()
    kilobytes = subprocess.check_output(
        [sys.executable, "-c", _PEAK_MEMORY, *command, *flags], env=environment
    )
    return {"seconds": time.perf_counter() - began, "megabytes": int(kilobytes) * 1024 / 1e6}


def memory():
    """The time and memory of runs of 200 and 2,000 episodes, each with an empty cache."""
    results = {}
    for episodes in ("200", "2000"):
        with tempfile.TemporaryDirectory() as folder:
            config = Path(folder, "settings.toml")
            config.write_text("[training]\nearly_stopping = false\n")
            results[episodes] = _run(folder, "run", "--episodes", episodes, "--config", config)
    return results


def log():
    """`simulate`, and a pass of `learn`, on a log of 10,000 rows and of ten times as many."""
    case, generator, results = load_case("gas-lift"), np.random.default_rng(0), {}
    names = ["time", *(signal.name for signal in (*case.inputs, *case.disturbances))]
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10_000, 100_000):
            inputs = generator.uniform(1.5, 2.5, (rows // 20, 3)).repeat(20, axis=0)
            steady = np.tile(case.start_disturbances, (rows, 1))
            table = np.column_stack([case.sample_time * np.arange(rows), inputs, steady])
            moves = f"{folder}/moves.csv"
            np.savetxt(moves, table, "%.9g", ",", header=",".join(names), comments="")
            commands = {
                "simulate": ("log.csv", "--log", moves, "--with-inputs"),
                "learn": ("policy.json", f"{folder}/log.csv", "--passes", "1", "--overwrite"),
            }
            for verb, arguments in commands.items():
                if rows == 10_000:
                    _run(folder, *arguments, verb=verb)  # Fills the cache.
                results[f"{verb}_{rows}"] = _run(folder, *arguments, verb=verb)
    return results


def main():
    parts = {part.__name__: part for part in (size, parallel, memory, log)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--json", type=Path, help="write the figures here")
    arguments, results = parser.parse_args(), {}
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    for name in arguments.parts or parts:
        results[name] = parts[name]()
        print(name, json.dumps(results[name]), flush=True)
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
