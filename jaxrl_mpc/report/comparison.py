"""Controllers side by side: the report of `run` and `evaluate`."""

import itertools
import json
import math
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

_ROLES = {
    "nominal": "economic MPC on the starting model",
    "rlmpc": "economic MPC tuned by Q-learning",
    "rto-rlmpc": "RTO and economic MPC, both tuned by Q-learning",
    "oracle": "given the plant's true equations and state",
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
    """From `Comparison.summary()`. A `brief` one fits 80 columns.

    Soft limits get columns only if one was broken. A controller that shut the plant down has no
    profit.
    """
    nominal = controllers["nominal"]["credited_profit"]
    soft = any(figures["max_limit_violation"] > 0 for figures in controllers.values())

    def shown(value: float | None, style: str, otherwise: str = "-") -> str:
        return otherwise if value is None else format(value, style)

    def against_nominal(own: float | None) -> str:
        if own is None or nominal is None:
            return "-"
        share = (own - nominal) / abs(nominal) if nominal else math.inf
        return f"{100 * share:+.4f} %" if abs(share) < 10 else f"{own - nominal:+.4g}"

    def cells(name: str, figures: Mapping[str, Any]) -> dict[str, str]:
        found = {"controller": name, "profit": shown(figures["profit"], "#.7g", "shutdown")}
        if soft:
            found["credited"] = shown(figures["credited_profit"], "#.7g")
        found["vs nominal"] = against_nominal(figures["credited_profit"])
        if "oracle" in controllers:
            found["gap closed"] = shown(figures["gap_closed"], ".3f")
        if soft:
            found["violation"] = f"{figures['max_limit_violation']:.2g}"
        if brief:
            return found
        if soft:
            found["settled"] = f"{figures['settled_limit_violation']:.2g}"
        found["input violation"] = f"{figures['max_input_violation']:.2g}"
        return found | {"failed solves": f"{figures['failed_solves']}/{figures['solves']}"}

    rows = [cells(name, figures) for name, figures in controllers.items()]
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def comparison_report(
    case: Case,
    comparison: Comparison,
    summary: Mapping[str, Any],
    training: tuple[pd.DataFrame, Mapping[str, LearningCurve]] | None,
) -> str:
    """`summary` is the content of `summary.json`, and `training` starts with `episodes.csv`."""
    pens, seeds, scenario = _pens(comparison.evaluations), comparison.seeds, summary["scenario"]
    source = f"the disturbances of {scenario['log']}" if scenario["log"] else "the case's scenario"
    plant = f"on the simulated plant, under {source}, with the same noise"
    profit = "the plant's true profit per sample"
    if "oracle" not in pens:
        plant, profit = "on the environment, with the same seed", "per sample, as measured"
    noise = f"Seed {seeds[0]}."
    if len(seeds) > 1:
        noise = f"Medians over {len(seeds)} seeds; violations are maxima, and counts are sums."
    roles = "; ".join(f"{name}: {role}" for name, role in _ROLES.items() if name in pens)
    return page.page(
        f"{case.name}: controllers compared",
        *([page.paragraph(" ".join(summary["verdict"]))] if "verdict" in summary else []),
        page.paragraph(
            f"{scenario['steps']} samples of {case.sample_time:g} s {plant} for every controller. "
            + noise
        ),
        page.table(comparison_table(summary["controllers"])),
        page.paragraph(
            f"Profit is {profit}. Credited profit leaves out what broken limits earn. "
            + "By that, gap closed is 0 for nominal and 1 for oracle. " * ("oracle" in pens)
            + f"{roles}."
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


def _pens(names: Iterable[str]) -> dict[str, Pen]:
    taken = {name: _PENS.get(name) for name in names}
    spare = itertools.cycle([pen for pen in map(Pen, PALETTE) if pen not in taken.values()])
    return {name: pen or next(spare) for name, pen in taken.items()}


def _listing(heading: str, kind: str, values: Mapping[str, Any]) -> str:
    rows = [[key, v if isinstance(v, str) else json.dumps(v)] for key, v in values.items()]
    return page.folded(heading, page.table([[kind, ""], *rows])) if rows else ""
