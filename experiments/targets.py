"""What a rule reaches on each case, and what it breaks and loses on the way."""

import numpy as np
from loss import Judge
from study import header, options, row, spread, trained

from jaxrl_mpc import compare, tuned_policy
from jaxrl_mpc.control.design import design_of

arguments = options(__doc__, rule="least-squares", loss_seeds=0)
header(
    "Case", "Episodes", "Tuned start", "`gap_closed`", "Profit", "Violation, σ", "Outside", "Loss"
)
for name in arguments.cases:
    run = trained(name, arguments, rule=arguments.rule)
    controllers = {"start": tuned_policy(run.case), "learned": run.policies}
    comparison = compare(run.case, controllers, seeds=run.seeds)
    judge = Judge(run.case, arguments.steps or design_of(run.case).steps)
    given = list(zip(run.series("profit"), run.policies, run.seeds, strict=True))
    # From a start outside a limit, the first episode's violation is the start's.
    first, later, outside = map(run.last, ("first_violation", "later_violation", "began_outside"))
    violation = np.where(outside, later, np.maximum(first, later))
    row(
        f"`{run.case.name}`",
        spread(run.last("episode"), 0),
        *(spread(comparison.gap_closed(label), 3) for label in controllers),
        spread(comparison.credited_profit("learned"), 4),
        spread(violation.tolist(), 1),
        " and ".join(f"{size:.0f}" for size in np.extract(outside, first)),
        " and ".join(
            f"{judge.learner_loss(*of_seed):.2f}" for of_seed in given[: arguments.loss_seeds]
        ),
    )
