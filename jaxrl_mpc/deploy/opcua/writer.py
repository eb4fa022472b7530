"""Writes each decision's setpoints to the plant, and the heartbeat that confirms them."""

import contextlib
import math
from dataclasses import replace

import numpy as np
from asyncua import ua
from asyncua.ua.status_codes import StatusCodes

from jaxrl_mpc.deploy.controller import Decision, Status, degraded
from jaxrl_mpc.deploy.loops import TAKEN_OVER, Loop, SharedLimitWatch
from jaxrl_mpc.deploy.opcua.link import Link, Permissives, Sample
from jaxrl_mpc.deploy.problems import Problems
from jaxrl_mpc.deploy.screening import Fault
from jaxrl_mpc.deploy.settings import ServeSettings
from jaxrl_mpc.deploy.staging import Inputs, next_moves, round_inside
from jaxrl_mpc.process.case import Case

_MOST_TURNS = 20  # the most requests that write setpoints in one sample
_NARROW = 0.02  # of an input's range; smaller moves may be repeated within a sample
_FAULT_MESSAGES = {
    Fault.MANUAL: "is not in remote mode; the controller plans around its present value",
    Fault.DISABLED: "is not enabled; the controller plans around its present value",
    Fault.CLAMPED: "is clamped by the control system; the controller plans within the clamp",
    Fault.NOT_FOLLOWING: "does not follow its setpoint; the controller plans without that move",
    Fault.STALE: "has a stale mode or enable tag, so it is not written",
    Fault.BAD_QUALITY: "has a mode or enable tag of bad quality, so it is not written",
}
_OBSTACLE_MESSAGES = {
    Fault.MISSING: "has no usable setpoint or readback",
    Fault.EXCEEDED: "is outside its limits by more than its max_move: bring it back by hand",
}


