"""Controllers side by side: the report of `run` and `evaluate`."""

import itertools
import json
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from jaxrl_mpc.learning.evaluation import Comparison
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


def comparison_table(controllers: Mapping[str, Mapping[str, Any]]) -> page.Rows:
    """From `Comparison.summary()`. Soft limits get a column only if one was broken."""
    nominal = controllers["nominal"]["profit"]
    soft = any(figures["max_limit_violation"] > 0 for figures in controllers.values())

    def cells(name: str, figures: Mapping[str, Any]) -> dict[str, str]:
        gain, gap = figures["profit"] - nominal, figures["gap_closed"]
        found = {
            "controller": name,
            "profit": f"{figures['profit']:#.7g}",
            "vs nominal": f"{100 * gain / abs(nominal):+.4f} %" if nominal else f"{gain:+.4g}",
            "gap closed": "-" if gap is None else f"{gap:.3f}",
            "input violation": f"{figures['max_input_violation']:.2g}",
        }
        if soft:
            found["limit violation"] = f"{figures['max_limit_violation']:.2g}"
        return found | {"failed solves": f"{figures['failed_solves']}/{figures['solves']}"}

    rows = [cells(name, figures) for name, figures in controllers.items()]
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def comparison_warnings(comparison: Comparison) -> list[str]:
    """What a reader of the table must not miss."""
    found = [
        f"{name}: {figures['failed_solves']} of {figures['solves']} solves failed in the comparison"
        for name, figures in comparison.summary().items()
        if figures["failed_solves"]
    ]
    if None in comparison.gap_closed("oracle"):
        remark = "oracle earns no more than nominal, so there is no gap to close"
        if (broken := comparison.summary()["nominal"]["settled_limit_violation"]) > 0:
            remark += (
                f": nominal earns its profit {broken:.3g} beyond a limit, "
                "so judge the others by their violation and by oracle's profit"
            )
        found.append(remark)
    return found


def comparison_report(
    case: Case, comparison: Comparison, summary: Mapping[str, Any], history: pd.DataFrame | None
) -> str:
    """`summary` is the content of `summary.json`, and `history` that of `episodes.csv`."""
    pens, seeds, scenario = _pens(comparison.evaluations), comparison.seeds, summary["scenario"]
    source = f"the disturbances of {scenario['log']}" if scenario["log"] else "the case's scenario"
    noise = f"Seed {seeds[0]}."
    if len(seeds) > 1:
        noise = f"Medians over {len(seeds)} seeds; violations are maxima, and counts are sums."
    roles = "; ".join(f"{name}: {role}" for name, role in _ROLES.items() if name in pens)
    return page.page(
        f"{case.name}: controllers compared",
        page.paragraph(
            f"{scenario['steps']} samples of {case.sample_time:g} s on the simulated plant, under "
            f"{source}, with the same noise for every controller. {noise}"
        ),
        page.table(comparison_table(summary["controllers"])),
        page.paragraph(
            "Profit is the plant's true profit per sample. Gap closed is 0 for nominal and 1 for "
            f"oracle. {roles}."
        ),
        page.warning_list(summary["warnings"]),
        *closed_loop_sections(case, comparison, pens),
        *(() if history is None else training_sections(case, history, summary["training"], pens)),
        page.section(
            "Set-up",
            "",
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
