"""The report of `run` and `evaluate`, which compares controllers."""

import itertools
import json
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from jaxrl_mpc.evaluation.comparison import Comparison
from jaxrl_mpc.evaluation.payback import LearningCurve
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.report import page
from jaxrl_mpc.report.charts import BLUE, GREY, ORANGE, PALE_GREEN, PALETTE, Pen
from jaxrl_mpc.report.closed_loop import closed_loop_sections
from jaxrl_mpc.report.training import training_sections

_TUNED_BY = {
    "least-squares": "fitted to the measured outputs, and otherwise tuned by Q-learning",
    "q-learning": "tuned by Q-learning",
    "policy-gradient": "tuned by a policy gradient",
    "paper": "tuned by Q-learning as published",
    "td-errors": "fitted to the measured outputs",
}
# The oracle is broad and pale, so that it shows behind a controller that has learned to match it.
_PENS = {
    "nominal": Pen(GREY),
    "rlmpc": Pen(ORANGE),
    "rto-rlmpc": Pen(BLUE),
    "oracle": Pen(PALE_GREEN, width=3.2),
}


def comparison_table(
    controllers: Mapping[str, Mapping[str, Any]], *, brief: bool = False
) -> page.Rows:
    """Return a row for each controller in `Comparison.summary()`. A `brief` table fits 80 columns.

    Soft limits get columns only if one was broken. A controller that shut the plant down has no
    profit.
    """
    nominal = controllers["nominal"]["profit"]
    any_violation = any(figures["max_limit_violation"] > 0 for figures in controllers.values())

    def shown(value: float | None, style: str, otherwise: str = "-") -> str:
        return otherwise if value is None else format(value, style)

    def cells(name: str, figures: Mapping[str, Any]) -> dict[str, str]:
        row = {"controller": name, "profit": shown(figures["profit"], "#.7g", "shutdown")}
        gain = None if None in (figures["profit"], nominal) else figures["profit"] - nominal
        limit, worst = next(iter(figures["limits"].items()), ("-", {}))
        row["vs nominal"] = shown(gain, "+.4g")
        if any_violation and not brief:
            row["credited"] = shown(figures["credited_profit"], "#.7g")
        if "oracle" in controllers:
            row["gap closed"] = shown(figures["gap_closed"], ".3f")
        if any_violation:
            size = worst.get("violation", figures["max_limit_violation"])
            row |= {"violation": f"{size:.2g} {worst.get('unit', '')}".strip(), "of": limit}
        if brief:
            return row
        if any_violation:
            row["samples"] = str(worst.get("samples", 0))
        row["input violation"] = f"{figures['max_input_violation']:.2g}"
        return row | {"failed solves": f"{figures['failed_solves']}/{figures['solves']}"}

    rows = [cells(name, figures) for name, figures in controllers.items()]
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def comparison_report(
    case: Case,
    comparison: Comparison,
    summary: Mapping[str, Any],
    training: tuple[pd.DataFrame, Mapping[str, LearningCurve]] | None,
) -> str:
    """Return the report as HTML.

    `summary` is the content of `summary.json`. After a training, `training` holds the table of
    `episodes.csv` and each controller's learning curve.
    """
    pens, seeds, scenario = _pens(comparison.evaluations), comparison.seeds, summary["scenario"]
    source = f"the disturbances of {scenario['log']}" if scenario["log"] else "the case's scenario"
    plant = f"on the simulated plant, under {source}, with the same noise"
    profit = "the plant's true profit per sample"
    if "oracle" not in pens:
        plant, profit = "on the environment, with the same seed", "the measured profit per sample"
    noise = f"The seed is {seeds[0]}."
    if len(seeds) > 1:
        noise = (
            f"Over the {len(seeds)} seeds, profits are medians, violations are maxima, and counts "
            "are sums."
        )
    roles = "; ".join(f"{name} is {role}" for name, role in _roles(summary).items() if name in pens)
    return page.page(
        f"{case.name}: controllers compared",
        *([page.paragraph(" ".join(summary["verdict"]))] if "verdict" in summary else []),
        page.paragraph(
            f"Each controller ran for {scenario['steps']} samples of {case.sample_time:g} s "
            f"{plant}. {noise}"
        ),
        page.table(comparison_table(summary["controllers"])),
        page.paragraph(
            f"Profit is {profit}. Credited profit subtracts a penalty for violations. The table "
            "shows the worst limit's violation, and the number of samples in which that limit was "
            "clearly broken. "
            + "Gap closed scales the credited profit so that nominal has 0 and oracle has 1. "
            * ("oracle" in pens)
            + f"Among the controllers, {roles}."
        ),
        page.warning_list(summary["warnings"]),
        *closed_loop_sections(case, comparison, pens),
        *(() if training is None else training_sections(case, *training, summary, pens)),
        page.section(
            "Set-up",
            "",
            *map(page.paragraph, summary.get("choices", ())),
            _listing("Settings", "setting", summary.get("settings", {})),
            _listing("Versions", "library", summary["versions"]),
        ),
    )


def _roles(summary: Mapping[str, Any]) -> dict[str, str]:
    """Describe each controller. A learned one is described only if its settings are known."""
    roles = {"nominal": "an economic MPC on the starting model"}
    if settings := summary.get("settings"):
        rule = "paper" if settings["preset"] == "paper" else settings["rule"]
        rule = "q-learning" if "output-residuals" in settings["without"] else rule
        how = _TUNED_BY["td-errors" if "td-errors" in settings["without"] else rule]
        roles |= {"rlmpc": f"an economic MPC, {how}", "rto-rlmpc": "the same with an RTO above it"}
    return roles | {"oracle": "a controller that knows the plant's true equations and state"}


def _pens(names: Iterable[str]) -> dict[str, Pen]:
    taken = {name: _PENS.get(name) for name in names}
    spare = itertools.cycle([pen for pen in map(Pen, PALETTE) if pen not in taken.values()])
    return {name: pen or next(spare) for name, pen in taken.items()}


def _listing(heading: str, kind: str, values: Mapping[str, Any]) -> str:
    rows = [[key, v if isinstance(v, str) else json.dumps(v)] for key, v in values.items()]
    return page.folded(heading, page.table([[kind, ""], *rows])) if rows else ""
