"""The verdict on a policy and the warnings about a comparison, with advice on what to do."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from jaxrl_mpc.evaluation.comparison import Comparison
from jaxrl_mpc.evaluation.oracle import credited
from jaxrl_mpc.evaluation.rollout import Evaluation, last_quarter
from jaxrl_mpc.process.analysis.scales import exceeds_noise, limit_noise
from jaxrl_mpc.process.case import Case

_BATCHES = 10
_ROUNDING = 1e-9  # of the profit
_ENOUGH = 0.9  # of the gap
_REHEARSE = "try it on the plant with `jaxrl-mpc serve`, which only advises until given --write"
AGAINST_SHUTDOWNS = "give the signal that trips a limit in the case, or set its back_off"
_REMEDIES = {
    "nominal": "do not run the untrained model on this plant",
    "oracle": "check that the limit can be met, or raise its penalty",
}


def gain_over_nominal(
    comparison: Comparison, name: str, charged: bool = False
) -> tuple[float, float]:
    """Return the first seed's gain per sample, and the half-width of its 95 % interval.

    Successive samples are correlated, so the interval comes from ten batch means. If violations are
    `charged`, the gain is that of the credited profit.
    """
    run, nominal = (comparison.evaluations[key][0] for key in (name, "nominal"))
    prices = comparison.limit_prices if charged else None
    prices = np.zeros(run.trajectory.limit_violations.shape[1]) if prices is None else prices
    gains = credited(run, prices) - credited(nominal, prices)
    gains[np.abs(gains) <= _ROUNDING * abs(nominal.profit)] = 0.0
    means = [part.mean() for part in np.array_split(gains, min(_BATCHES, len(gains)))]
    if len(means) < 2:
        return float(gains.mean()), np.inf
    return float(gains.mean()), float(stats.t.ppf(0.975, len(means) - 1) * stats.sem(means))


def policy_verdict(
    case: Case, comparison: Comparison, name: str, unfinished: bool = False
) -> list[str]:
    """Say what the first seed's policy earns, whether it keeps the limits, and what to do next.

    `unfinished` means that the policy was still improving when training ended.
    """
    run, nominal = (comparison.evaluations[key][0] for key in (name, "nominal"))
    kept = _limits_kept(case, run)
    if np.isnan(run.profit):
        limits = f"Until then, it {kept.words}."
        return ["It shuts the plant down.", limits, f"Next: {AGAINST_SHUTDOWNS}."]

    share, limits = comparison.gap_closed(name)[0], f"It {kept.words}"
    profit, credit = (gain_over_nominal(comparison, name, charged) for charged in (False, True))
    earns = f"It earns {_against_nominal(*profit)}"
    if np.isnan(nominal.profit):
        earns = f"It earns {run.profit:.6g} per sample, where nominal shuts the plant down"
    elif not (of_nominal := _limits_kept(case, nominal)).always or not kept.always:
        earns += f", while nominal {of_nominal.words}. With a price charged for violations, it is "
        earns += f"credited with {_against_nominal(*credit)}"
    if share is not None and credit[0] > credit[1]:
        earns += f", which is {share:.2f} of the gap to oracle"
    if run.failed_solves:
        limits += f", but {run.failed_solves} of {run.solves} solves failed"

    if kept.still_broken:
        advice = f"unless that is acceptable, set back_off for {kept.still_broken}, or train longer"
    elif run.failed_solves:
        advice = "run check-gradients, and raise substeps"
    elif credit[0] < -credit[1]:
        advice = "do not use it; calibrate the model, or train with more --steps"
    elif unfinished:
        advice = "it was still improving, so train with more --episodes"
    elif credit[0] <= credit[1]:
        advice = "either the model is good as it is, or a longer run (--scenario, --steps) can tell"
    elif share is not None and share < _ENOUGH:
        advice = "for the rest, train with more --steps, or add what the model lacks"
    else:
        advice = _REHEARSE
    return [f"{earns}.", f"{limits}.", f"Next: {advice}."]


def _against_nominal(gain: float, half_width: float) -> str:
    if abs(gain) <= half_width:
        interval = f"{gain:+.3g} ± {half_width:.2g}"
        return f"as much as nominal, as far as this run shows: {interval} per sample"
    direction = "more" if gain > 0 else "less"
    return f"{abs(gain):.3g} ± {half_width:.2g} per sample {direction} than nominal (95 % interval)"


class _LimitReport(NamedTuple):
    """How well a run keeps its limits. `still_broken` names a signal that ends beyond one."""

    words: str
    always: bool = False
    still_broken: str | None = None


def _limits_kept(case: Case, run: Evaluation) -> _LimitReport:
    limits, violations = case.truth.soft_limits, run.trajectory.limit_violations
    broken = exceeds_noise(case.oracle, violations)
    if not broken.any():
        return _LimitReport("keeps the limits", always=True)
    lasts = last_quarter(broken).any()
    judged = last_quarter(violations) if lasts else violations
    row = (judged.max(axis=0) / limit_noise(case.oracle)).argmax()
    signal = limits.signals[row]
    size = f"{violations[:, row].max():.3g} {signal.unit}".strip()
    words = f"breaks the {limits.names[row]} limit by up to {size}, "
    words += f"for {broken[:, row].sum()} of {len(broken)} samples"
    if lasts:
        return _LimitReport(f"{words}, and still does once settled", still_broken=signal.name)
    return _LimitReport(f"{words}, but keeps the limits once settled")


def _gap_warnings(comparison: Comparison) -> list[str]:
    if "oracle" not in comparison.evaluations:
        return []
    if comparison.oracle_shortfall:
        settled, best = comparison.oracle_shortfall
        return [
            f"oracle settles at {settled:.6g}, short of the plant's steady optimum of {best:.6g}, "
            "so no share of a gap is given: judge by settled_profit, and try a longer scenario "
            "or horizon"
        ]
    if None in comparison.gap_closed("oracle"):
        return [
            "oracle earns no more than nominal, so there is no gap to close on this scenario: "
            "judge by credited_profit and settled_profit, or try a longer or another scenario"
        ]
    return [
        f"{name} earns more than oracle, which keeps the plant steady and is no upper bound "
        "here, so it gets no share of the gap: judge it by credited_profit on a longer scenario"
        for name in comparison.evaluations
        if None in comparison.gap_closed(name)
    ]


def comparison_warnings(case: Case, comparison: Comparison) -> list[str]:
    summary, messages = comparison.summary(), _gap_warnings(comparison)
    limits = case.truth.soft_limits
    for name, runs in comparison.evaluations.items():
        settled = np.max([last_quarter(run.trajectory.limit_violations) for run in runs], (0, 1))
        for row in np.flatnonzero(exceeds_noise(case.oracle, settled)):
            signal = limits.signals[row]
            remedy = _REMEDIES.get(name, f"train longer, or set back_off for {signal.name}")
            messages.append(
                f"{name} settles {f'{settled[row]:.3g} {signal.unit}'.strip()} beyond the "
                f"{limits.names[row]} limit, and gets no credit for what that earns: {remedy}"
            )
        if stopped := sum(np.isnan(run.profit) for run in runs):
            messages.append(f"{name} shut the plant down in {stopped} of {len(runs)} comparisons")
        if failed := summary[name]["failed_solves"]:
            messages.append(
                f"{name}: {failed} of {summary[name]['solves']} solves failed in the comparison: "
                "if it left the usual range of the states, raise substeps; else run check-gradients"
            )
    return messages
