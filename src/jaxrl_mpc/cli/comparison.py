"""What `run` and `evaluate` end with: the table, the report and the summary."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrl_mpc._files import write_file
from jaxrl_mpc.cli import console
from jaxrl_mpc.cli.interrupts import interruptibly
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.learning import TrainingSettings, compare
from jaxrl_mpc.process import Case
from jaxrl_mpc.report import comparison_report, comparison_table, comparison_warnings
from jaxrl_mpc.storage.documents import plain, to_json
from jaxrl_mpc.storage.folder import library_versions
from jaxrl_mpc.storage.history import History

SUMMARY_VERSION = 1


def compare_and_report(
    case: Case,
    policies: Mapping[str, Policy | Sequence[Policy]],
    scenario: np.ndarray,
    seeds: Sequence[int],
    out: Path | None,
    *,
    scenario_log: str | None,
    warnings: Sequence[str] = (),
    training: tuple[TrainingSettings, History] | None = None,
) -> None:
    console.say(f"comparing the controllers over {len(scenario)} samples")
    comparison = interruptibly(compare, case, policies, scenario, seeds=seeds)
    summary: dict[str, Any] = {
        "format_version": SUMMARY_VERSION,
        "case": case.name,
        "controllers": comparison.summary(),
        "seeds": list(seeds),
        "scenario": {"log": scenario_log, "steps": len(scenario)},
        "warnings": [*warnings, *comparison_warnings(comparison)],
        "versions": library_versions(),
    }
    if training:
        summary["training"] = training[1].totals()
        summary["settings"] = training[0].model_dump(mode="json")
    summary = plain(summary)
    # The files come first: they must not depend on anyone still reading the table.
    if out is not None:
        page = comparison_report(case, comparison, summary, training and training[1].table())
        write_file(out / "report.html", page)
        write_file(out / "summary.json", to_json(summary) + "\n")
    console.show_table(comparison_table(summary["controllers"]))
    console.notes(summary["warnings"], "warning")
    if out is not None:
        console.say(f"the report is in {out / 'report.html'}")
