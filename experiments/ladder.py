"""From the published update to `QLearning`, one correction at a time.

Each rung keeps the corrections before it, and is judged by its last policy, not by its best.
"""

from dataclasses import replace

from study import header, options, row, spread, trained

from jaxrl_mpc.learning.rules.residuals import (
    COST_GROUPS,
    RTO_GROUPS,
    next_disturbance,
    residual_gradient,
    semi_gradient,
)
from jaxrl_mpc.rules import LeastSquares, QLearning, TDError

newton = TDError((*COST_GROUPS, *RTO_GROUPS, "model"), next_disturbance, semi_gradient)
held = replace(newton, disturbance=TDError().disturbance)
whole = replace(held, gradient=residual_gradient)
flat = tuple(g for g in QLearning().groups if g not in ("state_modifier", "model_schedule"))
RUNGS = {
    "`Published`": {"preset": "paper"},
    "the tuned start, held probes, and Newton steps on Σ τ·∂Q/∂θ": {
        "own_rule": LeastSquares([newton]),
    },
    "`V(s')` at the `d` of `Q`": {"own_rule": LeastSquares([held])},
    "the step allows for θ in `V(s')`": {"own_rule": LeastSquares([whole])},
    "instruments, a storage function, and TD errors of the limits": {
        "own_rule": QLearning(groups=flat)
    },
    "modifiers and schedules in the model: `QLearning`": {"rule": "q-learning"},
}

arguments = options(__doc__, cases=["williams-otto"], seeds=3, episodes=10)
header("With", *(f"`{name}`" for name in arguments.cases))
for label, changes in RUNGS.items():
    last = {"keep_best": False, "early_stopping": False} | changes
    runs = [trained(name, arguments, **last) for name in arguments.cases]
    row(label, *(spread(run.evaluated()["gap_closed"], 3) for run in runs))
