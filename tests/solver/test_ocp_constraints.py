"""Every kind of term of the MPC layer at once, against IPOPT and finite differences."""

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrl_mpc import solve_ocp

N = 8
TIMES = np.linspace(0.2, 0.3, N)
FLOORS = np.stack([np.linspace(-0.6, -0.3, N), np.full(N, -np.inf)], axis=1)
PLAIN = {"gravity": 1.0, "aim": 1.5, "top": 0.9, "torque": 1.2, "speed": 0.5, "l1": 0.3, "l2": 2.0}
PLAIN |= {"share": 0.3, "end": 0.1, "before": 0.2, "first": 0.8, "pace": 1.0, "x0": 0.1}


def rate(x, u, k, p, sin=jnp.sin):
    return [x[1], u[0] + u[1] - p["gravity"] * (1 + 0.02 * k) * sin(x[0])]


def stage_cost(x, u, k, p):
    return (x[0] - p["aim"]) ** 2 + 0.02 * u[0] ** 2


def move_cost(u, before, k, p):
    return 0.02 * (u[0] - before[0]) ** 2


def split(x, u, k, p):
    """At stage 0 this repeats `first_input`, so it is a row that no input can change."""
    return u[1] - p["share"] * u[0] - 0.01 * k * x[1]


def soft(x, u, k, p):
    return [x[1] - p["speed"], u[0] - 1 + 0.05 * k]


@jax.jit
def layer(p):
    def outcome(p):
        plan = solve_ocp(
            rate,
            stage_cost,
            jnp.array([p["x0"], 0.0]),
            p,
            horizon=N,
            inputs=2,
            sample_time=p["pace"] * TIMES,
            move_cost=move_cost,
            previous_input=p["before"],
            lower=[-p["torque"], None],
            upper=[p["torque"], 1e20],
            state_lower=FLOORS,
            state_upper=[p["top"], None],
            eq=split,
            terminal_eq=lambda x, p: x[1] - p["end"],
            soft_ineq=soft,
            soft_l1=[p["l1"], 0.0],
            soft_l2=p["l2"],
            first_input=p["first"] * jnp.array([1.0, p["share"]]),
            time_varying=True,
        )
        found = [plan.value, plan.inputs[3, 0], plan.slacks[0].sum()]
        found = jnp.array([*found, plan.multipliers["terminal_eq"]])
        return found, (found, plan)

    return jax.jacfwd(outcome, has_aux=True)(p)


def by_ipopt(p):
    problem = casadi.Opti()
    x, u, s = problem.variable(2, N), problem.variable(2, N), problem.variable(2, N)
    rows = {name: [] for name in ("step", "eq", "soft_ineq", "state_upper", "lower")}
    now, before, cost = casadi.DM([p["x0"], 0.0]), [p["before"]], 0
    for k, span in enumerate(p["pace"] * TIMES):
        slopes = [0]
        for share in (0, 0.5, 0.5, 1):
            at = now + share * span * slopes[-1]
            slopes.append(casadi.vertcat(*rate(at, u[:, k], k, p, casadi.sin)))
        reached = now + span / 6 * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4])
        rows["step"].append(reached - x[:, k] == 0)
        rows["soft_ineq"].append(casadi.vertcat(*soft(now, u[:, k], k, p)) - s[:, k] <= 0)
        rows["state_upper"].append(x[0, k] <= p["top"])
        if k:
            rows["eq"].append(split(now, u[:, k], k, p) == 0)
            rows["lower"].append(-u[0, k] <= p["torque"])
        cost += stage_cost(now, u[:, k], k, p) + move_cost(u[:, k], before, k, p)
        cost += p["l1"] * s[0, k] + p["l2"] * casadi.sumsqr(s[:, k])
        now, before = x[:, k], u[:, k]
    rows["terminal_eq"] = [now[1] - p["end"] == 0]
    problem.subject_to([row for group in rows.values() for row in group])
    problem.subject_to([s[0, :] >= 0, u[0, 1:] <= p["torque"], FLOORS[:, 0] <= x[0, :].T])
    problem.subject_to(u[:, 0] == [p["first"], p["first"] * p["share"]])
    problem.minimize(cost)
    options = {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0}
    problem.solver("ipopt", {"print_time": False}, options)
    value = problem.solve().value
    # The order of the rows is that of `rows`, and CasADi's sign is ours.
    duals, found = iter(value(problem.lam_g)), {}
    for name, group in rows.items():
        found[name] = np.squeeze([[next(duals) for _ in range(row.numel())] for row in group])
    return value(cost), value(u).T, value(s).T, found


@pytest.mark.parametrize("seed", range(4))
def test_plan_slacks_multipliers_and_derivatives(seed):
    rng = np.random.default_rng(seed)
    p = {name: value * float(rng.uniform(0.9, 1.1)) for name, value in PLAIN.items()}
    (jacobian, (_, plan)), (value, inputs, slacks, duals) = layer(p), by_ipopt(p)
    assert plan.success and plan.value == pytest.approx(value, abs=1e-7)
    np.testing.assert_allclose(plan.inputs, inputs, atol=1e-5)
    np.testing.assert_allclose(np.transpose(plan.slacks), slacks, atol=1e-4)
    actual = plan.multipliers
    actual = actual | {"eq": actual["eq"][1:], "soft_ineq": np.transpose(actual["soft_ineq"])}
    actual |= {"state_upper": actual["state_upper"][:, 0], "lower": actual["lower"][1:, 0]}
    for name, expected in duals.items():
        np.testing.assert_allclose(actual[name], expected, atol=1e-4, err_msg=name)
    assert slacks.max() > 0.01 and duals["state_upper"].max() > 0.01
    for name in p:
        ahead, behind = (layer(p | {name: p[name] + h})[1][0] for h in (1e-5, -1e-5))
        np.testing.assert_allclose(jacobian[name], (ahead - behind) / 2e-5, 1e-3, 1e-4, name)
