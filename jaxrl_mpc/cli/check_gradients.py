"""`check-gradients`."""

from typing import Annotated

import typer

from jaxrl_mpc.cli import arguments, console


def check_gradients(
    case_name: arguments.CaseName,
    full: Annotated[
        bool, typer.Option("--full", help="Check every parameter, not a few random directions.")
    ] = False,
    kernels: arguments.Kernels = None,
) -> None:
    """Check the derivatives for learning against central differences."""
    from jaxrl_mpc.cli.interrupts import interruptibly
    from jaxrl_mpc.control.gradient_check import check_case_gradients
    from jaxrl_mpc.process.analysis.checks import check_case

    case = arguments.open_case(case_name)
    check_case(case)
    console.say("compiling and checking")
    report = interruptibly(check_case_gradients, case, full=full)
    typer.echo(report)
    if not report.agrees:
        raise ValueError(f"{case.name}: the derivatives do not agree with central differences")
    if report.untested:
        raise ValueError(
            f"{case.name}: profit and limits do not depend on {', '.join(report.untested)}, so "
            "nothing tests their derivatives; check that the equations use every parameter"
        )
