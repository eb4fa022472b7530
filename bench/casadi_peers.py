"""The gas-lift ENMPC in CasADi's SX, for IPOPT and Fatrop."""

import contextlib
import subprocess
import time
from pathlib import Path

import casadi as cs
import numpy as np

from jaxrl_mpc.cases import gas_lift as rig

HORIZON, DISCOUNT, SUBSTEPS, SAMPLE_TIME, PENALTY = 10, 0.99, 4, 10.0, 100.0
STATE_LOWER, STATE_UPPER = np.repeat([1.0, 0.4], 3), np.repeat([10.0, 1.15], 3)
THETA = np.concatenate([rig.START["theta_res"], rig.START["theta_top"]])
TOLERANCE = 1e-8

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


def model(learnable=False):
    """Functions of (x, u, d, theta) for the next state and for the profit."""
    x, u, d, theta = (cs.SX.sym(name, n) for name, n in (("x", 6), ("u", 3), ("d", 4), ("p", 6)))
    reservoir = 1e9 * rig.LIQUID_DENSITY * theta[:3] / d[:3] ** 2
    lift, pump = u / rig.PER_MINUTE, d[3] * rig.BAR

    def flows(x):
        mixture = (x[:3] * rig.GAS_UNIT + x[3:]) / rig.VOLUME
        top = 1e8 * theta[3:] * mixture
        b = 2 * top * lift + rig.FRICTION * rig.LIQUID_DENSITY / mixture
        c = pump - rig.ATMOSPHERE - mixture * rig.HEAD - top * lift**2
        inflow = 2 * c / (b + cs.sqrt(b**2 + 4 * (reservoir + top) * c))
        turnover = (inflow + lift) / rig.VOLUME
        gas_in = lift * (pump - reservoir * inflow**2) * (rig.GAS_DENSITY_PER_PA / rig.GAS_UNIT)
        slope = cs.vertcat(
            gas_in - x[:3] * turnover, rig.LIQUID_DENSITY * inflow - x[3:] * turnover
        )
        return slope, rig.PER_MINUTE * inflow

    y, h = x, SAMPLE_TIME / SUBSTEPS
    for _ in range(SUBSTEPS):
        k1 = flows(y)[0]
        k2 = flows(y + h / 2 * k1)[0]
        k3 = flows(y + h / 2 * k2)[0]
        y = y + h / 6 * (k1 + 2 * (k2 + k3) + flows(y + h * k3)[0])
    profit = cs.dot(cs.DM(rig.PRICES), flows(x)[1])
    arguments = [x, u, d, theta]
    options = {
        "cse": True,
        "der_options": {"cse": True},
        "is_diff_in": [True, True, learnable, learnable],
    }
    return (
        cs.Function(name, arguments, [out], options)
        for name, out in (("step", y), ("profit", profit))
    )


class _Problem:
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


def build(staged, symbol):
    """Multiple shooting. Fatrop needs it `staged`, with the last input as a state."""
    (step, profit), problem = model(), _Problem(symbol)
    given = symbol("given", 16)
    start, last, d, target = cs.vertsplit(given, [0, 6, 9, 13, 16])
    rest = np.repeat([4.3, 0.95], 3)

    def new_state():
        return problem.variable(6, rest), problem.variable(3, 2.5) if staged else None

    def new_input():
        # The total as a variable makes its limit a plain bound. As a general row, active at
        # almost every stage, it stalls Fatrop 1.1 short of the tolerance.
        v = problem.variable(3, [2.5, 2.5, 7.5], 1.0, [5.0, 5.0, 7.5])
        return cs.vertcat(v[:2], v[2] - v[0] - v[1])

    x, before = new_state() if staged else (start, last)
    cost, first = 0, None
    for k in range(HORIZON + 1):
        u = new_input() if k < HORIZON else None
        slack = problem.variable(6, 0.0, 0.0) if k > 0 else None
        if u is not None:
            first = u if first is None else first
            x_next, held = new_state()
            problem.constrain(x_next - step(x, u, d, THETA), 0, 0)
            if staged:
                problem.constrain(held - u, 0, 0)
            if staged and k == 0:
                problem.constrain(cs.vertcat(x - start, before - last), 0, 0)
            problem.constrain(u[2], 1.0, 5.0)
            cost += DISCOUNT**k * (10 * cs.sumsqr(u - before) + cs.sumsqr(u - target))
        if slack is not None:
            problem.constrain(x + slack, lower=STATE_LOWER)
            problem.constrain(x - slack, upper=STATE_UPPER)
            cost += DISCOUNT**k * PENALTY * cs.sum1(slack)
            cost -= DISCOUNT ** (k - 1) * profit(x, before, d, THETA)
        if u is not None:
            x, before = x_next, held if staged else u
    z = cs.vertcat(*problem.variables)
    nlp = {"x": z, "p": given, "f": cost, "g": cs.vertcat(*problem.rows)}
    return nlp, problem, cs.Function("first", [z], [first])


class Peer:
    """IPOPT or Fatrop; with a `folder`, its functions are generated as C and compiled there."""

    def __init__(self, plugin, options, folder=None):
        # Generated C calls one SX stage in turn. Expanded, it is half a million lines, which run
        # slower than that loop and take minutes to compile.
        symbol = cs.SX.sym if folder is None else cs.MX.sym
        nlp, self.problem, self.first_input = build(plugin == "fatrop", symbol)
        settings = {"print_time": False, "record_time": True, "calc_lam_p": False}
        settings["oracle_options"] = {"cse": True}
        if plugin == "fatrop":
            equality = np.equal(self.problem.row_lower, self.problem.row_upper).tolist()
            settings |= {"structure_detection": "auto", "equality": equality}
        settings[plugin] = options
        self.solver = cs.nlpsol("peer", plugin, nlp, settings)
        if folder is not None:
            settings["cache"] = self._compile(Path(folder), plugin)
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

    def run(self, situations):
        """Solve in turn, each from the last solution. Times leave out the first, cold solve."""
        problem = self.problem
        bounds = {"lbx": problem.lower, "ubx": problem.upper}
        bounds |= {"lbg": problem.row_lower, "ubg": problem.row_upper}
        bounds = {name: cs.DM(values) for name, values in bounds.items()}
        warm, rows = {"x0": problem.guess}, []
        for given in map(cs.DM, situations):
            began = time.perf_counter()
            found = self.solver(p=given, **bounds, **warm)
            outside = time.perf_counter() - began
            stats = self.solver.stats()
            if not stats["success"]:
                raise RuntimeError(f"the peer failed: {stats['return_status']}")
            warm = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
            first = self.first_input(found["x"]).full().ravel()
            rows.append(
                [stats["t_wall_total"], outside, stats["iter_count"], float(found["f"]), *first]
            )
        rows = np.array(rows)
        seconds, from_python, iterations = rows[1:, :3].mean(axis=0)
        figures = {"seconds": seconds, "from_python": from_python, "iterations": iterations}
        return figures, rows[:, 3], rows[:, 4:]


def best_fatrop_options(situations):
    """The tuning that solves every situation in the fewest iterations."""
    iterations = {}
    for index, options in enumerate(FATROP_TUNINGS):
        with contextlib.suppress(RuntimeError):
            iterations[index] = Peer("fatrop", options).run(situations)[0]["iterations"]
    if not iterations:
        raise RuntimeError("Fatrop fails under every tuning")
    return FATROP_TUNINGS[min(iterations, key=iterations.get)]
