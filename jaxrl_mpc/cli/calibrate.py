"""The `calibrate` command."""

from pathlib import Path
from typing import Annotated

import typer

from jaxrl_mpc.cli import arguments, console

_FILES = ("calibration.json", "report.html")


def calibrate(
    case_name: arguments.CaseName,
    log_files: arguments.Logs,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the result and a report here.")
    ] = None,
    held_out: Annotated[
        list[Path] | None,
        typer.Option(metavar="LOG", help="Predict this log without fitting to it. Repeatable."),
    ] = None,
    fit: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Fit only this parameter. Repeatable.")
    ] = None,
    mean_over: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Average over this time before computing errors."),
    ] = None,
    config: arguments.Config = None,
    overwrite: arguments.Overwrite = False,
) -> None:
    """Fit the model's parameters and noise levels to logs."""
    from jaxrl_mpc import calibration
    from jaxrl_mpc._files import write_file
    from jaxrl_mpc.cli.interrupts import interruptibly
    from jaxrl_mpc.cli.settings import read_settings
    from jaxrl_mpc.process.analysis.checks import check_case
    from jaxrl_mpc.report import calibration_report, estimates_table, fit_table
    from jaxrl_mpc.storage.folder import OutputFolder

    settings, case = read_settings(config), arguments.open_case(case_name)
    folder = out and OutputFolder(out, "calibrate")
    if folder:
        folder.check(_FILES, overwrite=overwrite)
    fitted_logs, held_out_logs = (
        [arguments.open_log(path, case, settings.log) for path in paths]
        for paths in (log_files, held_out or ())
    )
    check_case(case)
    console.say(f"fitting {case.name} to {sum(map(len, fitted_logs))} rows")
    result = interruptibly(
        calibration.calibrate,
        case,
        fitted_logs,
        held_out=held_out_logs,
        parameters=fit or None,
        mean_over=mean_over,
    )
    if folder:
        with folder.locked():
            folder.begin(_FILES, {"logs": list(map(str, log_files))}, overwrite=overwrite)
            result.save(folder.work / "calibration.json")
            write_file(folder.work / "report.html", calibration_report(case, result))
            folder.finish()
    console.show_table(estimates_table(result), text=[4])
    print(f"\nRMSE on means over {result.mean_over:g} s, before -> after")
    errors = fit_table(result)
    for column in range(1, len(errors[0])):  # The logs would not fit side by side.
        console.show_table([[row[0], row[column]] for row in errors], text=[1])
    console.notes(result.notes)
    if out:
        console.say(f"the report is in {out / 'report.html'}")
        console.say(f"to use the fit, give --calibration {out / 'calibration.json'}")
    else:
        console.say("nothing was saved; give --out DIR to keep the fit and a report")
