"""The mean cost on `lti` while learning, exploration included, beside mpcrl's Q-learning.

mpcrl learns the model, a bias, a linear cost and the limits, by a Newton step of 0.05 at each
sample, as in its own example: horizon 10, discount 0.9, an LQR terminal cost, no exploration.
"""

import runpy
import time
from pathlib import Path

import casadi as cs
import gymnasium
import jax
import numpy as np
from csnlp import Nlp
from csnlp.wrappers import Mpc
from mpcrl import LearnableParameter, LearnableParametersDict, LstdQLearningAgent
from mpcrl.optim import NewtonMethod
from scipy.linalg import solve_discrete_are
from study import FIRST_SEED, header, options, row, spread, trained

from jaxrl_mpc import load_case, rl

WINDOW, HORIZON, DISCOUNT = 1000, 10, 0.9
case = load_case("lti")
LOWER, UPPER = (np.array([getattr(y, side) for y in case.outputs]) for side in ("lower", "upper"))
PENALTY = case.outputs[0].penalty


class Plant(gymnasium.Env):
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.costs = np.array(case.start_state), []
        return self.state, {}

    def step(self, action):
        s, a, true = self.state, float(action), case.plant.parameters
        broken = np.maximum(LOWER - s, 0) + np.maximum(s - UPPER, 0)
        self.costs.append((s @ s + a**2 / 2) / 2 + PENALTY * broken.sum())
        self.state = true["A"] @ s + true["B"] * a + [self.np_random.uniform(-0.1, 0), 0]
        return self.state, self.costs[-1], False, False, {}


def peer_costs(seed, samples):
    model = case.model_parameters.start
    start = {"A": model["A"], "B": model["B"][:, None], "bias": np.zeros((1, 1))}
    start |= {name: np.zeros((2, 1)) for name in ("drift", "lower", "upper")}
    start |= {"linear": np.zeros((3, 1))}
    start["upper"][0] = 1.0
    terminal = solve_discrete_are(start["A"], start["B"], np.eye(2) / 2, 1 / 4)
    mpc = Mpc(Nlp("SX"), HORIZON)
    p = {name: mpc.parameter(name, value.shape) for name, value in start.items()}
    (x, _), (u, _) = mpc.state("x", 2, bound_initial=False), mpc.action("u", 1, lb=-1, ub=1)
    slack = mpc.variable("slack", (2, HORIZON), lb=0)[0]
    mpc.set_affine_dynamics(p["A"], p["B"], c=p["drift"])
    mpc.constraint("low", x[:, 1:] + slack, ">=", LOWER + p["lower"])
    mpc.constraint("high", x[:, 1:] - slack, "<=", UPPER + p["upper"])
    cost = p["bias"] + cs.bilin(terminal, x[:, -1]) / 2
    for k in range(HORIZON):
        stage = (cs.sumsqr(x[:, k]) + u[k] ** 2 / 2) / 2 + PENALTY * cs.sum1(slack[:, k])
        cost += DISCOUNT**k * stage + cs.dot(p["linear"], cs.vertcat(x[:, k], u[k]))
    mpc.minimize(cost)
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 500}}
    mpc.init_solver(quiet, "ipopt", type="nlp")
    learnable = [LearnableParameter(name, value.shape, value) for name, value in start.items()]
    agent = LstdQLearningAgent(
        mpc,
        update_strategy=1,
        discount_factor=DISCOUNT,
        optimizer=NewtonMethod(learning_rate=0.05),
        learnable_parameters=LearnableParametersDict(learnable),
        hessian_type="approx",
        remove_bounds_on_initial_action=True,
    )
    plant = Plant()
    agent.train(gymnasium.wrappers.TimeLimit(plant, samples), episodes=1, seed=seed, raises=False)
    return np.reshape(plant.costs, (-1, WINDOW)).mean(axis=1)


def our_costs(seed, samples):
    """By `examples/learn_linear.py`, which learns the same parameters with `jaxrl_mpc.rl`."""
    given = example["agent"], example["env"], example["start"], jax.random.key(seed)
    log = rl.train(*given, episodes=samples // 200, steps=200)[1]
    return np.reshape(log.cost, (-1, WINDOW)).mean(axis=1)


def timed(name, learn, seeds):
    costs[name], samples = [], arguments.episodes * WINDOW
    for seed in range(FIRST_SEED, FIRST_SEED + seeds):
        began = time.perf_counter()
        costs[name].append(np.asarray(learn(seed, samples)))
        rates.append(f"{name}, seed {seed}: {samples / (time.perf_counter() - began):.0f}")


example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "learn_linear.py"))
arguments = options(__doc__, episodes=20, peer_seeds=2)
header(
    "Learner", "Samples 4,001 to 5,000", f"The last {WINDOW:,} of {arguments.episodes * WINDOW:,}"
)
costs, rates = {}, []
for rule in ("q-learning", "least-squares"):
    run = trained("lti", arguments, rule=rule, steps=WINDOW, early_stopping=False)
    costs[f"`{rule}`"] = [-worth for worth in run.series("measured_worth")]
timed("`rl.q_learning`", our_costs, arguments.seeds)
timed("mpcrl", peer_costs, arguments.peer_seeds)
for name, runs in costs.items():
    row(name, *(spread([cost[window] for cost in runs], 4) for window in (4, -1)))
print("\nSamples a second; the first seed also compiles:", *rates, sep="\n")
