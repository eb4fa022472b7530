"""The default learner without each of its ingredients, each training until it stops by itself."""

from study import header, options, row, spread, trained

from jaxrl_mpc.rules import LeastSquares, PredictionError

INGREDIENTS = "coupling", "gauss-newton", "output-residuals", "held-exploration", "shrinkage"
VARIANTS = {
    "nothing": {},
    "the modifiers of states and outputs": {"frozen": ("state_modifier", "output_modifier")},
    "the parameters' schedules": {"frozen": ("model_schedule",)},
    "what TD errors teach": {"own_rule": LeastSquares([PredictionError()])},
    "exploration": {"exploration": 0.0},
    **{f"`{name}`": {"without": (name,)} for name in INGREDIENTS},
}

arguments = options(__doc__, cases=["gas-lift-rig", "williams-otto"], seeds=3, episodes=10)
header("Without", *arguments.cases)
for label, changes in VARIANTS.items():
    runs = [trained(name, arguments, **changes) for name in arguments.cases]
    row(label, *(spread(run.evaluated()["gap_closed"], 3) for run in runs))
