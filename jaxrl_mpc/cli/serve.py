"""The commands `serve` and `serve-plant`."""

import contextlib
import logging
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxrl_mpc.cli import console
from jaxrl_mpc.cli.arguments import (
    CalibrationFile,
    CaseName,
    Config,
    Device,
    open_case,
    open_scenario,
)
from jaxrl_mpc.cli.interrupts import interruptibly, stop_requests

if TYPE_CHECKING:
    import asyncio

    from jaxrl_mpc.deploy import Controller
    from jaxrl_mpc.deploy.recorder import Row
    from jaxrl_mpc.process import Case

_logger = logging.getLogger("jaxrl_mpc.deploy")


def serve(
    case_name: CaseName,
    policy_file: Annotated[Path, typer.Argument(metavar="POLICY", help="A saved policy.")],
    config: Config = None,
    url: Annotated[
        str | None, typer.Option(metavar="opc.tcp://HOST:PORT", help="The plant's server.")
    ] = None,
    write: Annotated[
        bool, typer.Option("--write", help="Write the inputs and the heartbeat to the plant.")
    ] = False,
    log: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv", help="Log to this new file or in this folder."),
    ] = None,
    learn: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Go on learning, and save the policy here.")
    ] = None,
    explore: Annotated[
        bool, typer.Option("--explore", help="Vary the inputs in order to learn more.")
    ] = False,
    samples: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Stop after N samples.")
    ] = None,
    calibration: CalibrationFile = None,
    device: Device = "auto",
) -> None:
    """Run a policy on a plant over OPC UA. It only advises, unless given --write."""
    from jaxrl_mpc.cli.settings import read_settings
    from jaxrl_mpc.deploy import Controller
    from jaxrl_mpc.deploy.opcua.service import Service
    from jaxrl_mpc.deploy.opcua.timing import run_until_signal
    from jaxrl_mpc.deploy.recorder import Recorder
    from jaxrl_mpc.deploy.settings import check_url
    from jaxrl_mpc.storage import load_policy
    from jaxrl_mpc.xla.eager import dispatch_inline

    if explore and not (learn and write):
        raise ValueError("--explore needs both --learn and --write")
    if learn and learn.exists() and not (policy_file.exists() and learn.samefile(policy_file)):
        raise ValueError(f"{learn} exists: give --learn a new file, or POLICY itself")
    if learn and log and learn.resolve() == log.resolve():
        raise ValueError("--learn and --log name the same file")
    settings = read_settings(config)
    serving = settings.serve.relative_to(config.parent) if config else settings.serve
    if url is not None:
        serving = serving.model_copy(update={"url": check_url(url)})
    dispatch_inline()
    case = open_case(case_name, calibration, device)
    service, policy = Service(case, serving, write=write), load_policy(policy_file, case)

    with contextlib.ExitStack() as cleanup:
        cleanup.enter_context(_logging_to_console())
        recorder = log and cleanup.enter_context(contextlib.closing(Recorder(log, case)))
        _logger.info("compiling the controller")
        with stop_requests(at_once=True):
            controller = interruptibly(
                Controller,
                case,
                policy,
                faults=serving.fault_settings,
                learn=settings.training if learn else False,
                explore=explore,
                estimator=settings.training.chosen_estimator,
            )
        saver = learn and _PolicySaver(learn, case, controller)

        async def main(stop: "asyncio.Event") -> None:
            def on_sample(row: "Row") -> None:
                _show(case, row)
                if saver:
                    saver.save_if_changed()
                if service.statuses.total() == samples:
                    stop.set()

            await service.run(controller, stop, recorder=recorder, on_sample=on_sample)

        _logger.info(
            "writing to the plant" if write else "advising only; --write would write the setpoints"
        )
        try:
            run_until_signal(main)
        finally:
            if saver and service.statuses:
                saver.save()
                _logger.info("the learned policy is in %s", learn)
        if recorder and service.statuses:
            _logger.info("the log is in %s", recorder.path)
        counts = [f"{count} {status}" for status, count in service.statuses.items()]
        _logger.info("stopped; samples: %s", ", ".join([*counts, f"{service.missed} missed"]))


def serve_plant(
    case_name: CaseName,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 4840,
    speed: Annotated[float, typer.Option(help="How many times faster than real time.")] = 1.0,
    scenario: Annotated[
        Path | None, typer.Option(metavar="LOG", help="Play this log's disturbances.")
    ] = None,
    config: Config = None,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the noise.")] = 0,
    certificates: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Require encryption, with keys kept here.")
    ] = None,
    user: Annotated[
        str | None, typer.Option(help="Require this login; the password is $JAXRL_MPC_PASSWORD.")
    ] = None,
    events: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="NAME=VALUE@SAMPLE", help="Stage an event, as in gas_1.mode=MAN@20."
        ),
    ] = None,
) -> None:
    """Serve a case's simulated plant over OPC UA, to rehearse `serve` with."""
    from jaxrl_mpc.cli.settings import read_settings
    from jaxrl_mpc.deploy.opcua.controls import parse_event
    from jaxrl_mpc.deploy.opcua.rehearsal import RehearsalPlant
    from jaxrl_mpc.deploy.opcua.timing import run_until_signal

    case = open_case(case_name)
    plant = RehearsalPlant(
        case,
        host=host,
        port=port,
        speed=speed,
        seed=seed,
        scenario=open_scenario(scenario, case, read_settings(config).log),
        certificates=certificates,
        user=user,
        events=[parse_event(text, case) for text in events or ()],
    )

    def announce(url: str) -> None:
        typer.echo(f"serving {case.name} at {url}, a sample every {case.sample_time / speed:g} s")

    with _logging_to_console():
        run_until_signal(lambda stop: plant.run(stop, announce))


class _PolicySaver:
    """Saves a learning controller's policy as it changes, so that a crash loses little."""

    def __init__(self, path: Path, case: "Case", controller: "Controller") -> None:
        self._path, self._case, self._controller = path, case, controller
        self._last_attempt = None

    def save(self) -> None:
        from jaxrl_mpc.storage import save_policy

        self._last_attempt = self._controller.policy
        save_policy(self._path, self._case, self._last_attempt)

    def save_if_changed(self) -> None:
        try:
            if self._controller.policy is not self._last_attempt:
                self.save()
        except (OSError, ValueError) as error:
            _logger.warning(
                "the policy was not saved: %s; control continues", console.explain(error)
            )


class _TimedLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        console.say(f"{time.strftime('%Y-%m-%d %H:%M:%S')}  {record.getMessage()}")


@contextlib.contextmanager
def _logging_to_console() -> Iterator[None]:
    handler = _TimedLines()
    _logger.addHandler(handler)
    _logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        _logger.removeHandler(handler)


def _show(case: "Case", row: "Row") -> None:
    decision = row.decision
    inputs = (f"{s.name}={u:.5g}" for s, u in zip(case.inputs, decision.inputs, strict=True))
    faults = ", ".join(f"{name} {fault}" for name, fault in decision.faults.items())
    line = f"{row.sample * case.sample_time:8.10g} s  {decision.status:9} {' '.join(inputs)}"
    # A closed terminal is no reason to stop controlling.
    with contextlib.suppress(OSError):
        typer.echo(line + (f"  ({faults})" if faults else ""))
