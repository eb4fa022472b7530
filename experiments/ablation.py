"""The default learner without each of its ingredients, each training until it stops by itself."""

from typing import get_args

from study import header, options, row, spread, trained

from jaxrl_mpc.learning.settings import Ingredient

VARIANTS = {
    "nothing": {},
    "the modifiers of states and outputs": {"frozen": ("state_modifier", "output_modifier")},
    "the parameters' schedules": {"frozen": ("model_schedule",)},
    "exploration": {"exploration": 0.0},
    **{f"`{name}`": {"without": (name,)} for name in get_args(Ingredient)},
}

arguments = options(__doc__, cases=["gas-lift-rig", "williams-otto"], seeds=3, episodes=10, only="")
header("Without", *arguments.cases)
for label, changes in VARIANTS.items():
    if arguments.only and label.strip("`") not in arguments.only.split(","):
        continue
    runs = [trained(name, arguments, **changes) for name in arguments.cases]
    row(label, *(spread(run.evaluated()["gap_closed"], 3) for run in runs))
