"""The `check-gradients` command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxrl_mpc.cli import arguments, console

if TYPE_CHECKING:
    from jaxrl_mpc.sensitivities import Sensitivity


def check_gradients(
    case_name: arguments.CaseName,
    full: Annotated[
        bool, typer.Option("--full", help="Check every parameter, not a few random directions.")
    ] = False,
    sensitivity: Annotated[
        str,
        typer.Option(
            "--sensitivity",
            "--method",
            metavar="NAME",
            help="The method to check, such as dense or gauss-newton, or your own as FILE.py:NAME.",
        ),
    ] = "lagrangian",
    kernels: arguments.Kernels = None,
    device: arguments.Device = "auto",
) -> None:
    """Check the derivatives that learning uses against central differences."""
    from jaxrl_mpc.cli.interrupts import interruptibly
    from jaxrl_mpc.control.gradient_check import check_case_gradients
    from jaxrl_mpc.process.analysis.checks import check_case

    case, method = arguments.open_case(case_name, device=device), _open_method(sensitivity)
    check_case(case)
    console.say("compiling and checking")
    report = interruptibly(check_case_gradients, case, full=full, sensitivity=method)
    typer.echo(report)
    if not report.agrees:
        raise ValueError(f"{case.name}: the derivatives do not agree with central differences")
    if report.untested:
        raise ValueError(
            f"{case.name}: profit and limits do not depend on {', '.join(report.untested)}, so "
            "nothing tests their derivatives; check that the equations use every parameter"
        )


def _open_method(name: str) -> "Sensitivity":
    """Return the built-in method of this name, or the user's method in FILE.py:NAME."""
    from jaxrl_mpc.cases.loading import inside_file, run_file
    from jaxrl_mpc.sensitivities import Sensitivity
    from jaxrl_mpc.solver.derivatives.methods import METHODS

    for builtin_name, kind in METHODS.items():
        if name in (builtin_name, kind.__name__):
            return kind()
    file, _, attribute = name.rpartition(":")
    if not file.endswith(".py"):
        raise ValueError(f"unknown method {name!r}: use {', '.join(METHODS)} or FILE.py:NAME")
    method = getattr(run_file(Path(file), "sensitivity"), attribute, None)
    with inside_file(Path(file)):
        method = method() if isinstance(method, type) else method
    if not isinstance(method, Sensitivity):
        raise ValueError(f"{file} has no Sensitivity called {attribute!r}")
    return method
