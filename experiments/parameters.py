"""The paper's table of learned parameters, under both presets."""

import numpy as np
from study import header, options, row, spread, trained

arguments = options(__doc__, cases=["gas-lift"], seeds=4)
for name in arguments.cases:
    runs = [trained(name, arguments, preset=preset) for preset in ("paper", "default")]
    case = runs[0].case
    header(name, "Start", "Plant", "Preset `paper`", "Preset `default`")
    for part, start in case.model_parameters.start.items():
        true = case.plant.parameters.get(part)
        for i, value in enumerate(np.ravel(start)):
            learned = [
                [np.ravel(p.parameters.model[part])[i] for p in run.policies] for run in runs
            ]
            plant = "" if true is None else f"{np.ravel(true)[i]:.3f}"
            row(f"{part}[{i}]", f"{value:.3f}", plant, *(spread(values, 3) for values in learned))
    for signal in case.inputs:
        row(
            f"R, {signal.name}",
            signal.move_weight or "",
            "",
            *(spread(run.last(f"move_weight.{signal.name}")) for run in runs),
        )
