"""The loop that connects a controller to a plant, and connects again when the link breaks."""

import asyncio
import collections
import datetime
import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxrl_mpc.deploy.controller import Controller, Decision, Status
from jaxrl_mpc.deploy.opcua.link import Link, Sample, WriteRefused, connect
from jaxrl_mpc.deploy.opcua.security import Credentials
from jaxrl_mpc.deploy.opcua.tags import TagMap
from jaxrl_mpc.deploy.opcua.timing import SampleClock, pause
from jaxrl_mpc.deploy.recorder import Recorder, Row
from jaxrl_mpc.deploy.screening import Fault
from jaxrl_mpc.deploy.settings import ServeSettings
from jaxrl_mpc.process.case import Case

_logger = logging.getLogger(__name__)

_SHORTEST_RETRY, _LONGEST_RETRY = 0.25, 5.0  # seconds
_LOGIN_RETRY = 60.0  # Trying a refused password more often can lock the account.
_LOGIN_ERRORS = ("BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid")


class Service:
    """Checks the tags and credentials when it is made, before anything slow is compiled."""

    def __init__(self, case: Case, settings: ServeSettings, *, write: bool = False) -> None:
        self._case, self._settings, self._writes = case, settings, write
        self._tags, self._credentials = TagMap.of(case, settings), Credentials(settings)
        self._problems: dict[str, str] = {}
        self._last_sample, self._beats, self._has_connected = -1, 0, False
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
        give_up = time.monotonic() + settings.start_timeout
        while not stop.is_set():
            try:
                async with connect(
                    self._case, settings, self._tags, self._credentials, self._writes
                ) as link:
                    self._has_connected = True
                    self._problems.pop("connection", None)
                    _logger.info("connected to %s", settings.url)
                    clock.forget_counter()
                    while await self._is_due(link, clock, stop):
                        on_sample(
                            await self._serve_sample(link, controller, clock.sample, recorder)
                        )
                        retry = _SHORTEST_RETRY
            except Exception as error:  # asyncua raises plain ones too.
                problem = f"{settings.url}: {self._explain(error)}"
                may_appear = isinstance(error, OSError) and time.monotonic() < give_up
                if not self._has_connected and not may_appear:
                    raise ValueError(problem) from None
                self._report("connection", f"{problem}; trying again")
                await pause(stop, _LOGIN_RETRY if type(error).__name__ in _LOGIN_ERRORS else retry)
                retry = min(2 * retry, _LONGEST_RETRY)

    async def _is_due(self, link: Link, clock: SampleClock, stop: asyncio.Event) -> bool:
        period = self._case.sample_time / link.speed
        if link.rehearsal:
            await clock.follow(link.sample_number, period, self._settings.timeout)
        else:
            await clock.wait(period)
        return not stop.is_set()

    async def _serve_sample(
        self, link: Link, controller: Controller, number: int, recorder: Recorder | None
    ) -> Row:
        moment, started = datetime.datetime.now(datetime.UTC), time.monotonic()
        sample = await link.read()
        # In a thread, so that the session stays alive through a slow solve.
        decision = await asyncio.to_thread(self._decide, controller, sample, number)
        values = {
            name: math.nan if name in decision.faults else x for name, x in sample.values.items()
        }
        applied = {signal.name: values[signal.name] for signal in self._case.inputs}
        row = Row(number, moment, values, decision)
        try:
            if self._writes and decision.status is not Status.HOLD:
                values |= await self._write(link, decision, applied, time.monotonic() - started)
        finally:
            if recorder is not None:
                self._record(recorder, row, applied)
        return row

    def _decide(self, controller: Controller, sample: Sample, number: int) -> Decision:
        case, elapsed = self._case, number - self._last_sample if self._last_sample >= 0 else 1
        outputs, disturbances, applied = (
            [sample.values[signal.name] for signal in signals]
            for signals in (case.outputs, case.disturbances, case.inputs)
        )
        decision = controller.step(
            outputs, disturbances, applied=applied, age=sample.ages, elapsed=elapsed
        )
        self._last_sample = number
        self.statuses[decision.status] += 1
        bad = {name: Fault.BAD_QUALITY for name in decision.faults if name in sample.bad_quality}
        return replace(decision, faults=decision.faults | bad)

    async def _write(
        self, link: Link, decision: Decision, applied: dict[str, float], delay: float
    ) -> dict[str, float]:
        """The inputs and then the heartbeat, which vouches for them. Returns what was written."""
        written: dict[str, float] = {}
        if delay > max(self._case.sample_time, self._settings.timeout):
            self._report("write", "the inputs took over a sample to compute, and were not written")
            return written
        try:
            inputs = await link.write(decision.inputs, np.array(list(applied.values())))
            written = {s.name: u for s, u in zip(self._case.inputs, inputs.tolist(), strict=True)}
            self._beats += 1
            await link.beat(self._beats)
            await link.answer()
            self._clear("write", "writing works again")
        except WriteRefused as error:
            self._report("write", str(error))
        return written

    def _record(self, recorder: Recorder, row: Row, applied: dict[str, float]) -> None:
        try:
            recorder.add(row, applied)
            self._clear("log", "the log is being written again")
        except OSError as error:
            self._report("log", f"{recorder.path}: {error.strerror or error}; control goes on")

    def _report(self, topic: str, message: str) -> None:
        """Say it once, not at every sample."""
        if self._problems.get(topic) != message:
            _logger.warning("%s", message)
        self._problems[topic] = message

    def _clear(self, topic: str, message: str) -> None:
        if self._problems.pop(topic, None):
            _logger.info("%s", message)

    def _explain(self, error: Exception) -> str:
        name = type(error).__name__
        if name in _LOGIN_ERRORS:
            return (
                f"the server refused the login ({name}); check the user, password and certificate"
            )
        if isinstance(error, ConnectionRefusedError):
            return "no server is listening"
        if "No matching endpoints" in str(error):
            return "the server asks for other security; set the certificates and security_policy"
        reason = "no answer in time" if isinstance(error, TimeoutError) else str(error) or name
        if (
            self._settings.certificate
            and not self._has_connected
            and not isinstance(error, ValueError)
        ):
            reason += (
                "; check server_certificate and security_policy, and that the server trusts ours"
            )
        return reason
