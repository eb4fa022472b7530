"""The program that a GPU runs: its shape, and its speed on whatever device JAX offers.

python bench/portable.py            # every part
python bench/portable.py speed      # or: lowering, chain, waste
"""

import argparse
import collections
import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxrl_mpc import (
    SolverOptions,
    TrainingSettings,
    initial_policy,
    load_case,
    solve_enmpc,
    solve_ocp,
    solve_rto,
)
from jaxrl_mpc.learning.episode import Course, run_samples, take_slow_step
from jaxrl_mpc.learning.parallel import episode_program
from jaxrl_mpc.learning.training import Trainer
from jaxrl_mpc.process.scenarios import random_scenario
from jaxrl_mpc.xla.kernels import using

SAMPLES = 20
VARIANTS = {
    "cpu": SolverOptions(kernels="cpu"),
    "portable": SolverOptions(kernels="portable"),
    "portable, associative": SolverOptions(kernels="portable", riccati="associative"),
}


def linear(batch, horizon=40):
    """A random stable system of 8 states and 4 bounded inputs, from random states."""
    rng = np.random.default_rng(0)
    values, vectors = np.linalg.eig(np.eye(8) + 0.1 * rng.normal(size=(8, 8)))
    values *= np.minimum(1, 0.99 / np.abs(values))
    a, b = np.real(vectors * values @ np.linalg.inv(vectors)), rng.normal(size=(8, 4))
    drift = 0.01 * rng.normal(size=8)

    def step(x, u, _):
        return a @ x + b @ u + drift

    def cost(x, u, k, _):
        return x @ x + u @ u

    def solve(options, x, warm, _):
        bounds = {"horizon": horizon, "inputs": 4, "lower": -1, "upper": 1}
        plan = solve_ocp(step, cost, x, **bounds, warm_start=warm, options=options)
        return plan.states[0], plan

    return solve, 5 * rng.normal(size=(batch, 8)), np.zeros((batch, SAMPLES + 1))


def gas_lift(batch, horizon=10):
    """The ENMPC, with a training scenario of its own for each member."""
    case = load_case("gas-lift")
    policy = initial_policy(case, horizon=horizon)
    target = solve_rto(case, policy, case.start_disturbances)[0]

    def solve(options, now, warm, d):
        plan = solve_enmpc(case, policy, *now, d, target, warm_start=warm, options=options)
        return (plan.states[0], plan.inputs[0]), plan

    starts = tuple(np.tile(own, (batch, 1)) for own in (target.state, target.inputs))
    scenarios = [random_scenario(case, 200, seed)[-SAMPLES - 1 :] for seed in range(batch)]
    return solve, starts, np.stack(scenarios)


PROBLEMS = {"linear": linear, "gas-lift": gas_lift}


def closed_loops(problem, options, batch):
    """A function that runs a batch of closed loops from warm starts."""
    solve, starts, scenarios = problem(batch)
    solve = functools.partial(solve, options)

    def sample(carry, d):
        now, plan = solve(*carry, d)
        return (now, plan.warm_start), (plan.iterations, plan.success, plan.inputs[0])

    first = jax.tree.map(lambda own: own[0], (starts, scenarios[:, 0]))
    like = jax.eval_shape(lambda now, d: solve(now, None, d)[1].warm_start, *first)
    cold = jax.tree.map(lambda own: np.zeros((batch, *own.shape), own.dtype), like)
    run = jax.jit(jax.vmap(lambda carry, rows: jax.lax.scan(sample, carry, rows)))
    repeated = np.repeat(scenarios[:, :1], SAMPLES, axis=1)
    warm = run((starts, cold), repeated)[0][1]
    return lambda: jax.device_get(run((starts, warm), scenarios[:, 1:])[1])


