"""A live learner on the heat pump in a frost, whose compressor wears while its limit binds.

The compressor loses a tenth of its efficiency, slowly or quickly, which heats its discharge.
"""

import argparse

import jax
import numpy as np
from heat_pump import COLD, DISCHARGE_LIMIT, U_START, case, plant
from scipy.integrate import solve_ivp
from study import FIRST_SEED, header, row, spread

from jaxrl_mpc import Controller, TrainingSettings, train

BEFORE, AFTER, WEAR = 600, 900, 0.1  # samples before the wear starts and after that, and its share
NOISE = np.array([output.noise for output in case.outputs])
DISCHARGE = 2  # among the outputs
OUTDOOR = np.array([COLD])


@jax.jit
def worn(x, u, wear):
    return plant(x, u, OUTDOOR, wear)


def advanced(x, u, wear, seconds):
    return solve_ivp(lambda _, x: np.asarray(worn(x, u, wear)[0]), (0, seconds), x).y[:, -1]


def excess(policy, seed, duration, explore):
    """The true discharge temperature above its limit, in deviations of its sensor's noise."""
    controller = Controller(case, policy, learn=True, explore=explore)
    generator, u, discharge = np.random.default_rng(seed), np.array(U_START), []
    x = advanced(case.start_state, u, 0.0, 1e4)
    for wear in WEAR * np.clip(np.arange(-BEFORE, AFTER) / duration, 0, 1):
        y = np.asarray(worn(x, u, wear)[1])
        discharge.append(y[DISCHARGE])
        u = controller.step(generator.normal(y, NOISE), OUTDOOR).inputs
        x = advanced(x, u, wear, case.sample_time)
    return (np.array(discharge) - DISCHARGE_LIMIT) / NOISE[DISCHARGE]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=3)
parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
arguments = parser.parse_args()
seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
trained = train(case, TrainingSettings(seed=seeds[0])).policy
header("Wear over, samples", "Explores", "Worst excess, σ", "Mean excess at the end, σ")
for duration in (600, 100):
    for explore in (False, True):
        runs = [excess(trained, seed, duration, explore) for seed in seeds]
        worst, last = [run.max() for run in runs], [run[-100:].mean() for run in runs]
        row(duration, "yes" if explore else "no", spread(worst, 1), spread(last, 1))
