"""From the published update to `QLearning`, one correction at a time.

Each rung keeps the corrections before it, and is judged by its last policy, not by its best.
"""

from study import header, options, row, spread, trained

from jaxrl_mpc.rules import QLearning

flat = tuple(g for g in QLearning().groups if g not in ("state_modifier", "model_schedule"))
RUNGS = {
    "`Published`": {"preset": "paper"},
    "the tuned start, held probes, LSTD's instruments, and TD errors of the limits": {
        "own_rule": QLearning(groups=flat, without=("same-disturbance", "residual-gradient")),
    },
    "`V(s')` at the `d` of `Q`": {
        "own_rule": QLearning(groups=flat, without=("residual-gradient",))
    },
    "a step that allows for `θ` in `V(s')`": {"own_rule": QLearning(groups=flat)},
    "modifiers and schedules in the model: `QLearning`": {"rule": "q-learning"},
}

arguments = options(__doc__, cases=["williams-otto"], seeds=3, episodes=10)
header("With", *(f"`{name}`" for name in arguments.cases))
for label, changes in RUNGS.items():
    last = {"keep_best": False, "early_stopping": False} | changes
    runs = [trained(name, arguments, **last) for name in arguments.cases]
    row(label, *(spread(run.evaluated()["gap_closed"], 3) for run in runs))
