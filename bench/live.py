"""The live controller under injected faults: limits, recovery and latency.

    python bench/live.py [--case gas-lift] [--steps 100000] [--policy FILE] [--json FILE]

A twin controller runs its own plant on the same noise without faults. The run fails if an input
leaves its limits, if a fault goes unreported, or if the controller has not rejoined its twin by
the end of a quiet stretch.
"""

import argparse
import collections
import dataclasses
import functools
import json
import platform
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxrl_mpc
from jaxrl_mpc.process.integration.simulation import noise_size, sample_plant, settle_plant
from jaxrl_mpc.process.scenarios import random_scenario

CYCLE = 100  # samples: one fault, then quiet
LONGEST_FAULT = 30
FAULTS = (
    "blackout",
    "nan_output",
    "infinite_output",
    "absurd_output",
    "spike",
    "offset",
    "frozen",
    "stale",
    "nan_disturbance",
    "absurd_disturbance",
    "nan_applied",
    "failed_solves",
    "broken_model",
)
REJOINED = 0.02  # of each input's range


def poisons(case):
    """Values of the first disturbance at which `breakable` fails: in the ENMPC, and everywhere."""
    low, high = case.disturbances[0].span
    middle = (low + high) / 2
    return middle * (1 + 1e-9), middle * (1 + 2e-9)


@functools.cache
def breakable(case):
    """The case with a model that turns NaN on demand, so that real solves really fail."""
    in_enmpc, everywhere = poisons(case)
    terminal_cost = case.terminal_cost or (lambda x, d, p: 0.0)

    def dynamics(x, u, d, p):
        return case.dynamics(x, u, d, p) * jnp.where(d[0] == everywhere, jnp.nan, 1.0)

    def breaking_cost(x, d, p):
        return terminal_cost(x, d, p) + jnp.where(d[0] == in_enmpc, jnp.nan, 0.0) * x[0]

    return dataclasses.replace(case, dynamics=dynamics, terminal_cost=breaking_cost)


@functools.cache
def simulator(case):
    return [jax.jit(functools.partial(step, case)) for step in (settle_plant, sample_plant)]


def corrupt(case, kind, pick, given, frozen, generator):
    """Change the arguments of `Controller.step`."""
    y, d = given["outputs"], given["disturbances"]
    output, disturbance = pick % len(y), pick % len(d)
    jump = 1000 * case.outputs[output].noise
    match kind:
        case "blackout":
            given.update(outputs=None, disturbances=None)
        case "nan_output":
            y[output] = np.nan
        case "infinite_output":
            y[output] = generator.choice([np.inf, -np.inf])
        case "absurd_output":
            y[:] = generator.choice([-9999.0, 1e12, -1e300])
        case "spike":
            y[output] += jump * generator.choice([-1, 1]) * generator.uniform(0.1, 1)
        case "offset":
            y[output] += jump / 10
        case "frozen":
            y[output] = frozen[output]
        case "stale":
            given.update(outputs=frozen, age=100 * case.sample_time)
        case "nan_disturbance":
            d[disturbance] = np.nan
        case "absurd_disturbance":
            d[disturbance] = generator.choice([-9999.0, 1e12])
        case "nan_applied":
            given["applied"] = np.full(len(case.inputs), np.nan)
        case "failed_solves":
            d[0] = poisons(case)[0]
        case "broken_model":
            d[0] = poisons(case)[1]


