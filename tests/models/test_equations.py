"""Each kind of model against closed forms and SciPy, in open loop."""

from dataclasses import replace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxrl_mpc import Case, Disturbance, Input, Output, Plant, State, initial_policy
from jaxrl_mpc.control.observer import observer_of
from jaxrl_mpc.logs import Log, read_log, simulate_log
from jaxrl_mpc.process.analysis.checks import check_case
from jaxrl_mpc.process.analysis.response import find_rest
from jaxrl_mpc.process.integration.integrators import Explicit, Implicit
from jaxrl_mpc.process.integration.simulation import sample_plant, settle_plant

FEEDS = np.random.default_rng(0).uniform(1, 3, 24)


def test_plant_and_observer_have_the_dead_times_and_lab_samples(dryer, real_dryer):
    u, d, real = dryer.start_inputs, jnp.ones(1), real_dryer()
    expected = np.array([real.step(feed) for feed in FEEDS])

    @jax.jit
    def run(policy):
        observer = observer_of(dryer.model, policy, d)

        def one(carry, u):
            sample, z = (
                sample_plant(dryer, carry[0], u, d, jnp.zeros(3)),
                observer.step(carry[1], u),
            )
            return (sample.state, z), (sample.measured, observer.readings(z, u))

        x = dryer.model.with_past(jnp.array([3.0]), u)
        start = settle_plant(dryer, u, d), observer.extended(x, x, u)[0]
        return jax.lax.scan(one, start, FEEDS[:, None])[1]

    measured, predicted = map(np.asarray, run(initial_policy(dryer)))
    np.testing.assert_allclose(measured, expected, 1e-5)
    np.testing.assert_allclose(predicted[3::4], expected[3::4], 1e-5)


def test_a_log_drives_the_plant_through_its_dead_times(dryer, real_dryer):
    real, inputs = real_dryer(), np.append(1.5, FEEDS)[:, None]
    expected = np.array([real.step(feed) for feed in inputs[:-1, 0]])
    log = Log(10.0 * np.arange(25), inputs, np.empty((25, 0)), np.zeros((25, 2)))
    np.testing.assert_allclose(simulate_log(dryer, log).outputs[1:], expected, 1e-4)


@pytest.mark.parametrize("blank", ["wetness", "remark"])
def test_a_log_needs_no_unmeasured_column_and_gives_each_lab_value_once(dryer, tmp_path, blank):
    rows = [f"{4 * k},1.5,,{3 + k // 11 / 10},{1 + k % 3 / 100}" for k in range(40)]
    (tmp_path / "log.csv").write_text("\n".join([f"time,feed,{blank},moisture,load", *rows]))
    lab = read_log(tmp_path / "log.csv", dryer).resample(10.0).outputs[:, 0]
    assert np.flatnonzero(np.isfinite(lab)).tolist() == [0, 4, 9, 13]
    assert lab[np.isfinite(lab)].tolist() == [3.0, 3.1, 3.2, 3.3]


def test_a_log_drives_a_plant_in_discrete_time(arx):
    pushes, x = np.array([1, 1, 2, 0.5, 1, 3, 1.0]), [1.125, 1.125]
    for push in np.append(1, pushes[:-2]):
        x.append(1.3 * x[-1] - 0.22 * x[-2] - 0.09 * push)
    near = replace(arx, states=[replace(state, start=1.12) for state in arx.states])
    log = Log(np.arange(7.0), pushes[:, None], np.empty((7, 0)), np.zeros((7, 1)))
    np.testing.assert_allclose(simulate_log(near, log).outputs[:, 0], x[1:], 1e-9)


def test_implicit_steps_and_their_derivatives(drum, real_drum):
    assert drum.integrator == Implicit(4)

    def step(z):
        return drum.predict_state(z[:3], z[3:4], jnp.ones(1), {"area": z[4]})

    z, way = np.array([2.0, 0.8, 0.5, 1.9, 30.0]), np.array([0.3, -0.5, 0.2, 1.0, 4.0])
    curved = jax.jit(lambda z: jax.jvp(jax.value_and_grad(lambda z: step(z).sum()), (z,), (way,)))
    (value, _), derivatives = curved(z)
    assert value == pytest.approx(real_drum(z[:3], 1.9, 1.0, 30.0).sum(), abs=2e-3)
    ahead, behind = curved(z + 1e-5 * way)[0], curved(z - 1e-5 * way)[0]
    for found, a, b in zip(derivatives, ahead, behind, strict=True):
        np.testing.assert_allclose(found, (a - b) / 2e-5, 1e-6, 1e-9)


