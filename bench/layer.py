"""`solve_ocp` against acados, in closed loops of 50 samples.

python bench/layer.py [linear] [cart-pole] [--batches 1 64] [--beside COMMIT]

Both solve to 1e-8, warm-started from the previous plan. Times are the process's CPU time for one
solve, the median of passes that the two take in turns. acados counts only within its `solve`.
The first result takes wall time, with tracing and compiling, and for the cart-pole a cold solve.
"""

import argparse
import contextlib
import ctypes
import importlib.util
import itertools
import os
import sys
import tempfile
import time
from pathlib import Path

import casadi
import jax
import numpy as np
import versions
from layer_problems import HORIZON, PROBLEMS, SAMPLES, closed_loops, first_plan

PASSES, TOLERANCE, SAME_INPUTS = 7, 1e-8, 1e-4

# The swing-up's Hessian is indefinite, which acados's square-root Riccati recursion cannot factor.
# Its QPs also need a warm start of the multipliers, and from some starts they need damping.
_HOT = {"hpipm_mode": "SPEED", "qp_solver_warm_start": 2}
_CLASSIC = {"qp_solver_ric_alg": 0, "qp_solver_cond_ric_alg": 0}
TUNINGS = {
    "warm": {},
    "hot": _HOT,
    "classic": _HOT | _CLASSIC,
    "damped": _CLASSIC
    | {
        "hpipm_mode": "SPEED",
        "qp_solver_warm_start": 0,
        "levenberg_marquardt": 0.1,
        "nlp_solver_max_iter": 500,
    },
}


def ours(problem, first, batch, gradient):
    program = jax.jit(closed_loops(problem, first, gradient))
    given = jax.device_put((problem.state_weights, problem.starts[:batch], problem.noise[:batch]))
    program = program.lower(*given).compile()

    def one_pass():
        began = time.process_time()
        result, (inputs, iterations, success) = jax.block_until_ready(program(*given))
        seconds = time.process_time() - began
        assert np.all(success) and np.all(np.isfinite(result))
        return seconds, np.mean(iterations), np.asarray(inputs)

    return one_pass


_run = None  # set in each worker process


def _start(name, batch, gradient, kernels):
    """The seconds until the first result, and the plan that the loops begin with."""
    global _run
    os.environ["JAXRL_MPC_KERNELS"] = kernels
    if sys.platform == "linux":
        # Use one core, as acados does. On more, XLA's idle threads would count while they spin.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    problem, _ = (
        PROBLEMS[name](np.random.default_rng(0)),
        importlib.import_module("jaxrl_mpc.solver"),
    )
    began = time.perf_counter()
    first = first_plan(problem)
    _run = ours(problem, first, batch, gradient)
    _run()
    seconds = time.perf_counter() - began
    return seconds, jax.device_get((first.variables, first.multipliers[0]))


def _one_pass():
    return _run()


def acados_solver(problem, name, condensing, stages, tuning):
    """SQP with the exact Hessian and a warm-started HPIPM, condensed to this many `stages`."""
    libraries = Path(importlib.util.find_spec("acados").origin).with_name("install") / "lib"
    for library in ("blasfeo", "hpipm", "qpOASES_e", "acados"):
        ctypes.CDLL(str(libraries / f"lib{library}.so"), ctypes.RTLD_GLOBAL)
    from acados_peer import AcadosOcp, AcadosOcpSolver

    ocp, q, r = AcadosOcp(), problem.state_weights, problem.input_weights
    x, u = casadi.SX.sym("x", len(q)), casadi.SX.sym("u", len(r))
    reached = problem.model(x, u, casadi)
    if span := problem.sample_time:
        slopes = [0]
        for share in (0, 0.5, 0.5, 1):
            slopes.append(casadi.vertcat(*problem.model(x + share * span * slopes[-1], u, casadi)))
        reached = x + span / 6 * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4])
    model, limits, options = ocp.model, ocp.constraints, ocp.solver_options
    model.name, model.x, model.u = f"{name.replace('-', '_')}_{condensing}_{stages}_{tuning}", x, u
    model.disc_dyn_expr, model.cost_expr_ext_cost_e = casadi.cse(reached), casadi.dot(q * x, x)
    model.cost_expr_ext_cost = casadi.dot(q * x, x) + casadi.dot(r * u, u)
    ocp.cost.cost_type = ocp.cost.cost_type_e = "EXTERNAL"
    ocp.dims.N, ocp.code_export_directory, limits.x0 = HORIZON, model.name, problem.starts[0]
    most = np.full(len(r), problem.most_input)
    limits.idxbu, limits.lbu, limits.ubu = np.arange(len(r)), -most, most
    if problem.rail is not None:
        rail = problem.rail[-1:]
        limits.idxbx, limits.lbx, limits.ubx = np.array([0]), -rail, rail
        limits.idxbx_e, limits.lbx_e, limits.ubx_e = np.array([0]), -rail, rail
    options.integrator_type, options.tf = "DISCRETE", float(HORIZON)
    options.nlp_solver_type, options.hessian_approx = "SQP", "EXACT"
    options.qp_solver, options.qp_solver_cond_N = f"{condensing.upper()}_CONDENSING_HPIPM", stages
    options.tol, options.qp_tol, options.qp_solver_warm_start = TOLERANCE, TOLERANCE / 10, 1
    for option, value in TUNINGS[tuning].items():
        setattr(options, option, value)
    options.ext_fun_compile_flags = "-O3 -march=native -fno-math-errno"
    plant = casadi.Function("plant", [x, u], [reached])
    with contextlib.redirect_stdout(None):
        solver = AcadosOcpSolver(ocp, f"{model.name}.json", verbose=False)
    for k, most in enumerate([] if problem.rail is None else problem.rail[:, None], 1):
        solver.constraints_set(k, "lbx", -most)
        solver.constraints_set(k, "ubx", most)
    return solver, plant


