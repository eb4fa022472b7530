"""What a reader of a comparison must not miss. Each remark names something to do."""

import numpy as np

from jaxrl_mpc.evaluation.comparison import Comparison
from jaxrl_mpc.evaluation.rollout import last_quarter
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.scales import limit_noise

_TOLERATED = 3.0  # standard deviations of the signal's noise
_REMEDIES = {
    "nominal": "do not run the untrained model on this plant",
    "oracle": "check that the limit can be met, or raise its penalty",
}


def comparison_warnings(case: Case, comparison: Comparison) -> list[str]:
    summary, found = comparison.summary(), []
    if comparison.oracle_shortfall:
        settled, best = comparison.oracle_shortfall
        found.append(
            f"oracle settles at {settled:.6g}, short of the plant's steady optimum of {best:.6g}, "
            "so no share of a gap is given: judge by settled_profit, and try a longer scenario "
            "or horizon"
        )
    elif None in comparison.gap_closed("oracle"):
        found.append(
            "oracle earns no more than nominal, so there is no gap to close on this scenario: "
            "judge by credited_profit and settled_profit, or try a longer or another scenario"
        )
    else:
        found += [
            f"{name} earns more than oracle, which keeps the plant steady and is no upper bound "
            "here, so it gets no share of the gap: judge it by credited_profit on a longer scenario"
            for name in summary
            if None in comparison.gap_closed(name)
        ]
    limits, noise = case.truth.soft_limits, limit_noise(case.oracle)
    for name, runs in comparison.evaluations.items():
        settled = np.max([last_quarter(run.trajectory.limit_violations) for run in runs], (0, 1))
        for row in np.flatnonzero(settled > _TOLERATED * noise):
            signal = limits.signals[row]
            remedy = _REMEDIES.get(name, f"train longer, or set back_off for {signal.name}")
            found.append(
                f"{name} settles {f'{settled[row]:.3g} {signal.unit}'.strip()} beyond the "
                f"{limits.names[row]} limit, and gets no credit for what that earns: {remedy}"
            )
        if failed := summary[name]["failed_solves"]:
            found.append(
                f"{name}: {failed} of {summary[name]['solves']} solves failed in the comparison: "
                "if it left the usual range of the states, raise substeps; else run check-gradients"
            )
    return found
