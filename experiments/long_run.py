"""The modifiers over five times the usual training."""

import numpy as np
from study import header, options, row, spread, trained

arguments = options(
    __doc__, cases=["gas-lift-rig", "williams-otto-constrained"], seeds=1, episodes=1000
)
fifths = [
    f"{k * arguments.episodes // 5 + 1}–{(k + 1) * arguments.episodes // 5}" for k in range(5)
]
header("Largest size in episodes", *fifths, "Final `gap_closed`")
for name in arguments.cases:
    run = trained(name, arguments, early_stopping=False)
    gap = spread(run.evaluated()["gap_closed"])
    for group in ("profit_gradient", "gradient_schedule", "limit_gradient", "limit_offset"):
        keys = [key for key in run.history[0]["parameters"] if key.startswith(group)]
        sizes = np.abs([run.series(key) for key in keys]).max(axis=(0, 1)) if keys else np.zeros(1)
        if sizes.any():
            row(
                f"{name}, `{group}`",
                *(f"{part.max():.3g}" for part in np.array_split(sizes, 5)),
                gap,
            )
