"""What each trick in `jaxrl_mpc/xla` gains.

python bench/tricks.py [TRICK ...] [--gpu]

Each trick is switched off in turn by patching the package, and a workload is compiled and timed
without it. All times are CPU times on one core, with no cache. `--gpu` instead counts the launches
of a program that is compiled for an H100, as `gpu.py --only counts` does.
"""

import argparse
import concurrent.futures
import contextlib
import functools
import itertools
import operator
import os
import sys
import time
from typing import Any, NamedTuple
from unittest import mock

if sys.platform == "linux":  # On several cores, XLA's idle threads would count while they spin.
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
os.environ |= {"JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "0", "JAX_PLATFORMS": "cpu"}

import gpu_counts
import jax
import jax.numpy as jnp
import numpy as np
from layer_problems import PROBLEMS, plan_for

from jaxrl_mpc import initial_policy, load_case, solve_enmpc
from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.control.rto import Target
from jaxrl_mpc.estimators import EKF
from jaxrl_mpc.process.integration.simulation import noise_size, sample_plant
from jaxrl_mpc.solver import closure
from jaxrl_mpc.solver.backends import shooting, stage_derivatives
from jaxrl_mpc.xla import (
    band,
    batching,
    deferring,
    eager,
    inverse,
    kernels,
    large_arrays,
    linear_algebra,
    linear_maps,
    native,
    outlining,
    packing,
    reductions,
    runge_kutta,
)

SAMPLES, PASSES = 20, 15
MOST_SECONDS = 2  # for the passes of one trick


@functools.cache
def _case(name):
    case = load_case(name)
    return case, jax.device_get(initial_policy(case, horizon=10))


def _swing(k):
    return jnp.sin(2 * np.pi * k / SAMPLES)


def _unsolved(solve):
    return jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), jax.eval_shape(solve))


# A workload returns `step(k, carry)`, which takes one sample, and the first carry.


def enmpc(name):
    case, policy = _case(name)
    x, u, d = case.start_state, case.start_inputs, case.start_disturbances
    target = Target(u, x, 0.0, 0 * x, u)

    def step(k, carry):
        policy, x, u, warm = carry
        swung = d * (1 + 0.02 * _swing(k))
        plan = solve_enmpc(case, policy, x, u, swung, target, warm_start=warm)
        return policy, plan.states[0], plan.inputs[0], plan.warm_start

    return step, (policy, x, u, _unsolved(lambda: step(0, (policy, x, u, None))[3]))


def layer(members=None):
    problem = PROBLEMS["linear"](np.random.default_rng(0))

    def first_input(weights, x, warm):
        plan = plan_for(problem, x, weights, warm)
        return plan.inputs[0].sum(), (plan.states[0], plan.warm_start.shifted())

    def step(k, carry):
        _, x, warm = carry
        given = problem.state_weights, x + 0.5 * _swing(k), warm
        gradient, (x, warm) = jax.grad(first_input, has_aux=True)(*given)
        return gradient, x, warm

    start = problem.state_weights, problem.starts[0]
    start = *start, _unsolved(lambda: first_input(*start, None)[1][1])
    if members is None:
        return step, start
    return jax.vmap(step, (None, 0)), jax.tree.map(lambda x: np.stack(members * [x]), start)


def filtered_plant(name):
    case, policy = _case(name)
    u, d, noise = case.start_inputs, case.start_disturbances, np.zeros(noise_size(case))

    def step(k, carry):
        inputs = u * (1 + 0.1 * _swing(k))
        sample = sample_plant(case, carry[0], inputs, d, noise)
        predictor = Predictor(case, policy, d)
        return sample.state, EKF().update(predictor, carry[1], inputs, sample.measured)

    estimate = jax.jit(lambda: EKF().start(Predictor(case, policy, d), jnp.asarray(u)))()
    return step, (case.truth.start_state, estimate)


