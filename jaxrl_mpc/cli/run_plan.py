"""Turning the arguments of `run` into a plan, which must stay the same when the run resumes."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from jaxrl_mpc.calibration.result import Calibration
from jaxrl_mpc.cases.loading import inside_file, run_file
from jaxrl_mpc.cli.arguments import DeviceName, case_file, open_case, open_scenario
from jaxrl_mpc.cli.settings import read_settings, with_flags
from jaxrl_mpc.cli.sweep import parse_sweep
from jaxrl_mpc.learning.presets import LEARNED_CONTROLLERS, TrainingSetup
from jaxrl_mpc.learning.settings import TrainingSettings
from jaxrl_mpc.process import Case
from jaxrl_mpc.process.analysis.checks import check_case
from jaxrl_mpc.process.forecasts import forecast_names
from jaxrl_mpc.process.scenarios import evaluation_scenario
from jaxrl_mpc.storage.documents import plain
from jaxrl_mpc.storage.fingerprint import code_hash, differences, fingerprint

_RECORDED = ("settings", "case", "calibration", "scenario", "plant", "sweep")
_DIFFERENCES_SHOWN = 3
# Records of earlier releases lack these settings, and their runs had these values.
_EARLIER_DEFAULTS = {"rule": "least-squares", "estimator": "ekf", "payback": 50_000.0}


@dataclass(frozen=True)
class Request:
    """The arguments of `run`. An argument that was not given is None."""

    case_name: str
    flags: Mapping[str, Any]
    config: Path | None
    scenario: Path | None
    calibration: Path | None
    plant: str | None = None
    sweep: Sequence[str] = ()
    device: DeviceName = "auto"


@dataclass(frozen=True)
class OutsidePlant:
    """A function in a user's file that makes a Gymnasium environment."""

    source: Path
    name: str
    function: Callable[[], Any]

    @staticmethod
    def of(argument: str) -> "OutsidePlant":
        file, _, name = argument.rpartition(":")
        if not file.endswith(".py"):
            raise ValueError(f"--plant takes FILE.py:NAME, not {argument!r}")
        function = getattr(run_file(Path(file), "plant"), name, None)
        if not callable(function):
            raise ValueError(f"{file} has no function called {name!r} that makes an environment")
        return OutsidePlant(Path(file), name, function)

    def __call__(self) -> Any:
        with inside_file(self.source):
            return self.function()


@dataclass(frozen=True)
class Plan:
    """Everything that decides a run's results.

    `scenario_log` names the log that the scenario came from, and `source` is the case's file.
    Either is None if there is no such file.
    """

    case: Case
    settings: TrainingSettings
    scenario: np.ndarray
    scenario_log: str | None
    calibration: Calibration | None
    source: Path | None
    plant: OutsidePlant | None
    sweep: dict[str, list[float]]

    @staticmethod
    def of(request: Request, earlier: dict[str, Any] | None) -> "Plan":
        """Make the plan. What the request leaves out comes from the `earlier` run's record."""
        if earlier:
            _check_record(earlier)
        file, saved = read_settings(request.config), earlier or {}
        given = with_flags(file.training, request.flags).model_dump(exclude_unset=True)
        settings = with_flags(TrainingSettings(), saved.get("settings", {}) | given)

        sweep = parse_sweep(request.sweep or saved.get("sweep") or ())
        variants = math.prod(map(len, sweep.values())) if sweep else len(LEARNED_CONTROLLERS)
        members = 1 if request.plant else variants * settings.seeds * settings.parallel_episodes
        case, calibration = open_case(request.case_name, members=members), None
        if earlier and earlier["case"]["name"] != case.name:
            raise ValueError(
                f"cannot resume: the case was {earlier['case']['name']}, not {case.name}"
            )
        if request.calibration:
            calibration = Calibration.load(request.calibration)
        elif saved.get("calibration"):
            calibration = Calibration.model_validate(saved["calibration"])
        case = calibration.apply(case) if calibration else case

        # The plant's file is never taken from the record, since opening a run must not run code.
        if saved.get("plant") and not request.plant:
            raise ValueError("cannot resume: this run used an environment, so give --plant again")
        if plant := OutsidePlant.of(request.plant) if request.plant else None:
            case = case.without_truth
        elif case.plant is None:
            raise ValueError(
                f"{case.name} has no simulated plant: give its Case a plant=Plant(...), give "
                "--plant, or work from logs with `calibrate` and `learn`"
            )

        if request.scenario is None and saved and (saved["scenario_log"] or case.scenario is None):
            scenario, log = evaluation_scenario(case, saved["scenario"]), saved["scenario_log"]
        else:
            scenario = open_scenario(request.scenario, case, file.log)
            log = request.scenario and request.scenario.name
        check_case(case)
        if log and forecast_names(case):
            case = replace(case, scenario=scenario)  # The default horizon depends on the scenario.
        settings = TrainingSetup.of(case, settings).settings
        source = case_file(request.case_name)
        return Plan(case, settings, scenario, log, calibration, source, plant, sweep)

    def record(self) -> dict[str, Any]:
        """Return the plan as `run.json` stores it."""
        calibration = self.calibration and self.calibration.model_dump(mode="json") | {"logs": []}
        record = {
            "settings": self.settings.model_dump(mode="json"),
            "case": fingerprint(self.case, self.source),
            "calibration": calibration,
            "scenario_log": self.scenario_log,
            "scenario": self.scenario,
        }
        if self.plant:
            record["plant"] = {"name": self.plant.name, "code": code_hash(self.plant.source)}
        if self.sweep:
            record["sweep"] = [
                f"{n}={','.join(map(repr, values))}" for n, values in self.sweep.items()
            ]
        return plain(record)


class _Named(pydantic.BaseModel):
    name: pydantic.StrictStr


class _Record(pydantic.BaseModel):
    """The parts of `run.json` that a resumed run relies on."""

    settings: TrainingSettings
    case: _Named
    calibration: Calibration | None
    scenario: list[list[pydantic.FiniteFloat]]
    scenario_log: str | None
    sweep: list[pydantic.StrictStr] = []


def _check_record(record: dict[str, Any]) -> None:
    try:
        _Record.model_validate(record)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        problem = f"it lacks {place}" if first["type"] == "missing" else f"{place} is not valid"
        raise ValueError(f"run.json is damaged: {problem}") from None


def check_same(earlier: dict[str, Any], record: dict[str, Any], refusal: str) -> None:
    """Raise a `ValueError` that names the differences between two runs' records."""
    # An older release did not know every setting.
    earlier = earlier | {"settings": record["settings"] | _EARLIER_DEFAULTS | earlier["settings"]}
    changes = [
        text for key in _RECORDED for text in differences(earlier.get(key), record.get(key), key)
    ]
    if changes:
        shown = [text.removeprefix("settings.") for text in changes[:_DIFFERENCES_SHOWN]]
        more = f" (and {len(changes) - len(shown)} more)" if len(changes) > len(shown) else ""
        raise ValueError(f"{refusal}: {'; '.join(shown)}{more}")
