"""Putting decisions into effect: the setpoints, and the heartbeat that vouches for them."""

import contextlib
import math
from dataclasses import replace

import numpy as np
from asyncua import ua
from asyncua.ua.status_codes import StatusCodes

from jaxrl_mpc.deploy.controller import Decision, Status
from jaxrl_mpc.deploy.loops import TAKEN, LimitWatch, Loop
from jaxrl_mpc.deploy.opcua.link import Consent, Link, Sample
from jaxrl_mpc.deploy.problems import Problems
from jaxrl_mpc.deploy.screening import Fault
from jaxrl_mpc.deploy.settings import ServeSettings
from jaxrl_mpc.deploy.staging import Inputs, next_moves, round_inside
from jaxrl_mpc.process.case import Case

_MOST_TURNS = 20  # write requests in a sample
_NARROW = 0.02  # of an input's range
_EXPLANATIONS = {
    Fault.MANUAL: "is not in remote mode; the plan takes it as it is",
    Fault.DISABLED: "is not enabled; the plan takes it as it is",
    Fault.CLAMPED: "is clamped by the control system; the plan stays within that",
    Fault.NOT_FOLLOWING: "does not follow its setpoint; the plan no longer counts on it",
    Fault.STALE: "has a stale mode or enable tag, so it is not written",
    Fault.BAD_QUALITY: "has a mode or enable tag of bad quality, so it is not written",
}
_OBSTACLES = {
    Fault.MISSING: "does not show where it is",
    Fault.EXCEEDED: "is further outside its limits than its max_move: bring it back by hand",
}


