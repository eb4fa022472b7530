"""The report's charts of training."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxrl_mpc.control.policy import GROUPS, plain_policy
from jaxrl_mpc.evaluation.payback import LearningCurve
from jaxrl_mpc.learning.records import named_parameters
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.report import page
from jaxrl_mpc.report.charts import BLACK, Chart, Pen

_TRUTH = Pen(BLACK, "dashed", 1.0)
_MOST_MODEL_CHARTS = 60


class _Curves:
    """The columns of the history, for each controller as an array of seeds by episodes.

    A seed has NaN in the episodes after its training stopped.
    """

    def __init__(self, history: pd.DataFrame) -> None:
        self._tables: dict[str, Any] = {
            str(name): rows.drop(columns="controller").pivot(index="seed", columns="episode")
            for name, rows in history.groupby("controller", sort=False)
        }
        self.episodes = np.arange(1, history["episode"].to_numpy().max() + 1)

    def of(self, column: str) -> dict[str, np.ndarray]:
        return {
            name: table[column].reindex(columns=self.episodes).to_numpy(float)
            for name, table in self._tables.items()
        }

    def held(self, column: str) -> dict[str, np.ndarray]:
        """Like `of`, but a seed keeps its last value after its training has stopped."""
        return {n: pd.DataFrame(x).ffill(axis=1).to_numpy() for n, x in self.of(column).items()}


def training_sections(
    case: Case,
    history: pd.DataFrame,
    learning: Mapping[str, LearningCurve],
    summary: Mapping[str, Any],
    pens: Mapping[str, Pen],
) -> list[str]:
    curves, totals = _Curves(history), summary["training"]
    legend = {name: pens[name] for name in curves.of("profit")}
    titles = {
        "profit": "profit per sample, with exploration",
        "td_mean": "TD error, mean",
        "td_spread": "TD error, standard deviation",
    }
    limits = case.truth.soft_limits
    for limit, signal in zip(limits.names, limits.signals, strict=True):
        if (column := f"violation.{limit}") in history and history[column].to_numpy().any():
            titles[column] = f"largest violation of {limit}" + f", {signal.unit}" * bool(
                signal.unit
            )
    charts = []
    for column, title in titles.items():
        charts.append(Chart(title, curves.episodes, "episode", log=column == "td_spread"))
        for name, runs in curves.of(column).items():
            charts[-1].band(runs, pens[name])
    explanation = (
        f"All learners together took {totals['solves']:,} solves, of which "
        f"{totals['failed_solves']:,} failed and {totals['cold_retries']:,} were repeated from a "
        f"cold start. The largest input violation was {totals['max_input_violation']:.2g}. Each "
        "episode has different disturbances, so the profit varies even without learning."
    )
    return [
        _learning_section(case, learning, summary["learning"], legend),
        page.section("Training", explanation, page.charts(charts, legend)),
        _model_section(case, curves, legend, true_parameters(case) if "oracle" in pens else {}),
        _tuning_section(list(history.columns), curves, legend),
    ]


def _learning_line(case: Case, name: str, figures: Mapping[str, Any]) -> str:
    gain, samples = figures["gain_per_sample"], figures["payback_samples"]
    parts = [f"{name} took {figures['episodes']} episodes"]
    if gain is not None:
        parts.append(f"earns {gain:.3g} per sample more than the untrained policy in validation")
        parts.append(f"pays back within {samples:.0f} samples" if samples else "never pays back")
    limits = case.truth.soft_limits
    units = {name: signal.unit for name, signal in zip(limits.names, limits.signals, strict=True)}
    for limit, broken in figures.get("limits", {}).items():
        if broken["samples"]:
            size = f"{broken['violation']:.3g} {units[limit]}".strip()
            parts.append(f"broke the {limit} limit by up to {size} for {broken['samples']} samples")
    return ", ".join(parts) + "."


def _learning_section(
    case: Case,
    curves: Mapping[str, LearningCurve],
    figures: Mapping[str, Any],
    pens: Mapping[str, Pen],
) -> str:
    episodes = np.arange(next(iter(curves.values())).reward.shape[1])
    reward = Chart(
        "validation reward per sample, minus the untrained policy's", episodes, "episode"
    )
    total = Chart("cumulative gain from learning", episodes, "episode")
    for name, curve in curves.items():
        reward.band(curve.reward, pens[name])
        total.band(curve.cumulative_gain, pens[name])
    return page.section(
        "Learning curve",
        "The reward is the measured profit minus a penalty for measured violations. After each "
        "episode the policy is validated without exploration, always on the same disturbances and "
        "noise. The cumulative gain compares the training episodes with the same episodes under "
        "the tuned but untrained policy.",
        page.charts([reward.level(0.0, _TRUTH), total.level(0.0, _TRUTH)], pens),
        *(
            page.paragraph(_learning_line(case, name, controller_figures))
            for name, controller_figures in figures.items()
        ),
    )


def true_parameters(case: Case) -> dict[str, float]:
    """Return the plant's true value for each model parameter in the history that has one."""
    assert case.plant is not None
    known, plant = case.model_parameters, case.plant
    same_equations = not (plant.dynamics or plant.step or plant.measure)
    model = {name: np.full(start.shape, np.nan) for name, start in known.start.items()}
    for name, value in case.truth.model_parameters.start.items():
        comparable = name in model and name not in known.modules
        if comparable and (same_equations or name in plant.mean_parameters):
            model[name] = value if value.shape == model[name].shape else model[name]
    named = named_parameters(case, plain_policy(case).with_parameters(model=model))
    return {n: x for n, x in named.items() if n.startswith("model.") and np.isfinite(x)}


