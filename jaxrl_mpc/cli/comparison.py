"""What `run` and `evaluate` end with: the table, the report and the summary."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrl_mpc._files import write_file
from jaxrl_mpc.cli import console
from jaxrl_mpc.cli.interrupts import interruptibly
from jaxrl_mpc.control.estimators.estimator import Estimator
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.evaluation import compare
from jaxrl_mpc.evaluation.payback import LearningCurve
from jaxrl_mpc.evaluation.verdict import comparison_warnings
from jaxrl_mpc.learning import TrainingSettings
from jaxrl_mpc.process import Case
from jaxrl_mpc.report import comparison_report, comparison_table, learning_lines
from jaxrl_mpc.storage.documents import plain, to_json
from jaxrl_mpc.storage.folder import OutputFolder, library_versions
from jaxrl_mpc.storage.history import History

SUMMARY_VERSION = 1


class TrainingResult(NamedTuple):
    """`verdicts` name the learners that have not beaten their start."""

    settings: TrainingSettings
    history: History
    choices: list[str]
    curves: dict[str, LearningCurve]
    verdicts: list[str]
    warnings: list[str]

    def summary(self) -> dict[str, Any]:
        table = self.history.table().groupby("controller")
        learning = {
            name: curve.summary()
            | {"episodes": int(np.max(rows["episode"]))}
            | {"max_limit_violation": np.max(rows["max_limit_violation"])}
            for name, curve in self.curves.items()
            for rows in [table.get_group(name)]
        }
        return {
            "training": self.history.totals(),
            "learning": learning,
            "settings": self.settings.model_dump(mode="json"),
            "choices": self.choices,
            "verdicts": self.verdicts,
        }


def compare_and_report(
    case: Case,
    policies: Mapping[str, Policy | Sequence[Policy]],
    scenario: np.ndarray,
    seeds: Sequence[int],
    out: OutputFolder | None,
    *,
    scenario_log: str | None,
    estimator: Estimator,
    training: TrainingResult | None = None,
) -> None:
    console.say(f"comparing the controllers over {len(scenario)} samples")
    comparison = interruptibly(compare, case, policies, scenario, seeds=seeds, estimator=estimator)
    verdicts, warnings = (training.verdicts, training.warnings) if training else ([], [])
    warnings = [*warnings, *comparison_warnings(case, comparison)]
    summary: dict[str, Any] = {
        "format_version": SUMMARY_VERSION,
        "case": case.name,
        "controllers": comparison.summary(),
        "seeds": list(seeds),
        "scenario": {"log": scenario_log, "steps": len(scenario)},
        "warnings": [*verdicts, *warnings],
        "versions": library_versions(),
    }
    summary = plain(summary | (training.summary() if training else {}))
    # The files come first: they must not depend on anyone still reading the table.
    if out is not None:
        trained = training and (training.history.table(), training.curves)
        page = comparison_report(case, comparison, summary, trained)
        write_file(out.work / "report.html", page)
        write_file(out.work / "summary.json", to_json(summary) + "\n")
        out.finish()
    for verdict in verdicts:
        print(verdict, flush=True)
    console.show_table(comparison_table(summary["controllers"]))
    console.notes(learning_lines(summary.get("learning", {})), "training")
    console.notes(warnings, "warning")
    if out is not None:
        console.say(f"the report is in {out.path / 'report.html'}")