def passed_state():
    def step(_, carry):
        return packing.pack(carry.tree)

    return step, packing.pack(enmpc("gas-lift")[1])


class _Unpacked(NamedTuple):
    tree: Any


@contextlib.contextmanager
def replaced(*pairs):
    """For each pair (original, plain), put `plain` wherever the package holds `original`."""
    modules = [module for name, module in sys.modules.items() if name.startswith("jaxrl_mpc")]
    with contextlib.ExitStack() as stack:
        for module, (original, plain) in itertools.product(modules, pairs):
            for name in [name for name, value in vars(module).items() if value is original]:
                stack.enter_context(mock.patch.object(module, name, plain))
        yield


def _never(rewrite):
    return replaced((rewrite, rewrite._replace(applies=lambda _: False)))


def _undeferred(function):
    early, late = function()
    return early, lambda: late


def _separately(sums=(), maxima=()):
    largest = (jnp.max(jnp.asarray(values, float), initial=-jnp.inf) for values in maxima)
    return *(jnp.sum(jnp.asarray(values, float)) for values in sums), *largest


def _largest(values, axis):
    return jnp.max(jnp.abs(values), axis, initial=0.0)


_PROGRAM = shooting.ShootingProgram
WORKLOADS = {
    "`gas-lift` plant and EKF": functools.partial(filtered_plant, "gas-lift"),
    "`gas-lift` ENMPC": functools.partial(enmpc, "gas-lift"),
    "`column-a` ENMPC": functools.partial(enmpc, "column-a"),
    "linear `solve_ocp` with a gradient": layer,
    "the same in a batch of 16": functools.partial(layer, 16),
    "passing a policy and a plan": passed_state,
}
PLANT, GAS_LIFT, COLUMN, LAYER, BATCH, PASSING = WORKLOADS
# Each trick has the workload that shows it, and a context in which it is switched off.
TRICKS = {
    "inverse": (PLANT, replaced((inverse.inverse, jnp.linalg.inv))),
    "transposed_dot": (PLANT, replaced((linear_algebra.transposed_dot, lambda a, b: a.T @ b))),
    "tableau_steps": (GAS_LIFT, replaced((runge_kutta.declared_tableau, lambda _: None))),
    "scalarized": (GAS_LIFT, mock.patch.object(stage_derivatives, "_MOST_SCALAR_DIRECTIONS", -1)),
    "one_kernel": (GAS_LIFT, mock.patch.object(native, "_MOST_OPERATIONS", -1)),
    "outlined": (GAS_LIFT, replaced((outlining.outlined, lambda function, *args: function(*args)))),
    "shared": (GAS_LIFT, replaced((reductions.shared, lambda values: values))),
    "recomputing": (GAS_LIFT, replaced((closure.recomputing, lambda function: function))),
    "deferred": (GAS_LIFT, replaced((deferring.deferred, _undeferred))),
    "compiler_options": (GAS_LIFT, replaced((eager.compiler_options, lambda *_: None))),
    "traced_once": (
        GAS_LIFT,
        mock.patch.object(_PROGRAM, "linearize", _PROGRAM.linearize.__wrapped__),
    ),
    "repeat": (GAS_LIFT, replaced((batching.repeat, jax.lax.while_loop))),
    "reductions": (
        GAS_LIFT,
        replaced((reductions.totals, _separately), (reductions.largest_along, _largest)),
    ),
    "small_forms": (
        GAS_LIFT,
        replaced(
            (linear_algebra.quadratic_form, lambda matrix, vector: vector @ (matrix @ vector)),
            (linear_algebra.take_in_runs, operator.getitem),
            (linear_algebra.times, operator.mul),
        ),
    ),
    "band": (COLUMN, replaced((band.find_band, lambda *_: None))),
    "large_arrays": (COLUMN, _never(large_arrays.FOR_LARGE_ARRAYS)),
    "small_products": (LAYER, _never(linear_algebra.SMALL_PRODUCTS)),
    "linear_map": (
        LAYER,
        replaced((linear_maps.linear_map, lambda forward, _, *given: forward(True, *given[:2]))),
    ),
    "batched": (BATCH, kernels.using("portable")),
    "pack": (PASSING, mock.patch.object(packing, "pack", _Unpacked)),
}
GPU_TRICKS = {
    "scan": mock.patch.object(batching, "_UNROLLED", 1),
    "either": replaced((batching.either, batching.branch)),
}


