"""What each of the plant's control loops lets the controller do."""

import collections
import math
from typing import NamedTuple

import numpy as np

from jaxrl_mpc.deploy.screening import FOLLOWING, Fault, input_range
from jaxrl_mpc.deploy.settings import LiveTag, ServeSettings
from jaxrl_mpc.process.case import Case

RESOLUTION = 0.002  # of an input's range: a control system may round a setpoint by this much
_PROBE = 2  # tolerances, so that a loop which follows its probe shows it
_OPERATORS_MOVE = 5  # tolerances; following every smaller one would chase a biased readback
_SINGLE = float(np.finfo(np.float32).eps)
_NOISE_SAMPLES = 20
_LEAST_EXCESS = 2e-4  # of what a shared limit's sum spans

TAKEN = (Fault.MANUAL, Fault.DISABLED)
"""A loop's switches say that it is not ours."""
IN_DOUBT = (Fault.STALE, Fault.BAD_QUALITY)
"""They cannot be believed."""


class Strain(NamedTuple):
    """How one loop stands to the shared limits."""

    exceeded: bool = False
    """Whether the real inputs break any of them."""
    blamed: bool = False
    """Whether an excess lasts because this loop does not give up room."""
    side: float = 0.0
    """The direction in which it approaches the nearest of them."""


class Loop:
    """One input: where it really is, and whether it goes where it is told.

    An input that does not is bounded in the plan. Its setpoint is kept just beyond that bound, as a
    probe which shows when it is free again.

    Attributes:
        value: Where the input really is; NaN until that is known.
        measured: Whether `value` was read at this sample.
        setpoint: What its node holds; if that has never been readable, what was last written.
        fault: Why it is not free.
        resolution: The least move that the control system is sure to notice.
        count: What one count of its setpoint's node is worth; zero in floating point.
    """

    def __init__(self, case: Case, index: int, settings: ServeSettings) -> None:
        self.signal = signal = case.inputs[index]
        tag, width = settings.tags.get(signal.name, LiveTag()), signal.upper - signal.lower
        self.lags, self.tracks = tag.readback is not None, tag.track
        self.resolution = RESOLUTION * width
        self.count = 0.0
        zero = tag.conversion(signal).to_signal(0.0)
        self._magnitude = max(abs(signal.lower - zero), abs(signal.upper - zero))
        self.tolerance = tag.tolerance or (FOLLOWING * width if self.lags else self.resolution)
        self._patience = settings.follow_samples if self.lags else 1
        self._plausible = input_range(signal, settings.fault_settings)
        self._strain = Strain()
        self.value = self.setpoint = self._anchor = math.nan
        self.fault: Fault | None = None
        self.measured = self._transferring = self._taken_over = False
        self._readable = self._lost = False
        self._side, self._position, self._probe, self._probed_at = 0.0, math.nan, math.nan, math.nan
        self.forget()

    @property
    def remote(self) -> bool:
        """Whether the operator has given the loop to the controller."""
        return self.fault not in (*TAKEN, *IN_DOUBT)

    @property
    def resting(self) -> float:
        """The setpoint that changes nothing."""
        return self.setpoint if abs(self.setpoint - self.value) <= self.tolerance else self.value

    @property
    def origin(self) -> float:
        """From where its move limit counts. A setpoint that the loop has not been using is void."""
        in_force = self.remote and not self._transferring and not math.isnan(self.setpoint)
        return self.setpoint if in_force else self.resting

    @property
    def obstacle(self) -> Fault | None:
        """Why no setpoint is known to be within both the limits and a move of the plant's own."""
        if self._lost and self.fault not in TAKEN:
            return Fault.MISSING
        if math.isnan(self.value) or (self._transferring and not self.measured):
            return Fault.MISSING
        nearest = min(max(self.origin, self.signal.lower), self.signal.upper)
        return Fault.EXCEEDED if self.remote and not self._is_move(nearest, self.origin) else None

    def _is_move(self, to: float, start: float) -> bool:
        return not abs(to - start) > (self.signal.max_move or math.inf) * (1 + 1e-9)

    def may_write(self, value: float, held: float) -> bool:
        """Just before a write, with what the setpoint's node now holds."""
        if math.isnan(held):
            return not self._readable
        return self._transferring or self._is_move(value, held)

    @property
    def deviation(self) -> float:
        """How far a free input is beyond its last command."""
        deviation = self.value - self._command
        return deviation if self.measured and not self.fault and math.isfinite(deviation) else 0.0

    def forget(self) -> None:
        """No command is outstanding any more."""
        self._command, self._waited, self._taken = math.nan, 0, True
        self._answer: Fault | None = None
        self.fault = None if self.remote else self.fault

    def read(self, value: float, setpoint: float) -> None:
        low, high = self._plausible
        last_written = self._command if self._taken else self.setpoint
        shown, self.measured = low <= setpoint <= high, low <= value <= high
        self._readable |= shown
        # What was last written is no guide: the control system may have restarted.
        self._lost = not shown and (self._readable or not self.measured)
        self.setpoint = setpoint if shown else math.nan if self._lost else last_written
        if self.measured:
            self.value = value
        elif self.fault is None and not self._waited and shown and not math.isnan(self.value):
            self.value = setpoint

    def wrote(self, command: float, answer: Fault | None = None, taken: bool = True) -> None:
        """`answer` says what the server objected, and `taken` if it stored a value all the same."""
        self._command, self._answer, self._taken = command, answer, taken

    def judge(self, withheld: Fault | None, strain: Strain) -> None:
        """Once per sample, after `read`. `withheld` is what the mode and enable tags say."""
        self._transferring, self._strain = self._taken_over and withheld is None, strain
        # Without a readback to start from, a transfer waits.
        self._taken_over = withheld in TAKEN or (
            self._taken_over and bool(withheld or self.obstacle)
        )
        if withheld or self._transferring or not self.remote:
            self.forget()
            self.fault, self._anchor = withheld, self.value
        elif self._answer:
            held = self.value if math.isnan(self.setpoint) else self.setpoint
            reach = self.resolution
            if self._answer is Fault.CLAMPED and not self._taken:
                # The server does not say where its range ends, so bisect.
                reach, self.fault = max(reach, abs(self._command - held) / 2), None
            self._restrict(self._answer, held, reach)
        elif self._is_stuck() or strain.blamed:
            reach = max(_PROBE * self.tolerance, self.resolution)
            self._restrict(Fault.NOT_FOLLOWING, self.value, reach)
        else:
            self.fault = None

    def _is_stuck(self) -> bool:
        stuck, gap = self.fault is Fault.NOT_FOLLOWING, self._command - self.value
        if not self.measured:
            return stuck
        progress = np.sign(gap) * (self.value - self._anchor) / self.tolerance
        if not abs(gap) > self.tolerance or progress > (1 if stuck else 0.5):
            self._anchor, self._waited = self.value, 0
            return False
        self._waited += 1
        if runs_away := progress < -0.5:
            self._anchor = self.value
        return stuck or self._waited >= self._patience or bool(runs_away and self._strain.exceeded)

    def _restrict(self, fault: Fault, position: float, reach: float) -> None:
        side = float(np.sign(self._command - position))
        moved = abs(position - self._probed_at) > _OPERATORS_MOVE * reach / _PROBE
        if moved or (fault, side) != (self.fault, self._side):
            self._probe = min(max(position + side * reach, self.signal.lower), self.signal.upper)
            self._probed_at = position
        self.fault, self._side, self._position = fault, side, position

    @property
    def bounds(self) -> tuple[float, float]:
        """For the plan."""
        if math.isnan(self.value) or not (self.fault or self._transferring):
            return -math.inf, math.inf
        if self._transferring:
            return self.resting, self.resting
        if self.fault is Fault.REFUSED or not self.remote or not self._side:
            return self.value, self.value
        # The loop may follow its probe at any time, so the plan leaves room for that.
        edge = self._probe if self._side == self._strain.side else self._position
        return (-math.inf, edge) if self._side > 0 else (edge, math.inf)

    @property
    def reach(self) -> tuple[float, float]:
        """The setpoints that may be written next, and stay within the move limit once rounded."""
        signal, move = self.signal, self.signal.max_move
        if move is None:
            return signal.lower, signal.upper
        if self.count:
            move = math.floor(move / self.count + 1e-9) * self.count
        else:
            move = max(move - _SINGLE * self._magnitude, 0.0)
        starts = [self.origin]
        if self._taken and not self._answer and abs(self._command - self.origin) <= 1.01 * move:
            starts.append(self._command)  # The node may be slow to show it.
        low, high = np.clip([max(starts) - move, min(starts) + move], signal.lower, signal.upper)
        return float(low), float(high)

    def goal(self, planned: float) -> float:
        """The setpoint to write for this planned input."""
        is_bounded = self.fault and self.remote
        if is_bounded and min(abs(planned - edge) for edge in self.bounds) < self.resolution:
            planned = self._probe
        return min(max(planned, self.reach[0]), self.reach[1])


