"""What the default learner reaches on each case, and where the RTO's own target ends up."""

import jax
import numpy as np
from study import header, options, row, spread, trained

from jaxrl_mpc import evaluate, initial_policy
from jaxrl_mpc.process.simulation import plant_outputs, settle_plant


def target_profit(case, policies):
    """The plant's steady profit at each policy's RTO targets, averaged over the scenario."""

    def steady(point):
        u, d = point
        return case.profit(plant_outputs(case, settle_plant(case, u, d), u, d), u, d)

    mean = jax.jit(lambda *points: jax.lax.map(steady, points).mean())
    runs = [evaluate(case, policy).trajectory for policy in policies]
    return [float(mean(run.target_inputs, run.disturbances)) for run in runs]


arguments = options(__doc__)
header(
    "Case",
    "Episodes",
    "`gap_closed`",
    "Settled profit",
    "Largest settled violation",
    "Failed solves",
)
for name in arguments.cases:
    run = trained(name, arguments)
    found = run.evaluated()
    failed, solves = (int(sum(map(np.sum, run.series(key)))) for key in ("failed_solves", "solves"))
    row(
        name,
        spread(run.last("episode"), 0),
        spread(found["gap_closed"]),
        spread(found["settled_profit"]),
        f"{max(found['settled_limit_violation']):.4f}",
        f"{failed} of {solves:,}",
    )

header("Case", "Untrained", "Learned model alone", "With the modifiers")
for name in arguments.cases:
    run = trained(name, arguments)
    start = initial_policy(run.case)
    fitted = [start.with_parameters(model=policy.parameters.model) for policy in run.policies]
    row(name, *(spread(target_profit(run.case, p), 3) for p in ([start], fitted, run.policies)))
