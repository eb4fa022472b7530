"""Tennessee Eastman, mode 1 under Ricker's PI loops, as simulated by the package `tep-studio`.

Each method moves five setpoints of one plant that is never reset. It learns for five sixths of the
hours, and runs what it has learned for the rest. The model is written from the process description
of Downs and Vogel (1993): their base case, prices and stoichiometry, with guessed kinetics.
"""

import argparse
import dataclasses
import functools

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.spaces import Box
from study import FIRST_SEED, header, row, spread
from tep_studio import RickerMultiLoopController, TennesseeEastmanProcess

from jaxrl_mpc import (
    Case,
    Controller,
    Input,
    Output,
    Parameter,
    State,
    TrainingSettings,
    initial_policy,
    tuned_policy,
)
from jaxrl_mpc.baselines import QuadraticAdaptation
from jaxrl_mpc.control.estimators.estimator import NoEstimator
from jaxrl_mpc.control.exploration import Clock
from jaxrl_mpc.control.loop import Agent, decide, observe, start_loop
from jaxrl_mpc.evaluation.baselines.baseline import Sample
from jaxrl_mpc.gym import train_on_env

SAMPLE, PI_INTERVAL = 0.5, 0.002  # hours
EPISODES = 5
BEST_KNOWN = 120.0  # $/h. Only the table uses it.
FEED_DISTURBANCES = (8, 9, 10)  # random composition and temperatures

SETPOINTS = [
    Input("reactor_pressure", "kPa", lower=2650, upper=2800, start=2705, max_move=5),
    Input("reactor_level", "%", lower=65, upper=80, start=75, max_move=0.5),
    Input("reactor_temperature", "°C", lower=118, upper=128, start=120.4, max_move=0.2),
    Input("ya", "%", lower=50, upper=70, start=55.0, max_move=0.4),
    Input("yac", "%", lower=45, upper=62, start=58.6, max_move=0.3),
]
BASE = np.array([signal.start for signal in SETPOINTS])
# Mole per cent in the base case.
PURGE = dict(zip("ABCDEFGH", [32.96, 13.82, 23.98, 1.26, 18.58, 2.26, 4.84, 2.30], strict=True))
PRICES = np.array([2.206, 0.0, 6.177, 22.06, 14.56, 17.89, 30.44, 22.94])  # $/kmol of A to H
KMOL_PER_KSCM, KMOL_PER_M3 = 44.79, 9.21  # of gas, and of product
INERT_FEED = 2.09  # kmol/h of B, which leaves only with the purge
F_IN_PURGE, F_IN_PRODUCT = 0.34, 0.21  # kmol/h
ENRICHMENT = 1.57  # reactor feed over recycle: the fresh feed is fixed by the production


def purge_gas(x, p):
    """Its mole per cent of A to H. B fills what the others leave."""
    pressure, _, _, ya, yac, e, f = x[:7]
    a, c = (
        PURGE[name] + ENRICHMENT * (share * yac - base * BASE[4]) / 100
        for name, share, base in (("A", ya, BASE[3]), ("C", 100 - ya, 100 - BASE[3]))
    )
    vapour = warmth(x, p) * BASE[0] / pressure
    others = jnp.array(
        [a, c, PURGE["D"] * e / PURGE["E"], e, f, PURGE["G"] * vapour, PURGE["H"] * vapour]
    )
    return jnp.insert(others, 1, 100 - others.sum())


def warmth(x, p):
    """The separator's vapour pressure, relative to the base case."""
    return jnp.exp(p["vapour"] @ ((x[1:3] - BASE[1:3]) / 10))


def step(x, u, d, p):
    """The loops follow their setpoints. E rises until the reactions meet the production."""
    loops = u + (x[:5] - u) * jnp.exp(-SAMPLE / p["lags"])
    pressure, level, temperature, ya, yac = loops
    squeeze, heat = pressure / BASE[0], (temperature - BASE[2]) / 10
    a, c = squeeze * yac / BASE[4] * jnp.array([ya / BASE[3], (100 - ya) / (100 - BASE[3])])
    space = 1 - 0.0094 * (level - BASE[1])  # for the gas, in which the reactions run
    activity = space * a ** p["orders"][0] * c ** p["orders"][1] * jnp.exp(p["heat"][0] * heat)
    e = x[5] + (PURGE["E"] / (activity * squeeze) - x[5]) * (1 - jnp.exp(-SAMPLE))
    made = (F_IN_PURGE + F_IN_PRODUCT) * space * a * squeeze * e / PURGE["E"]
    lost = (F_IN_PURGE * x[7] / 0.337 + F_IN_PRODUCT) * x[6] / PURGE["F"]
    f = x[6] + SAMPLE * 100 / p["holdup"] * (made * jnp.exp(p["heat"][1] * heat) - lost)

    before, after = (purge_gas(state, p)[1] / 100 for state in (x, jnp.array([*loops, e, f])))
    stored = p["holdup"] * (squeeze * after - x[0] / BASE[0] * before) / SAMPLE
    inert = 0.02 * jax.nn.softplus(after / 0.02 - 1) + 0.02  # never quite none
    purge = (INERT_FEED - stored) / inert / KMOL_PER_KSCM
    return jnp.array([*loops, e, f, x[7] + (purge - x[7]) * (1 - jnp.exp(-SAMPLE / p["valve"]))])


