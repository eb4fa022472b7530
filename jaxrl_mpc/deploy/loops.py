"""Supervision of the plant's control loops: their modes, clamps and readbacks."""

import collections
import math
from typing import NamedTuple

import numpy as np

from jaxrl_mpc.deploy.screening import FOLLOWING_TOLERANCE, Fault, input_range
from jaxrl_mpc.deploy.settings import LiveTag, ServeSettings
from jaxrl_mpc.process.case import Case

RESOLUTION = 0.002  # of an input's range: a control system may round a setpoint by this much
_PROBE_SIZE = 2  # in tolerances, so that the readback shows whether the loop follows a probe
# A probe is placed anew only once the input has moved by this many tolerances. Following every
# smaller move would chase a biased readback.
_OPERATORS_MOVE = 5
_FLOAT32_EPS = float(np.finfo(np.float32).eps)
_NOISE_SAMPLES = 20
_LEAST_EXCESS = 2e-4  # of the range of a shared limit's sum

TAKEN_OVER = (Fault.MANUAL, Fault.DISABLED)
"""The faults of a loop whose mode or enable tag gives it to the operator."""
UNRELIABLE = (Fault.STALE, Fault.BAD_QUALITY)
"""The faults of a loop whose mode or enable tag cannot be trusted."""


class SharedLimitState(NamedTuple):
    """The state of the shared limits, as it concerns one loop."""

    exceeded: bool = False
    """Whether the real inputs break any shared limit."""
    causes_excess: bool = False
    """Whether a limit stays broken mainly because this input is away from its command."""
    side: float = 0.0
    """The sign of the moves that take this input toward its nearest shared limit."""


