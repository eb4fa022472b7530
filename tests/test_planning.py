"""Move limits and forecasts, on one pumped store, against a plant and an optimum in SciPy."""

import asyncio
from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jaxrl_mpc import (
    Case,
    Controller,
    Disturbance,
    Input,
    Output,
    Parameter,
    Plant,
    SharedLimit,
    State,
    TrainingSettings,
    initial_policy,
    solve_enmpc,
    solve_rto,
    train,
    tuned_policy,
)
from jaxrl_mpc.control.arbitrage import arbitrage_multiplier
from jaxrl_mpc.control.horizon import horizon_for
from jaxrl_mpc.deploy.opcua.controls import Event
from jaxrl_mpc.deploy.opcua.rehearsal import RehearsalPlant
from jaxrl_mpc.deploy.opcua.service import Service
from jaxrl_mpc.deploy.settings import ServeSettings
from jaxrl_mpc.gym import CaseEnv
from jaxrl_mpc.process.forecasts import cycle_of, forecasts_along

PERIOD, MOVES, SUPPLY, DEMAND, FRICTION = 12, np.array([0.6, 1.0]), 6.0, 3.0, 0.08
PRICE = 1 - 0.6 * np.cos(2 * np.pi * np.arange(20 * PERIOD) / PERIOD)


def measure(x, u, d, p):
    return jnp.array([x[0], u[0] + 1.1 * u[1] + p["friction"] * jnp.sum(u**2)])


STORE = Case(
    name="store",
    sample_time=10.0,
    states=[State("volume", start=10.0)],
    inputs=[
        Input(name, lower=0.0, upper=4.0, start=1.5, max_move=move)
        for name, move in zip("ab", MOVES.tolist(), strict=True)
    ],
    shared_limits=[SharedLimit("supply", weights={"a": 1, "b": 1}, upper=SUPPLY)],
    disturbances=[
        Disturbance("demand", start=DEMAND),
        Disturbance("price", start=1.0, lower=0.4, upper=1.6, forecast=True),
    ],
    outputs=[Output("level", noise=0.01, lower=2.0, upper=18.0), Output("power", noise=0.01)],
    parameters={"friction": Parameter(0.04, 0.0, 0.3)},
    dynamics=lambda x, u, d, p: jnp.array([u[0] + u[1] - d[0]]) / 10,
    measure=measure,
    profit=lambda y, u, d: -d[1] * y[1],
    plant=Plant(parameters={"friction": FRICTION}),
    scenario=np.column_stack([np.full(8 * PERIOD, DEMAND), PRICE[: 8 * PERIOD]]),
    substeps=1,
)


def power(u):
    return u[..., 0] + 1.1 * u[..., 1] + FRICTION * np.sum(u**2, axis=-1)


def best_cost(prices):
    """The least cost per sample of a cycle that meets the demand."""

    def room(flat):
        u = flat.reshape(-1, 2)
        moves = u - np.roll(u, 1, axis=0)
        return np.concatenate([(MOVES - moves).ravel(), (MOVES + moves).ravel(), SUPPLY - u.sum(1)])

    return optimize.minimize(
        lambda flat: np.mean(prices * power(flat.reshape(-1, 2))),
        np.full(2 * len(prices), 1.5),
        bounds=[(0, 4)] * (2 * len(prices)),
        constraints=[
            {"type": "ineq", "fun": room},
            {"type": "eq", "fun": lambda flat: flat.sum() - DEMAND * len(prices)},
        ],
        tol=1e-10,
    ).fun


def share_of_saving(cost):
    steady, best = best_cost(np.ones(PERIOD)), best_cost(PRICE[:PERIOD])
    return (steady - cost) / (steady - best)


@pytest.fixture(scope="module")
def policy():
    exact = {"friction": jnp.asarray(np.float64(FRICTION))}
    return tuned_policy(STORE).with_parameters(model=exact).with_tuning(uncertainty=jnp.zeros(()))


def drive(controller, samples, change=lambda k: {}, start=(1.5, 1.5)):
    """The store in NumPy. `change(k)` replaces arguments of `step`."""
    generator, volume, inputs, decisions = np.random.default_rng(0), 10.0, [np.array(start)], []
    for k in range(samples):
        measured = generator.normal([volume, power(inputs[-1])], 0.01)
        given = {"forecast": {"price": PRICE[k + 1 : k + PERIOD]}, "applied": inputs[-1]}
        decisions.append(controller.step(measured, [DEMAND, PRICE[k]], **given | change(k)))
        inputs.append(decisions[-1].inputs)
        volume += inputs[-1].sum() - DEMAND
        assert 2 - 0.05 < volume < 18 + 0.05 or change(k)
    return np.array(inputs), decisions


def assert_within_limits(inputs):
    assert np.all(np.abs(np.diff(inputs, axis=0)) <= MOVES)
    assert inputs.min() >= 0 and inputs.max() <= 4 and inputs.sum(axis=1).max() <= SUPPLY


