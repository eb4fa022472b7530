"""A case's simulated plant as an environment."""

import os
import sys
from typing import Any, NamedTuple

import cloudpickle
import gymnasium
import jax
import numpy as np
from gymnasium.spaces import Box
from jaxtyping import ArrayLike, Float

from jaxrl_mpc.control.design import default_horizon
from jaxrl_mpc.learning.settings import MOST_STEPS
from jaxrl_mpc.process.analysis.checks import check_case
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.forecasts import continued, forecast_columns
from jaxrl_mpc.process.integration.simulation import (
    acting_inputs,
    noise_size,
    plant_outputs,
    sample_plant,
    settle_plant,
    true_values,
)
from jaxrl_mpc.process.model_parameters import ModelValues
from jaxrl_mpc.process.scenarios import evaluation_scenario, random_scenario
from jaxrl_mpc.xla.devices import on_cpu
from jaxrl_mpc.xla.eager import quick_jit

_UNBOUNDED = 1e30


class _LastStep(NamedTuple):
    """The plant's last inputs and observation, as they were inside any wrappers."""

    step: int
    inputs: np.ndarray
    observation: np.ndarray


def _share_case_files() -> None:
    """Pickle the modules from `load_case` by value, since a spawned worker cannot import them."""
    for name, module in list(sys.modules.items()):
        if name.startswith("_case_"):
            cloudpickle.register_pickle_by_value(module)


class CaseEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """A case's simulated plant.

    An action in [−1, 1] spans each input's range, and is saturated onto the move limits and the
    shared limits. An observation is the measured outputs, the measured disturbances of the coming
    sample, and then the forecast of each disturbance that has one, for the samples after that.
    A lab value is held until the next. The reward is the profit at the observed outputs. A step's
    `info` holds the `inputs` that the plant got, in the case's units, and the `true_profit`. An
    episode is truncated at its end, and never terminates.

    JAX does not survive a fork, so give an `AsyncVectorEnv` `context="spawn"`.

    Args:
        case: A process with a simulated plant.
        steps: The number of samples in an episode. Its disturbances are drawn anew at each reset.
        scenario: Fixed disturbances for every episode instead, with one row per sample.
        render_mode: Only None, since there is nothing to draw.
        forecast_samples: The length of each forecast; by default what the default horizon needs.

    Attributes:
        case: The process.
    """

    _jax_process: int | None = None

    @on_cpu
    def __init__(
        self,
        case: Case,
        steps: int = 1200,
        scenario: Float[ArrayLike, "steps disturbances"] | None = None,
        render_mode: str | None = None,
        forecast_samples: int | None = None,
    ) -> None:
        if render_mode is not None:
            raise ValueError(f"a CaseEnv draws nothing: pass render_mode=None, not {render_mode!r}")
        for name, count in {"steps": steps, "forecast_samples": forecast_samples or 0}.items():
            if isinstance(count, int | np.integer) and count > MOST_STEPS:
                raise ValueError(f"{name} is {count:,}, and the limit is {MOST_STEPS:,}")
        self.case, self._steps, self.render_mode = case, steps, render_mode
        self.action_space = Box(-1.0, 1.0, (len(case.inputs),), np.float64)
        self._forecast_columns, self._forecast_samples = (
            forecast_columns(case),
            forecast_samples or 0,
        )
        if not isinstance(self._forecast_samples, int | np.integer) or self._forecast_samples < 0:
            raise ValueError(f"forecast_samples must be a count, not {forecast_samples!r}")
        if self._forecast_columns and forecast_samples is None:
            self._refuse_fork()
            check_case(case)
            self._forecast_samples = default_horizon(case).samples - 1
        self._measured = [i for i, signal in enumerate(case.disturbances) if signal.measured]
        observed = (
            len(case.outputs)
            + len(self._measured)
            + len(self._forecast_columns) * self._forecast_samples
        )
        self.observation_space = Box(-_UNBOUNDED, _UNBOUNDED, (observed,), np.float64)
        if self._is_forked():
            return  # `reset` raises the error, since a vector environment would hide it here.
        CaseEnv._jax_process = os.getpid()
        _share_case_files()
        check_case(case)
        self._fixed = None if scenario is None else evaluation_scenario(case, scenario)

        def start(d: jax.Array, values: ModelValues) -> tuple[jax.Array, jax.Array]:
            u = jax.numpy.asarray(case.start_inputs)
            x = settle_plant(case, u, d, values)
            return x, plant_outputs(case, x, u, d, values)

        def sample(
            x: jax.Array,
            action: jax.Array,
            d: jax.Array,
            noise: jax.Array,
            last: Any,
            held: Any,
            values: ModelValues,
        ) -> Any:
            limits = case.input_limits
            u = limits.saturate((action + 1) / 2 * limits.width + limits.lower, limits.reach(last))
            result = sample_plant(case, x, u, d, noise, values)
            waiting = jax.numpy.isnan(result.measured) & jax.numpy.isfinite(result.outputs)
            result = result._replace(measured=jax.numpy.where(waiting, held, result.measured))
            return u, result, case.profit(result.measured, acting_inputs(case, result.state, u), d)

        _ = case.truth
        self._start, self._sample = quick_jit(start), quick_jit(sample)

    @staticmethod
    def _is_forked() -> bool:
        return CaseEnv._jax_process not in (None, os.getpid())

    def _refuse_fork(self) -> None:
        if self._is_forked():
            raise RuntimeError(
                'JAX hangs in a forked process: give AsyncVectorEnv context="spawn", '
                "or use SyncVectorEnv"
            )

    @on_cpu
    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode with the plant at rest under the inputs' start values.

        Args:
            seed: The seed of the noise, the disturbances and the parameters of a random plant.
            options: Not used.
        """
        self._refuse_fork()
        super().reset(seed=seed)
        if self._fixed is None:
            label = int(self.np_random.integers(2**31))
            self._scenario = random_scenario(self.case, self._steps, label)
        else:
            self._scenario = self._fixed
        self._step = 0
        self._future = continued(self.case, self._scenario, self._forecast_samples + 1)[
            :, self._forecast_columns
        ]
        is_random = self.case.plant is not None and callable(self.case.plant.parameters)
        key = jax.random.key(int(self.np_random.integers(2**31))) if is_random else None
        self._values = true_values(self.case, key)
        self._state, outputs = self._start(self._scenario[0], self._values)
        noise = self.np_random.normal(0.0, [signal.noise for signal in self.case.outputs])
        observation = self._observation(np.asarray(outputs) + noise)
        self._last_step = _LastStep(0, self.case.start_inputs, observation.copy())
        return observation, {}

    def _observation(self, measured: np.ndarray) -> np.ndarray:
        step = min(self._step, len(self._scenario) - 1)
        forecast = self._future[step + 1 :][: self._forecast_samples]
        return np.concatenate([measured, self._scenario[step, self._measured], forecast.T.ravel()])

    @on_cpu
    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Run the plant for one sample under `action`, which holds a number for each input."""
        self._refuse_fork()
        if not hasattr(self, "_last_step"):
            raise gymnasium.error.ResetNeeded("call reset before the first step")
        action, last = np.asarray(action, float), len(self._scenario) - 1
        if action.shape != self.action_space.shape or not np.isfinite(action).all():
            raise ValueError(f"an action is {len(self.case.inputs)} finite numbers, not {action}")
        noise = self.np_random.standard_normal(noise_size(self.case))
        d = self._scenario[min(self._step, last)]
        held = self._last_step.observation[: len(self.case.outputs)]
        inputs, sample, reward = jax.device_get(
            self._sample(self._state, action, d, noise, self._last_step.inputs, held, self._values)
        )
        if not np.isfinite(reward):
            raise ValueError(f"{self.case.name}: the plant could not be simulated at {inputs}")
        self._state, self._step = sample.state, self._step + 1
        observation = self._observation(sample.measured)
        self._last_step = _LastStep(self._step, inputs, observation.copy())
        info = {"inputs": inputs.copy(), "true_profit": float(sample.profit)}
        return observation, float(reward), False, self._step > last, info
