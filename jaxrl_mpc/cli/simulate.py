"""The `simulate` command."""

from pathlib import Path
from typing import Annotated

import typer

from jaxrl_mpc.cli import arguments, console


def simulate(
    case_name: arguments.CaseName,
    log: Annotated[
        Path, typer.Option("--log", metavar="LOG", help="The inputs and disturbances over time.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="Write the outputs here.")],
    with_inputs: Annotated[
        bool, typer.Option("--with-inputs", help="Also write the inputs and disturbances.")
    ] = False,
    config: arguments.Config = None,
) -> None:
    """Drive the noise-free plant with a log, and write its outputs."""
    from jaxrl_mpc.cli.settings import read_settings
    from jaxrl_mpc.logs import simulate_log, write_log
    from jaxrl_mpc.process.analysis.checks import check_case

    settings, case = read_settings(config), arguments.open_case(case_name)
    arguments.check_output_file(out, [log, config, arguments.case_file(case_name)], overwrite=True)
    _ = case.truth  # This raises early if the case has no simulated plant.
    check_case(case)
    recorded = arguments.open_log(log, case, settings.log, ("inputs", "disturbances"))
    with console.progress("row", len(recorded)) as update:
        simulated = simulate_log(case, recorded, progress=update)
    kinds = ("inputs", "disturbances", "outputs") if with_inputs else ("outputs",)
    write_log(out, case, simulated, kinds=kinds)
    console.say(f"the outputs are in {out}")