class LimitWatch:
    """Compares the real inputs with the shared limits."""

    def __init__(self, case: Case, patience: int) -> None:
        self._limits, self._patience = case.input_limits, patience
        self._names = case.input_limits.names
        self._history: collections.deque[np.ndarray] = collections.deque(maxlen=_NOISE_SAMPLES)
        self._lasted = np.zeros(len(self._names), int)

    def judge(self, loops: list[Loop]) -> tuple[list[str], list[Strain]]:
        """The limits that are exceeded, by much or for long, and how each loop stands to them."""
        matrix = self._limits.matrix
        excess = matrix @ np.array([loop.value for loop in loops]) - self._limits.bound
        if not excess.size or np.isnan(excess).any():
            return [], [Strain()] * len(loops)
        self._history.append(excess)
        changes = np.abs(np.diff(self._history, axis=0))
        noise = 1.5 * np.median(changes, axis=0) if len(changes) else 0.0
        least = np.maximum(noise, _LEAST_EXCESS * np.abs(matrix) @ self._limits.width)
        self._lasted = np.where(excess > least, self._lasted + 1, 0)
        lasting = self._lasted >= self._patience
        exceeded = lasting | (excess > np.abs(matrix) @ [loop.tolerance for loop in loops])

        shares = matrix * np.array([loop.deviation for loop in loops])[None]
        explained = lasting & (shares.max(axis=1) > excess / 2)
        blamed = shares.argmax(axis=1)[explained]
        distances = np.divide(
            -excess[:, None], np.abs(matrix), out=np.full(matrix.shape, np.inf), where=matrix != 0
        )
        strains = [
            Strain(bool(exceeded.any()), index in blamed, float(np.sign(matrix[row, index])))
            for index, row in enumerate(distances.argmin(axis=0))
        ]
        return [name for name, over in zip(self._names, exceeded, strict=True) if over], strains