def measure(x, u, d, p):
    gas = purge_gas(x, p)
    dissolved = (26.5 * x[5] / PURGE["E"] + 3.8 * x[6] / PURGE["F"]) * x[0] / BASE[0]
    losses = dissolved / warmth(x, p) ** p["stripping"]
    return jnp.array([*x[:8], gas[1], gas[6] + gas[7], PRICES @ gas / 100, losses + 25.6])


def profit(y, u, d):
    return -(KMOL_PER_KSCM * y[7] * y[10] + y[11])


case = Case(
    name="tennessee-eastman",
    sample_time=3600 * SAMPLE,
    states=[
        *(State(signal.name, signal.unit, start=signal.start) for signal in SETPOINTS),
        State("e", "%", start=PURGE["E"]),
        State("f", "%", start=PURGE["F"]),
        State("purge", "kscmh", start=0.337),
    ],
    inputs=SETPOINTS,
    outputs=[
        Output("pressure", "kPa", noise=2.0),
        Output("level", "%", noise=0.2),
        Output("temperature", "°C", noise=0.02),
        Output("a_of_a_and_c", "%", noise=0.2),
        Output("a_and_c", "%", noise=0.2),
        Output("purge_e", "%", noise=0.1),
        Output("purge_f", "%", noise=0.02),
        # Within the valve's range, so that the pressure stays under control.
        Output("purge_flow", "kscmh", noise=0.005, lower=0.03, upper=0.7),
        Output("purge_b", "%", noise=0.1),
        Output("purge_g_and_h", "%", noise=0.05),
        Output("purge_price", "$/kmol", noise=0.02),
        Output("other_costs", "$/h", noise=0.5),
    ],
    parameters={
        "lags": Parameter([0.5, 1.0, 0.2, 2.0, 2.0], 0.1, 6.0),  # hours
        "valve": Parameter(1.0, 0.3, 4.0),  # hours
        "holdup": Parameter(255.0, 100.0, 500.0),  # kmol of gas
        "orders": Parameter([1.0, 1.0], 0.0, 2.0),  # in A and C: "approximately first order"
        "heat": Parameter([0.7, 0.7], 0.0, 3.0),  # Products and by-products double in 10 °C.
        "vapour": Parameter([0.0, 0.3], -1.0, 1.5),  # per 10 % of level, and per 10 °C
        "stripping": Parameter(0.5, 0.0, 2.0),
    },
    step=step,
    measure=measure,
    profit=profit,
)