class Compiled:
    """A workload's loop over samples, compiled from nothing."""

    def __init__(self, workload):
        step, start = WORKLOADS[workload]()
        jax.clear_caches()
        outlining._executables.clear()
        began = time.process_time()
        loop = jax.jit(lambda first, end, carry: jax.lax.fori_loop(first, end, step, carry))
        self.loop = loop.lower(0, 1, start).compile(eager.compiler_options())
        concurrent.futures.wait(outlining._executables.values())
        self.compile_seconds = time.process_time() - began
        self.searches = dict(outlining._executables)
        self.fusions = self.loop.as_text().count(" fusion(")
        self.carry = jax.block_until_ready(self.loop(0, SAMPLES, start))

    def times(self):
        """The microseconds of a sample within the loop, and of a sample called from Python."""
        outlining._executables.update(self.searches)
        carry, began = self.carry, time.process_time()
        carry = jax.block_until_ready(self.loop(0, 3 * SAMPLES, carry))
        middle = time.process_time()
        for k in range(SAMPLES):
            carry = self.loop(k, k + 1, carry)
        jax.block_until_ready(carry)
        return 1e6 * np.array([(middle - began) / 3, time.process_time() - middle]) / SAMPLES


def _row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def time_tricks(names):
    _row("Trick", "Workload", "Compiling, s", "Fusions", "In a loop, µs", "From Python, µs")
    _row(*6 * ["---"])
    with_tricks = functools.cache(Compiled)
    for name in names:
        workload, switched_off = TRICKS[name]
        on = with_tricks(workload)
        with switched_off:
            off = Compiled(workload)
        # The two take turns, since the machine's speed drifts.
        passes, end = [], time.process_time() + MOST_SECONDS
        while len(passes) < PASSES and time.process_time() < end:
            passes.append([on.times(), off.times()])
        times = (f"{a:.0f} → {b:.0f}" for a, b in np.median(passes, axis=0).T)
        compiling = f"{on.compile_seconds:.1f} → {off.compile_seconds:.1f}"
        _row(f"`{name}`", workload, compiling, f"{on.fusions} → {off.fusions}", *times)


def count_launches(names):
    def counts():
        jax.clear_caches()
        with kernels.using("portable"):
            return gpu_counts.warm_enmpc("gas-lift")[1:3]

    _row("Trick", "Launches", "Waits of the host")
    _row(*3 * ["---"])
    on = counts()
    for name in names:
        with GPU_TRICKS[name]:
            _row(f"`{name}`", *(f"{a} → {b}" for a, b in zip(on, counts(), strict=True)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tricks", nargs="*", help=f"of {', '.join(TRICKS)}; by default all")
    parser.add_argument("--gpu", action="store_true", help=f"count {', '.join(GPU_TRICKS)} instead")
    arguments = parser.parse_args()
    known, report = (GPU_TRICKS, count_launches) if arguments.gpu else (TRICKS, time_tricks)
    if unknown := set(arguments.tricks) - set(known):
        parser.error(f"unknown trick {unknown.pop()}")
    if arguments.gpu and (reason := gpu_counts.obstacle()):
        parser.error(reason)
    eager.dispatch_inline()
    print(f"JAX {jax.__version__}. Each cell gives the figure with the trick, then without it.\n")
    report(arguments.tricks or known)


if __name__ == "__main__":
    main()
