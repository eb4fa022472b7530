"""What a rule reaches on each case, and what it breaks and loses on the way."""

from loss import Judge
from study import header, options, row, spread, trained

from jaxrl_mpc import compare, tuned_policy
from jaxrl_mpc.control.design import design_of

arguments = options(__doc__, rule="least-squares", loss_seeds=0)
header("Case", "Episodes", "Tuned start", "`gap_closed`", "Profit", "Violation, σ", "Loss")
for name in arguments.cases:
    run = trained(name, arguments, rule=arguments.rule)
    controllers = {"start": tuned_policy(run.case), "own": run.policies}
    comparison = compare(run.case, controllers, seeds=run.seeds)
    judge = Judge(run.case, arguments.steps or design_of(run.case).steps)
    given = list(zip(run.series("profit"), run.policies, run.seeds, strict=True))
    row(
        f"`{run.case.name}`",
        spread(run.last("episode"), 0),
        *(spread(comparison.gap_closed(own), 3) for own in controllers),
        spread(comparison.credited_profit("own"), 4),
        spread(run.last("worst_violation"), 1),
        " and ".join(f"{judge.learner_loss(*own):.2f}" for own in given[: arguments.loss_seeds]),
    )
