"""jaxrl-mpc against acados, IPOPT, Fatrop and mpcrl, on three ENMPCs.

python bench/compare.py [PROBLEM ...] [--quick] [--beside COMMIT] [--json FILE]

Each solver has a fresh process with no cache, and they take their passes in turns.
"""

import argparse
import contextlib
import importlib.util
import json
import os
import platform
import resource
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np
import versions
from problems import PROBLEMS, record

PASSES = 9
SAME_VALUE = 1e-6  # A limit may be broken by the tolerance, which its penalty multiplies.
OURS = "jaxrl_mpc"
ACADOS, CONDENSING = ("acados", "acados_hard"), ("partial", "full")
_solver = None  # set in each worker process


def _tune(problem):
    from casadi_peers import best_fatrop_options

    return best_fatrop_options(problem)


def _start(name, problem, fatrop_options):
    """Seconds from the first import to the first solution, and the peak megabytes until then."""
    global _solver
    began, (kind, _, variant) = time.perf_counter(), name.partition("_")
    if name.startswith(OURS):
        import ours

        from jaxrl_mpc.xla.eager import dispatch_inline

        dispatch_inline()  # as `Controller` and `serve` do
        _solver = ours.Solves(ours.load_case(problem.name), problem.situations)
    elif kind == "acados":
        from acados_peer import Acados

        _solver = Acados(problem, variant.split("_")[-1], soft="hard" not in variant)
    else:
        from casadi_peers import Peer

        _solver = Peer(problem, kind, variant == "c", fatrop_options if kind == "fatrop" else None)
    _solver.first_solve()
    users = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
    peak = max(resource.getrusage(who).ru_maxrss for who in users)
    return time.perf_counter() - began, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def _one_pass():
    return _solver.one_pass()


def _summary(passes, start, reference, problem):
    seconds, from_python, iterations, results = zip(*passes, strict=True)
    differences = np.abs(results[0] - reference)
    apart = np.max(differences[:, 1:] / (problem.upper - problem.lower))
    if apart > PROBLEMS[problem.name][1]:
        return {"absent": f"its inputs differ by {apart:.1e} of their range"}
    # Each solver discretizes a stiff model in its own way.
    off = np.max(differences[:, 0] / np.abs(reference[:, 0]))
    if problem.substeps and off > SAME_VALUE:
        return {"absent": f"its optimal costs differ by {off:.1e} of their size"}
    row = {"iterations": iterations[0], "largest_input_difference": apart}
    for key, values in {"seconds": seconds, "from_python": from_python}.items():
        row |= {key: np.median(values), f"{key}_range": [min(values), max(values)]}
    return row | {"first_solve_seconds": start[0], "peak_megabytes": start[1]}


def warm_solves(name, quick, beside):
    names = [
        OURS,
        *(f"{solver}_{way}" for solver in ACADOS for way in CONDENSING),
        "ipopt",
        "fatrop_sx",
    ]
    names += [] if quick else ["ipopt_c", "fatrop_c"]
    with contextlib.ExitStack() as stack:

        def folder():
            return stack.enter_context(tempfile.TemporaryDirectory())

        def process(source=versions.ROOT):
            return stack.enter_context(versions.process(folder(), source))

        earlier = {f"{OURS} at {beside}": versions.source_of(beside, folder())} if beside else {}
        names += earlier
        helper = process()
        problem, tuning = helper.submit(record, name).result(), None
        if problem.substeps:
            tuning = helper.submit(_tune, problem).result()
        else:
            names = [solver for solver in names if not solver.startswith("fatrop")]
        helper.shutdown()
        rows, workers, starts, passes = {}, {}, {}, {solver: [] for solver in names}
        for solver in names:
            if solver.startswith("acados") and not importlib.util.find_spec("acados"):
                rows[solver] = {"absent": "not installed"}
                continue
            workers[solver] = process(earlier.get(solver, versions.ROOT))
            try:
                starts[solver] = workers[solver].submit(_start, solver, problem, tuning).result()
                workers[solver].submit(_one_pass).result()  # Ours compiles its loop here.
            except RuntimeError as error:
                rows[solver] = {"absent": f"failed: {error}"}
        running = [solver for solver in names if solver not in rows]
        # The solvers take turns, since the machine's speed drifts.
        for solver in running * PASSES:
            passes[solver].append(workers[solver].submit(_one_pass).result())
    for solver in running:
        rows[solver] = _summary(passes[solver], starts[solver], passes[OURS][0][3], problem)
    fastest = {
        solver: min((rows.pop(f"{solver}_{way}") for way in CONDENSING), key=_seconds)
        for solver in ACADOS
    }
    return {OURS: rows[OURS]} | fastest | rows