def speed(batch):
    on_cpu = jax.default_backend() == "cpu"
    clock = time.process_time if on_cpu else time.perf_counter
    print(f"\nA warm solve in a batch of {batch} on {jax.devices()[0].device_kind}")
    for name, problem in PROBLEMS.items():
        variants = {label: own for label, own in VARIANTS.items() if on_cpu or label != "cpu"}
        runs = {label: closed_loops(problem, own, batch) for label, own in variants.items()}
        times, found = collections.defaultdict(list), {}
        for _ in range(5):  # in turns, since a machine's speed drifts
            for label, run in runs.items():
                began = clock()
                found[label] = run()
                times[label].append((clock() - began) / batch / SAMPLES)
        for label, (_, success, inputs) in found.items():
            print(
                f"  {name:9}{label:23}{1e3 * np.median(times[label]):8.3f} ms, "
                f"{np.sum(~success)} failed, "
                f"inputs within {np.abs(inputs - found['portable'][2]).max():.0e}"
            )


def waste(batch=256):
    print(f"\nThe share of a batch of {batch}'s passes that go to members that have finished")
    for name, problem in PROBLEMS.items():
        passes = 1 + closed_loops(problem, VARIANTS["portable"], batch)()[0]
        print(f"  {name:9}{1 - passes.mean() / passes.max(axis=0).mean():.0%}")


def longest_chain(jaxpr):
    """Operations that wait for each other, with one trip of a `while` and the shorter branch."""
    reached = collections.defaultdict(int)
    for equation in jaxpr.eqns:
        inner = [longest_chain(own) for own in core.jaxprs_in_params(equation.params)] or [1]
        own = min(inner) if equation.primitive.name == "cond" else sum(inner)
        own *= equation.params["length"] if equation.primitive.name == "scan" else 1
        start = max((reached[id(operand)] for operand in equation.invars), default=0)
        reached.update({id(result): start + own for result in equation.outvars})
    return max(reached.values(), default=0)


def chain():
    print("\nSequential operations of a warm iteration of gas-lift, at horizons 10 and 160")
    for label in list(VARIANTS)[1:]:
        found = []
        for horizon in (10, 160):
            solve, starts, scenarios = gas_lift(2, horizon)
            cold = jax.vmap(
                lambda now, d, solve=solve, own=VARIANTS[label]: solve(own, now, None, d)
            )
            found.append(longest_chain(jax.make_jaxpr(cold)(starts, scenarios[:, 0]).jaxpr))
        print(f"  {label:23}{found[0]:7}{found[1]:7}")


def loops(module):
    """How many loops a lowered program has, how deep they nest, and which libraries it calls."""
    functions = {own.name.value: own.operation for own in module.body if hasattr(own, "type")}
    calls = set()

    def visit(operation):
        inner = [own for region in operation.regions for block in region for own in block]
        if operation.name == "func.call":
            inner = [functions[operation.attributes["callee"].value]]
        elif operation.name == "stablehlo.custom_call":
            calls.add(operation.attributes["call_target_name"].value)
        found, own = [visit(own.operation) for own in inner], operation.name == "stablehlo.while"
        return own + sum(count for count, _ in found), own + max([0, *(deep for _, deep in found)])

    return *visit(functions["main"]), sorted(calls)


def lowering(parallel=8, steps=100):
    print(f"\nA training episode of gas-lift, {parallel} in parallel")
    case = load_case("gas-lift")
    trainer = Trainer(case, TrainingSettings(parallel_episodes=parallel, steps=steps))
    start, scenarios = trainer.start(), np.ones((1, parallel, steps + 1, len(case.disturbances)))
    course = Course(scenarios, np.ones((1, parallel, 2), np.uint32), start.endings)
    given = start.learners, np.ones(1, bool), course, np.True_, jnp.array(steps)
    for name, stage in {"samples": run_samples, "slow step": take_slow_step}.items():
        with using("portable"):
            traced = jax.jit(episode_program(case, trainer.algorithm, stage, True)).trace(*given)
            for platform in ("cuda", "tpu"):
                lowered = traced.lower(lowering_platforms=(platform,))
                count, depth, calls = loops(lowered.compiler_ir())
                print(
                    f"  {name}, {platform}: {count} loops, {depth} deep; calls {', '.join(calls)}"
                )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help="lowering, chain, waste or speed")
    parser.add_argument("--batch", type=int, default=64, help="for the speed")
    given = parser.parse_args()
    parts = {"lowering": lowering, "chain": chain, "waste": waste}
    parts["speed"] = lambda: speed(given.batch)
    for part in given.parts or parts:
        if part not in parts:
            parser.error(f"choose from {', '.join(parts)}")
        parts[part]()
