"""The result of a calibration, and the JSON file that stores it."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    FiniteFloat,
    PlainSerializer,
    PlainValidator,
    ValidationError,
)

from jaxrl_mpc._files import write_file
from jaxrl_mpc.process.case import Case, Plant
from jaxrl_mpc.process.signals import Parameter

FORMAT_VERSION = 1


def _to_array(value: Any) -> np.ndarray:
    try:
        return np.array(value, dtype=float)
    except TypeError as error:
        raise ValueError("it must hold numbers") from error


def _to_list(array: np.ndarray) -> Any:
    """JSON has no NaN, so a missing value is stored as null."""
    cells = array.astype(object)
    cells[~np.isfinite(array)] = None
    return cells.tolist()


Numbers = Annotated[np.ndarray, PlainValidator(_to_array), PlainSerializer(_to_list)]
Level = Annotated[FiniteFloat, Field(gt=0)]


class _Record(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class ParameterEstimate(_Record):
    """One fitted number.

    Attributes:
        name: The parameter's name, with the index of an array's entry, as in `gain[0]`.
        start: Its value before the fit.
        value: Its fitted value.
        interval: Its confidence interval, or None if the data do not identify it.
        at_bound: Whether the fit stopped at one of its bounds.
        trades_with: The other unidentified numbers that can make up for a change in this one.
    """

    name: str
    start: float
    value: float
    interval: tuple[float, float] | None
    at_bound: bool
    trades_with: tuple[str, ...] = ()

    @property
    def identified(self) -> bool:
        """Whether the data determine it."""
        return self.interval is not None


class LogFit(_Record):
    """A comparison of one log with the model, as means over each sample.

    Attributes:
        name: The log's name.
        held_out: Whether it was predicted and not fitted.
        time: The end of each sample in seconds, of shape `(samples,)`.
        measured: The readings, of shape `(samples, outputs)`. A row of NaN marks a break.
        fitted: The fitted model's outputs, in the same shape.
        before: The outputs with the starting parameters, in the same shape.
        rmse: The fitted model's RMSE by output name, in the output's unit, on means over
            `Calibration.mean_over`. It is None without readings, or if the model is not finite.
        rmse_before: The RMSE with the starting parameters.
    """

    name: str
    held_out: bool
    time: Numbers
    measured: Numbers
    fitted: Numbers
    before: Numbers
    rmse: dict[str, float | None]
    rmse_before: dict[str, float | None]


class Calibration(_Record):
    """Fitted parameters and noise levels, with the evidence for them.

    Attributes:
        format_version: The version of the file that `save` writes.
        case: The name of the case that was fitted.
        sample_time: Its sample time in seconds, to which `process_noise` refers.
        parameters: The fitted values by name, each in its parameter's shape.
        process_noise: The standard deviation of each state's change per sample, by name.
        measurement_noise: The standard deviation of a single reading, by output name.
        confidence: The probability that an interval contains the true value.
        estimates: Each fitted number with its interval.
        converged: Whether the search reached an optimum.
        mean_over: The seconds over which errors are averaged for the RMSEs.
        logs: The comparison of each log with the model. The held-out logs come last.
        notes: Reasons to doubt the result. Show them to the user.
    """

    format_version: Literal[1] = FORMAT_VERSION
    case: str
    sample_time: Level
    parameters: dict[str, Numbers]
    process_noise: dict[str, Level]
    measurement_noise: dict[str, Level]
    confidence: float
    estimates: tuple[ParameterEstimate, ...]
    converged: bool
    mean_over: float
    logs: tuple[LogFit, ...]
    notes: tuple[str, ...]

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The names of the estimates that the data do not determine."""
        return tuple(estimate.name for estimate in self.estimates if not estimate.identified)

    def apply(self, case: Case) -> Case:
        """Return `case` with these parameters and noise levels. The plant is unchanged.

        Raises:
            ValueError: If the case has other parameters, states or outputs, or a fitted value lies
                outside its bounds.
        """
        known = case.model_parameters
        for problem in self._mismatches(case):
            raise ValueError(f"the calibration of {self.case} does not fit {case.name}: {problem}")
        built = known.build({name: np.array(value) for name, value in self.parameters.items()})
        parameters = dict(case.parameters)
        for name, value in built.items():
            old = parameters[name]
            parameters[name] = replace(old, start=value) if isinstance(old, Parameter) else value
        # Independent random changes grow with the square root of time.
        per_sample = float(np.sqrt(case.sample_time / self.sample_time))
        stated = {
            f"{kind}.{signal.name}.noise": signal.noise
            for kind in ("states", "outputs")
            for signal in getattr(case, kind)
        }
        return replace(
            case,
            before_calibration=stated | dict(case.before_calibration),
            parameters=parameters,
            states=[replace(s, noise=self.process_noise[s.name] * per_sample) for s in case.states],
            outputs=[replace(s, noise=self.measurement_noise[s.name]) for s in case.outputs],
            plant=_pinned_plant(case),
        )

    def save(self, path: str | Path) -> None:
        """Write JSON to `path`. An existing file is replaced only once the new one is complete."""
        write_file(path, self.model_dump_json() + "\n")

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read the file that `save` wrote to `path`. Raises `ValueError` for other files."""
        try:
            content = json.loads(Path(path).read_bytes())
        except OSError as error:
            raise ValueError(f"{path}: {error.strerror or error}") from error
        except UnicodeDecodeError:
            raise ValueError(f"{path}: not a calibration, or not saved as UTF-8") from None
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path}: not a calibration, since it is not JSON ({error})") from None
        if not isinstance(content, dict) or not {"format_version", "estimates"} & set(content):
            raise ValueError(f"{path}: not a calibration")
        if (version := content.get("format_version")) != FORMAT_VERSION:
            raise ValueError(
                f"{path}: it has format version {version!r}; this jaxrl-mpc reads {FORMAT_VERSION}"
            )
        try:
            return cls.model_validate(content)
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"]))
            raise ValueError(f"{path}: not a valid calibration: {place}: {first['msg']}") from None

    def _mismatches(self, case: Case) -> list[str]:
        known, found = case.model_parameters, []
        for name, value in self.parameters.items():
            if name not in known.start:
                found.append(f"it has no parameter {name}")
            elif value.shape != known.start[name].shape:
                found.append(f"{name} has the shape {known.start[name].shape}, not {value.shape}")
            elif not np.all((known.lower[name] <= value) & (value <= known.upper[name])):
                found.append(f"the fitted {name} lies outside its bounds")
        for kind, levels in ("states", self.process_noise), ("outputs", self.measurement_noise):
            if set(levels) != {signal.name for signal in getattr(case, kind)}:
                found.append(f"its {kind} are not {', '.join(levels)}")
        return found


def _pinned_plant(case: Case) -> Plant | None:
    """Return the plant with all its parameters stated, so that fitted values do not change it."""
    if case.plant is None:
        return None
    starts = case.model_parameters.build(case.model_parameters.start)
    if callable(draw := case.plant.parameters):
        return replace(case.plant, parameters=lambda key: {**starts, **draw(key)})
    return replace(case.plant, parameters={**starts, **draw})
