"""What a reader of a comparison must not miss. Each remark names something to do."""

import numpy as np
from scipy import stats

from jaxrl_mpc.evaluation.comparison import Comparison
from jaxrl_mpc.evaluation.oracle import credited
from jaxrl_mpc.evaluation.rollout import Evaluation, last_quarter
from jaxrl_mpc.process.analysis.scales import limit_noise
from jaxrl_mpc.process.case import Case

_TOLERATED = 3.0  # standard deviations of the signal's noise
_BATCHES = 10
_ROUNDING = 1e-9  # of the profit
_ENOUGH = 0.9  # of the gap
_REHEARSE = "try it on the plant with `jaxrl-mpc serve`, which only advises until given --write"
AGAINST_SHUTDOWNS = "give the signal that trips a limit in the case, or set its back_off"
_REMEDIES = {
    "nominal": "do not run the untrained model on this plant",
    "oracle": "check that the limit can be met, or raise its penalty",
}


def gain_over_nominal(comparison: Comparison, name: str) -> tuple[float, float]:
    """For the first seed, per sample, with the half width of its 95 % interval.

    Neighbouring samples are alike, so the interval is from the means of ten stretches.
    """
    own, nominal = (comparison.evaluations[key][0] for key in (name, "nominal"))
    prices = comparison.limit_prices
    prices = np.zeros(own.trajectory.limit_violations.shape[1]) if prices is None else prices
    gains = credited(own, prices) - credited(nominal, prices)
    gains[np.abs(gains) <= _ROUNDING * abs(nominal.profit)] = 0.0
    means = [part.mean() for part in np.array_split(gains, min(_BATCHES, len(gains)))]
    if len(means) < 2:
        return float(gains.mean()), np.inf
    return float(gains.mean()), float(stats.t.ppf(0.975, len(means) - 1) * stats.sem(means))


def policy_verdict(case: Case, comparison: Comparison, name: str) -> list[str]:
    """On the first seed's policy: what it gains, whether it keeps the limits, and what to do."""
    run, (gain, doubt) = comparison.evaluations[name][0], gain_over_nominal(comparison, name)
    share, (limits, broken) = comparison.gap_closed(name)[0], _limits_kept(case, run)
    if np.isnan(run.profit):
        earns, advice = "It shuts the plant down", AGAINST_SHUTDOWNS
        limits = "Until then, " + limits[0].lower() + limits[1:]
    elif np.isnan(gain):
        earns = f"It earns {run.profit:.6g} per sample, where nominal shuts the plant down"
        advice = _REHEARSE
    elif abs(gain) <= doubt:
        earns = f"It earns what nominal does, as far as this run shows: {gain:+.3g} ± {doubt:.2g}"
        earns += " per sample"
        advice = "either the model is good as it is, or a longer run (--scenario, --steps) can tell"
    else:
        earns = f"It earns {abs(gain):.3g} ± {doubt:.2g} per sample "
        earns += f"{'more' if gain > 0 else 'less'} than nominal (95 % interval)"
        earns += "" if share is None or gain < 0 else f", {share:.2f} of the gap to oracle"
        if gain < 0:
            advice = "do not use it; calibrate the model, or train with more --steps"
        elif share is not None and share < _ENOUGH:
            advice = "for the rest, train with more --steps, or add what the model lacks"
        else:
            advice = _REHEARSE
    if run.failed_solves:
        limits += f", but {run.failed_solves} of {run.solves} solves failed"
        advice = "run check-gradients, and raise substeps"
    if broken and not np.isnan(run.profit):
        advice = f"unless that is acceptable, set back_off for {broken}, or train longer"
    return [f"{earns}.", f"{limits}.", f"Next: {advice}."]


def _limits_kept(case: Case, run: Evaluation) -> tuple[str, str | None]:
    """In words, and the signal that is still past a limit at the end, if one is."""
    limits, violations = case.truth.soft_limits, run.trajectory.limit_violations
    deviations = violations / limit_noise(case.oracle)[None]
    if deviations.max(initial=0) <= _TOLERATED:
        return "It keeps the limits", None
    lasts = last_quarter(deviations).max() > _TOLERATED
    if lasts:
        violations, deviations = last_quarter(violations), last_quarter(deviations)
    row = deviations.max(axis=0).argmax()
    signal, often = limits.signals[row], np.mean(deviations[:, row] > _TOLERATED)
    size = f"the {limits.names[row]} limit by up to {violations[:, row].max():.3g} {signal.unit}"
    if lasts:
        return (
            f"Once settled, it breaks {size.strip()}, {100 * often:.3g} % of the time",
            signal.name,
        )
    return f"On the way it passes {size.strip()}; once settled it keeps the limits", None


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
    summary, found = comparison.summary(), _gap_warnings(comparison)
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
        if stopped := sum(np.isnan(run.profit) for run in runs):
            found.append(f"{name} shut the plant down in {stopped} of {len(runs)} comparisons")
        if failed := summary[name]["failed_solves"]:
            found.append(
                f"{name}: {failed} of {summary[name]['solves']} solves failed in the comparison: "
                "if it left the usual range of the states, raise substeps; else run check-gradients"
            )
    return found
