"""Whether a GPU gives the CPU's results, and from which batch on it is faster.

python bench/gpu.py [--case NAME] [--only times|counts]

It prints the tables of the manual, and exits with 1 if the results differ. Without a GPU, the CPU
runs a small version of the GPU's program, and XLA compiles that program for a described H100.
"""

import argparse
import concurrent.futures as futures
import itertools
import multiprocessing
import os
import sys
import time
import warnings
from typing import NamedTuple

import gpu_counts
import jax
import numpy as np
from layer_problems import PROBLEMS, closed_loops, first_plan

from jaxrl_mpc import LearningWarning, TrainingSettings, load_case, train
from jaxrl_mpc.xla.eager import dispatch_inline
from jaxrl_mpc.xla.flags import usable_cores

SAMPLES, PASSES = 20, 3
GRAPHS = "--xla_gpu_enable_command_buffer=+WHILE --xla_gpu_graph_min_graph_size=1"
# These tolerances are relative to the largest entry of the CPU's result in float64.
SAME_SOLVE, SAME_TRAINING = {64: 1e-5, 32: 2e-2}, 1e-3


class Setup(NamedTuple):
    """The settings of one process. JAX reads most of them only once."""

    platform: str
    kernels: str
    bits: int = 64
    graphs: bool = False

    def __str__(self):
        name = "GPU" if self.platform == "gpu" else f"CPU, {self.kernels} kernels"
        return f"{name}, float{self.bits}" + ", loops in CUDA graphs" * self.graphs

    def process(self):
        context = multiprocessing.get_context("spawn")
        return futures.ProcessPoolExecutor(1, context, Setup._apply, (self,))

    def _apply(self):
        os.environ |= {"JAXRL_MPC_KERNELS": self.kernels, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        if self.graphs:
            os.environ["XLA_FLAGS"] = f"{GRAPHS} {os.environ.get('XLA_FLAGS', '')}"
        jax.config.update("jax_enable_x64", self.bits == 64)
        jax.config.update("jax_num_cpu_devices", usable_cores())
        dispatch_inline()
        if self.platform == "cpu":
            jax.config.update("jax_platforms", "cpu")
        else:
            jax.config.update("jax_default_device", self.platform)


CPU = Setup("cpu", "cpu")
_compiled = {}  # in a worker's process


def compile_solves(name, batches):
    problem = PROBLEMS[name](np.random.default_rng(0))
    first = first_plan(problem)
    for batch, gradient in itertools.product(batches, (False, True)):
        members = np.arange(batch) % len(problem.starts)
        given = problem.state_weights, problem.starts[members], problem.noise[members, :SAMPLES]
        program, given = jax.jit(closed_loops(problem, first, gradient)), jax.device_put(given)
        _compiled[batch, gradient] = program.lower(*given).compile(), given


def time_solves():
    """For each program: µs per solve, the failures, the result and one member's inputs."""
    found = {}
    for (batch, gradient), (program, given) in _compiled.items():
        seconds = []
        for _ in range(1 + PASSES):
            began = time.perf_counter()
            result, (inputs, _, success) = jax.block_until_ready(program(*given))
            seconds.append(time.perf_counter() - began)
        each = 1e6 * np.median(seconds[1:]) / batch / SAMPLES
        found[batch, gradient] = each, int((~success).sum()), np.array(result), np.array(inputs[0])
    return found


def compile_training(name, settings):
    _compiled["training"] = load_case(name), settings
    time_training()


def time_training():
    """Samples a second in the last episode, with its validation, and every episode's profit."""
    (case, settings), ends = _compiled["training"], {}

    def note(record):
        ends[record.episode] = time.perf_counter()

    with warnings.catch_warnings(action="ignore", category=LearningWarning):
        history = train(case, settings, on_episode=note).history
    samples = settings.seeds * settings.parallel_episodes * settings.steps
    return samples / (ends[2] - ends[1]), np.array([record.profit for record in history])


def measured(jobs):
    """Compile all jobs in parallel, then time each alone. A process that crashes gives None."""
    processes = {key: key[1].process() for key in jobs}
    with futures.ThreadPoolExecutor(usable_cores()) as threads:
        errors = list(threads.map(lambda k: processes[k].submit(*jobs[k][1:]).exception(), jobs))
    found = dict.fromkeys(jobs)
    for (key, process), error in zip(processes.items(), errors, strict=True):
        with process:
            if not error and not (error := (timed := process.submit(jobs[key][0])).exception()):
                found[key] = timed.result()
        if error:
            print(f"{key[0]} on {key[1]} failed: {error!r}", file=sys.stderr)
    return found


def table(header, rows):
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def difference(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


def report_solves(name, found, batches):
    """Print the table, and return whether all results agree with the CPU's."""
    reference, rows, agrees = found[name, CPU], [], True
    for (problem, setup), runs in found.items():
        if problem != name or setup == CPU:
            continue
        if runs is None or reference is None:
            agrees &= setup.graphs  # CUDA graphs may crash, and are off by default.
            continue
        for gradient in (False, True):
            one_core, _, result, inputs = reference[1, gradient]
            by_batch = [runs[batch, gradient] for batch in batches]
            error = max(
                difference(by_batch[0][2], result),
                *(difference(run[3], inputs) for run in by_batch),
            )
            failures = sum(run[1] for run in by_batch)
            agrees &= error <= SAME_SOLVE[setup.bits] and not (failures and setup.bits == 64)
            wins = (
                f"{batch:,}"
                for batch, run in zip(batches, by_batch, strict=True)
                if run[0] < one_core / min(batch, usable_cores())
            )
            times = [f"{value:.3g}" for value in (one_core, *(run[0] for run in by_batch))]
            label = f"{setup}" + ", with the gradient" * gradient
            rows.append([label, *times, next(wins, "never"), f"{error:.0e}", failures])
    sizes = (f"Batch {batch:,}" for batch in batches)
    wins = f"Beats {usable_cores()} such cores from"
    table([f"{name}, µs a solve", "One core", *sizes, wins, "Difference", "Failed"], rows)
    return agrees


def report_training(found):
    runs = {setup: run for (job, setup), run in found.items() if job == "training"}
    if None in runs.values():
        return False
    errors = {setup: difference(run[1], runs[CPU][1]) for setup, run in runs.items()}
    rows = [[setup, f"{run[0]:,.0f}", f"{errors[setup]:.0e}"] for setup, run in runs.items()]
    table([f"Training beside {usable_cores()} cores", "Samples a second", "Difference"], rows)
    return max(errors.values()) <= SAME_TRAINING


def times(case, has_gpu):
    device = Setup("gpu" if has_gpu else "cpu", "portable")
    variants = itertools.product((64, 32), (False, True)[: 1 + has_gpu])
    setups = [device._replace(bits=bits, graphs=graphs) for bits, graphs in variants]
    names = list(PROBLEMS) if has_gpu else ["linear"]
    batches = (1, 64, 256, 1024, 4096, 16_384) if has_gpu else (1, 16)
    sizes = {"seeds": 16, "parallel_episodes": 64} if has_gpu else {"seeds": 2}
    settings = TrainingSettings(episodes=2, steps=100, early_stopping=False, **sizes)

    jobs = {
        ("training", on): (time_training, compile_training, case, settings) for on in (device, CPU)
    }
    for name, setup in itertools.product(names, [CPU, *setups]):
        jobs[name, setup] = time_solves, compile_solves, name, (1,) if setup == CPU else batches
    found = measured(jobs)
    return all([*(report_solves(name, found, batches) for name in names), report_training(found)])


def counts(case):
    if reason := gpu_counts.obstacle():
        print(f"\nNOT TESTED: compiling for an H100, since {reason}")
        return

    def count(program):
        with Setup("cpu", "portable").process() as process:
            return process.submit(program, case).result()

    with futures.ThreadPoolExecutor(usable_cores()) as threads:
        table(gpu_counts.HEADER, list(threads.map(count, gpu_counts.PROGRAMS)))


def _device():
    return jax.default_backend(), jax.devices()[0].device_kind


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--case", default="gas-lift", help="to train, and to count")
    parser.add_argument("--only", choices=["times", "counts"])
    given = parser.parse_args()
    with futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as probe:
        platform, kind = probe.submit(_device).result()
    print(f"{kind} with JAX {jax.__version__}; the case is {given.case}")
    agrees = given.only == "counts" or times(given.case, platform == "gpu")
    if given.only == "counts" or (platform != "gpu" and not given.only):
        counts(given.case)
    sys.exit(0 if agrees else "the results differ from the CPU's")