def test_the_controller_wins_the_saving_within_its_move_limits(policy):
    inputs, decisions = drive(Controller(STORE, policy), 10 * PERIOD)
    assert policy.horizon == PERIOD and {d.status for d in decisions} == {"ok"}
    assert_within_limits(inputs)
    np.testing.assert_allclose(np.abs(np.diff(inputs, axis=0)).max(axis=0), MOVES)
    settled = inputs[-2 * PERIOD :]
    assert settled.sum(axis=1).mean() == pytest.approx(DEMAND, abs=0.01)
    assert 0.95 < share_of_saving(np.mean(PRICE[: 2 * PERIOD] * power(settled))) < 1.02


def test_a_broken_shared_limit_is_left_as_fast_as_the_move_limits_allow(policy):
    def change(k):
        return {"input_bounds": {"a": 4.0}}

    inputs, decisions = drive(Controller(STORE, policy), 3, change, start=(4.0, 3.9))
    np.testing.assert_allclose(inputs[:3], [[4, 3.9], [4, 2.9], [4, inputs[2, 1]]], atol=1e-9)
    assert inputs[2, 1] <= 2 and not any("enmpc" in d.faults for d in decisions)
    assert [d.faults.get("supply") for d in decisions] == ["exceeded", None, None]


def test_an_input_far_outside_its_limits_comes_back_at_once_and_says_so(policy):
    inputs, decisions = drive(Controller(STORE, policy), 1, start=(5.0, 1.0))
    assert inputs[1, 0] == 4 and decisions[0].faults == {"a": "exceeded"}


def test_moves_count_from_the_setpoints_if_they_are_given(policy):
    inputs, _ = drive(Controller(STORE, policy), 1, lambda k: {"setpoints": {"a": 0.2}})
    assert inputs[1, 0] == pytest.approx(0.8)


def test_a_lost_forecast_is_a_fault_and_the_last_one_goes_on(policy):
    lost = {0: {"price": PRICE[1:40]}, 1: None, 2: {}, 3: {"price": np.full(PERIOD, -9999.0)}}
    inputs, decisions = drive(
        Controller(STORE, policy), 5, lambda k: {"forecast": lost[k]} if k in lost else {}
    )
    faults = [d.faults.get("price.forecast") for d in decisions]
    assert faults == [None, "missing", "missing", "implausible", None]
    np.testing.assert_allclose(inputs, drive(Controller(STORE, policy), 5)[0], atol=1e-9)


@pytest.mark.parametrize(
    ("forecast", "message"),
    [
        ({"price": PRICE[:5]}, "price is too short: its length is 5.*needs the 11"),
        ({"price": [1.0, None, *PRICE]}, "price has a gap: its value 2"),
        ({"price": ["dear"] * PERIOD}, "price has a value that is not a number"),
        ({"price": 1.0}, "price must be a list"),
        ({"demand": PRICE}, "'demand' is not a Disturbance.*those that are: price"),
        (PRICE, r"must map names \(price\)"),
    ],
)
def test_a_bad_forecast_is_named(policy, forecast, message):
    with pytest.raises(ValueError, match=message):
        Controller(STORE, policy).step(None, [DEMAND, 1.0], forecast=forecast)


@pytest.mark.parametrize("move", [0, -1.0, np.nan, "1"])
def test_a_bad_move_limit_is_named(move):
    with pytest.raises(ValueError, match="input a needs a finite max_move above 0"):
        replace(STORE, inputs=[replace(STORE.inputs[0], max_move=move), STORE.inputs[1]])


def test_a_limit_of_a_store_is_worth_the_range_of_the_price():
    battery = replace(STORE, profit=lambda y, u, d: -d[1] * (u[0] + u[1])).model
    linear = SimpleNamespace(step=np.ones((1, 3)), limits=np.array([[-1.0, 0, 0], [1, 0, 0]]))
    np.testing.assert_allclose(arbitrage_multiplier(battery, linear, 20), 1.6 - 0.4)


def test_a_move_counts_as_a_violation():
    limits = STORE.input_limits
    assert limits.violation(jnp.array([2.5, 1.0]), jnp.array([1.5, 1.5])) == pytest.approx(0.4)


@pytest.mark.parametrize("period", [7, 24, 96])
def test_a_cycle_is_found_and_goes_on_past_the_scenario(period):
    phase, generator = 2 * np.pi * np.arange(6 * period) / period, np.random.default_rng(period)
    two_peaks = np.sin(phase) + np.sin(2 * phase + 1)
    assert cycle_of(generator.normal(two_peaks, 0.02)) == period
    assert cycle_of(phase) is None and cycle_of(generator.normal(size=300)) is None
    scenario = np.column_stack([phase, two_peaks])[: 4 * period + 3]
    last = forecasts_along(STORE, scenario, period + 1)[-1, :, 0]
    np.testing.assert_allclose(last, two_peaks[4 * period + 3 :][:period], atol=1e-9)
    assert horizon_for(replace(STORE, scenario=scenario), 1, 1.0).samples == period


