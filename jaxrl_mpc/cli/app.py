"""The list of commands, and how their errors reach the user."""

import contextlib
import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from jaxrl_mpc.cli import console, runtime, serve
from jaxrl_mpc.cli.calibrate import calibrate
from jaxrl_mpc.cli.check_gradients import check_gradients
from jaxrl_mpc.cli.evaluate import evaluate
from jaxrl_mpc.cli.inspect import inspect
from jaxrl_mpc.cli.learn import learn
from jaxrl_mpc.cli.run import run
from jaxrl_mpc.cli.simulate import simulate

INTERRUPTED = 130

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (run, evaluate, simulate, inspect, calibrate, learn, check_gradients):
    app.command()(command)
app.command()(serve.serve)
app.command()(serve.serve_plant)


@app.callback(invoke_without_command=True)
def _without_command(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version and exit.")] = False,
) -> None:
    """Real-time optimization and economic MPC that learn a plant's true optimum."""
    if version:
        import importlib.metadata

        typer.echo(f"jaxrl-mpc {importlib.metadata.version('jaxrl-mpc')}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        typer.echo(context.get_help(), err=True)
        raise typer.Exit(2)


def execute(arguments: Sequence[str]) -> int:
    """Run a command in this process, without changing its set-up, and return the exit code."""
    try:
        return app(list(arguments), prog_name="jaxrl-mpc", standalone_mode=False) or 0
    except typer.TyperException as error:
        console.say(f"error: {error.format_message()}")
        return error.exit_code
    except console.USER_ERRORS as error:
        if os.environ.get("JAXRL_MPC_TRACEBACK"):
            raise
        console.say(f"error: {console.explain(error)}")
        return 1


def main() -> None:
    """Set up the console and JAX, run the command in `sys.argv`, and exit."""
    console.prepare()
    runtime.prepare()
    code = execute(sys.argv[1:])
    if code == INTERRUPTED or runtime.must_skip_shutdown():
        # Everything is saved. A normal exit would wait for a computation that cannot be cancelled.
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError):
                stream.flush()
        os._exit(code)
    sys.exit(code)
