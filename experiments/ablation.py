"""The default learner without each of its ingredients: `gap_closed` after a fixed training."""

import typing

from study import header, options, row, spread, trained

from jaxrl_mpc.control.policy import MODIFIERS
from jaxrl_mpc.learning.settings import Ingredient

VARIANTS = {"nothing": {}}
VARIANTS |= {f"`{name}`": {"without": (name,)} for name in typing.get_args(Ingredient)}
VARIANTS |= {
    "the schedules": {"frozen": ("value_schedule", "gradient_schedule")},
    "the modifiers": {"frozen": MODIFIERS},
}

arguments = options(
    __doc__, cases=["gas-lift-rig", "williams-otto-constrained"], seeds=3, episodes=15
)
header("Without", *(cell for name in arguments.cases for cell in (name, "Violation")))
for label, changes in VARIANTS.items():
    cells = []
    for name in arguments.cases:
        found = trained(name, arguments, early_stopping=False, **changes).evaluated()
        cells += [spread(found["gap_closed"]), f"{max(found['settled_limit_violation']):.4f}"]
    row(label, *cells)