class Writer:
    """For each sample, call `take`, decide within `input_bounds`, and then `apply`."""

    def __init__(self, case: Case, settings: ServeSettings, problems: Problems) -> None:
        self._case, self._settings, self._problems = case, settings, problems
        self._loops = [Loop(case, index, settings) for index in range(len(case.inputs))]
        self._watch = LimitWatch(case, settings.follow_samples)
        self._consent, self._exceeded = Consent(True, []), []
        self._beats, self._beat_refused, self._beat_tried = 0, False, False
        self._waiting = np.zeros(len(case.inputs), int)

    def reconnected(self, link: Link) -> None:
        self._note_types(link)
        self._beat_tried = False
        self._forget_commands()

    def _note_types(self, link: Link) -> None:
        for loop, step in zip(self._loops, link.steps, strict=True):
            loop.resolution, loop.count = max(loop.resolution, step), step

    def take(self, sample: Sample) -> None:
        loops, self._consent = self._loops, sample.consent
        for loop, setpoint in zip(loops, sample.setpoints, strict=True):
            name = loop.signal.name  # An input has an age only if it is stale.
            loop.read(math.nan if name in sample.ages else sample.values[name], setpoint)
        self._exceeded, strains = self._watch.judge(loops)
        for loop, withheld, strain in zip(loops, sample.consent.withheld, strains, strict=True):
            loop.judge(withheld, strain)
        if not sample.consent.enabled:
            self._problems.report("enable", "the controller is not enabled, and only advises")
            return
        self._problems.clear("enable", "the controller is enabled")
        for name, fault in ((loop.signal.name, loop.fault) for loop in loops):
            if fault and fault in _EXPLANATIONS:
                self._problems.report(f"loop {name}", f"{name} {_EXPLANATIONS[fault]}")
            elif fault is None:
                self._problems.clear(f"loop {name}", f"{name} is free again")

    @property
    def input_bounds(self) -> dict[str, tuple[float, float]]:
        return {loop.signal.name: loop.bounds for loop in self._loops if self._consent.enabled}

    @property
    def setpoints(self) -> list[float] | None:
        """From where the move limits count."""
        return [loop.origin for loop in self._loops] if self._consent.enabled else None

    async def apply(self, link: Link, decision: Decision, delay: float) -> Decision:
        """The decision as it took effect, with all that stood in its way among the faults."""
        faults: dict[str, Fault] = {}
        if self._consent.enabled:
            faults |= {loop.signal.name: loop.fault for loop in self._loops if loop.fault}
            faults |= dict.fromkeys(self._exceeded, Fault.EXCEEDED)
        elif self._consent.doubt:
            faults["enable"] = self._consent.doubt
        self._note_types(link)  # The server may have insisted on another.
        inputs = await self._write(link, decision, delay, faults)
        status, faults = decision.status, faults | decision.faults
        if inputs is None:
            self._forget_commands()
            present = np.array([loop.resting for loop in self._loops])
            held = decision.inputs if status is Status.HOLD or np.isnan(present).any() else present
            return replace(decision, inputs=held, status=Status.HOLD, faults=faults)
        if not self._consent.enabled:
            return replace(decision, status=Status.STANDBY, faults=faults)
        status = Status.DEGRADED if faults and status is Status.OK else status
        return replace(decision, inputs=inputs, status=status, faults=faults)

    def _forget_commands(self) -> None:
        for loop in self._loops:
            loop.forget()

    async def _write(
        self, link: Link, decision: Decision, delay: float, faults: dict[str, Fault]
    ) -> Inputs | None:
        """The inputs that the plant now has, or None if nothing may be written."""
        for name, obstacle in ((loop.signal.name, loop.obstacle) for loop in self._loops):
            if obstacle:
                faults[name], message = obstacle, f"{name} {_OBSTACLES[obstacle]}"
                self._problems.report(f"start {name}", f"{message}; nothing is written")
            else:
                self._problems.clear(f"start {name}", f"{name} can be moved again")
        if decision.status is Status.HOLD or any(loop.obstacle for loop in self._loops):
            return None
        if delay > max(self._case.sample_time, self._settings.timeout):
            faults["decision"] = Fault.LATE
            self._problems.report("delay", "a decision took over a sample, and was not written")
            return None
        self._problems.clear("delay", "decisions are in time again")

        # Without a heartbeat the control system takes over, and the inputs are no longer ours.
        recovering = self._beat_refused
        if (recovering or not self._beat_tried) and not await self._beat(link, recovering, faults):
            return None
        inputs = await self._move(link, decision.inputs, faults)
        if inputs is not None and not recovering and Fault.REFUSED not in faults.values():
            await self._beat(link, True, faults)
        return inputs

    async def _beat(self, link: Link, advance: bool, faults: dict[str, Fault]) -> bool:
        self._beats += advance
        code = await link.beat(self._beats)
        self._beat_tried, self._beat_refused = True, _answer(code) is not None
        if self._beat_refused:
            faults["heartbeat"] = Fault.REFUSED
            message = f"the server refused the heartbeat ({code.name}); no input is written"
            self._problems.report("heartbeat", message)
        else:
            self._problems.clear("heartbeat", "the heartbeat is accepted again")
        return not self._beat_refused

    async def _move(self, link: Link, planned: Inputs, faults: dict[str, Fault]) -> Inputs | None:
        loops = self._loops
        # The operator may have taken a loop while the decision was computed.
        withheld = (await link.read_consent()).withheld
        ours = np.array([loop.remote and not w for loop, w in zip(loops, withheld, strict=True)])
        if self._consent.enabled:
            faults |= {loop.signal.name: w for loop, w in zip(loops, withheld, strict=True) if w}
        await self._track(link, withheld)
        real = np.array([loop.value for loop in loops])
        if not ours.any():
            return real
        goal = np.array([loop.goal(u) for loop, u in zip(loops, planned.tolist(), strict=True)])
        if Fault.REFUSED in faults.values() and not self._exceeded:
            # The heartbeat has stopped, so only the probes go on.
            ours &= [loop.fault is Fault.REFUSED for loop in loops]
        goal = self._rounded_goal(link, np.where(ours, goal, real), ours)
        # Likewise, a setpoint may have been changed or reset.
        for index, held in enumerate(await link.read_setpoints()):
            if ours[index] and not loops[index].may_write(goal[index], held):
                faults[loops[index].signal.name] = Fault.NOT_FOLLOWING
                return None
        written = await self._approach(link, goal, ours, faults)
        self._note_waiting(np.where(ours, goal - written, 0.0))
        free = ours & [loop.signal.name not in faults for loop in loops]
        return np.where(free, written, real)

    async def _track(self, link: Link, withheld: list[Fault | None]) -> None:
        """Keep the setpoints of loops that are not ours where their inputs are."""
        tracked = {
            index: min(max(loop.value, loop.signal.lower), loop.signal.upper)
            for index, loop in enumerate(self._loops)
            if loop.tracks and loop.measured and loop.fault in TAKEN and withheld[index] in TAKEN
        }
        for index, code in (await link.write(tracked)).items():
            name = self._loops[index].signal.name
            if code.is_good():
                self._problems.clear(f"track {name}", f"the setpoint of {name} tracks again")
            else:
                message = f"the setpoint of {name} cannot track it ({code.name})"
                self._problems.report(f"track {name}", message)

    def _rounded_goal(self, link: Link, goal: Inputs, ours: np.ndarray) -> Inputs:
        limits, reach = self._case.input_limits, np.transpose([loop.reach for loop in self._loops])

        def rounded(values: Inputs) -> Inputs:
            return np.where(ours, link.rounded(values.clip(*reach)), goal)

        box = np.minimum(limits.lower, goal), np.maximum(limits.upper, goal)
        limits = replace(limits, lower=box[0], upper=box[1])
        slack = 1e-9 * np.abs(limits.matrix) @ limits.width
        if np.all(limits.matrix @ goal <= limits.bound + slack):
            with contextlib.suppress(ValueError):
                return round_inside(limits, goal, rounded)
        unshared = replace(limits, matrix=limits.matrix[:0], bound=limits.bound[:0])
        return round_inside(unshared, goal, rounded)

    async def _approach(
        self, link: Link, goal: Inputs, ours: np.ndarray, faults: dict[str, Fault]
    ) -> Inputs:
        """Write setpoints that use only the room which the plant has shown to be free."""
        loops, limits = self._loops, self._case.input_limits
        real = np.array([loop.value for loop in loops])
        held = np.array([loop.setpoint if loop.remote else math.nan for loop in loops])
        low, high = np.fmin(real, held), np.fmax(real, held)
        following = np.abs(held - real) <= [loop.tolerance for loop in loops]
        start = np.where(following, held, np.clip(goal, low, high))
        start = np.where(ours, start, goal)
        pending = ours.copy()
        for _ in range(_MOST_TURNS):
            aim, indices = np.where(pending, goal, start), np.flatnonzero(pending).tolist()
            values = next_moves(limits, low, high, start, aim, link.rounded)
            codes = await link.write({i: values[i].item() for i in indices})
            accepted = [self._note_answer(loops[i], values[i], c, faults) for i, c in codes.items()]
            moves, start = np.abs(values - start), values
            pending &= values != goal
            # Room that is freed now is used at the next sample, since a setpoint may yet spring
            # back. Only inputs in a narrow band, which wait for each other, go on in turns.
            loads = limits.matrix * np.where(pending, goal - start, 0.0)[None]
            tied = np.any((loads > 0).any(axis=1) & (loads < 0).any(axis=1))
            narrow = moves.any() and np.all((moves <= _NARROW * limits.width)[pending])
            if not (all(accepted) and tied and narrow):
                break
            held = await link.read_setpoints()
            for i in codes:
                shown = not loops[i].lags and not math.isnan(held[i])
                possible = [values[i], *([held[i]] if shown else [low[i], high[i]])]
                low[i], high[i] = min(possible), max(possible)
        return start

    def _note_answer(
        self, loop: Loop, value: float, code: ua.StatusCode, faults: dict[str, Fault]
    ) -> bool:
        name, answer = loop.signal.name, _answer(code)
        loop.wrote(float(value), answer, code.is_good())
        if answer:
            faults[name] = answer
        if answer is Fault.REFUSED:
            message = f"the server refused to write {name} ({code.name}); the heartbeat stops"
            self._problems.report(f"loop {name}", message)
        return answer is None

    def _note_waiting(self, shortfall: Inputs) -> None:
        short = np.abs(shortfall) > [loop.resolution for loop in self._loops]
        self._waiting = np.where(short, self._waiting + 1, 0)
        for index in np.flatnonzero(self._waiting > 4 * self._settings.follow_samples):
            name = self._loops[index].signal.name
            message = f"{name} is waiting for room under a shared limit that no readback shows yet"
            self._problems.report(f"room {name}", message)


def _answer(code: ua.StatusCode) -> Fault | None:
    # The lower half of a status code holds flags.
    if code.value & 0xFFFF0000 in (StatusCodes.GoodClamped, StatusCodes.BadOutOfRange):
        return Fault.CLAMPED
    return None if code.is_good() else Fault.REFUSED
