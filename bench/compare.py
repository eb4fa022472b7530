"""jaxrl-mpc against CasADi + IPOPT, CasADi + Fatrop and mpcrl, on the gas-lift ENMPC.

python bench/compare.py [--quick] [--json FILE]
"""

import argparse
import json
import os
import platform
import tempfile
from functools import partial
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

import ours  # noqa: E402
from casadi_peers import IPOPT_OPTIONS, Peer, best_fatrop_options  # noqa: E402

from jaxrl_mpc import load_case  # noqa: E402


def machine():
    return {
        "device": jax.devices()[0].device_kind,
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        **{name: version(name) for name in ("jax", "casadi")},
    }


def warm_solves(solves, table, generate_c):
    with tempfile.TemporaryDirectory() as folder:
        ipopt, fatrop = ("ipopt", IPOPT_OPTIONS), ("fatrop", best_fatrop_options(table))
        peers = {"ipopt": ipopt, "fatrop_sx": fatrop}
        if generate_c:
            peers |= {"ipopt_c": (*ipopt, folder), "fatrop_c": (*fatrop, folder)}
        runners = {"jaxrl_mpc": solves.compiled}
        runners |= {name: partial(Peer(*given).run, table) for name, given in peers.items()}
        # In turns, since the machine's speed drifts.
        turns = [{name: run() for name, run in runners.items()} for _ in range(5)]
    _, values, inputs = turns[0]["jaxrl_mpc"]
    rows = {}
    for name in runners:
        runs = [turn[name] for turn in turns]
        figures, their_values, their_inputs = min(runs, key=lambda run: run[0]["seconds"])
        np.testing.assert_allclose(their_values, values, rtol=1e-7, err_msg=name)
        np.testing.assert_allclose(their_inputs, inputs, atol=1e-4, err_msg=name)
        rows[name] = figures | {"largest_input_difference": np.abs(their_inputs - inputs).max()}
    rows["jaxrl_mpc"]["from_python"] = solves.from_python()
    return rows


def learning_steps(case, solves, table, run):
    from mpcrl_peer import learning_step_seconds

    # As in training, actions are the policy's plus noise.
    noisy = run.inputs[:-1] + 0.1 * np.random.default_rng(0).standard_normal(run.inputs[:-1].shape)
    actions = np.asarray(jax.vmap(case.input_limits.saturate)(noisy))
    seconds, first_value = learning_step_seconds(table, actions, -run.profit[:-1])
    np.testing.assert_allclose(first_value, solves.cold.value, rtol=1e-7)
    return {
        "mpcrl": seconds,
        "jaxrl_mpc": ours.training_step_seconds(case, preset="paper"),
        "jaxrl_mpc_default": ours.training_step_seconds(case),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="warm solves only, no generated C")
    parser.add_argument("--json", type=Path, help="write the figures here")
    arguments = parser.parse_args()

    case = load_case("gas-lift")
    situations, run = ours.decline(case)
    solves, table = ours.Solves(case, situations), np.hstack(situations)
    rows = warm_solves(solves, table, generate_c=not arguments.quick)
    seconds = {name: row["seconds"] for name, row in rows.items()}
    seconds["fatrop"] = min(time for name, time in seconds.items() if name.startswith("fatrop"))
    results = {"machine": machine(), "solve_seconds": seconds, "solves": rows}
    print(f"{'warm solve':<12}{'ms':>9}{'from Python':>13}{'iterations':>12}{'ratio':>8}")
    for name, row in rows.items():
        ratio = row["seconds"] / seconds["jaxrl_mpc"]
        times = f"{1e3 * row['seconds']:9.3f}{1e3 * row['from_python']:13.3f}"
        print(f"{name:<12}{times}{row['iterations']:12.1f}{ratio:8.1f}")

    if not arguments.quick:
        results["gradient_share"] = solves.gradient_share()
        results["learning_step_seconds"] = steps = learning_steps(case, solves, table, run)
        print(f"dQ/dθ adds {results['gradient_share']:.0%} to a solve")
        for name, time in steps.items():
            print(f"learning step, {name}: {1e3 * time:.3f} ms, {steps['mpcrl'] / time:.0f}×")
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
