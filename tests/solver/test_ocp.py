"""The MPC layer against the LQR in closed form, IPOPT and finite differences."""

import runpy
from pathlib import Path

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from jaxrl_mpc import Status, solve_ocp
from jaxrl_mpc.solver.transcription import ControlWarmStart

HORIZON = 12


def test_without_limits_it_is_the_lqr_under_jit_vmap_and_grad():
    rng = np.random.default_rng(0)
    a, b, cross = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), 0.2 * rng.normal(size=(3, 2))
    cost_to_go = scipy.linalg.solve_discrete_are(a, b, np.eye(3), np.eye(2), s=cross)
    gain = np.linalg.solve(np.eye(2) + b.T @ cost_to_go @ b, b.T @ cost_to_go @ a + cross.T)

    def outcome(x0):
        plan = solve_ocp(
            lambda x, u, _: a @ x + b @ u,
            lambda x, u, k, _: x @ x + u @ u + 2 * x @ cross @ u,
            x0,
            horizon=HORIZON,
            inputs=2,
            terminal_cost=lambda x, _: x @ cost_to_go @ x,
        )
        return (plan.value, plan.inputs[0]), plan

    starts = np.vstack([rng.normal(size=(3, 3)), np.zeros(3), np.full(3, np.nan)])
    (by_value, by_input), plans = jax.jit(jax.vmap(jax.jacrev(outcome, has_aux=True)))(starts)
    assert plans.success.tolist() == [True] * 4 + [False] and np.isnan(by_value[4]).all()
    starts = starts[:4]
    np.testing.assert_allclose(plans.value[:4], np.sum(starts @ cost_to_go * starts, 1), 1e-9, 1e-9)
    np.testing.assert_allclose(plans.states[:4, 0], starts @ (a - b @ gain).T, atol=1e-8)
    np.testing.assert_allclose(by_value[:4], 2 * starts @ cost_to_go, atol=1e-7)
    np.testing.assert_allclose(by_input[:4], np.tile(-gain, (4, 1, 1)), atol=1e-8)


def step(x, u, p, sin=jnp.sin):
    speed = x[1] + 0.2 * (u[0] - p["gravity"] * sin(x[0]))
    return [x[0] + 0.2 * speed, speed]


def stage_cost(x, u, k, p):
    swing = (x[0] - p["aim"]) ** 2 + p["wells"] * (x[0] ** 2 - 1) ** 2
    return 0.95**k * (swing + 0.1 * u[0] ** 2 + 0.05 * u[0] * x[1])


def ineq(x, u, p):
    return {"speed": x[1] - p["speed"], "power": u[0] * x[1] - p["power"]}


COLD, ONES = ControlWarmStart.cold(HORIZON, 2, 1, 3), np.ones(5)
PLAIN = {"gravity": 1.0, "aim": 1.2, "wells": 0.0, "speed": 0.7, "power": 0.5, "torque": 1.5}
PLAIN |= {"end": 1.0, "angle": 0.0, "start_speed": 0.1}


@jax.jit
def _swing(p, units, warm):
    """`units` are those of the two states, the input, the cost and the limits."""
    of_x, of_u, of_cost, of_rows = units[:2], units[2], units[3], units[4]

    def outcome(p):
        plan = solve_ocp(
            lambda x, u, p: of_x * jnp.array(step(x / of_x, u / of_u, p)),
            lambda x, u, k, p: of_cost * stage_cost(x / of_x, u / of_u, k, p),
            of_x * jnp.array([p["angle"], p["start_speed"]]),
            p,
            horizon=HORIZON,
            inputs=1,
            terminal_cost=lambda x, p: of_cost * (x[1] / of_x[1]) ** 2,
            lower=-p["torque"] * of_u,
            upper=p["torque"] * of_u,
            ineq=lambda x, u, p: {n: of_rows * r for n, r in ineq(x / of_x, u / of_u, p).items()},
            terminal_ineq=lambda x, p: of_rows * (x[0] / of_x[0] - p["end"]),
            warm_start=warm,
        )
        found = jnp.array([plan.value / of_cost, plan.inputs[1:].sum() / of_u])
        return found, (found, plan)

    return jax.jacrev(outcome, has_aux=True)(p)


def swing(units=ONES, warm=COLD, **changes):
    jacobian, (found, plan) = _swing(PLAIN | changes, units, warm)
    return found, jacobian, plan


def by_ipopt(p):
    problem = casadi.Opti()
    x, u = problem.variable(2, HORIZON + 1), problem.variable(1, HORIZON)
    problem.subject_to(x[:, 0] == [p["angle"], p["start_speed"]])
    problem.subject_to([problem.bounded(-p["torque"], u, p["torque"]), x[0, -1] <= p["end"]])
    cost = x[1, -1] ** 2
    for k in range(HORIZON):
        problem.subject_to(x[:, k + 1] == casadi.vertcat(*step(x[:, k], u[:, k], p, casadi.sin)))
        problem.subject_to([row <= 0 for row in ineq(x[:, k], u[:, k], p).values()])
        cost += stage_cost(x[:, k], u[:, k], k, p)
    problem.minimize(cost)
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    solved = problem.solve()
    return solved.value(cost), solved.value(u), solved.value(x).T[1:]


