"""The `inspect` command."""

import sys
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxrl_mpc.cli import arguments, console

if TYPE_CHECKING:
    from jaxrl_mpc.logs.reader import Inspection
    from jaxrl_mpc.process import Case


def inspect(
    case_name: arguments.CaseName,
    log_file: Annotated[Path, typer.Argument(metavar="LOG", help="A log of the plant.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a page with plots here.")
    ] = None,
    config: arguments.Config = None,
    overwrite: arguments.Overwrite = False,
) -> None:
    """Show how a log is read: columns, units, and what was left out or filled in."""
    from jaxrl_mpc._files import write_file
    from jaxrl_mpc.cli.settings import read_settings
    from jaxrl_mpc.logs.reader import inspect_log
    from jaxrl_mpc.logs.rows import listed
    from jaxrl_mpc.report import inspection as report

    settings, case = read_settings(config).log, arguments.open_case(case_name)
    if out:
        inputs = [log_file, config, arguments.case_file(case_name)]
        arguments.check_output_file(out, inputs, overwrite=overwrite)
        if out.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"{out}: the plots go into a web page, so give --out FILE.html")
    inspection = inspect_log(log_file, case, settings)
    partial_use = _partial_use(case, inspection)
    if out:
        write_file(out, report.inspection_report(case, inspection, settings))

    print(textwrap.fill(f"{inspection.log.name}: {report.overview(inspection)}", 80), end="\n\n")
    console.show_table(report.columns_table(case, inspection, settings), text=range(5))
    if inspection.unused:
        print(textwrap.fill(f"not used: {listed(inspection.unused, 40)}", 80))
    print()
    console.show_table(report.values_table(case, inspection), text=[6])
    print()
    has_blocks = (sys.stdout.encoding or "utf").lower().startswith("utf")
    levels = report.BLOCKS if has_blocks else report.ASCII_LEVELS
    lines = report.sparklines(case, inspection, levels)
    indent = max(len(name) for name, _ in lines)
    print(*(f"{name:{indent}}  {line}".rstrip() for name, line in lines), sep="\n", flush=True)

    console.notes([*inspection.log.notes, *([partial_use] if partial_use else [])])
    console.say(f"the plots are in {out}" if out else "--out FILE.html writes full plots")
    if errors := inspection.errors[: -1 if partial_use else None]:
        console.notes((f"{log_file}: {error}" for error in errors), "error")
        raise typer.Exit(1)


def _partial_use(case: "Case", inspection: "Inspection") -> str | None:
    """Say which commands can use a log that lacks all outputs, and perhaps all inputs."""
    inputs, outputs = ({s.name for s in signals} for signals in (case.inputs, case.outputs))
    remedy = "if the missing signals have other names, set log.tags"
    if set(inspection.absent) == outputs:
        return f"the log has no outputs, so only `simulate` and --scenario can use it; {remedy}"
    if case.disturbances and set(inspection.absent) == inputs | outputs:
        return f"the log has only disturbances, so only --scenario can use it; {remedy}"
    return None
