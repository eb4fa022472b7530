"""The paper's convergence plots, under both presets. Writes results/convergence-CASE.png."""

from matplotlib.figure import Figure
from study import RESULTS, options, trained

PANELS = {
    "mean TD error": "td_mean",
    "spread of the TD error": "td_spread",
    "model parameters": "model.",
    "diagonal of R": "move_weight.",
    "profit modifier": "profit_gradient.",
}

arguments = options(__doc__, cases=["gas-lift"], seeds=4)
for name in arguments.cases:
    figure = Figure(figsize=(14, 5), layout="constrained")
    for preset, axes in zip(("paper", "default"), figure.subplots(2, len(PANELS)), strict=True):
        run = trained(name, arguments, preset=preset)
        known = [*run.history[0], *run.history[0]["parameters"]]
        axes[0].set_ylabel(f"preset {preset}")
        for axis, (title, prefix) in zip(axes, PANELS.items(), strict=True):
            for colour, key in enumerate(key for key in known if key.startswith(prefix)):
                for values in run.series(key):
                    axis.plot(range(1, len(values) + 1), values, color=f"C{colour}", linewidth=0.8)
            axis.set(title=title, xlabel="episode")
    path = RESULTS / f"convergence-{run.case.name}.png"
    figure.savefig(path, dpi=80)
    print(path)
