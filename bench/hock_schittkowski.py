"""Solve the Hock–Schittkowski problems of `sif2jax` with default settings from their own starts.

    python bench/hock_schittkowski.py [--json FILE] [HS71 ...]

Each answer is checked against the KKT conditions here, with derivatives taken afresh. Importing
`sif2jax` takes minutes, and every problem is compiled.
"""

import argparse
import json
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxrl_mpc.solver import SolverOptions, Status, solve_nlp

KKT_TOLERANCE = 1e-6
# The collection's optima have about seven digits.
OPTIMUM_TOLERANCE = 1e-5


def flat(tree):
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(tree))])


def kkt_error(functions, lower, upper, solution):
    """The largest residual, each relative to the terms that make it up where those exceed one."""
    x = np.asarray(solution.x)
    both = jax.jit(lambda x: (functions(x), jax.jacfwd(functions)(x)))
    (_, eq, ineq), (gradient, eq_slopes, ineq_slopes) = jax.device_get(both(x))
    y = np.asarray(solution.eq_multipliers)
    z = np.concatenate(
        [solution.ineq_multipliers, solution.lower_multipliers, solution.upper_multipliers]
    )
    rows = np.nan_to_num(np.concatenate([ineq, lower - x, x - upper]), neginf=-1.0)
    slopes = np.concatenate([ineq_slopes, -np.eye(x.size), np.eye(x.size)])
    terms = np.concatenate([gradient[None], y[:, None] * eq_slopes, z[:, None] * slopes])
    unit = max(1.0, np.abs(terms).max())
    residuals = [
        np.abs(terms.sum(axis=0)) / unit,
        np.abs(eq) / np.abs(eq_slopes).max(axis=1, initial=1.0),
        rows / np.abs(slopes).max(axis=1, initial=1.0),
        -z / unit,
        np.abs(z * rows) / unit,
    ]
    return float(np.concatenate(residuals).max())


def solve(problem):
    def functions(x):
        eq, ineq = problem.constraint(x) if hasattr(problem, "constraint") else (None, None)
        return jnp.asarray(problem.objective(x, problem.args), float), flat(eq), -flat(ineq)

    free = np.full(np.shape(problem.y0), np.inf)
    lower, upper = map(np.asarray, getattr(problem, "bounds", None) or (-free, free))
    solution = solve_nlp(
        lambda x, _: functions(x)[0],
        problem.y0,
        eq=lambda x, _: functions(x)[1],
        ineq=lambda x, _: functions(x)[2],
        lower=lower,
        upper=upper,
        options=SolverOptions(check_regularity=False),
    )
    error, value = kkt_error(functions, lower, upper, solution), float(solution.value)
    verified, known = (
        bool(solution.success) and error <= KKT_TOLERANCE,
        problem.expected_objective_value,
    )
    if not verified:
        outcome = "no KKT point"
    elif known is None:
        outcome = "no known optimum"
    elif abs(value - float(known)) <= OPTIMUM_TOLERANCE * max(1.0, abs(float(known))):
        outcome = "at the optimum"
    else:
        outcome = "below the optimum" if value < known else "above the optimum"
    return {
        "name": problem.name,
        "status": Status(int(solution.status)).name,
        "iterations": int(solution.iterations),
        "kkt_error": error,
        "value": value,
        "known": None if known is None else float(known),
        "outcome": outcome,
    }


def main():
    parser = argparse.ArgumentParser(description="Solve the Hock–Schittkowski problems.")
    parser.add_argument("names", nargs="*", help="only these problems")
    parser.add_argument("--json", type=Path, help="write every result here")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    # Each problem is solved once, in milliseconds; optimizing its code would take seconds.
    jax.config.update("jax_disable_most_optimizations", True)
    import sif2jax

    problems = {p.name: p for p in sif2jax.problems if re.fullmatch(r"HS\d+", p.name)}
    if unknown := set(arguments.names) - set(problems):
        parser.error(f"no such problem: {', '.join(sorted(unknown))}")
    results = []
    for name in arguments.names or sorted(problems, key=lambda name: int(name[2:])):
        results.append(solve(problems[name]))
        line = "{name:6} {status:14} {iterations:3} {kkt_error:8.1e} {value:15.8g}  {outcome}"
        print(line.format(**results[-1]), flush=True)
        jax.clear_caches()

    known = sum(result["known"] is not None for result in results)
    print(f"\n{len(results)} problems, {known} with a known optimum")
    for outcome in sorted({result["outcome"] for result in results}):
        names = [result["name"] for result in results if result["outcome"] == outcome]
        print(f"{outcome}: {len(names)}", *(names if outcome != "at the optimum" else ()))
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