@pytest.mark.parametrize("seed", range(6))
def test_it_agrees_with_ipopt_and_with_finite_differences(seed):
    rng = np.random.default_rng(seed)
    p = {name: value * float(rng.uniform(0.7, 1.3)) for name, value in PLAIN.items()}
    (_, jacobian, plan), (value, inputs, states) = swing(**p), by_ipopt(p)
    assert plan.success and plan.value == pytest.approx(value, abs=1e-6)
    np.testing.assert_allclose(plan.inputs[:, 0], inputs, atol=1e-4)
    np.testing.assert_allclose(plan.states, states, atol=1e-4)
    for name in p:
        ahead, behind = (
            swing(warm=plan.warm_start, **p | {name: p[name] + h})[0] for h in (1e-5, -1e-5)
        )
        np.testing.assert_allclose(jacobian[name], (ahead - behind) / 2e-5, 1e-3, 1e-4, name)


def test_the_plan_and_its_derivatives_do_not_depend_on_the_units():
    expected, derivatives, _ = swing()
    for seed in range(30):
        units = 10 ** np.random.default_rng(seed).uniform(-9, 9, 5)
        found, jacobian, plan = swing(units)
        assert plan.success, (seed, plan.message)
        np.testing.assert_allclose(found, expected, 1e-6, err_msg=str(seed))
        for name in PLAIN:
            np.testing.assert_allclose(jacobian[name], derivatives[name], 1e-4, 1e-5, str(seed))
        assert swing(units, plan.warm_start, aim=1.21)[2].iterations <= 3


def test_a_closed_loop_can_ride_on_a_state_limit():
    """The first stage's constraint then holds only to rounding, and no input can change it."""
    x, warm, on_limit = [0.0, 0.1], COLD, 0
    for _ in range(8):
        given = {"angle": x[0], "start_speed": x[1], "speed": 0.4}
        (_, jacobian, cold), plan = swing(**given), swing(warm=warm, **given)[2]
        assert plan.success and cold.success and abs(jacobian["speed"][0]) < 100
        np.testing.assert_allclose(plan.inputs, cold.inputs, atol=1e-6)
        on_limit += abs(x[1] - 0.4) < 1e-8
        x, warm = plan.states[0].tolist(), plan.warm_start
    assert on_limit >= 3


def test_a_state_that_two_limits_pin_has_the_derivative_of_the_feasible_side():
    """Only full braking throughout meets the terminal limit."""
    given = {"gravity": 0.0, "torque": 0.1, "start_speed": 0.5, "speed": 0.7, "aim": 9.0}
    given["end"] = 0.2 * sum(0.5 - 0.02 * (k + 1) for k in range(HORIZON))
    (found, jacobian, plan), beyond = swing(**given), swing(**given | {"end": given["end"] + 1e-6})
    assert plan.success
    assert float(jacobian["end"][0]) == pytest.approx(
        float(beyond[0][0] - found[0]) / 1e-6, rel=1e-3
    )


def test_it_leaves_a_symmetric_maximum():
    free = {"aim": 0.0, "wells": 5.0, "start_speed": 0.0, "end": 9.0}
    (found, _, plan), aside = swing(**free), swing(**free | {"start_speed": 1e-7})[0]
    staying = 5 * sum(0.95**k for k in range(HORIZON))
    assert plan.success and found[0] < 0.8 * staying and aside[0] < 0.8 * staying


def test_a_start_beyond_a_limit_is_named():
    plan = swing(start_speed=0.8)[2]
    assert plan.status == Status.INFEASIBLE and "ineq['speed'][0] by 0.1" in plan.message


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"horizon": 0}, "horizon must be a whole number"),
        ({"inputs": np.zeros(2)}, "inputs must be a whole number"),
        ({"x0": np.zeros((4, 2))}, "jax.vmap"),
        ({"lower": np.zeros(3)}, r"lower must be a number or have shape \(1,\) or \(5, 1\)"),
        ({"step": lambda x, u, p: u}, "result of step"),
        ({"stage_cost": lambda x, u, k, p: x}, "stage_cost must return one number"),
        ({"warm_start": COLD}, "another size"),
    ],
)
def test_bad_input_is_named(changes, words):
    given = {"step": lambda x, u, p: x + u, "stage_cost": lambda x, u, k, p: x @ x + u @ u}
    with pytest.raises(ValueError, match=words):
        solve_ocp(**given | {"x0": [1.0, 0.0], "horizon": 5, "inputs": 1} | changes)


@pytest.mark.slow
def test_the_example_trains_a_network_through_the_layer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    losses = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "mpc_layer.py"))["losses"]
    assert losses[-1] < 0.02 * losses[0]