class Writer:
    """Writes setpoints and the heartbeat, as far as the state of each loop allows.

    At each sample, call `take`, compute a decision within `input_bounds`, and then call `apply`.
    """

    def __init__(self, case: Case, settings: ServeSettings, problems: Problems) -> None:
        self._case, self._settings, self._problems = case, settings, problems
        self._loops = [Loop(case, index, settings) for index in range(len(case.inputs))]
        self._watch = SharedLimitWatch(case, settings.follow_samples)
        self._permissives, self._exceeded = Permissives(True, []), []
        self._beats, self._beat_refused, self._beat_tried = 0, False, False
        self._waiting = np.zeros(len(case.inputs), int)

    def reconnected(self, link: Link) -> None:
        self._update_resolutions(link)
        self._beat_tried = False
        self._forget_commands()

    def _update_resolutions(self, link: Link) -> None:
        for loop, step in zip(self._loops, link.count_sizes, strict=True):
            loop.resolution, loop.count = max(loop.resolution, step), step

    def take(self, sample: Sample) -> None:
        """Update the state of each loop from the sample's readings, and log what has changed."""
        loops, self._permissives = self._loops, sample.permissives
        for loop, setpoint in zip(loops, sample.setpoints, strict=True):
            name = loop.signal.name  # An input has an age only if it is stale.
            loop.read(math.nan if name in sample.ages else sample.values[name], setpoint)
        self._exceeded, limit_states = self._watch.judge(loops)
        for loop, withheld, limit_state in zip(
            loops, sample.permissives.withheld, limit_states, strict=True
        ):
            loop.judge(withheld, limit_state)
        if not sample.permissives.enabled:
            self._problems.report("enable", "the controller is not enabled, and only advises")
            return
        self._problems.clear("enable", "the controller is enabled")
        for name, fault in ((loop.signal.name, loop.fault) for loop in loops):
            if fault and fault in _FAULT_MESSAGES:
                self._problems.report(f"loop {name}", f"{name} {_FAULT_MESSAGES[fault]}")
            elif fault is None:
                self._problems.clear(f"loop {name}", f"{name} is under control again")

    @property
    def input_bounds(self) -> dict[str, tuple[float, float]]:
        return {loop.signal.name: loop.bounds for loop in self._loops if self._permissives.enabled}

    @property
    def setpoints(self) -> list[float] | None:
        """The values from which the move limits count, or None while the controller is disabled."""
        return [loop.origin for loop in self._loops] if self._permissives.enabled else None

    async def apply(self, link: Link, decision: Decision, delay: float) -> Decision:
        """Write a decision that took `delay` seconds to compute.

        Returns the decision as it took effect. Its faults include whatever prevented a write.
        """
        faults: dict[str, Fault] = {}
        if self._permissives.enabled:
            faults |= {loop.signal.name: loop.fault for loop in self._loops if loop.fault}
            faults |= dict.fromkeys(self._exceeded, Fault.EXCEEDED)
        elif self._permissives.enable_fault:
            faults["enable"] = self._permissives.enable_fault
        self._update_resolutions(link)  # The server may have required another data type.
        inputs = await self._write(link, decision, delay, faults)
        status, faults = decision.status, faults | decision.faults
        if inputs is None:
            self._forget_commands()
            present = np.array([loop.resting for loop in self._loops])
            held = decision.inputs if status is Status.HOLD or np.isnan(present).any() else present
            return replace(decision, inputs=held, status=Status.HOLD, faults=faults)
        if not self._permissives.enabled:
            return replace(decision, status=Status.STANDBY, faults=faults)
        status = degraded(status) if faults else status
        return replace(decision, inputs=inputs, status=status, faults=faults)

    def _forget_commands(self) -> None:
        for loop in self._loops:
            loop.forget_command()

    async def _write(
        self, link: Link, decision: Decision, delay: float, faults: dict[str, Fault]
    ) -> Inputs | None:
        """Write the setpoints and the heartbeat.

        Returns the inputs that the plant now has, or None if no setpoint may be written.
        """
        for name, obstacle in ((loop.signal.name, loop.obstacle) for loop in self._loops):
            if obstacle:
                faults[name], message = obstacle, f"{name} {_OBSTACLE_MESSAGES[obstacle]}"
                self._problems.report(f"start {name}", f"{message}; nothing is written")
            else:
                self._problems.clear(f"start {name}", f"{name} can be moved again")
        if decision.status is Status.HOLD or any(loop.obstacle for loop in self._loops):
            return None
        if delay > max(self._case.sample_time, self._settings.timeout):
            faults["decision"] = Fault.LATE
            self._problems.report("delay", "the decision came too late, and was not written")
            return None
        self._problems.clear("delay", "the decisions are on time again")

        # Without a heartbeat the control system takes the loops over. So after a connection or a
        # refusal, the heartbeat must be accepted before any setpoint is written.
        recovering = self._beat_refused
        if (recovering or not self._beat_tried) and not await self._write_heartbeat(
            link, recovering, faults
        ):
            return None
        inputs = await self._move(link, decision.inputs, faults)
        if inputs is not None and not recovering and Fault.REFUSED not in faults.values():
            await self._write_heartbeat(link, True, faults)
        return inputs

    async def _write_heartbeat(self, link: Link, advance: bool, faults: dict[str, Fault]) -> bool:
        self._beats += advance
        code = await link.write_heartbeat(self._beats)
        self._beat_tried, self._beat_refused = True, _write_fault(code) is not None
        if self._beat_refused:
            faults["heartbeat"] = Fault.REFUSED
            message = f"the server refused the heartbeat ({code.name}); no input is written"
            self._problems.report("heartbeat", message)
        else:
            self._problems.clear("heartbeat", "the heartbeat is accepted again")
        return not self._beat_refused

    async def _move(self, link: Link, planned: Inputs, faults: dict[str, Fault]) -> Inputs | None:
        """Check the permissives and the setpoints once more, and write the writable inputs."""
        loops = self._loops
        # The operator may have taken a loop while the decision was computed.
        withheld = (await link.read_permissives()).withheld
        writable = np.array(
            [loop.remote and not w for loop, w in zip(loops, withheld, strict=True)]
        )
        if self._permissives.enabled:
            faults |= {loop.signal.name: w for loop, w in zip(loops, withheld, strict=True) if w}
        await self._track(link, withheld)
        real = np.array([loop.value for loop in loops])
        if not writable.any():
            return real
        goal = np.array([loop.goal(u) for loop, u in zip(loops, planned.tolist(), strict=True)])
        if Fault.REFUSED in faults.values() and not self._exceeded:
            # The heartbeat has stopped, so only the refused inputs are written, as probes.
            writable &= [loop.fault is Fault.REFUSED for loop in loops]
        goal = self._rounded_goal(link, np.where(writable, goal, real), writable)
        # A setpoint may also have been changed or reset while the decision was computed.
        for index, held in enumerate(await link.read_setpoints()):
            if writable[index] and not loops[index].may_write(goal[index], held):
                faults[loops[index].signal.name] = Fault.NOT_FOLLOWING
                return None
        written = await self._approach(link, goal, writable, faults)
        self._report_waiting(np.where(writable, goal - written, 0.0))
        free = writable & [loop.signal.name not in faults for loop in loops]
        return np.where(free, written, real)

    async def _track(self, link: Link, withheld: list[Fault | None]) -> None:
        """Make the setpoint track the readback in each loop that is taken over and has `track`."""
        tracked = {
            index: min(max(loop.value, loop.signal.lower), loop.signal.upper)
            for index, loop in enumerate(self._loops)
            if loop.tracks
            and loop.measured
            and loop.fault in TAKEN_OVER
            and withheld[index] in TAKEN_OVER
        }
        for index, code in (await link.write(tracked)).items():
            name = self._loops[index].signal.name
            if code.is_good():
                self._problems.clear(f"track {name}", f"the setpoint of {name} tracks again")
            else:
                message = f"the setpoint of {name} cannot track its readback ({code.name})"
                self._problems.report(f"track {name}", message)

    def _rounded_goal(self, link: Link, goal: Inputs, writable: np.ndarray) -> Inputs:
        """Round `goal` to the nodes' data types, within the shared limits if that is possible."""
        limits, reach = self._case.input_limits, np.transpose([loop.reach for loop in self._loops])

        def rounded(values: Inputs) -> Inputs:
            return np.where(writable, link.rounded(values.clip(*reach)), goal)

        box = np.minimum(limits.lower, goal), np.maximum(limits.upper, goal)
        limits = replace(limits, lower=box[0], upper=box[1])
        slack = 1e-9 * np.abs(limits.matrix) @ limits.width
        if np.all(limits.matrix @ goal <= limits.bound + slack):
            with contextlib.suppress(ValueError):
                return round_inside(limits, goal, rounded)
        unshared = replace(limits, matrix=limits.matrix[:0], bound=limits.bound[:0])
        return round_inside(unshared, goal, rounded)

    async def _approach(
        self, link: Link, goal: Inputs, writable: np.ndarray, faults: dict[str, Fault]
    ) -> Inputs:
        """Write setpoints toward `goal`, and return them.

        They use only the room under the shared limits that the plant has shown to be free.
        """
        loops, limits = self._loops, self._case.input_limits
        real = np.array([loop.value for loop in loops])
        held = np.array([loop.setpoint if loop.remote else math.nan for loop in loops])
        low, high = np.fmin(real, held), np.fmax(real, held)
        following = np.abs(held - real) <= [loop.tolerance for loop in loops]
        start = np.where(following, held, np.clip(goal, low, high))
        start = np.where(writable, start, goal)
        pending = writable.copy()
        for _ in range(_MOST_TURNS):
            target, indices = np.where(pending, goal, start), np.flatnonzero(pending).tolist()
            values = next_moves(limits, low, high, start, target, link.rounded)
            codes = await link.write({i: values[i].item() for i in indices})
            accepted = [
                self._record_write(loops[i], values[i], c, faults) for i, c in codes.items()
            ]
            moves, start = np.abs(values - start), values
            pending &= values != goal
            # Room that is freed now is used only at the next sample, since the control system may
            # still undo a write. The exception is inputs that shared limits confine to a narrow
            # band. They wait for each other, so they take several small steps in one sample.
            loads = limits.matrix * np.where(pending, goal - start, 0.0)[None]
            interlocked = np.any((loads > 0).any(axis=1) & (loads < 0).any(axis=1))
            narrow = moves.any() and np.all((moves <= _NARROW * limits.width)[pending])
            if not (all(accepted) and interlocked and narrow):
                break
            held = await link.read_setpoints()
            for i in codes:
                readable = not loops[i].lags and not math.isnan(held[i])
                possible = [values[i], *([held[i]] if readable else [low[i], high[i]])]
                low[i], high[i] = min(possible), max(possible)
        return start

    def _record_write(
        self, loop: Loop, value: float, code: ua.StatusCode, faults: dict[str, Fault]
    ) -> bool:
        name, fault = loop.signal.name, _write_fault(code)
        loop.wrote(float(value), fault, code.is_good())
        if fault:
            faults[name] = fault
        if fault is Fault.REFUSED:
            message = f"the server refused to write {name} ({code.name}); the heartbeat stops"
            self._problems.report(f"loop {name}", message)
        return fault is None

    def _report_waiting(self, shortfall: Inputs) -> None:
        short = np.abs(shortfall) > [loop.resolution for loop in self._loops]
        self._waiting = np.where(short, self._waiting + 1, 0)
        for loop, waited in zip(self._loops, self._waiting, strict=True):
            name = loop.signal.name
            if waited > 4 * self._settings.follow_samples:
                message = "is waiting for the other readbacks to show room under a shared limit"
                self._problems.report(f"room {name}", f"{name} {message}")
            else:
                self._problems.clear(f"room {name}", f"{name} is no longer waiting for room")


def _write_fault(code: ua.StatusCode) -> Fault | None:
    # The lower half of a status code holds flags.
    if code.value & 0xFFFF0000 in (StatusCodes.GoodClamped, StatusCodes.BadOutOfRange):
        return Fault.CLAMPED
    return None if code.is_good() else Fault.REFUSED