class Plant(gymnasium.Env):
    """The action is the setpoints, and the observation is the outputs' means over a sample.

    `rows` gets each sample's true cost, production, share of G and highest pressure.
    """

    action_space = Box(case.input_limits.lower, case.input_limits.upper, dtype=np.float64)
    observation_space = Box(-np.inf, np.inf, (len(case.outputs),), np.float64)

    def __init__(self, disturbed=False):
        self.upsets = np.isin(np.arange(1, 29), FEED_DISTURBANCES) * float(disturbed)
        self.rows, self.shutdowns = [], 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.process, self.loops = TennesseeEastmanProcess(), RickerMultiLoopController()
        self.readings, _ = self.process.reset(seed=float(self.np_random.integers(10**8, 10**9)))
        self.loops.reset(self.readings)
        self.inputs, self.outputs = BASE, self.observe(self.readings)
        return self.outputs, {}

    def step(self, action):
        self.inputs, readings, costs = np.array(action, float), [], []
        given = {signal.name: u for signal, u in zip(SETPOINTS, self.inputs.tolist(), strict=True)}
        self.loops.setpoints = dataclasses.replace(self.loops.setpoints, **given)
        for _ in range(round(SAMPLE / PI_INTERVAL)):
            valves, _ = self.loops.compute_action(self.readings, time=self.process.time)
            after = self.process.advance(
                valves, control_interval=PI_INTERVAL, disturbances=self.upsets
            )
            readings.append(after.measurements)
            costs.append(after.objective_terms["operating_cost_internal_per_hour"])
            self.readings = after.measurements
            if tripped := after.shutdown_status["terminated"]:
                break
        mean = np.mean(readings, axis=0)
        self.rows.append([np.mean(costs), mean[16], mean[39], np.max(readings, axis=0)[6]])
        self.outputs, self.shutdowns = self.observe(mean), self.shutdowns + tripped
        return self.outputs, 0.0, tripped, False, {}

    @staticmethod
    def observe(m):
        """From the 41 measurements, in the order of Downs and Vogel."""
        gas, a_and_c = m[28:36], m[22] + m[24]
        losses = KMOL_PER_M3 * m[16] * PRICES[3:6] @ m[36:39] / 100
        loops = *m[6:9], 100 * m[22] / a_and_c, a_and_c
        purge = gas[4], gas[5], m[9], gas[1], gas[6] + gas[7], PRICES @ gas / 100
        return np.array([*loops, *purge, losses + 0.0536 * m[19] + 0.0318 * m[18]])


def run_policy(plant, policy, samples):
    controller = Controller(case, policy)
    for _ in range(samples):
        if plant.step(controller.step(plant.outputs, applied=plant.inputs).inputs)[2]:
            return


def learner(plant, seed, learning, samples):
    settings = TrainingSettings(
        seed=seed,
        episodes=EPISODES,
        steps=learning // EPISODES,
        early_stopping=False,
        keep_best=False,  # A validation would reset the plant.
    )
    policy = train_on_env(case, plant, settings).policy
    run_policy(plant, policy, samples - len(plant.rows))


def untrained(plant, seed, learning, samples):
    plant.reset(seed=seed)
    run_policy(plant, tuned_policy(case), samples)


def modifier_adaptation(plant, seed, learning, samples, method):
    model, policy, d = case.model, initial_policy(case), np.zeros(0)
    agent = Agent(model, NoEstimator(), method.exploration(), plans=False)

    @jax.jit
    def act(policy, loop, k):
        clock = Clock(0 * k, k, jax.random.key(0), jnp.zeros(len(BASE)), k < learning)
        return decide(agent, policy, loop, d, clock)

    @jax.jit
    def adapt(policy, memory, loop, y, k):
        sample = Sample(loop.target.inputs, loop.action, d, y, k, k < learning)
        loop = observe(agent, policy, loop, loop.action, d, y)
        return *method.update(model, policy, memory, sample), loop

    plant.reset(seed=seed)
    memory = method.restart(model, policy, method.start(model, policy), d)
    loop = start_loop(agent, policy, BASE, d)
    for k in np.arange(samples):
        loop = act(policy, loop, k)
        y, _, tripped, *_ = plant.step(loop.action)
        if tripped:
            return
        policy, memory, loop = adapt(policy, memory, loop, y, k)


METHODS = {
    "learner": learner,
    "modifier-adaptation": functools.partial(
        modifier_adaptation, method=QuadraticAdaptation(hold=30, probe=0.1, radius=0.2)
    ),
    "untrained": untrained,
}


def trial(method, seed, hours, disturbed=False):
    """The settled figures are means over the last twelfth of the hours."""
    plant, samples = Plant(disturbed), round(hours / SAMPLE)
    method(plant, seed, samples * 5 // 6, samples)
    cost, production, quality, pressure = np.transpose(plant.rows)
    return {
        "Settled, $/h": cost[-samples // 12 :].mean(),
        "Loss, k$": SAMPLE * np.sum(cost - BEST_KNOWN) / 1000,
        "Production, m³/h": production.mean(),
        "Least G, %": quality.min(),
        "Most G, %": quality.max(),
        "Peak, kPa": pressure.max(),
        "Shutdowns": plant.shutdowns,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--hours", type=int, default=600)
    parser.add_argument("--disturbed", action="store_true", help="random feed disturbances")
    arguments = parser.parse_args()
    seeds = range(FIRST_SEED, FIRST_SEED + arguments.seeds)
    for place, name in enumerate(arguments.methods):
        runs = [trial(METHODS[name], s, arguments.hours, arguments.disturbed) for s in seeds]
        if not place:
            header("Method", *runs[0])
        row(name, *(spread([run[key] for run in runs], 1) for key in runs[0]))
