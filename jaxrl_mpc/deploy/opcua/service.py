"""The loop that connects a controller to a plant, and connects again when the link breaks."""

import asyncio
import collections
import datetime
import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jaxrl_mpc.deploy.controller import Controller, Decision, Status
from jaxrl_mpc.deploy.opcua.link import Link, LoginRefused, Sample
from jaxrl_mpc.deploy.opcua.loop_tags import LoopTags
from jaxrl_mpc.deploy.opcua.security import Credentials
from jaxrl_mpc.deploy.opcua.tags import TagMap
from jaxrl_mpc.deploy.opcua.timing import SampleClock, pause
from jaxrl_mpc.deploy.opcua.writer import Writer
from jaxrl_mpc.deploy.problems import Problems
from jaxrl_mpc.deploy.recorder import Recorder, Row
from jaxrl_mpc.deploy.screening import NOT_DUE, Fault, forecast_key
from jaxrl_mpc.deploy.settings import ServeSettings
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.forecasts import checked_series

_logger = logging.getLogger(__name__)

_SHORTEST_RETRY, _LONGEST_RETRY = 0.25, 5.0  # seconds
_LOGIN_RETRY = 60.0  # seconds; retrying a refused password more often can lock the account


class Service:
    """Runs a controller against an OPC UA server, one sample after another.

    The constructor checks the tags' settings and the credentials, so a mistake shows before the
    controller is compiled.
    """

    def __init__(self, case: Case, settings: ServeSettings, *, write: bool = False) -> None:
        if write:
            settings.check_writing()
        self._case, self._settings = case, settings
        self._tags, self._credentials = TagMap.of(case, settings), Credentials(settings)
        self._problems = Problems()
        max_age = settings.faults.oldest(case.sample_time)
        self._loop_tags = LoopTags(self._tags, max_age, case.sample_time)
        self._writer = Writer(case, settings, self._problems) if write else None
        self._last_sample, self._has_connected = -1, False
        self.statuses: collections.Counter[Status] = collections.Counter()

    @property
    def missed(self) -> int:
        """How many samples passed without a decision, for lack of a connection or of time."""
        return self._last_sample + 1 - self.statuses.total()

    async def run(
        self,
        controller: Controller,
        stop: asyncio.Event,
        *,
        recorder: Recorder | None = None,
        on_sample: Callable[[Row], None] = lambda row: None,
    ) -> None:
        """Serve until `stop` is set. Only a failure to connect for the first time raises."""
        settings, clock, retry = self._settings, SampleClock(stop), _SHORTEST_RETRY
        deadline = time.monotonic() + settings.start_timeout
        while not stop.is_set():
            try:
                link = Link(self._case, settings, self._tags, self._loop_tags)
                async with link.connected(self._credentials, write=self._writer is not None):
                    self._has_connected = True
                    self._problems.clear("connection")
                    _logger.info("connected to %s", settings.url)
                    clock.forget_counter()
                    if self._writer:
                        self._writer.reconnected(link)
                    last = None
                    while await self._is_due(link, clock, stop):
                        number = clock.sample
                        passed, last = 0 if last is None else number - last, number
                        row = await self._serve_sample(link, controller, number, passed, recorder)
                        on_sample(row)
                        if self._writer:
                            await link.acknowledge()
                        retry = _SHORTEST_RETRY
            except Exception as error:  # asyncua also raises bare `Exception`s.
                problem = f"{settings.url}: {self._explain(error)}"
                may_still_start = isinstance(error, OSError) and time.monotonic() < deadline
                if not self._has_connected and not may_still_start:
                    raise ValueError(problem) from None
                self._problems.report("connection", f"{problem}; trying again")
                await pause(stop, _LOGIN_RETRY if isinstance(error, LoginRefused) else retry)
                retry = min(2 * retry, _LONGEST_RETRY)

    async def _is_due(self, link: Link, clock: SampleClock, stop: asyncio.Event) -> bool:
        period = self._case.sample_time / link.speed
        if link.rehearsal:
            await clock.follow(link.sample_number, period, self._settings.timeout)
        else:
            await clock.wait(period)
        return not stop.is_set()

    async def _serve_sample(
        self,
        link: Link,
        controller: Controller,
        number: int,
        passed: int,
        recorder: Recorder | None,
    ) -> Row:
        moment, started = datetime.datetime.now(datetime.UTC), time.monotonic()
        sample = await link.read(passed)
        if stale := ", ".join(map(str, self._loop_tags.stale)):
            self._problems.report("tags", f"these tags have stopped updating: {stale}")
        else:
            self._problems.clear("tags", "the loops' tags are updating again")
        if self._writer:
            self._writer.take(sample)
        # The solve runs in a thread, so that the session stays alive however long it takes.
        decision = await asyncio.to_thread(self._decide, controller, sample, number)
        unused = {name for name, fault in decision.faults.items() if fault is not Fault.EXCEEDED}
        unused |= sample.not_due
        unused |= {signal.name for signal in self._case.disturbances if not signal.measured}
        values = {name: math.nan if name in unused else x for name, x in sample.values.items()}
        applied = {signal.name: values[signal.name] for signal in self._case.inputs}
        try:
            if self._writer:
                decision = await self._writer.apply(link, decision, time.monotonic() - started)
                if decision.status not in (Status.HOLD, Status.STANDBY):
                    values |= zip(applied, decision.inputs.tolist(), strict=True)
        except Exception:
            faults = decision.faults | {"connection": Fault.FAILED}
            decision = replace(decision, status=Status.HOLD, faults=faults)
            raise
        finally:
            row = Row(number, moment, values, decision)
            self.statuses[decision.status] += 1
            if recorder is not None:
                self._record(recorder, row, applied)
        return row

    def _decide(self, controller: Controller, sample: Sample, number: int) -> Decision:
        case, elapsed = self._case, number - self._last_sample if self._last_sample >= 0 else 1
        outputs, disturbances, applied = (
            [NOT_DUE if s.name in sample.not_due else sample.values[s.name] for s in signals]
            for signals in (case.outputs, case.disturbances, case.inputs)
        )
        forecast, unusable = self._forecasts(sample, controller.policy.horizon)
        decision = controller.step(
            outputs,
            disturbances,
            applied=applied,
            age=sample.ages,
            elapsed=elapsed,
            input_bounds=self._writer.input_bounds if self._writer else None,
            forecast=forecast,
            setpoints=self._writer.setpoints if self._writer else None,
        )
        self._last_sample = number
        bad = {name: Fault.BAD_QUALITY for name in decision.faults if name in sample.bad_quality}
        return replace(decision, faults=decision.faults | bad | unusable)

    def _forecasts(self, sample: Sample, horizon: int) -> tuple[dict[str, Any], dict[str, Fault]]:
        """Return the forecasts that can be used, and the faults of those that could not be read."""
        usable, faults = {}, {}
        for name, held in sample.forecasts.items():
            if isinstance(held, Fault):
                faults[forecast_key(name)] = held
                continue
            try:
                values = held if isinstance(held, list) else [held] * horizon
                usable[name] = checked_series(name, values, horizon)
                self._problems.clear(
                    forecast_key(name), f"the forecast of {name} is complete again"
                )
            except ValueError as error:
                self._problems.report(
                    forecast_key(name), f"{error}; the last complete forecast stays in use"
                )
        return usable, faults

    def _record(self, recorder: Recorder, row: Row, applied: dict[str, float]) -> None:
        try:
            recorder.add(row, applied)
            self._problems.clear("log", "the log is being written again")
        except OSError as error:
            message = f"{recorder.path}: {error.strerror or error}; control continues"
            self._problems.report("log", message)

    def _explain(self, error: Exception) -> str:
        if isinstance(error, ConnectionRefusedError):
            return "no server is listening"
        if "No matching endpoints" in str(error):
            return "the server requires other security; check the certificates and security_policy"
        reason = str(error) or type(error).__name__
        reason = "the server did not answer in time" if isinstance(error, TimeoutError) else reason
        if isinstance(error, ValueError) or self._has_connected or not self._settings.certificate:
            return reason
        return (
            f"{reason}; check server_certificate and security_policy, and that the server trusts "
            "the client's certificate"
        )
