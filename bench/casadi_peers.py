"""An ENMPC in CasADi, for IPOPT and Fatrop."""

import contextlib
import subprocess
import time
from pathlib import Path

import casadi as cs
import numpy as np
from casadi_models import input_cost, model
from problems import HORIZON, TOLERANCE

IPOPT_OPTIONS = {
    "tol": TOLERANCE,
    "print_level": 0,
    "sb": "yes",
    "warm_start_init_point": "yes",
    "mu_init": 1e-9,
    "warm_start_bound_push": 1e-9,
    "warm_start_slack_bound_push": 1e-9,
    "warm_start_mult_bound_push": 1e-9,
    "fast_step_computation": "yes",
    "min_refinement_steps": 0,
}
# Fatrop takes no multipliers, so the best starting barrier is found by trial.
FATROP_TUNINGS = [
    {
        "tol": TOLERANCE,
        "print_level": 0,
        "max_iter": 50,
        "mu_init": mu,
        "bound_push": push,
        "bound_frac": push,
    }
    for mu, push in ((1e-9, 1e-9), (1e-7, 1e-7), (1e-5, 1e-6), (1e-3, 1e-4), (1e-1, 1e-2))
]


class _Program:
    """Collects variables and constraints in the order they are stated."""

    def __init__(self, symbol):
        self.symbol = symbol
        self.variables, self.lower, self.upper, self.guess = [], [], [], []
        self.rows, self.row_lower, self.row_upper = [], [], []

    def variable(self, size, guess, lower=-np.inf, upper=np.inf):
        self.variables.append(self.symbol("z", size))
        for column, value in ((self.guess, guess), (self.lower, lower), (self.upper, upper)):
            column.extend(np.broadcast_to(value, size))
        return self.variables[-1]

    def constrain(self, rows, lower=-np.inf, upper=np.inf):
        self.rows.append(rows)
        self.row_lower.extend(np.broadcast_to(lower, rows.numel()))
        self.row_upper.extend(np.broadcast_to(upper, rows.numel()))


def _new_input(program, problem):
    """A stage's inputs, and the row that limits them, if any. Their guess is feasible."""
    lower, upper, middle = problem.lower, problem.upper, problem.situations[1][0]
    if problem.total is None:
        return program.variable(len(lower), middle, lower, upper), None
    # With the total as a variable, its limit is a plain bound. As a general constraint that is
    # active at almost every stage, the limit stalls Fatrop 1.1 short of the tolerance.
    guess, most = (np.append(values[:-1], problem.total) for values in (middle, upper))
    v = program.variable(len(lower), guess, lower, most)
    u = cs.vertcat(v[:-1], v[-1] - cs.sum1(v[:-1]))
    return u, (u[-1], lower[-1], upper[-1])


def _collocate(program, problem, slope, x, x_next):
    """Radau points of degree 2, with one element per sample. The last point is the next state."""
    points = cs.horzcat(x, program.variable(x.numel(), problem.situations[0][0]), x_next)
    change = points @ cs.collocation_coeff(cs.collocation_points(2, "radau"))[0]
    for j in range(2):
        program.constrain(change[:, j] - problem.sample_time * slope(points[:, j + 1]), 0, 0)