def theirs(problem, first, batch, solver, plant):
    states = len(problem.state_weights)
    first_x, first_u = np.split(first[0], [states], axis=1)

    def closed_loop(x, noise):
        solver.reset()
        plan = {"x": [x, *first_x], "u": first_u, "pi": first[1]}
        for disturbance in noise:
            for field, values in plan.items():
                for k, value in enumerate(values):
                    solver.set(k, field, value)
            solver.set(0, "lbx", x)
            solver.set(0, "ubx", x)
            began = time.process_time()
            status = solver.solve()
            seconds = time.process_time() - began
            if status:
                raise RuntimeError(f"status {status}")
            u = solver.get(0, "u")
            yield seconds, np.ravel(solver.get_stats("sqp_iter"))[0], *u
            plan = {
                field: [solver.get(min(k + 1, len(old) - 1), field) for k in range(len(old))]
                for field, old in plan.items()
            }
            x = plant(x, u).full().ravel() + disturbance

    def one_pass():
        members = zip(problem.starts[:batch], problem.noise, strict=False)
        rows = np.array([list(closed_loop(*member)) for member in members])
        return rows[..., 0].sum(), rows[..., 1].mean(), rows[..., 2:]

    return one_pass


def compare(name, batches, sources):
    problem, peers = PROBLEMS[name](np.random.default_rng(0)), {}
    if importlib.util.find_spec("acados"):
        condensings = [("partial", HORIZON), ("partial", 10), ("partial", 5), ("full", HORIZON)]
        for tuning, (way, stages) in itertools.product(TUNINGS, condensings):
            built = acados_solver(problem, name, way, stages, tuning)
            peers[f"acados, {way} {stages}, {tuning}"] = built
    for batch in batches:
        other = (
            {", portable": (False, "portable")}
            if batch > 1
            else {", with the gradient": (True, "cpu")}
        )
        kinds = {"": (False, "cpu")} | other
        with contextlib.ExitStack() as stack:
            runs, starts = {}, {}
            for (version, source), kind in itertools.product(sources.items(), kinds):
                worker, label = stack.enter_context(versions.process(".", source)), version + kind
                starts[label] = worker.submit(_start, name, batch, *kinds[kind]).result()
                runs[label] = lambda worker=worker: worker.submit(_one_pass).result()
            runs |= {
                peer: theirs(problem, starts["solve_ocp"][1], batch, *peers[peer]) for peer in peers
            }
            show(name, batch, problem, runs, starts)


def _second(run):
    """Time the second of two passes, since another solver's turn leaves the CPU's caches cold."""
    run()
    return run()


def show(name, batch, problem, runs, starts):
    """Print a row for each solver whose inputs agree with ours."""
    reference, seconds = runs["solve_ocp"]()[2], {}
    for label, run in runs.items():
        undamped = [peer for peer in seconds if peer not in starts and "damped" not in peer]
        if "damped" in label and undamped:  # Damping is much slower, so it is a last resort.
            continue
        try:
            taken, _, inputs = run()
            if (apart := np.abs(inputs - reference).max() / problem.most_input) > SAME_INPUTS:
                raise RuntimeError(f"its inputs differ by {apart:.1e}")
            seconds[label] = taken
        except RuntimeError as error:
            print(f"{name}, batch {batch}, {label}: {error}", file=sys.stderr)
    fastest = sorted(set(seconds) - set(starts), key=seconds.get)[:3]
    runs = {label: runs[label] for label in seconds if label in starts or label in fastest}
    passes = np.array([[_second(run)[:2] for run in runs.values()] for _ in range(PASSES)])
    medians = np.median(passes, axis=0)
    for label, (seconds, iterations) in zip(runs, medians, strict=True):
        print(
            f"| {name} | {batch} | {label} | {1e3 * seconds / batch / SAMPLES:.3f} |",
            f"{seconds / medians[0, 0]:.2f} | {iterations:.1f} |",
            f"{starts[label][0]:.1f} |" if label in starts else "|",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"of {', '.join(PROBLEMS)}; by default both")
    parser.add_argument("--batches", nargs="+", type=int, default=[1, 64], choices=range(1, 65))
    parser.add_argument("--beside", metavar="COMMIT", help="also time this commit")
    arguments = parser.parse_args()
    if unknown := set(arguments.problems) - set(PROBLEMS):
        parser.error(f"unknown problem {unknown.pop()}")
    os.environ |= {
        "JAX_ENABLE_X64": "1",
        "JAX_ENABLE_COMPILATION_CACHE": "0",
        "JAX_PLATFORMS": "cpu",
    }
    if not importlib.util.find_spec("acados"):
        print("acados is not installed: pip install comma-deps-acados")
    print("| Problem | Batch | Solver | Solve, ms | Ratio | Iterations | First result, s |")
    print("| --- " * 7 + "|")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        sources = {"solve_ocp": versions.ROOT}
        if arguments.beside:
            sources[f"solve_ocp at {arguments.beside}"] = versions.source_of(
                arguments.beside, folder
            )
        for name in arguments.problems or PROBLEMS:
            compare(name, arguments.batches, sources)


if __name__ == "__main__":
    main()
