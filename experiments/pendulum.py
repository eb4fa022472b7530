"""The return on Gymnasium's pendulum before and after `examples/learn_pendulum.py`.

Every policy is judged without noise, from the same 20 starts, which training does not see.
"""

import runpy
from pathlib import Path

import jax
from study import FIRST_SEED, header, row

from jaxrl_mpc import rl

example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "learn_pendulum.py"))
env, judge = example["env"], rl.q_learning(example["mpc"], discount=example["DISCOUNT"], slow=0.0)


def report(name, theta, failures=0):
    log = rl.train(judge, env, theta, jax.random.key(0), episodes=20, steps=200)[1]
    failures += log.failed_solves.sum()
    row(name, f"{theta['mass']:.2f}", f"{-log.cost.sum(axis=1).mean():.1f}", str(failures))


header("Policy", "Mass", "Return", "Failed solves")
report("the true model", {"mass": 1.0})
report("untrained", {"mass": 0.3})
for seed in range(FIRST_SEED, FIRST_SEED + 3):
    given = example["agent"], env, {"mass": 0.3}, jax.random.key(seed)
    theta, log = rl.train(*given, episodes=25, steps=200)
    report(f"seed {seed}", theta, log.failed_solves.sum())
