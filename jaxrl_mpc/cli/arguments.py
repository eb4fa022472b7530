"""Arguments that several commands share, and functions that open the files they name."""

import os
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from jaxrl_mpc.cli import console, runtime

if TYPE_CHECKING:
    import numpy as np

    from jaxrl_mpc.logs import Log, LogSettings
    from jaxrl_mpc.logs.log import Kind
    from jaxrl_mpc.process import Case

CaseName = Annotated[
    str, typer.Argument(metavar="CASE", help="A built-in case such as gas-lift, or FILE.py:NAME.")
]
Logs = Annotated[list[Path], typer.Argument(metavar="LOG...", help="Logs of the plant.")]
Config = Annotated[
    Path | None, typer.Option(metavar="FILE.toml", help="A settings file. Flags override it.")
]
Scenario = Annotated[
    Path | None, typer.Option(metavar="LOG", help="Take the disturbances from this log.")
]
CalibrationFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Start from a result of `calibrate`.")
]
Preset = Annotated[
    str | None, typer.Option(metavar="default|paper", help="The default method, or the paper's.")
]
RuleName = Annotated[
    str | None,
    typer.Option(
        metavar="least-squares|q-learning|policy-gradient", help="The default preset's update rule."
    ),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result.")]


def _choose_kernels(context: typer.Context, kernels: str | None) -> None:
    """Apply `--kernels` through the environment, so that every thread of the command sees it."""
    if kernels is not None:
        from jaxrl_mpc.xla.kernels import VARIABLE, check_kernels

        check_kernels(kernels, "--kernels")
        before, os.environ[VARIABLE] = os.environ.get(VARIABLE, ""), kernels
        context.call_on_close(lambda: os.environ.update({VARIABLE: before}))


Kernels = Annotated[
    str | None,
    typer.Option(
        metavar="auto|cpu|portable",
        callback=_choose_kernels,
        help="With portable, a CPU runs the same program as a GPU.",
    ),
]


DeviceName = Literal["auto", "cpu", "gpu", "tpu"]
Device = Annotated[
    DeviceName, typer.Option(help="By default only large batches go to a GPU or TPU.")
]


def open_case(
    name: str, calibration: Path | None = None, device: DeviceName | None = None, members: int = 1
) -> "Case":
    """Load a case, and apply a calibration to it.

    This is a command's first computation, so it also selects the device: the given one, or the
    one that suits a batch of `members` closed loops.
    """
    from jaxrl_mpc.cases import load_case

    if device is not None:
        runtime.choose_device(device)
    runtime.keep_small_batch_on_cpu(members)
    case = load_case(name)
    if calibration is None:
        return case
    from jaxrl_mpc.calibration import Calibration

    return Calibration.load(calibration).apply(case)


def open_log(
    path: Path,
    case: "Case",
    settings: "LogSettings",
    need: Collection["Kind"] = ("inputs", "disturbances", "outputs"),
) -> "Log":
    """Read a log, and tell the user what was repaired or left out."""
    from jaxrl_mpc.logs import read_log

    log = read_log(path, case, settings, need=need)
    console.notes(f"{log.name}: {note}" for note in log.notes)
    return log


def open_scenario(path: Path | None, case: "Case", settings: "LogSettings") -> "np.ndarray":
    """Return the disturbances of the log at `path`, or the case's scenario if there is no log."""
    from jaxrl_mpc.process.analysis.checks import check_case
    from jaxrl_mpc.process.scenarios import evaluation_scenario

    if path is None:
        check_case(case)  # The length of the default scenario follows from the model.
        return evaluation_scenario(case)
    from jaxrl_mpc.logs import log_scenario

    log = open_log(path, case, settings, ("disturbances",))
    return evaluation_scenario(case, log_scenario(case, log))


def case_file(name: str) -> Path | None:
    """Return the user's file that a CASE argument names, or None for a built-in case."""
    return next((Path(x) for x in (name, name.rpartition(":")[0]) if x.endswith(".py")), None)


def check_output_file(out: Path, inputs: Iterable[Path | None], *, overwrite: bool) -> None:
    """Raise `ValueError` if `out` cannot be written, is an input, or must not be replaced."""
    if out.is_dir():
        raise ValueError(f"{out} is a folder: give --out the name of a file")
    if out.exists() and any(path and path.exists() and out.samefile(path) for path in inputs):
        raise ValueError(f"{out} is one of this command's inputs: choose another --out")
    nearest = next(path for path in (out, *out.absolute().parents) if path.exists())
    if not os.access(nearest, os.W_OK) or (nearest != out and not nearest.is_dir()):
        raise ValueError(f"{out} cannot be written: choose another --out")
    if out.is_file() and not overwrite:
        raise ValueError(f"{out} exists: give --overwrite to replace it, or another --out")