def test_the_steps_last_through_an_ignition():
    def dynamics(x, u, d, p, exp=jnp.exp):
        rate = 1.2e9 * exp(-8750 / x[1]) * x[0]
        return [(1 - x[0]) / 60 - rate, (350 - x[1]) / 60 + 209 * rate + 0.035 * (u[0] - x[1])]

    case = Case(
        name="hot",
        sample_time=6.0,
        states=[State("a", start=0.9), State("temperature", start=318.0)],
        inputs=[Input("coolant", lower=280, upper=310, start=295)],
        outputs=[Output("T", noise=0.2)],
        dynamics=dynamics,
        measure=lambda x, u, d, p: x[1:],
        profit=lambda y, u, d: y[0],
    )
    rate = lambda _, x: dynamics(x, [310.0], None, None, np.exp)  # noqa: E731
    true = solve_ivp(rate, (0, 300), [0.9, 318], "LSODA", np.arange(0, 300, 6), rtol=1e-9).y.T
    step = jax.vmap(lambda x: case.predict_state(x, jnp.array([310.0]), jnp.zeros(0), {}))
    assert true[:, 1].max() > 440
    with_level = replace(
        case,
        states=[*case.states, State("level", start=1.0)],
        dynamics=lambda x, u, d, p: [*dynamics(x, u, d, p), 1e-3 * (u[0] - 300)],
    )
    assert with_level.integrator.steps == pytest.approx(case.integrator.steps, rel=0.3)
    np.testing.assert_allclose(jax.jit(step)(true[:-1])[:, 1], true[1:, 1], atol=3)


def test_rk4_stays_where_it_serves_and_given_steps_are_taken(reactor, tank):
    assert reactor.integrator == Explicit(4)
    assert replace(reactor, substeps=2 * reactor.substeps).integrator == Explicit(8)
    assert replace(tank, sample_time=590.0).integrator == Explicit(20)  # 590 s / 20 s / 1.5


def test_a_given_solver_takes_the_steps_that_it_needs(tank):
    euler, slow = diffrax.Euler(), replace(tank, sample_time=590.0)
    case = replace(tank, solver=euler, substeps=2)
    found = case.model.predict_state(jnp.ones(1), [2.5], [0.8], {"gain": 2, "lag": 20, "heat": 0})
    assert found[0] == pytest.approx(4 - 3 * (1 - 5 / 20) ** 2)
    assert replace(slow, solver=euler).integrator == Explicit(28, euler)  # 590 s / 20 s / 1.08
    assert str(replace(slow, solver=diffrax.Kvaerno3()).integrator) == "4 Kvaerno3 steps per sample"


def test_a_stiff_plant_needs_no_oracle_dynamics(tank):
    plant = Plant(
        states=[State("level", start=4.0), State("valve", start=2.5)],
        dynamics=lambda x, u, d, p: [(3 * x[1] * d[0] - x[0]) / 40, (u[0] - x[1]) / 1e-4],
    )
    case = replace(tank, substeps=2, plant=plant)
    check_case(case)
    assert (case.integrator, case.oracle.integrator) == (Explicit(2), Implicit(4))


def test_a_start_near_an_unstable_steady_state_stands_for_it(tank):
    def rest(start):
        bistable = lambda x, u, d, p: -(x - 1) * (x - u) * (x - 6) / 100  # noqa: E731
        return find_rest(replace(tank, states=[State("x", start=start)], dynamics=bistable).model)

    assert rest(2.6) == (pytest.approx([2.5]), False)
    assert rest(4.5) == (pytest.approx([6.0]), True)


PAIR = [State("level", start=4.0), State("pressure", start=1.0, algebraic=True)]
FAULTS = {
    "the delay of u must be 0 or more": {
        "inputs": [Input("u", lower=1, upper=5, start=2, delay=-1)]
    },
    "the delay of y is more than 500 samples": {"outputs": [Output("y", noise=1, delay=1e5)]},
    "`every` of y must be a positive": {"outputs": [Output("y", noise=1, every=0)]},
    "solver must be a Diffrax solver": {"solver": "rk45"},
    "KenCarp3 needs equations in several terms": {"solver": diffrax.KenCarp3()},
    "too stiff for Heun": {"solver": diffrax.Heun(), "sample_time": 1e5},
    "give either dynamics": {"step": lambda x, u, d, p: x},
    r"step returns the shape \(2,\)": {"dynamics": None, "step": lambda x, u, d, p: d},
    "algebraic state pressure, so the system is not of index 1": {
        "states": PAIR,
        "dynamics": lambda x, u, d, p: [x[1] - x[0], x[0] - u[0]],
    },
    "no value of the algebraic state pressure": {
        "states": PAIR,
        "dynamics": lambda x, u, d, p: [x[1] - x[0], jnp.cosh(x[1]) + u[0]],
    },
    "no output responds to the unmeasured disturbance price": {
        "disturbances": [Disturbance("d", start=1), Disturbance("price", start=1, measured=False)],
        "measure": lambda x, u, d, p: [x[0], u[0]],
    },
}


@pytest.mark.parametrize("message", FAULTS)
def test_fault_is_named(tank, message):
    with pytest.raises(ValueError, match=message):
        check_case(replace(tank, **FAULTS[message]))


def test_a_horizon_must_outlast_the_dead_time(dryer):
    assert initial_policy(dryer).horizon == 13
    with pytest.raises(ValueError, match="ends before feed acts"):
        initial_policy(dryer, horizon=2)