def build(problem, staged, symbol):
    """Multiple shooting, or collocation if stiff. `staged` puts the last input into the state."""
    (step, profit), program, theta = model(problem), _Program(symbol), problem.theta
    given = symbol("given", sum(problem.sizes))
    start, last, d, target = cs.vertsplit(given, np.cumsum([0, *problem.sizes]).tolist())
    state_guess, input_guess = (column[0] for column in problem.situations[:2])

    def new_state():
        x = program.variable(len(state_guess), state_guess)
        return x, program.variable(len(input_guess), input_guess) if staged else None

    x, before = new_state() if staged else (start, last)
    cost, first = 0, None
    for k in range(HORIZON + 1):
        u, row = _new_input(program, problem) if k < HORIZON else (None, None)
        slack = program.variable(len(problem.limited), 0.0, 0.0) if k > 0 else None
        if u is not None:
            first = u if first is None else first
            x_next, held = new_state()
            if problem.substeps:
                program.constrain(x_next - step(x, u, d, theta), 0, 0)
            else:
                _collocate(program, problem, lambda y, u=u: step(y, u, d, theta), x, x_next)
            if staged:
                program.constrain(held - u, 0, 0)
            if staged and k == 0:
                program.constrain(cs.vertcat(x - start, before - last), 0, 0)
            if row is not None:
                program.constrain(*row)
            cost += problem.discount**k * input_cost(problem, u, before, target)
        if slack is not None:
            for sign, limit in ((1, problem.state_lower), (-1, problem.state_upper)):
                if limited := np.flatnonzero(np.isfinite(limit)).tolist():
                    rows = (sign * x[problem.limited] + slack)[limited]
                    program.constrain(rows, lower=sign * limit[limited])
            cost += problem.discount**k * cs.dot(cs.DM(problem.penalty), slack)
            cost -= problem.discount ** (k - 1) * profit(x, before, d, theta)
        if u is not None:
            x, before = x_next, held if staged else u
    z = cs.vertcat(*program.variables)
    nlp = {"x": z, "p": given, "f": cost, "g": cs.vertcat(*program.rows)}
    return nlp, program, cs.Function("first", [z], [first])


class Peer:
    """IPOPT or Fatrop. `generated` functions are compiled as C in the working folder."""

    def __init__(self, problem, plugin, generated=False, options=None):
        # The generated C loops over one SX stage. Fully expanded, it would have half a million
        # lines, which run more slowly than the loop and take minutes to compile.
        symbol = cs.MX.sym if generated else cs.SX.sym
        nlp, self.program, self.first_input = build(problem, plugin == "fatrop", symbol)
        self.table = problem.table
        settings = {"print_time": False, "record_time": True, "calc_lam_p": False}
        settings["oracle_options"] = {"cse": True}
        if plugin == "fatrop":
            equality = np.equal(self.program.row_lower, self.program.row_upper).tolist()
            settings |= {"structure_detection": "auto", "equality": equality}
        settings[plugin] = options or IPOPT_OPTIONS
        self.solver = cs.nlpsol("peer", plugin, nlp, settings)
        if generated:
            settings["cache"] = self._compile(Path.cwd(), plugin)
            self.solver = cs.nlpsol("peer", plugin, nlp, settings)

    def _compile(self, folder, name):
        functions = [self.solver.get_function(f) for f in self.solver.get_function()]
        generator = cs.CodeGenerator(f"{name}.c")
        for function in functions:
            generator.add(function)
        source, library = generator.generate(f"{folder}/"), folder / f"{name}.so"
        flags = ["-O3", "-march=native", "-fno-math-errno", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
        return {f.name(): cs.external(f.name(), str(library)) for f in functions}

    def _solves(self, table):
        program = self.program
        bounds = {"lbx": program.lower, "ubx": program.upper}
        bounds |= {"lbg": program.row_lower, "ubg": program.row_upper}
        bounds = {name: cs.DM(values) for name, values in bounds.items()}
        warm = {"x0": program.guess}
        for given in map(cs.DM, table):
            began = time.perf_counter()
            found = self.solver(p=given, **bounds, **warm)
            outside = time.perf_counter() - began
            stats = self.solver.stats()
            if not stats["success"]:
                raise RuntimeError(stats["return_status"])
            warm = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
            first = self.first_input(found["x"]).full().ravel()
            yield stats["t_wall_total"], outside, stats["iter_count"], float(found["f"]), *first

    def first_solve(self):
        next(self._solves(self.table[:1]))

    def one_pass(self):
        rows = np.array(list(self._solves(self.table)))[1:]
        return *rows[:, :3].mean(axis=0), rows[:, 3:]


def best_fatrop_options(problem):
    """The tuning that solves every situation in the fewest iterations, or else the mildest."""
    iterations = {}
    for index, options in enumerate(FATROP_TUNINGS):
        with contextlib.suppress(RuntimeError):
            iterations[index] = Peer(problem, "fatrop", options=options).one_pass()[2]
    return FATROP_TUNINGS[min(iterations, key=iterations.get, default=-1)]
