"""The time to a first result with an empty cache, optionally compared with an earlier commit.

python bench/cold_start.py [TASK ...] [--beside COMMIT] [--json FILE]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from versions import ROOT, source_of

FIRST_ENMPC = """
from jaxrl_mpc import initial_policy, load_case, solve_enmpc
from jaxrl_mpc.control.rto import Target
case = load_case("gas-lift")
x, u, d = case.start_state, case.start_inputs, case.start_disturbances
assert solve_enmpc(case, initial_policy(case), x, u, d, Target(u, x, 0.0, 0 * x, u)).success
"""
RUN = "-m", "jaxrl_mpc", "run", "--out", "out"
TASKS = {
    "rig": (*RUN, "gas-lift-rig"),
    "reactor": (*RUN, f"{ROOT / 'examples' / 'reactor.py'}:case"),
    "enmpc": ("-c", FIRST_ENMPC),
}


def measure(arguments, source):
    """The time and peak memory of a whole process, including its imports."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as output:
        environment = os.environ | {
            "PYTHONPATH": str(source),
            "JAX_COMPILATION_CACHE_DIR": f"{folder}/cache",
            "JAX_ENABLE_X64": "1",
        }
        began = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *arguments], cwd=folder, env=environment, stdout=output, stderr=output
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            output.seek(0)
            raise SystemExit(output.read().decode())
    return {
        "seconds": time.perf_counter() - began,
        "cpu_seconds": usage.ru_utime + usage.ru_stime,
        "gigabytes": usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", help=f"of {', '.join(TASKS)}; by default all")
    parser.add_argument("--beside", metavar="COMMIT", help="also time this commit")
    parser.add_argument("--json", type=Path, help="write the figures here")
    arguments, results = parser.parse_args(), {}
    if unknown := set(arguments.tasks) - set(TASKS):
        parser.error(f"unknown task {unknown.pop()}")
    with tempfile.TemporaryDirectory() as folder:
        sources = {"now": ROOT}
        if arguments.beside:
            sources[arguments.beside] = source_of(arguments.beside, folder)
        for task in arguments.tasks or TASKS:
            for name, source in sources.items():
                row = results.setdefault(task, {})[name] = measure(TASKS[task], source)
                print(task, name, *(f"{key} {value:.3g}" for key, value in row.items()), flush=True)
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
