"""An ENMPC in acados: SQP with the exact Hessian, HPIPM, and its model as generated C."""

import os
import time

import acados
import casadi as cs
import numpy as np
from casadi_models import input_cost, model
from problems import HORIZON, TOLERANCE

os.environ["ACADOS_SOURCE_DIR"], os.environ["TERA_PATH"] = acados.DIR, acados.TERA_PATH
os.environ["ACADOS_PYTHON_INTERFACE_PATH"] = acados.TEMPLATE_DIR

from acados.acados_template import AcadosOcp, AcadosOcpSolver  # noqa: E402


def _describe(ocp, problem):
    """The state carries the last input. A stiff model is integrated by acados's own Radau IIA."""
    (step, profit), (states, inputs, disturbances, _) = model(problem), problem.sizes
    x, before = cs.SX.sym("x", states), cs.SX.sym("before", inputs)
    d, target = cs.SX.sym("d", disturbances), cs.SX.sym("target", inputs)
    control, stage, equations = cs.SX.sym("u", inputs), cs.SX.sym("k"), ocp.model
    equations.name, equations.u, equations.p = "enmpc", control, cs.vertcat(d, target, stage)
    if problem.substeps:
        u, equations.x = control, cs.vertcat(x, before)
        equations.disc_dyn_expr = cs.cse(cs.vertcat(step(x, u, d, problem.theta), u))
    else:
        # An integrator cannot make the stored last input jump. So the control is the input's move,
        # the stored input ramps by that move, and a clock adds the part that is still to come.
        u, clock = before + control, cs.SX.sym("clock")
        slope = step(x, u - control * (clock - stage), d, problem.theta)
        equations.x = cs.vertcat(x, before, clock)
        equations.xdot = cs.SX.sym("change", equations.x.numel())
        equations.f_impl_expr = equations.xdot - cs.vertcat(problem.sample_time * slope, control, 1)
    earned = (stage > 0) * problem.discount ** (stage - 1) * profit(x, before, d, problem.theta)
    moving = problem.discount**stage * input_cost(problem, u, before, target)
    equations.cost_expr_ext_cost, equations.cost_expr_ext_cost_e = moving - earned, -earned
    ocp.cost.cost_type = ocp.cost.cost_type_e = "EXTERNAL"
    ocp.dims.N, ocp.parameter_values = HORIZON, np.ones(equations.p.numel())


def _limit(ocp, problem, soft):
    limits, (states, inputs, *_) = ocp.constraints, problem.sizes
    limits.x0 = np.ones(ocp.model.x.numel())
    # The side that has no limit gets one that is never reached.
    far = 10 * np.abs(problem.situations[0][:, problem.limited]).max(axis=0) + 1
    box = [problem.limited, problem.state_lower.clip(-far), problem.state_upper.clip(None, far)]
    of_inputs = np.arange(inputs), problem.lower, problem.upper
    if problem.substeps:
        limits.idxbu, limits.lbu, limits.ubu = of_inputs
    else:
        box = list(map(np.append, box, (states + of_inputs[0], *of_inputs[1:])))
    if problem.total is not None:
        limits.C, limits.D = np.zeros((1, states + inputs)), np.ones((1, inputs))
        limits.lg, limits.ug = np.zeros(1), np.array([problem.total])
    for end in ("", "_e"):
        for name, values in zip(("idxbx", "lbx", "ubx"), box, strict=True):
            setattr(limits, name + end, np.array(values))
        if soft:
            setattr(limits, "idxsbx" + end, np.arange(len(problem.limited)))
            for name, factor in {"zl": 1, "zu": 1, "Zl": 0, "Zu": 0}.items():
                setattr(ocp.cost, name + end, factor * problem.penalty)


class Acados:
    """With `soft` limits, acados solves our problem. Hard limits are faster, if they can be met."""

    def __init__(self, problem, condensing, soft):
        ocp = AcadosOcp()
        _describe(ocp, problem)
        _limit(ocp, problem, soft)
        options = ocp.solver_options
        options.integrator_type = "DISCRETE" if problem.substeps else "IRK"
        options.collocation_type, options.sim_method_num_stages = "GAUSS_RADAU_IIA", 2
        options.tf, options.nlp_solver_type, options.hessian_approx = float(HORIZON), "SQP", "EXACT"
        options.qp_solver = f"{condensing.upper()}_CONDENSING_HPIPM"
        options.qp_solver_warm_start = int(not soft)
        options.tol, options.qp_tol = TOLERANCE, TOLERANCE / 10
        options.ext_fun_compile_flags = "-O3 -march=native -fno-math-errno"
        self.problem, self.solver = problem, AcadosOcpSolver(ocp, verbose=False)
        for k in range(1, HORIZON + 1) if soft else ():
            for name in ("zl", "zu"):
                self.solver.cost_set(k, name, problem.discount**k * problem.penalty)

    def _solves(self):
        solver, problem = self.solver, self.problem
        stiff, (x, last, d, target) = not problem.substeps, problem.situations
        starts = np.hstack([x, last, np.zeros((len(x), int(stiff)))])
        given = [np.hstack([d, target, np.full((len(d), 1), k)]) for k in range(HORIZON + 1)]
        solver.reset()
        for k in range(HORIZON + 1):
            solver.set(k, "x", np.append(starts[0, :-1], k) if stiff else starts[0])
        for k in range(HORIZON):
            solver.set(k, "u", 0 * last[0] if stiff else last[0])
        for row, start in enumerate(starts):
            began = time.perf_counter()
            for k, parameters in enumerate(given):
                solver.set(k, "p", parameters[row])
            solver.set(0, "lbx", start)
            solver.set(0, "ubx", start)
            status, control = solver.solve(), solver.get(0, "u")
            outside = time.perf_counter() - began
            if status:
                raise RuntimeError(f"status {status}")
            seconds, iterations = (
                np.ravel(solver.get_stats(n))[0] for n in ("time_tot", "sqp_iter")
            )
            yield seconds, outside, iterations, solver.get_cost(), *(control + stiff * last[row])

    def first_solve(self):
        next(self._solves())

    def one_pass(self):
        rows = np.array(list(self._solves()))[1:]
        return *rows[:, :3].mean(axis=0), rows[:, 3:]
