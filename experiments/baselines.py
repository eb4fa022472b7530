"""The default learner beside its untrained start and the classical methods.

Each baseline has the learner's ENMPC, back-off and tuned start.
It takes the tuning that keeps the limits and earns most on seed 0, both in the second
half of a short training and after it. Either alone would favour probes too large or too small.
"""

import itertools

import numpy as np
from loss import EPISODES, Judge
from study import header, options, row, spread, trained

from jaxrl_mpc import compare, tuned_policy
from jaxrl_mpc.baselines import Combined, ModifierAdaptation, ParameterEstimation
from jaxrl_mpc.control.design import design_of
from jaxrl_mpc.evaluation.oracle import credited
from jaxrl_mpc.process.analysis.scales import limit_noise

BASELINE_SEEDS = 3
PROBES, DRIFTS = (0.003, 0.01, 0.03, 0.1, 0.2), (1e-4, 1e-3, 1e-2)
UNSEEN_FEEDS = (1.5, 2.2)  # kg/s


def tunings(case):
    hold = max(ModifierAdaptation().hold, design_of(case).hold)
    probing = [ModifierAdaptation(hold, probe) for probe in PROBES]
    fitting = [ParameterEstimation(drift) for drift in DRIFTS]
    pairs = itertools.product(probing[:4], fitting[:2], (True, False))
    return {
        "modifier adaptation": probing,
        "parameter estimation": fitting,
        "both combined": list(itertools.starmap(Combined, pairs)),
    }


def tuned(case, judge, candidates):
    def merit(baseline):
        try:
            result = baseline.train(
                case, episodes=EPISODES // 4, steps=judge.steps, policy=tuned_policy(case)
            )
            run = result.evaluate()
        except ValueError:  # It wrecked the plant.
            return -np.inf, -np.inf
        tolerated, price = limit_noise(case).max(initial=0.0), judge.oracle.design.limit_price
        late = np.array_split(credited(result.training, price), 2)[1]
        profit = late.mean() + credited(run, price).mean()
        return -max(run.settled_limit_violation, tolerated), profit

    return max(candidates, key=merit)


def report(name, method, comparison, losses, episodes=""):
    runs, gaps = comparison.evaluations["own"], comparison.gap_closed("own")
    size = abs(comparison.evaluations["oracle"][0].settled_profit)
    digits = max(2, 3 - int(np.floor(np.log10(size))))
    row(
        *(f"`{name}`", method, episodes, spread(gaps, 3)),
        spread([run.settled_profit for run in runs], digits),
        f"{max(run.settled_limit_violation for run in runs):.4f}",
        spread(losses, digits),
    )


arguments = options(__doc__)
header("Case", "Method", "Episodes", "`gap_closed`", "Settled profit", "Violation", "Loss")
for name in arguments.cases:
    run = trained(name, arguments)
    case, few = run.case, run.seeds[:BASELINE_SEEDS]
    judge = Judge(case, arguments.steps or design_of(case).steps)
    for seed in few:
        judge.best(seed, EPISODES)

    def compared(controllers, seeds, scenario=None, case=case, first=run.policies[0]):
        # The first policy gives nominal its horizon and discount.
        return compare(case, {"first": first, "own": controllers}, scenario, seeds=seeds)

    given = zip(run.series("profit"), run.policies, run.seeds, strict=True)
    losses = list(itertools.starmap(judge.learner_loss, given))
    report(
        name,
        "`rto-rlmpc`",
        compared(run.policies, run.seeds),
        losses,
        spread(run.last("episode"), 0),
    )
    untrained = tuned_policy(case)
    losses = [judge.policy_loss(untrained, seed, 1) for seed in few]
    report(name, "tuned but untrained", compared(untrained, few), losses)
    methods = {"`rto-rlmpc`": run.policies[: len(few)]}
    for method, candidates in tunings(case).items():
        baseline = tuned(case, judge, candidates)
        try:
            results = [
                baseline.train(case, episodes=EPISODES, steps=judge.steps, seed=s, policy=untrained)
                for s in few
            ]
            comparison = compared(results, few)
        except ValueError as error:
            row(f"`{name}`", method, "", error, "", "", "")
            continue
        losses = [
            np.mean(judge.best(seed, EPISODES) - judge.by_episode(result.training))
            for seed, result in zip(few, results, strict=True)
        ]
        report(name, method, comparison, losses)
        methods[method] = results
    if name.startswith("williams-otto"):
        for feed, (method, controllers) in itertools.product(UNSEEN_FEEDS, methods.items()):
            comparison = compared(controllers, few, np.full((120, 1), feed))
            best = comparison.evaluations["oracle"][0].settled_profit
            report(
                f"{name}` at `F_A = {feed}",
                method,
                comparison,
                [best - result.settled_profit for result in comparison.evaluations["own"]],
            )
