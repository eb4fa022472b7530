"""The named quantities of a process."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy.typing as npt


@dataclass(frozen=True)
class Signal:
    """A named quantity.

    Attributes:
        name: As it appears in logs, reports and settings.
        unit: That of all its values, such as "L/min".
        plausible: (low, high). A logged or live value outside is taken for a fault or a wrong unit.
    """

    name: str
    unit: str = ""
    _: KW_ONLY
    plausible: tuple[float, float] | None = None


@dataclass(frozen=True)
class Limited(Signal):
    """A signal with soft limits.

    Attributes:
        lower: A soft limit, in the signal's unit.
        upper: Likewise.
        penalty: The profit lost per sample and unit of violation. Learner and verdict charge
            exactly that. By default it is more than breaking the limit can earn.
    """

    _: KW_ONLY
    lower: float = -math.inf
    upper: float = math.inf
    penalty: float | None = None


@dataclass(frozen=True)
class State(Limited):
    """A state of the model.

    Attributes:
        start: A guess from which the first steady state is found.
        noise: The standard deviation of the change per sample that the estimator allows for
            beyond the model, in the state's unit; by default from the model.
        block: States and inputs with different labels do not affect each other, which makes
            derivatives cheaper.
        algebraic: Whether its entry of `dynamics` is a residual, which is zero at all times.
    """

    _: KW_ONLY
    start: float
    noise: float | None = None
    block: int = 0
    algebraic: bool = False


@dataclass(frozen=True)
class Output(Limited):
    """A measurement.

    Attributes:
        noise: The standard deviation of a reading, in the output's unit; 0 for an exact sensor.
        delay: A reading shows the process as it was so many seconds earlier.
        every: Seconds between readings, for a lab sample or an analyser.
    """

    _: KW_ONLY
    noise: float
    delay: float = 0.0
    every: float | None = None


@dataclass(frozen=True)
class Input(Signal):
    """A manipulated variable.

    Attributes:
        lower: A hard limit, in the input's unit.
        upper: Likewise.
        start: Its value before the controller takes over.
        noise: The standard deviation of what the simulated actuator delivers.
        move_weight: Starts its diagonal entry of `R`, in profit per unit squared. By default it
            follows from how much the profit varies over the input's range.
        target_weight: The same for `Q_u`.
        block: As for a `State`.
        delay: The dead time after which it acts, in seconds.
        max_move: The most that it moves from one sample to the next, in its unit.
    """

    _: KW_ONLY
    lower: float
    upper: float
    start: float
    noise: float = 0.0
    move_weight: float | None = None
    target_weight: float | None = None
    block: int = 0
    delay: float = 0.0
    max_move: float | None = None


@dataclass(frozen=True)
class Disturbance(Signal):
    """A quantity that acts on the process, and that the controller cannot set.

    Attributes:
        start: Its usual value, in its unit.
        lower: With `upper`, the range within which training varies it; by default `start`.
        upper: The other end of that range.
        measured: If not, it is estimated from the outputs.
        forecast: Whether its coming values are known, as a price's are. The ENMPC plans with
            them, and takes any other disturbance as constant.
        drift: If it is not measured, the standard deviation of its change per sample that the
            estimator allows for; by default from its range and the model.
    """

    _: KW_ONLY
    start: float
    lower: float | None = None
    upper: float | None = None
    measured: bool = True
    forecast: bool = False
    drift: float | None = None

    @property
    def span(self) -> tuple[float, float]:
        """The training range, which is the single value `start` unless one is given."""
        lower = self.start if self.lower is None else self.lower
        upper = self.start if self.upper is None else self.upper
        return lower, upper


@dataclass(frozen=True)
class SharedLimit(Signal):
    """A hard limit on a weighted sum of inputs: `lower ≤ Σ weights[name] · input ≤ upper`.

    Attributes:
        weights: By the input's name. One that is left out counts as zero.
        lower: In the limit's unit.
        upper: Likewise. Give one of the two, or both.
    """

    _: KW_ONLY
    weights: dict[str, float]
    lower: float = -math.inf
    upper: float = math.inf

    def coefficients(self, inputs: Sequence[Input]) -> list[float]:
        """The weights in the order of the `inputs`."""
        return [self.weights.get(signal.name, 0.0) for signal in inputs]


@dataclass(frozen=True)
class Parameter:
    """A learnable number or array of the model, with its bounds.

    Attributes:
        start: A number or an array, in the unit that the equations expect.
        lower: A number, or an array shaped like `start`.
        upper: Likewise. Learning takes half the distance between the bounds for a plausible
            error, or the size of `start` if there are none.
    """

    start: npt.ArrayLike
    lower: npt.ArrayLike = -math.inf
    upper: npt.ArrayLike = math.inf