class Loop:
    """Supervises one input: its real value, and whether it follows its setpoint.

    An input that does not follow is bounded in the plan. Its setpoint is kept just beyond that
    bound, as a *probe* that shows when the loop is free again.

    Attributes:
        value: The input's real value, or NaN until that is known.
        measured: Whether `value` was read at this sample.
        setpoint: The value in the setpoint's node. If the node has never been readable, this is the
            value that was last written.
        fault: Why the controller cannot move the input freely, or None if it can.
        resolution: The smallest move that the control system is sure to notice.
        count: One count of the setpoint's node in the input's unit, or zero if the node holds
            floating-point numbers.
    """

    def __init__(self, case: Case, index: int, settings: ServeSettings) -> None:
        self.signal = signal = case.inputs[index]
        tag, width = settings.tags.get(signal.name, LiveTag()), signal.upper - signal.lower
        self.lags, self.tracks = tag.readback is not None, tag.track
        self.resolution = RESOLUTION * width
        self.count = 0.0
        zero = tag.conversion(signal).to_signal(0.0)
        self._magnitude = max(abs(signal.lower - zero), abs(signal.upper - zero))
        self.tolerance = tag.tolerance or (
            FOLLOWING_TOLERANCE * width if self.lags else self.resolution
        )
        self._follow_samples = settings.follow_samples if self.lags else 1
        self._plausible = input_range(signal, settings.fault_settings)
        self._limit_state = SharedLimitState()
        self.value = self.setpoint = self._progress_origin = math.nan
        self.fault: Fault | None = None
        self.measured = self._transferring = self._taken_over = False
        self._was_readable = self._setpoint_lost = False
        self._side, self._position, self._probe, self._probed_at = 0.0, math.nan, math.nan, math.nan
        self.forget_command()

    @property
    def remote(self) -> bool:
        """Whether the operator has given the loop to the controller."""
        return self.fault not in (*TAKEN_OVER, *UNRELIABLE)

    @property
    def resting(self) -> float:
        """The setpoint that leaves the input where it is."""
        return self.setpoint if abs(self.setpoint - self.value) <= self.tolerance else self.value

    @property
    def origin(self) -> float:
        """The value from which the move limit counts.

        This is the setpoint, unless the loop has not been using it.
        """
        in_force = self.remote and not self._transferring and not math.isnan(self.setpoint)
        return self.setpoint if in_force else self.resting

    @property
    def obstacle(self) -> Fault | None:
        """Why no setpoint is known to meet both the input's limits and its move limit, or None."""
        if self._setpoint_lost and self.fault not in TAKEN_OVER:
            return Fault.MISSING
        if math.isnan(self.value) or (self._transferring and not self.measured):
            return Fault.MISSING
        nearest = min(max(self.origin, self.signal.lower), self.signal.upper)
        return (
            Fault.EXCEEDED
            if self.remote and not self._within_move_limit(nearest, self.origin)
            else None
        )

    def _within_move_limit(self, to: float, start: float) -> bool:
        return not abs(to - start) > (self.signal.max_move or math.inf) * (1 + 1e-9)

    def may_write(self, value: float, held: float) -> bool:
        """Whether `value` is safe to write, given what the setpoint's node `held` just now."""
        if math.isnan(held):
            return not self._was_readable
        return self._transferring or self._within_move_limit(value, held)

    @property
    def deviation(self) -> float:
        """The real value minus the last command, or zero if the input is faulty or unmeasured."""
        deviation = self.value - self._command
        return deviation if self.measured and not self.fault and math.isfinite(deviation) else 0.0

    def forget_command(self) -> None:
        """Stop waiting for the input to follow the last command."""
        self._command, self._waited, self._stored = math.nan, 0, True
        self._write_fault: Fault | None = None
        self.fault = None if self.remote else self.fault

    def read(self, value: float, setpoint: float) -> None:
        """Take this sample's readback and setpoint. An implausible one counts as unreadable."""
        low, high = self._plausible
        last_written = self._command if self._stored else self.setpoint
        readable, self.measured = low <= setpoint <= high, low <= value <= high
        self._was_readable |= readable
        # If the node has become unreadable, the control system may have restarted, and the last
        # write says nothing about the setpoint.
        self._setpoint_lost = not readable and (self._was_readable or not self.measured)
        self.setpoint = setpoint if readable else math.nan if self._setpoint_lost else last_written
        if self.measured:
            self.value = value
        elif self.fault is None and not self._waited and readable and not math.isnan(self.value):
            self.value = setpoint

    def wrote(self, command: float, write_fault: Fault | None = None, stored: bool = True) -> None:
        """Record a write, with the server's objection if any, and whether it `stored` a value."""
        self._command, self._write_fault, self._stored = command, write_fault, stored

    def judge(self, withheld: Fault | None, limit_state: SharedLimitState) -> None:
        """Update `fault`. Call this once per sample, after `read`.

        `withheld` is the fault that the mode and enable tags show, if any.
        """
        self._transferring, self._limit_state = self._taken_over and withheld is None, limit_state
        # A bumpless transfer to remote waits until there is a readback to start from.
        self._taken_over = withheld in TAKEN_OVER or (
            self._taken_over and bool(withheld or self.obstacle)
        )
        if withheld or self._transferring or not self.remote:
            self.forget_command()
            self.fault, self._progress_origin = withheld, self.value
        elif self._write_fault:
            held = self.value if math.isnan(self.setpoint) else self.setpoint
            reach = self.resolution
            if self._write_fault is Fault.CLAMPED and not self._stored:
                # The server does not say where its range ends, so bisect.
                reach, self.fault = max(reach, abs(self._command - held) / 2), None
            self._restrict(self._write_fault, held, reach)
        elif self._is_stuck() or limit_state.causes_excess:
            reach = max(_PROBE_SIZE * self.tolerance, self.resolution)
            self._restrict(Fault.NOT_FOLLOWING, self.value, reach)
        else:
            self.fault = None

    def _is_stuck(self) -> bool:
        """Whether the input is away from its command and has stopped approaching it."""
        stuck, gap = self.fault is Fault.NOT_FOLLOWING, self._command - self.value
        if not self.measured:
            return stuck
        progress = np.sign(gap) * (self.value - self._progress_origin) / self.tolerance
        if not abs(gap) > self.tolerance or progress > (1 if stuck else 0.5):
            self._progress_origin, self._waited = self.value, 0
            return False
        self._waited += 1
        if runs_away := progress < -0.5:
            self._progress_origin = self.value
        return (
            stuck
            or self._waited >= self._follow_samples
            or bool(runs_away and self._limit_state.exceeded)
        )

    def _restrict(self, fault: Fault, position: float, reach: float) -> None:
        """Bound the input at `position`, and put its probe `reach` further toward the command."""
        side = float(np.sign(self._command - position))
        moved = abs(position - self._probed_at) > _OPERATORS_MOVE * reach / _PROBE_SIZE
        if moved or (fault, side) != (self.fault, self._side):
            self._probe = min(max(position + side * reach, self.signal.lower), self.signal.upper)
            self._probed_at = position
        self.fault, self._side, self._position = fault, side, position

    @property
    def bounds(self) -> tuple[float, float]:
        """The lower and upper bounds that the plan must respect for this input."""
        if math.isnan(self.value) or not (self.fault or self._transferring):
            return -math.inf, math.inf
        if self._transferring:
            return self.resting, self.resting
        if self.fault is Fault.REFUSED or not self.remote or not self._side:
            return self.value, self.value
        # The loop may follow its probe at any time, so the plan leaves room for that.
        edge = self._probe if self._side == self._limit_state.side else self._position
        return (-math.inf, edge) if self._side > 0 else (edge, math.inf)

    @property
    def reach(self) -> tuple[float, float]:
        """The range of setpoints that may be written next, with a margin for rounding."""
        signal, move = self.signal, self.signal.max_move
        if move is None:
            return signal.lower, signal.upper
        if self.count:
            move = math.floor(move / self.count + 1e-9) * self.count
        else:
            move = max(move - _FLOAT32_EPS * self._magnitude, 0.0)
        starts = [self.origin]
        if (
            self._stored
            and not self._write_fault
            and abs(self._command - self.origin) <= 1.01 * move
        ):
            starts.append(self._command)  # The node may not show the last write yet.
        low, high = np.clip([max(starts) - move, min(starts) + move], signal.lower, signal.upper)
        return float(low), float(high)

    def goal(self, planned: float) -> float:
        """The setpoint to write for this planned input."""
        is_bounded = self.fault and self.remote
        if is_bounded and min(abs(planned - edge) for edge in self.bounds) < self.resolution:
            planned = self._probe
        return min(max(planned, self.reach[0]), self.reach[1])


