"""The paper's ablation, in which the model's parameters stay at their start, under both presets."""

import numpy as np
from study import header, options, row, spread, trained

arguments = options(__doc__, cases=["gas-lift"], seeds=4)
for name in arguments.cases:
    header(name, "`gap_closed`", "Mean TD error, last 10 episodes", "Its spread")
    for preset in ("paper", "default"):
        for label, frozen in (("learned", {}), ("frozen", {"frozen": ("model",)})):
            run = trained(name, arguments, preset=preset, **frozen)
            gaps, means = run.evaluated()["gap_closed"], np.array(run.last("td_mean", 10))
            row(
                f"{preset}, model {label}",
                spread(gaps),
                spread(means),
                spread(run.last("td_spread", 10), 1),
            )
