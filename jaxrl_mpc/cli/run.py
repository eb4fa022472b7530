"""The `run` command."""

from pathlib import Path
from typing import Annotated

import typer

from jaxrl_mpc.cli import arguments


def run(
    case_name: arguments.CaseName,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The run folder.")],
    preset: arguments.Preset = None,
    rule: arguments.RuleName = None,
    episodes: Annotated[
        int | None, typer.Option(metavar="K", help="Train at most K episodes.  [default: 200]")
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(metavar="T", help="Samples in an episode.  [default: from the model]"),
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="S", help="The first seed.  [default: 0]")
    ] = None,
    seeds: Annotated[
        int | None, typer.Option(metavar="N", help="Independent trainings.  [default: 1]")
    ] = None,
    parallel_episodes: Annotated[
        int | None, typer.Option(metavar="P", help="Episodes that each learner runs at once.")
    ] = None,
    plant: Annotated[
        str | None,
        typer.Option(metavar="FILE.py:NAME", help="Train on the Gymnasium environment NAME()."),
    ] = None,
    sweep: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=V1,V2,...",
            help="Train all combinations as one batch. NAME is exploration, discount, fast, slow, "
            "step_sizes.NAME, back_off.NAME or plant.NAME. Give it once for each name.",
        ),
    ] = None,
    config: arguments.Config = None,
    scenario: arguments.Scenario = None,
    calibration: arguments.CalibrationFile = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue from the last checkpoint in DIR.")
    ] = False,
    overwrite: arguments.Overwrite = False,
    kernels: arguments.Kernels = None,
    device: arguments.Device = "auto",
    coordinator: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="On several hosts: process 0's address.")
    ] = None,
    processes: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="On several hosts: the number of processes."),
    ] = None,
    process_id: Annotated[
        int | None, typer.Option(metavar="I", help="On several hosts: this process's id, from 0.")
    ] = None,
) -> None:
    """Train, compare the controllers, and write the policy and a report."""
    if resume and overwrite:
        raise ValueError("give --resume or --overwrite, not both")
    if plant and scenario:
        raise ValueError("an environment brings its own disturbances: give --plant or --scenario")
    if plant and sweep:
        raise ValueError("a sweep needs the case's simulated plant: give --plant or --sweep")
    if plant and coordinator:
        raise ValueError("an environment runs in one process: give --plant or --coordinator")

    from jaxrl_mpc.cli.hosts import Hosts
    from jaxrl_mpc.cli.interrupts import interruptibly
    from jaxrl_mpc.cli.run_plan import Request
    from jaxrl_mpc.cli.run_steps import execute_run
    from jaxrl_mpc.xla.eager import dispatch_inline

    dispatch_inline()
    flags = {
        "preset": preset,
        "rule": rule,
        "episodes": episodes,
        "steps": steps,
        "seed": seed,
        "seeds": seeds,
        "parallel_episodes": parallel_episodes,
    }
    hosts = interruptibly(Hosts.join, coordinator, processes, process_id)
    request = Request(case_name, flags, config, scenario, calibration, plant, sweep or (), device)
    execute_run(request, out, hosts, resume=resume, overwrite=overwrite)