class SharedLimitWatch:
    """Compares the real inputs with the shared limits."""

    def __init__(self, case: Case, follow_samples: int) -> None:
        self._limits, self._follow_samples = case.input_limits, follow_samples
        self._names = case.input_limits.names
        self._history: collections.deque[np.ndarray] = collections.deque(maxlen=_NOISE_SAMPLES)
        self._excess_samples = np.zeros(len(self._names), int)

    def judge(self, loops: list[Loop]) -> tuple[list[str], list[SharedLimitState]]:
        """Return the names of the exceeded limits, and the limits' state for each loop.

        A limit is exceeded if its excess is large, or is above the noise and has lasted.
        """
        matrix = self._limits.matrix
        excess = matrix @ np.array([loop.value for loop in loops]) - self._limits.bound
        if not excess.size or np.isnan(excess).any():
            return [], [SharedLimitState()] * len(loops)
        self._history.append(excess)
        changes = np.abs(np.diff(self._history, axis=0))
        noise = 1.5 * np.median(changes, axis=0) if len(changes) else 0.0
        least = np.maximum(noise, _LEAST_EXCESS * np.abs(matrix) @ self._limits.width)
        self._excess_samples = np.where(excess > least, self._excess_samples + 1, 0)
        lasting = self._excess_samples >= self._follow_samples
        exceeded = lasting | (excess > np.abs(matrix) @ [loop.tolerance for loop in loops])

        shares = matrix * np.array([loop.deviation for loop in loops])[None]
        explained = lasting & (shares.max(axis=1) > excess / 2)
        causes_excess = shares.argmax(axis=1)[explained]
        distances = np.divide(
            -excess[:, None], np.abs(matrix), out=np.full(matrix.shape, np.inf), where=matrix != 0
        )
        limit_states = [
            SharedLimitState(
                bool(exceeded.any()), index in causes_excess, float(np.sign(matrix[row, index]))
            )
            for index, row in enumerate(distances.argmin(axis=0))
        ]
        return [
            name for name, over in zip(self._names, exceeded, strict=True) if over
        ], limit_states
