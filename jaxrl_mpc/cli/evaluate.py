"""The `evaluate` command."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from jaxrl_mpc.cli import arguments

_FILES = ("summary.json", "report.html")


def evaluate(
    case_name: arguments.CaseName,
    policy_files: Annotated[
        list[Path], typer.Argument(metavar="POLICY...", help="Policy files, or run folders.")
    ],
    scenario: arguments.Scenario = None,
    seed: Annotated[int, typer.Option(metavar="S", min=0, help="The first noise seed.")] = 0,
    seeds: Annotated[int, typer.Option(metavar="N", min=1, help="The number of noise seeds.")] = 1,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write a report here.")] = None,
    config: arguments.Config = None,
    calibration: arguments.CalibrationFile = None,
    overwrite: arguments.Overwrite = False,
    kernels: arguments.Kernels = None,
    device: arguments.Device = "auto",
) -> None:
    """Compare saved policies on the simulated plant."""
    from jaxrl_mpc.cli.comparison import compare_policies, report_comparison
    from jaxrl_mpc.cli.settings import read_settings, with_flags
    from jaxrl_mpc.learning.settings import MOST_SAMPLES, TrainingSettings
    from jaxrl_mpc.process.analysis.checks import check_case
    from jaxrl_mpc.storage import load_policy
    from jaxrl_mpc.storage.folder import OutputFolder

    with_flags(TrainingSettings(), {"seed": seed, "seeds": seeds})  # Checks their ranges.
    settings, members = read_settings(config), seeds * (1 + len(policy_files))
    case = arguments.open_case(case_name, calibration, device, members)
    folder = out and OutputFolder(out, "evaluate")
    if folder:
        folder.check(_FILES, overwrite=overwrite)
    disturbances = arguments.open_scenario(scenario, case, settings.log)
    if seeds * len(disturbances) > MOST_SAMPLES:
        raise ValueError(
            f"--seeds × the scenario's samples is {seeds * len(disturbances):,}, and the limit is "
            f"{MOST_SAMPLES:,}"
        )
    _ = case.truth  # This raises early if the case has no simulated plant.
    check_case(case)
    files = [path / "policy.json" if path.is_dir() else path for path in policy_files]
    policies = {name: load_policy(path, case) for name, path in policy_names(files).items()}
    with folder.locked() if folder else contextlib.nullcontext():
        if folder:
            folder.begin(_FILES, {"policies": list(map(str, files))}, overwrite=overwrite)
        noise_seeds, estimator = range(seed, seed + seeds), settings.training.chosen_estimator
        comparison = compare_policies(case, policies, disturbances, noise_seeds, estimator)
        report_comparison(case, comparison, folder, scenario and scenario.name)


def policy_names(files: Sequence[Path]) -> dict[str, Path]:
    """Give the files the shortest names that differ from each other, `nominal` and `oracle`."""
    files = list({path.resolve(): path for path in files}.values())
    for label in (lambda path: path.stem, lambda path: f"{path.parent.name}/{path.stem}"):
        names = {label(path.resolve()): path for path in files}
        if len(names) == len(files) and not {"nominal", "oracle"} & set(names):
            return names
    return {str(path.resolve()): path for path in files}
