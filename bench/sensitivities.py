"""The error and cost of each sensitivity method on the gas-lift ENMPC.

    python bench/sensitivities.py [--only value|input]

Q and the policy's first input are differentiated with respect to the model's six parameters. Each
solve starts at its own solution, so the times are those of the derivatives and one check of the
optimality conditions.
"""

import argparse

import jax
import jax.numpy as jnp

import jaxrl_mpc
from jaxrl_mpc.sensitivities import compare_sensitivities


def main():
    parser = argparse.ArgumentParser(description="Check and time the sensitivity methods.")
    parser.add_argument("--only", choices=["value", "input"])
    only = parser.parse_args().only
    jax.config.update("jax_enable_x64", True)
    case = jaxrl_mpc.load_case("gas-lift")
    policy, d = jaxrl_mpc.initial_policy(case), jnp.asarray(case.start_disturbances)
    target, _ = jaxrl_mpc.solve_rto(case, policy, d)
    state, last = jnp.asarray(case.start_state), jnp.asarray(case.start_inputs)

    def solve(model, action, **keywords):
        tuned = policy.with_parameters(model=model)
        given = state, last, d, target, jnp.array([2.4, 1.3, 3.6])
        return jaxrl_mpc.solve_enmpc(case, tuned, *given, use_action=action, **keywords)

    for name, title in {"value": "dQ/dθ_m", "input": "du_0/dθ_m"}.items():
        if only not in (None, name):
            continue
        action = name == "value"
        warm = solve(policy.parameters.model, action).warm_start

        def function(model, options, action=action, warm=warm):
            plan = solve(model, action, warm_start=warm, options=options)
            return plan.value if action else plan.inputs[0]

        tight = jaxrl_mpc.SolverOptions(tolerance=1e-10)
        report = compare_sensitivities(function, policy.parameters.model, options=tight)
        print(f"{title}\n{report}\n", flush=True)


if __name__ == "__main__":
    main()