def _seconds(row):
    return row.get("seconds", np.inf)


def show(name, rows):
    def spread(row, key):
        low, high = (f"{1e3 * value:.3g}" for value in row[f"{key}_range"])
        return f"{1e3 * row[key]:.3g} ({low} to {high}) | {row[key] / rows[OURS][key]:.1f}"

    print(f"\n| {name} | Solve, ms | Ratio | From Python, ms | Ratio | Iterations |", end="")
    print(" First solve, s | Peak, MB |\n" + "| --- " * 8 + "|")
    for solver, row in rows.items():
        if "absent" in row:
            print(f"| {solver} | {row['absent']} |")
            continue
        print(
            f"| {solver} | {spread(row, 'seconds')} | {spread(row, 'from_python')} |",
            f"{row['iterations']:.1f} | {row['first_solve_seconds']:.1f} |",
            f"{row['peak_megabytes']:.0f} |",
            flush=True,
        )


def learning():
    """On the gas lift: what dQ/dθ adds to a solve, and the seconds of a learning step."""
    import jax
    import ours
    from mpcrl_peer import learning_step_seconds

    case = ours.load_case("gas-lift")
    situations, run = ours.closed_loop(case)
    solves = ours.Solves(case, situations)
    # As in training, actions are the policy's plus noise.
    noisy = run.inputs[:-1] + 0.1 * np.random.default_rng(0).standard_normal(run.inputs[:-1].shape)
    actions = np.asarray(jax.vmap(case.input_limits.saturate)(noisy))
    seconds, first_value = learning_step_seconds(record("gas-lift"), actions, -run.profit[:-1])
    np.testing.assert_allclose(first_value, solves.cold.value, rtol=1e-7)
    return solves.gradient_share(), {
        "mpcrl": seconds,
        OURS: ours.training_step_seconds(case, preset="paper"),
        "jaxrl_mpc_default": ours.training_step_seconds(case),
    }


def _device():
    import jax

    return jax.devices()[0].device_kind


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"of {', '.join(PROBLEMS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="warm solves only, no generated C")
    parser.add_argument("--beside", metavar="COMMIT", help="also time this commit")
    parser.add_argument("--json", type=Path, help="write the figures here")
    arguments = parser.parse_args()
    if unknown := set(arguments.problems) - set(PROBLEMS):
        parser.error(f"unknown problem {unknown.pop()}")
    os.environ |= {"JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Threads slow every solver down.
    if (found := importlib.util.find_spec("acados")) and found.origin:
        libraries = Path(found.origin).with_name("install") / "lib"
        os.environ["LD_LIBRARY_PATH"] = f"{libraries}:{os.environ.get('LD_LIBRARY_PATH', '')}"

    with versions.process(".") as helper:
        machine = {"device": helper.submit(_device).result(), "cores": os.cpu_count()}
    machine |= {"python": platform.python_version()} | {n: version(n) for n in ("jax", "casadi")}
    results = {"machine": machine, "problems": {}}
    for name in arguments.problems or PROBLEMS:
        results["problems"][name] = rows = warm_solves(name, arguments.quick, arguments.beside)
        show(name, rows)
    if rows := results["problems"].get("gas-lift"):
        seconds = {name: row["seconds"] for name, row in rows.items() if "seconds" in row}
        if fatrop := [value for name, value in seconds.items() if name.startswith("fatrop")]:
            seconds["fatrop"] = min(fatrop)
        results |= {"solve_seconds": seconds, "solves": rows}
    if rows and not arguments.quick:
        results["gradient_share"], steps = learning()
        results["learning_step_seconds"] = steps
        print(f"\ndQ/dθ adds {results['gradient_share']:.0%} to a solve")
        for name, seconds in steps.items():
            print(f"learning step, {name}: {1e3 * seconds:.3f} ms, {steps['mpcrl'] / seconds:.0f}×")
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