def _model_section(
    case: Case, curves: _Curves, pens: Mapping[str, Pen], truths: Mapping[str, float]
) -> str:
    starts = named_parameters(case, plain_policy(case))
    charts, rows = [], []
    for column in (name for name in starts if name.startswith("model.")):
        title, truth = column.removeprefix("model."), truths.get(column, np.nan)
        chart, ends = Chart(title, np.append(0, curves.episodes), "episode"), []
        for name, runs in curves.held(column).items():
            chart.band(np.insert(runs, 0, starts[column], axis=1), pens[name])
            ends.append(f"{np.median(runs[:, -1]):.4g}")
        charts.append(chart.level(truth, _TRUTH))
        true = f"{truth:.4g}" if column in truths else "-"
        rows.append([title, f"{starts[column]:.4g}", *ends, true])
    return page.section(
        "Model parameters",
        "If the model's equations differ from the plant's, the best parameters for control need "
        "not be the plant's true ones.",
        page.charts(charts[:_MOST_MODEL_CHARTS], {**pens, **({"plant": _TRUTH} if truths else {})}),
        page.table([["parameter", "start", *pens, "plant"], *rows]),
    )


def _tuning_section(columns: list[str], curves: _Curves, pens: Mapping[str, Pen]) -> str:
    charts = []
    for group in (group for group in GROUPS if group != "model"):
        entries = [column for column in columns if column.partition(".")[0] == group]
        lines = [
            (np.median(runs, axis=0), replace(pens[name], width=1.0))
            for column in entries
            for name, runs in curves.held(column).items()
            if runs.any()
        ]
        if lines:
            title = f"{group}, norm" if entries == [f"{group}.norm"] else group
            charts.append(Chart(title, curves.episodes, "episode", log=group.endswith("weight")))
            for values, pen in lines:
                charts[-1].line(values, pen)
    return page.section(
        "Cost parameters and modifiers",
        "Each line is one entry of a parameter group, or one diagonal entry of a weight matrix. "
        "Entries that stay zero are left out here, but episodes.csv has them all.",
        page.charts(charts, pens),
    )
