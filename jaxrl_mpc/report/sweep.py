"""The table and the report of a sweep."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxrl_mpc.report.charts import BLUE, GREY, PALETTE, Chart, Pen
from jaxrl_mpc.report.page import Rows, charts, page, section, table, warning_list

_REWARD = (
    "The reward is the measured profit per sample in a validation run, minus a penalty for "
    "violations. The gain is how much it exceeds the untrained policy's reward on the same plant."
)


def sweep_table(results: pd.DataFrame, names: Sequence[str]) -> Rows:
    """Return a row for each combination, with its figures over the seeds, the best gain first."""
    header = [*names, "reward", "gain", "least gain", "episodes", "violation", "failed solves"]
    groups: Any = results.groupby(list(names), sort=False)
    figures = groups.agg(
        reward=("learned_reward", "median"),
        gain=("gain", "median"),
        least=("gain", "min"),
        episodes=("episodes", "max"),
        violation=("max_limit_violation", "max"),
        failed=("failed_solves", "sum"),
    )
    rows = figures.sort_values("gain", ascending=False, kind="stable").reset_index().to_numpy()
    return [header, *([f"{value:.6g}" for value in row] for row in rows)]


def sweep_report(
    case_name: str,
    results: pd.DataFrame,
    history: pd.DataFrame,
    sweep: Mapping[str, Sequence[float]],
    warnings: Sequence[str],
) -> str:
    by_name = []
    for name in sweep:
        median: Any = results.groupby(name)["gain"].median()
        chart = Chart(f"gain by {name}", median.index, name).line(median, Pen(BLUE))
        by_name.append(
            chart.dots(np.asarray(results[name]), np.asarray(results["gain"]), Pen(GREY))
        )
    rewards = history.pivot_table("policy_worth", "episode", "controller", "median", sort=False)
    best = rewards.ffill().iloc[-1].sort_values(ascending=False).index[: len(PALETTE)]
    pens = {str(name): Pen(colour) for name, colour in zip(best, PALETTE, strict=False)}
    curves = Chart("reward after each episode", np.asarray(rewards.index), "episode")
    for name in rewards.columns:
        curves.line(rewards[name].to_numpy(), pens.get(name, Pen(GREY, width=0.6)))
    return page(
        f"Sweep of {case_name}",
        warning_list(warnings),
        section("Combinations", _REWARD, table(sweep_table(results, list(sweep)))),
        section("Gain", "Each dot is a training. The line joins the medians.", charts(by_name)),
        section(
            "Learning",
            "Lines are medians over the seeds. The legend names the best combinations.",
            charts([curves], pens),
        ),
    )
