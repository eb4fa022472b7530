"""The named quantities of a process."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy.typing as npt


@dataclass(frozen=True)
class Signal:
    """A named quantity.

    Attributes:
        name: The name under which it appears in logs, reports and settings.
        unit: The unit of all its values, such as "L/min".
        plausible: A range (low, high). A logged or live value outside this range is treated as a
            fault or a wrong unit.
    """

    name: str
    unit: str = ""
    _: KW_ONLY
    plausible: tuple[float, float] | None = None


@dataclass(frozen=True)
class Limited(Signal):
    """A signal with soft limits.

    Attributes:
        lower: The lower soft limit, in the signal's unit.
        upper: The upper soft limit.
        penalty: The profit lost per sample and per unit of violation. Learning and evaluation
            charge exactly this amount. The default is more than a violation can earn.
    """

    _: KW_ONLY
    lower: float = -math.inf
    upper: float = math.inf
    penalty: float | None = None


@dataclass(frozen=True)
class State(Limited):
    """A state of the model.

    Attributes:
        start: The initial guess from which the first steady state is found.
        noise: The process noise that the estimator assumes: the standard deviation of the model's
            error over one sample, in the state's unit. The default is derived from the model.
        block: A label for an independent part of the process. States and inputs in different blocks
            do not affect each other, which makes derivatives cheaper.
        algebraic: If true, this state's entry of `dynamics` is the residual of an algebraic
            equation, which is kept at zero.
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
        noise: The standard deviation of a reading, in the output's unit. Give 0 for an exact
            sensor.
        delay: The sensor's dead time in seconds. A reading shows the process as it was that long
            ago.
        every: The seconds between readings, for a lab sample or an analyser.
    """

    _: KW_ONLY
    noise: float
    delay: float = 0.0
    every: float | None = None


@dataclass(frozen=True)
class Input(Signal):
    """A manipulated variable.

    Attributes:
        lower: The lower hard limit, in the input's unit.
        upper: The upper hard limit.
        start: The input's value before the controller takes over.
        noise: The standard deviation of the simulated actuator's error.
        move_weight: The initial value of this input's diagonal entry in `R`, in profit per unit
            squared. The default follows from how much the profit varies over the input's range.
        target_weight: The initial value of its diagonal entry in `Q_u`, in the same unit.
        block: The independent part of the process that it belongs to. See `State`.
        delay: The dead time before the input acts, in seconds.
        max_move: The largest change from one sample to the next, in the input's unit.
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
        start: The disturbance's usual value.
        lower: The lower end of the range over which training varies it. The default is `start`.
        upper: The upper end of that range. The default is `start`.
        measured: Whether it is measured. If not, it is estimated from the outputs.
        forecast: Whether its future values are known, as with a day-ahead price. The ENMPC plans
            with those values, and assumes that all other disturbances stay constant.
        drift: For an unmeasured disturbance, the standard deviation of its change per sample that
            the estimator assumes. The default follows from its range and the model.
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
        """The range that training covers. It is the single value `start` if no range is given."""
        lower = self.start if self.lower is None else self.lower
        upper = self.start if self.upper is None else self.upper
        return lower, upper


@dataclass(frozen=True)
class SharedLimit(Signal):
    """A hard limit on a weighted sum of inputs: `lower ≤ Σ weights[name] · input ≤ upper`.

    Attributes:
        weights: The weight of each input, by name. An input that is left out has weight zero.
        lower: The lower limit on the sum.
        upper: The upper limit on the sum. Give `lower`, `upper` or both.
    """

    _: KW_ONLY
    weights: dict[str, float]
    lower: float = -math.inf
    upper: float = math.inf

    def coefficients(self, inputs: Sequence[Input]) -> list[float]:
        """Returns the weights in the order of `inputs`."""
        return [self.weights.get(signal.name, 0.0) for signal in inputs]


@dataclass(frozen=True)
class Parameter:
    """A learnable number or array of the model, with its bounds.

    Attributes:
        start: The initial value: a number or an array, in the unit that the equations expect.
        lower: The lower bound: a number, or an array shaped like `start`.
        upper: The upper bound. Learning assumes that `start` may be off by half the distance
            between the bounds, or by its own magnitude if there are no bounds.
    """

    start: npt.ArrayLike
    lower: npt.ArrayLike = -math.inf
    upper: npt.ArrayLike = math.inf
