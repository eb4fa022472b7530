"""The report's charts of how each controller behaves on the scenario."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxrl_mpc.evaluation.comparison import Comparison
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.signals import Signal
from jaxrl_mpc.report import page
from jaxrl_mpc.report.charts import BLACK, RED, Chart, Pen, time_axis

_LIMIT = Pen(RED, "dashed", 1.0)
_WITHOUT_TARGET = ("nominal", "rlmpc", "oracle")


def closed_loop_sections(case: Case, comparison: Comparison, pens: Mapping[str, Pen]) -> list[str]:
    runs = {name: seeds[0].trajectory for name, seeds in comparison.evaluations.items()}
    scenario = runs["nominal"].disturbances
    axis = time_axis(case.sample_time * np.arange(len(scenario)))
    seed_note = f" Seed {comparison.seeds[0]} is shown." if len(comparison.seeds) > 1 else ""
    legend = {**pens, "limit": _LIMIT}

    def compared(signal: Signal, values: Mapping[str, np.ndarray]) -> Chart:
        chart = Chart(page.label(signal), *axis)
        for name, line in values.items():
            chart.line(line, pens[name])
        return chart

    inputs, shared, outputs = [], [], []
    for i, signal in enumerate(case.inputs):
        chart = compared(signal, {n: run.inputs[:, i] for n, run in runs.items()})
        inputs.append(chart.limits(signal.lower, signal.upper, _LIMIT))
    for limit in case.shared_limits:
        weights = np.array(limit.coefficients(case.inputs))
        chart = compared(limit, {n: run.inputs @ weights for n, run in runs.items()})
        shared.append(chart.limits(limit.lower, limit.upper, _LIMIT))
    disturbances = [
        Chart(page.label(signal), *axis).line(values, Pen(BLACK))
        for signal, values in zip(case.disturbances, scenario.T, strict=True)
    ]
    with_target = [name for name in runs if name.partition("-seed")[0] not in _WITHOUT_TARGET]
    targets = {name: replace(pens[name], style="dotted") for name in with_target}
    for i, signal in enumerate(case.outputs):
        chart = compared(signal, {n: run.outputs[:, i] for n, run in runs.items()})
        for name, pen in targets.items():
            chart.line(runs[name].target_outputs[:, i], pen)
        outputs.append(chart.limits(signal.lower, signal.upper, _LIMIT))
    target_legend = {f"RTO target of {name}": pen for name, pen in targets.items()}
    shown = "true" if "oracle" in runs else "measured"
    limited = any(np.isfinite([signal.lower, signal.upper]).any() for signal in case.outputs)

    return [
        _profit_section(comparison, axis, pens),
        page.section(
            "Inputs",
            f"The inputs that each controller commanded.{seed_note}",
            page.charts(inputs, legend),
        ),
        page.section(
            "Shared limits",
            f"Each chart shows a weighted sum of inputs, and its limit if that is near.{seed_note}",
            page.charts(shared, legend),
        ),
        page.section("Disturbances", "", page.charts(disturbances)),
        page.section(
            "Outputs",
            f"The plant's {shown} outputs, and the RTO's steady-state target.{seed_note}",
            page.charts(outputs, {**(legend if limited else pens), **target_legend}),
        ),
    ]


def _profit_section(
    comparison: Comparison, axis: tuple[np.ndarray, str], pens: Mapping[str, Pen]
) -> str:
    profits = {
        name: np.array([run.trajectory.profit for run in runs])
        for name, runs in comparison.evaluations.items()
    }
    titles = ("profit per sample", "difference from nominal", "cumulative difference from nominal")
    profit, gain, total = charts = [Chart(title, *axis) for title in titles]
    for name, values in profits.items():
        profit.band(values, pens[name])
        gain.band(values - profits["nominal"], pens[name])
        total.band(np.cumsum(values - profits["nominal"], axis=1), pens[name])
    several = len(comparison.seeds) > 1
    bands = " Lines are medians over the seeds, and bands show their range." if several else ""
    return page.section(
        "Profit",
        f"All controllers see the same noise, so even small differences show.{bands}",
        page.charts(charts, pens),
    )