def test_gymnasium_shows_the_forecast_and_limits_the_moves():
    env = CaseEnv(STORE, scenario=STORE.scenario)
    np.testing.assert_allclose(env.reset(seed=0)[0][2:], [DEMAND, *PRICE[:PERIOD]])
    observation, *_, info = env.step(np.array([1.0, -1.0]))
    np.testing.assert_allclose(observation[3:], PRICE[1 : PERIOD + 1])
    np.testing.assert_allclose(info["inputs"], [2.1, 0.5])


@pytest.mark.slow
def test_over_opc_ua_arrays_are_planned_with_and_no_setpoint_outruns_its_move_limit(policy):
    events = {14: ("price.forecast.lost", True), 20: ("price.forecast.lost", False)}
    events |= {24: ("b.mode", "MAN"), 36: ("b.mode", "RCAS")}
    plant = RehearsalPlant(STORE, port=0, speed=2000.0)
    controls = "nsu=urn:jaxrl-mpc:rehearsal:controls;s="
    tags = {name: {"readback": f"{controls}{name}.readback"} for name in "ab"}
    controller, rows, setpoints = Controller(STORE, policy), [], [[1.5, 1.5]]

    async def main():
        stop, ready = asyncio.Event(), asyncio.Queue()

        def on_sample(row):
            rows.append(row)
            setpoints.append([plant._value(name) for name in "ab"])
            if len(rows) in events:
                plant.events.append(Event(*events[len(rows)]))
            if len(rows) == 42:
                stop.set()

        server = asyncio.create_task(plant.run(stop, ready.put_nowait))
        settings = ServeSettings(url=await ready.get(), tags=tags, follow_samples=2)
        await Service(STORE, settings, write=True).run(controller, stop, on_sample=on_sample)
        await server

    asyncio.run(asyncio.wait_for(main(), 300))
    assert_within_limits(np.array(setpoints))
    faults = [row.decision.faults for row in rows]
    assert faults[18] == {"price.forecast": "stale"} and faults[12] == faults[21] == {}
    assert {"b": "not_following"} in faults
    prices, pumped = np.array([(r.values["price"], sum(r.decision.inputs)) for r in rows[2:14]]).T
    assert pumped[prices.argmin()] > 4 and pumped[prices.argmax()] < 2


@pytest.mark.slow
def test_a_batch_of_plans_is_what_scipy_finds():
    policy, last = initial_policy(STORE, horizon=5, discount=0.9), np.array([3.0, 2.0])
    # SciPy holds the level's limit as a hard one.
    policy = replace(policy, limit_penalty=jnp.full(2, 100.0)).with_parameters(
        move_weight=jnp.zeros((2, 2)),
        target_weight=jnp.zeros((2, 2)),
        model={"friction": jnp.asarray(FRICTION)},
    )

    def plan(prices):
        d = jnp.array([DEMAND, prices[0]])
        target = solve_rto(STORE, policy, d)[0]
        return solve_enmpc(STORE, policy, [2.0], last, d, target, forecast={"price": prices[1:]})

    def room(flat):
        u = flat.reshape(5, 2)
        moves, stored = np.diff(u, axis=0, prepend=last[None]), np.cumsum(u.sum(1) - DEMAND)
        return np.concatenate([*(MOVES - moves), *(MOVES + moves), SUPPLY - u.sum(1), stored])

    batch = np.random.default_rng(0).uniform(0.4, 1.6, (3, 5))
    plans = jax.jit(jax.vmap(plan))(batch)
    for prices, inputs, value in zip(batch, plans.inputs, plans.value, strict=True):
        best = optimize.minimize(
            lambda flat, p=prices: 0.9 ** np.arange(5) * p @ power(flat.reshape(5, 2)),
            np.tile(last, 5),
            bounds=[(0, 4)] * 10,
            constraints={"type": "ineq", "fun": room},
            tol=1e-12,
        )
        np.testing.assert_allclose(inputs, best.x.reshape(5, 2), atol=1e-4)
        assert value == pytest.approx(best.fun, abs=1e-6)


@pytest.mark.slow
@pytest.mark.thorough
def test_learning_works_where_nothing_is_steady():
    settings = TrainingSettings(episodes=2, steps=240, estimator="moving-horizon")
    trained = train(STORE, settings)
    assert trained.policy.parameters.model["friction"] == pytest.approx(FRICTION, rel=0.05)
    for record in trained.history:
        assert record.failed_solves == record.max_input_violation == record.skipped_updates == 0
    inputs = drive(Controller(STORE, trained.policy), 10 * PERIOD)[0]
    assert share_of_saving(np.mean(PRICE[: 2 * PERIOD] * power(inputs[-2 * PERIOD :]))) > 0.95
