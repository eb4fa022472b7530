"""At a noisy limit: the share that a learner gets of what the best constant back-off wins.

It wins that over no back-off, and both know the plant. Profits are less the penalties.
"""

import numpy as np
from study import header, options, row, spread, trained

from jaxrl_mpc import compare
from jaxrl_mpc.control.policy import as_arrays
from jaxrl_mpc.evaluation.oracle import credited, oracle_of
from jaxrl_mpc.evaluation.rollout import Rollout
from jaxrl_mpc.process.scenarios import evaluation_scenario


def without_back_off(case, horizon, seeds):
    oracle = oracle_of(case)
    rollout = Rollout(case, oracle.agent, evaluation_scenario(case, None))
    policy = oracle.backed_off(rollout, oracle.policy(horizon))
    policy = as_arrays(policy.with_tuning(back_off=0 * policy.tuning.back_off))
    runs = [rollout(policy, seed, True) for seed in seeds]
    return np.array([credited(run, oracle.design.limit_price).mean() for run in runs])


arguments = options(__doc__, cases=["evaporator-noisy"])
header("Case", "Rule", "Episodes", "No back-off", "The best", "Learned", "Share")
for name in arguments.cases:
    for rule in ("least-squares", "q-learning"):
        run = trained(name, arguments, rule=rule)
        comparison = compare(run.case, {"learned": run.policies}, seeds=run.seeds)
        none = without_back_off(run.case, run.policies[0].horizon, run.seeds)
        best, learned = (np.array(comparison.credited_profit(who)) for who in ("oracle", "learned"))
        row(
            *(f"`{name}`", f"`{rule}`", spread(run.last("episode"), 0)),
            *(spread(profit, 1) for profit in (none, best, learned)),
            spread((learned - none) / (best - none), 3),
        )
