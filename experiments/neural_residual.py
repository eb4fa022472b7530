"""A network in the rig's model, learned with everything else or in place of the modifiers."""

from pathlib import Path

from study import header, options, row, spread, trained

from jaxrl_mpc.control.policy import MODIFIERS

EXAMPLE = Path(__file__).parents[1] / "examples" / "neural_rig.py"
VARIANTS = {"everything": {}, "all but the modifiers": {"frozen": MODIFIERS}}

arguments = options(__doc__, cases=[str(EXAMPLE)], seeds=2, episodes=5)
for name in arguments.cases:
    header("Learned", "`gap_closed`")
    for label, changes in VARIANTS.items():
        row(label, spread(trained(name, arguments, **changes).evaluated()["gap_closed"]))
