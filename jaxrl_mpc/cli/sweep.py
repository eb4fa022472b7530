"""`run --sweep`: reading its values, and reporting its results."""

import math
from collections.abc import Sequence

import pandas as pd

from jaxrl_mpc._files import write_file
from jaxrl_mpc.cli import console
from jaxrl_mpc.learning.sweep import Sweep, SweepTrainer
from jaxrl_mpc.report.sweep import sweep_report, sweep_table
from jaxrl_mpc.storage import checkpoints, save_policy
from jaxrl_mpc.storage.folder import OutputFolder
from jaxrl_mpc.storage.history import encode_csv


def parse_sweep(arguments: Sequence[str]) -> dict[str, list[float]]:
    """Turn arguments of the form NAME=V1,V2,… into the values for each name."""
    sweep = {}
    for argument in arguments:
        name, _, listed = (part.strip() for part in argument.partition("="))
        try:
            values = [float(value) for value in listed.split(",")]
        except ValueError:
            raise ValueError(f"--sweep takes NAME=V1,V2,… with numbers, not {argument!r}") from None
        if name in sweep or len({f"{value:.12g}" for value in values}) < len(values):
            raise ValueError(f"--sweep {argument}: give each name and each of its values once")
        if not all(map(math.isfinite, values)):
            raise ValueError(f"--sweep {argument}: the values must be finite")
        sweep[name] = values
    return sweep


def policy_files(sweep: Sweep, seeds: Sequence[int]) -> list[str]:
    """Return the policies' file names, in the order of the trainer's members."""
    count = math.prod(map(len, sweep.values()))
    return [
        f"policies/combination{n}-seed{seed}.json" for n in range(1, count + 1) for seed in seeds
    ]


def report_sweep(
    trainer: SweepTrainer, sweep: Sweep, end: checkpoints.Checkpoint, folder: OutputFolder
) -> None:
    """Write a sweep's policies, table and report, and print the table."""
    out, state, files = folder.work, end.state, policy_files(sweep, trainer.settings.seed_values)
    policies = [policy for group in trainer.policies(state).values() for policy in group]
    for file, policy in zip(files, policies, strict=True):
        save_policy(out / file, trainer.case, policy)
    results = pd.DataFrame(trainer.results(state)).assign(policy=files)
    text = results.to_csv(index=False, lineterminator="\n")
    write_file(out / "sweep.csv", encode_csv(text))
    warnings = [*trainer.verdicts(state), *trainer.warnings(state)]
    page = sweep_report(trainer.case.name, results, end.history.table(), sweep, warnings)
    write_file(out / "report.html", page)
    folder.finish()
    console.show_table(sweep_table(results, list(sweep)))
    if warnings:
        console.say(f"warning: the report has {len(warnings)} warning(s) on individual trainings")
    console.say(f"the report is in {folder.path / 'report.html'}")
