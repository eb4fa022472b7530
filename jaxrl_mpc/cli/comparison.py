"""The results of `run` and `evaluate`: the table, the report and the summary."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrl_mpc._files import write_file
from jaxrl_mpc.cli import console
from jaxrl_mpc.cli.interrupts import interruptibly
from jaxrl_mpc.control.estimators.estimator import Estimator
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.evaluation import compare
from jaxrl_mpc.evaluation.comparison import Comparison
from jaxrl_mpc.evaluation.payback import LearningCurve
from jaxrl_mpc.evaluation.verdict import comparison_warnings, policy_verdict
from jaxrl_mpc.learning import TrainingSettings
from jaxrl_mpc.process import Case
from jaxrl_mpc.report import comparison_report, comparison_table
from jaxrl_mpc.storage.documents import plain, to_json
from jaxrl_mpc.storage.folder import OutputFolder, library_versions
from jaxrl_mpc.storage.history import History

SUMMARY_VERSION = 1
SAVED_CONTROLLER = "rto-rlmpc"


class TrainingResult(NamedTuple):
    """What the report shows of a training.

    `verdicts` has a sentence for each learner that has not beaten its untrained policy.
    """

    settings: TrainingSettings
    history: History
    choices: list[str]
    curves: dict[str, LearningCurve]
    verdicts: list[str]
    warnings: list[str]
    saved_episode: int
    """The episode after which the saved policy was taken."""
    unfinished: bool = False
    """Whether the saved policy was still improving when the episodes ran out."""

    def origin(self) -> str:
        """Return a sentence that says which episode the saved policy comes from."""
        table = self.history.table()
        is_saved = (table["controller"] == SAVED_CONTROLLER) & (table["seed"] == self.settings.seed)
        if not self.saved_episode:
            return (
                "This is the untrained policy, since "
                f"none of {is_saved.sum()} episodes improved on it."
            )
        return f"This is the policy after episode {self.saved_episode} of {is_saved.sum()}."

    def summary(self) -> dict[str, Any]:
        learning = {
            name: curve.summary() | self.history.totals(name) for name, curve in self.curves.items()
        }
        saved = self.history.totals(SAVED_CONTROLLER)
        saved_figures = {key: saved[key] for key in ("episodes", "max_limit_violation", "limits")}
        return {
            "training": self.history.totals() | saved_figures,
            "learning": learning,
            "settings": self.settings.model_dump(mode="json"),
            "choices": self.choices,
            "verdicts": self.verdicts,
        }


def compare_policies(
    case: Case,
    policies: Mapping[str, Policy | Sequence[Policy]],
    scenario: np.ndarray,
    seeds: Sequence[int],
    estimator: Estimator | None = None,
) -> Comparison:
    console.say(f"comparing the controllers over {len(scenario)} samples")
    return interruptibly(compare, case, policies, scenario, seeds=seeds, estimator=estimator)


def report_comparison(
    case: Case,
    comparison: Comparison,
    out: OutputFolder | None,
    scenario_log: str | None,
    training: TrainingResult | None = None,
) -> None:
    """Write the report and the summary, and print the table and the warnings.

    After a training, only the warnings about the saved policy are printed. The report has all.
    """
    warnings = [*(training.warnings if training else []), *comparison_warnings(case, comparison)]
    steps = len(comparison.evaluations["nominal"][0].trajectory.profit)
    summary: dict[str, Any] = {
        "format_version": SUMMARY_VERSION,
        "case": case.name,
        "controllers": comparison.summary(),
        "seeds": list(comparison.seeds),
        "scenario": {"log": scenario_log, "steps": steps},
        "warnings": [*(training.verdicts if training else []), *warnings],
        "versions": library_versions(),
    }
    if training:
        verdict = [
            training.origin(),
            *policy_verdict(case, comparison, SAVED_CONTROLLER, training.unfinished),
        ]
        summary |= training.summary() | {"verdict": verdict}
        prefix = f"{SAVED_CONTROLLER}, seed {comparison.seeds[0]}: "
        warnings = [
            text.removeprefix(prefix) for text in summary["warnings"] if text.startswith(prefix)
        ]
    summary = plain(summary)
    # The files are written first, because printing fails if the reader has closed the pipe.
    if out is not None:
        trained = training and (training.history.table(), training.curves)
        page = comparison_report(case, comparison, summary, trained)
        write_file(out.work / "report.html", page)
        write_file(out.work / "summary.json", to_json(summary) + "\n")
        out.finish()
    console.show_table(comparison_table(summary["controllers"], brief=True))
    console.notes(warnings, "warning")
    if out is not None:
        console.say(f"the report is in {out.path / 'report.html'}")
    if out is not None and training:
        console.say(f"verdict on {out.path / 'policy.json'}:")
        for line in summary["verdict"]:
            console.say(line)