def run(case, policy, steps, seed=0):
    generator, limits = np.random.default_rng(seed), case.input_limits
    scenario = random_scenario(case, steps, seed)
    started = time.perf_counter()
    controller = jaxrl_mpc.Controller(breakable(case), policy)
    compile_seconds = time.perf_counter() - started
    twin = jaxrl_mpc.Controller(breakable(case), policy)
    settle, advance = simulator(case)
    state = twin_state = settle(case.start_inputs, scenario[0])
    measured = twin_measured = None
    inputs, seconds, healthy = case.start_inputs, np.empty(steps), np.empty(steps, bool)
    statuses, injected, unreported, unrecovered = (collections.Counter() for _ in range(4))
    violation, false_alarms, profits, recoveries, distances = 0.0, 0, np.zeros(2), [], []

    for step, d in enumerate(scenario):
        cycle, phase = divmod(step, CYCLE)
        phase -= 10  # The first samples of a cycle are clean.
        if phase == 0:
            kind, frozen = FAULTS[cycle % len(FAULTS)], measured.copy()
            # Freezing shows only after ten samples.
            length = generator.integers(12 if kind == "frozen" else 1, LONGEST_FAULT + 1)
            pick, reported, recovery = generator.integers(1000), False, 0
            injected[kind] += 1
        outputs = None if measured is None else measured.copy()
        given = {"outputs": outputs, "disturbances": d.copy(), "applied": inputs}
        faulty = phase >= 0 and phase < length
        if faulty:
            corrupt(case, kind, pick, given, frozen, generator)

        started = time.perf_counter()
        decision = controller.step(**given)
        seconds[step] = time.perf_counter() - started
        inputs, healthy[step] = decision.inputs, decision.status == "ok"
        statuses[str(decision.status)] += 1
        rows = [limits.lower - inputs, inputs - limits.upper, limits.matrix @ inputs - limits.bound]
        violation = max(violation, np.nan_to_num(np.concatenate(rows), nan=np.inf).max())
        reference = twin.step(twin_measured, d)
        false_alarms += reference.status != "ok"

        if faulty:
            reported |= not healthy[step]
        elif phase >= 0 and not healthy[step]:
            recovery = phase - length + 1
        if step % CYCLE == CYCLE - 1:
            distances.append(np.max(np.abs(inputs - reference.inputs) / limits.width))
            recoveries.append(recovery)
            unreported[kind] += not reported
            unrecovered[kind] += not (healthy[step] and distances[-1] <= REJOINED)

        noise = generator.standard_normal(noise_size(case))
        sample, twin_sample = (
            advance(state, inputs, d, noise),
            advance(twin_state, reference.inputs, d, noise),
        )
        state, measured = sample.state, np.array(sample.measured)
        twin_state, twin_measured = twin_sample.state, np.array(twin_sample.measured)
        profits += float(sample.profit), float(twin_sample.profit)

    return {
        "case": case.name,
        "steps": steps,
        "seed": seed,
        "faults_injected": dict(injected),
        "statuses": dict(statuses),
        "max_input_violation": float(violation),
        "faults_unreported": dict(+unreported),
        "faults_unrecovered": dict(+unrecovered),
        "false_alarms": int(false_alarms),
        "samples_to_recover": {
            "median": float(np.median(recoveries)),
            "worst": int(max(recoveries)),
        },
        "worst_distance_from_twin": float(max(distances)),
        "profit": profits[0] / steps,
        "profit_without_faults": profits[1] / steps,
        "compile_seconds": compile_seconds,
        "latency_ms": latency(seconds),
        "latency_ms_when_ok": latency(seconds[healthy]),
        "versions": {"python": platform.python_version(), "jax": jax.__version__},
    }


def latency(seconds):
    median, high, worst = 1e3 * np.quantile(seconds, [0.5, 0.999, 1.0])
    return {"median": median, "99.9%": high, "worst": worst}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--case", default="gas-lift")
    parser.add_argument("--policy", type=Path, help="by default the untrained one")
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--json", type=Path, help="also write the results to this file")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    case = jaxrl_mpc.load_case(arguments.case)
    if arguments.steps < CYCLE or not case.disturbances:
        parser.error(f"it needs at least {CYCLE} steps, and a case with a disturbance")
    if arguments.policy:
        policy = jaxrl_mpc.load_policy(arguments.policy, case)
    else:
        policy = jaxrl_mpc.initial_policy(case)
    results = run(case, policy, arguments.steps, arguments.seed)
    text = json.dumps(results, indent=2)
    print(text)
    if arguments.json:
        arguments.json.write_text(text + "\n")
    keys = ("max_input_violation", "faults_unreported", "faults_unrecovered")
    sys.exit(int(any(results[key] for key in keys)))


if __name__ == "__main__":
    main()
