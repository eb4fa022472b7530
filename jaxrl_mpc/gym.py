"""Cases as Gymnasium environments, and Gymnasium environments as plants. Needs the extra `gym`."""

import os
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxrl_mpc.control.design import default_horizon
from jaxrl_mpc.control.estimators.estimator import Estimator
from jaxrl_mpc.control.exploration import Exploration
from jaxrl_mpc.control.loop import foreseeing
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.learning.offline import Learned
from jaxrl_mpc.learning.online import OnlineLearner, compiled_loop
from jaxrl_mpc.learning.presets import Recipe
from jaxrl_mpc.learning.rules.optimizers import Optimizers
from jaxrl_mpc.learning.rules.rule import Rule
from jaxrl_mpc.learning.settings import MOST_STEPS, TrainingSettings
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.checks import check_case
from jaxrl_mpc.process.forecasts import as_forecast, continued, forecast_columns, forecast_names
from jaxrl_mpc.process.scenarios import evaluation_scenario, random_scenario
from jaxrl_mpc.process.sensors import first_reports
from jaxrl_mpc.process.simulation import (
    acting_inputs,
    noise_size,
    plant_outputs,
    sample_plant,
    settle_plant,
)
from jaxrl_mpc.process.unmeasured import with_starts

try:
    import cloudpickle
    import gymnasium
    from gymnasium import wrappers
    from gymnasium.spaces import Box
except ImportError as error:
    raise ImportError("jaxrl_mpc.gym needs Gymnasium: install the extra `gym`") from error

__all__ = ["CaseEnv", "train_on_env"]

ToAction = Callable[[np.ndarray], Any]

_UNBOUNDED = 1e30
_SAME_INPUT = 1e-4  # of an input's range, which allows for actions in single precision
# By name, since not every release of Gymnasium has them all.
_SKIPPING_WRAPPERS = {"MaxAndSkipObservation", "RepeatAction"}
_DISTORTING_WRAPPERS = {f"{v}Observation" for v in ("Normalize", "Rescale", "Discretize", "Delay")}


class _Shown(NamedTuple):
    """What the plant itself last got and gave, whatever wrappers made of it."""

    step: int
    inputs: np.ndarray
    observation: np.ndarray


def _share_case_files() -> None:
    """A spawned worker cannot import a file that `load_case` ran, so it gets the code itself."""
    for name, module in list(sys.modules.items()):
        if name.startswith("_case_"):
            cloudpickle.register_pickle_by_value(module)


class CaseEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """A case's simulated plant.

    An action in [−1, 1] spans each input's range, and is saturated onto the move limits and the
    shared limits. An observation is the measured outputs, the measured disturbances of the coming
    sample, and then for each disturbance with a forecast its values at the samples after that one.
    A lab value is held until the next. The reward is the profit at the observed outputs. A step's
    `info` holds the `inputs` that the plant got, in the case's units, and the `true_profit`. An
    episode is truncated at its end, and never terminates.

    JAX does not survive a fork, so give an `AsyncVectorEnv` `context="spawn"`.

    Args:
        case: A process with a simulated plant.
        steps: The samples in an episode with random disturbances, which are new at each reset.
        scenario: Disturbances for every episode instead, a row per sample.
        render_mode: Only None, since there is nothing to draw.
        forecast_samples: The length of each forecast; by default what the default horizon needs.

    Attributes:
        case: The process.
    """

    _jax_process: int | None = None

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
        self._foreseen, self._ahead = forecast_columns(case), forecast_samples or 0
        if not isinstance(self._ahead, int | np.integer) or self._ahead < 0:
            raise ValueError(f"forecast_samples must be a count, not {forecast_samples!r}")
        if self._foreseen and forecast_samples is None:
            self._refuse_fork()
            check_case(case)
            self._ahead = default_horizon(case).samples - 1
        self._measured = [i for i, signal in enumerate(case.disturbances) if signal.measured]
        observed = len(case.outputs) + len(self._measured) + len(self._foreseen) * self._ahead
        self.observation_space = Box(-_UNBOUNDED, _UNBOUNDED, (observed,), np.float64)
        if self._is_forked():
            return  # `reset` says so: a vector environment passes on no error from here.
        CaseEnv._jax_process = os.getpid()
        _share_case_files()
        check_case(case)
        self._fixed = None if scenario is None else evaluation_scenario(case, scenario)

        def start(d: jax.Array) -> tuple[jax.Array, jax.Array]:
            u = jax.numpy.asarray(case.start_inputs)
            x = settle_plant(case, u, d)
            return x, plant_outputs(case, x, u, d)

        def sample(
            x: jax.Array, action: jax.Array, d: jax.Array, noise: jax.Array, last: Any, held: Any
        ) -> Any:
            limits = case.input_limits
            u = limits.saturate((action + 1) / 2 * limits.width + limits.lower, limits.reach(last))
            result = sample_plant(case, x, u, d, noise)
            waiting = jax.numpy.isnan(result.measured) & jax.numpy.isfinite(result.outputs)
            result = result._replace(measured=jax.numpy.where(waiting, held, result.measured))
            return u, result, case.profit(result.measured, acting_inputs(case, result.state, u), d)

        _ = case.truth
        self._start, self._sample = jax.jit(start), jax.jit(sample)

    @staticmethod
    def _is_forked() -> bool:
        return CaseEnv._jax_process not in (None, os.getpid())

    def _refuse_fork(self) -> None:
        if self._is_forked():
            raise RuntimeError(
                'JAX hangs in a forked process: give AsyncVectorEnv context="spawn", '
                "or use SyncVectorEnv"
            )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode with the plant at rest under the inputs' start values.

        Args:
            seed: Of the noise and the disturbances.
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
        self._future = continued(self.case, self._scenario, self._ahead + 1)[:, self._foreseen]
        self._state, outputs = self._start(self._scenario[0])
        noise = self.np_random.normal(0.0, [signal.noise for signal in self.case.outputs])
        observation = self._observation(np.asarray(outputs) + noise)
        self._shown = _Shown(0, self.case.start_inputs, observation.copy())
        return observation, {}

    def _observation(self, measured: np.ndarray) -> np.ndarray:
        step = min(self._step, len(self._scenario) - 1)
        forecast = self._future[step + 1 :][: self._ahead]
        return np.concatenate([measured, self._scenario[step, self._measured], forecast.T.ravel()])

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Run the plant for one sample under `action`, which holds a number for each input."""
        self._refuse_fork()
        if not hasattr(self, "_shown"):
            raise gymnasium.error.ResetNeeded("call reset before the first step")
        action, last = np.asarray(action, float), len(self._scenario) - 1
        if action.shape != self.action_space.shape or not np.isfinite(action).all():
            raise ValueError(f"an action is {len(self.case.inputs)} finite numbers, not {action}")
        noise = self.np_random.standard_normal(noise_size(self.case))
        d = self._scenario[min(self._step, last)]
        held = self._shown.observation[: len(self.case.outputs)]
        inputs, sample, reward = jax.device_get(
            self._sample(self._state, action, d, noise, self._shown.inputs, held)
        )
        if not np.isfinite(reward):
            raise ValueError(f"{self.case.name}: the plant could not be simulated at {inputs}")
        self._state, self._step = sample.state, self._step + 1
        observation = self._observation(sample.measured)
        self._shown = _Shown(self._step, inputs, observation.copy())
        info = {"inputs": inputs.copy(), "true_profit": float(sample.profit)}
        return observation, float(reward), False, self._step > last, info


def _layers(env: gymnasium.Env) -> list[Any]:
    """The environment itself, then its wrappers from the inside out."""
    return [*_layers(env.env), env] if isinstance(env, gymnasium.Wrapper) else [env]


def _normalized(case: Case) -> ToAction:
    return lambda u: 2 * (u - case.input_limits.lower) / case.input_limits.width - 1


def _guess_action(case: Case, space: gymnasium.Space) -> ToAction | None:
    """What an action space alone suggests."""
    limits = case.input_limits
    if not isinstance(space, Box) or space.shape != limits.lower.shape:
        return None
    fits = np.all((space.low <= limits.lower + 1e-6) & (limits.upper - 1e-6 <= space.high))
    normalized = np.all((space.low == -1) & (space.high == 1))
    if normalized and not fits:
        return _normalized(case)
    same = np.allclose([space.low, space.high], [limits.lower, limits.upper])
    return np.asarray if same or (fits and not normalized) else None


def _is_wider(case: Case, space: Any) -> bool:
    return _guess_action(case, space) is np.asarray and space.is_bounded()


def _undo_wrapper(case: Case, wrapper: Any, inner: ToAction) -> ToAction | None:
    """Inputs to actions that an action wrapper turns into those of `inner`, if that is affine."""
    limits, outside, inside = case.input_limits, wrapper.action_space, wrapper.env.action_space
    if not all(isinstance(s, Box) and s.shape == limits.lower.shape for s in (outside, inside)):
        return None
    candidates = [inner, np.asarray]
    if outside.is_bounded() and inside.is_bounded():
        gain = (outside.high - outside.low) / (inside.high - inside.low)
        candidates.append(lambda u: outside.low + gain * (inner(u) - inside.low))
    shares = np.random.default_rng(0).uniform(size=(8, limits.lower.size))
    probes = [limits.lower + share * limits.width for share in (0.0, 1.0, *shares)]
    tolerance = _SAME_INPUT * np.abs(inner(limits.upper) - inner(limits.lower))
    for candidate in candidates:
        sent = (wrapper.action(np.array(candidate(u), outside.dtype)) for u in probes)
        if all(np.all(abs(a - inner(u)) <= tolerance) for a, u in zip(sent, probes, strict=True)):
            return candidate
    return None


def _default_action(case: Case, env: gymnasium.Env) -> ToAction:
    """Carry the meaning of the innermost actions out through each wrapper."""
    base, *layers = _layers(env)
    known = isinstance(base, CaseEnv) and base.action_space.shape == case.start_inputs.shape
    mapping = _normalized(base.case) if known else _guess_action(case, base.action_space)
    for layer in layers:
        converts = isinstance(layer, gymnasium.ActionWrapper)
        respaces = layer.action_space != layer.env.action_space
        standard = isinstance(layer, wrappers.ClipAction | wrappers.RescaleAction)
        if mapping and converts and (known or standard or not respaces):
            scaled = mapping is not np.asarray and not known
            mapping = _undo_wrapper(case, layer, mapping)
            if scaled and _is_wider(case, layer.action_space) and mapping is not np.asarray:
                mapping = None  # This range may as well be the actuator's, in the case's units.
        elif respaces and not isinstance(layer, wrappers.ClipAction):
            mapping = _guess_action(case, layer.action_space)
    if mapping is None:
        raise ValueError(
            f"cannot tell how the inputs of {case.name} map onto the actions {env.action_space} "
            f"of {env}: pass to_action"
        )
    return lambda u: np.array(mapping(u), env.action_space.dtype)


class _Plant:
    """An environment in the case's units. Around a `CaseEnv`, it checks what wrappers pass on."""

    def __init__(
        self,
        case: Case,
        env: gymnasium.Env,
        to_action: ToAction | None,
        from_observation: Callable[[Any], ArrayLike] | None,
    ) -> None:
        if isinstance(env, gymnasium.vector.VectorEnv):
            raise ValueError("train_on_env takes one environment, not a vector of them")
        names = {kind.__name__ for layer in _layers(env) for kind in type(layer).__mro__}
        if found := names & _SKIPPING_WRAPPERS:
            raise ValueError(f"one step must be one sample: leave out {min(found)}")
        if from_observation is None and (found := names & _DISTORTING_WRAPPERS):
            raise ValueError(
                f"{min(found)} hides what was measured: leave it out, or pass from_observation"
            )
        self._case, self._env, self._from_observation = case, env, from_observation
        self._to_action, self._guessed = to_action or _default_action(case, env), not to_action
        self._measured = [signal for signal in case.disturbances if signal.measured]
        self._last_outputs = np.full(len(case.outputs), np.nan)
        base = env.unwrapped
        self._base = base if isinstance(base, CaseEnv) else None

    def reset(self, seed: int | None) -> list[Any]:
        return self._split(self._env.reset(seed=seed)[0])

    def step(self, inputs: np.ndarray) -> tuple[Any, list[Any], bool]:
        """The inputs that the plant got, the parts of its observation, and whether it ended."""
        before = self._base._shown.step if self._base else 0
        observation, _, terminated, truncated, _ = self._env.step(self._to_action(inputs))
        if self._base:
            shown = self._base._shown
            if shown.step != before + 1:
                raise ValueError("one step must be one sample: leave out the wrapper that skips")
            if self._base.case.start_inputs.shape == inputs.shape:
                inputs = self._received(inputs, shown.inputs)
        return inputs, self._split(observation), bool(terminated or truncated)

    def _received(self, chosen: np.ndarray, got: np.ndarray) -> np.ndarray:
        if self._guessed and np.any(
            abs(got - chosen) > _SAME_INPUT * self._case.input_limits.width
        ):
            raise ValueError(f"the plant got the inputs {got} in place of {chosen}: pass to_action")
        # With `to_action`, a user's own inputs may stand for others than the environment's.
        same = self._base and self._base.case.inputs == self._case.inputs
        return got if same else chosen

    def _split(self, observation: Any) -> list[Any]:
        case = self._case
        size = len(case.outputs) + len(self._measured)
        converted = self._from_observation(observation) if self._from_observation else observation
        try:
            values = np.asarray(converted, float)
        except (TypeError, ValueError):
            raise ValueError("an observation is no vector: pass from_observation") from None
        names = forecast_names(case)
        if names and (values.ndim != 1 or values.size < size or (values.size - size) % len(names)):
            raise ValueError(
                f"an observation has the shape {values.shape}, but {case.name} has {size} outputs "
                f"and disturbances, and then equally long forecasts of {', '.join(names)}"
            )
        if not names and values.shape != (size,):
            raise ValueError(
                f"an observation has the shape {values.shape}, but {case.name} has {size} outputs "
                "and measured disturbances: pass from_observation"
            )
        if self._base and not self._from_observation:
            self._check_observation(values, self._base._shown.observation)
        measured, d, ahead = np.split(values, [len(case.outputs), size])
        rows, self._last_outputs = np.stack([self._last_outputs, measured]), measured.copy()
        measured, d = first_reports(case, rows)[1], with_starts(case, d)
        return [measured, d, dict(zip(names, np.split(ahead, len(names) or 1), strict=False))]

    def _check_observation(self, values: np.ndarray, shown: np.ndarray) -> None:
        """Added noise, rounding and gaps pass; other units and another order do not."""
        noise = [10 * signal.noise for signal in self._case.outputs]
        ahead = np.array([0.1 * np.ptp(own.span) for own in self._measured if own.forecast])
        spans = [0.1 * np.ptp(signal.span) for signal in self._measured]
        each = (values.size - len(noise) - len(spans)) // max(ahead.size, 1)
        tolerance = np.array([*noise, *spans, *ahead.repeat(each)])
        if values.shape == shown.shape and np.any(
            abs(values - shown) > tolerance + 0.05 * abs(shown)
        ):
            raise ValueError(
                f"a wrapper turned the observation {shown} into {values}: pass from_observation, "
                "which is np.asarray if that is meant"
            )


def train_on_env(
    case: Case,
    env: gymnasium.Env,
    settings: TrainingSettings | None = None,
    *,
    to_action: ToAction | None = None,
    from_observation: Callable[[Any], ArrayLike] | None = None,
    rule: Rule | None = None,
    estimator: Estimator | None = None,
    exploration: Exploration | None = None,
    optimizers: Optimizers | None = None,
    policy: Policy | None = None,
) -> Learned:
    """Train with `env` as the plant; the case needs none of its own.

    The case's profit is the objective; the environment's reward is not used.

    Args:
        case: The process that the controller's model describes.
        env: One environment, whose step is one sample. It is reset whenever it ends.
        settings: How to train, with one seed and one episode at a time.
        to_action: Turns the inputs, a vector in the case's units, into an action. By default they
            pass as they are, or scaled if the actions lie in [−1, 1], and wrappers that clip or
            rescale actions are allowed for.
        from_observation: Turns an observation into a vector of the outputs, the measured
            disturbances and any forecasts, as a `CaseEnv` orders them and in the case's units. By
            default the observation is that vector.
        rule: As for `train`.
        estimator: As for `train`.
        exploration: As for `train`.
        optimizers: As for `train`.
        policy: Where to start; by default the untrained policy.

    Returns:
        The learned policy, and the standard deviation of the TD error in each episode.

    Raises:
        ValueError: If a wrapper changes actions or observations in a way that needs `to_action`
            or `from_observation`, or skips samples.
    """
    check_case(case)
    settings = settings or TrainingSettings()
    if settings.seeds > 1 or settings.parallel_episodes > 1:
        raise ValueError("one environment trains one seed, one episode at a time")
    plant = _Plant(case, env, to_action, from_observation)
    recipe = Recipe.of(
        case,
        settings,
        rule=rule,
        estimator=estimator,
        exploration=exploration,
        optimizers=optimizers,
    )
    online, steps = OnlineLearner(recipe, policy), compiled_loop(recipe.algorithm.agent)

    def informed(loop: Any, ahead: Any) -> Any:
        return foreseeing(loop, as_forecast(case, ahead, online.policy.horizon))

    def reset(seed: int | None) -> tuple[Any, Any]:
        _, d, ahead = plant.reset(seed)
        online.interrupt()
        return informed(steps.start(online.policy, case.start_inputs, d), ahead), d

    (loop, d), spreads = reset(settings.seed), []
    for _ in range(settings.episodes):
        errors, taught = np.empty(recipe.settings.steps), online.lessons
        for step in range(len(errors)):
            before = online.decide(loop, d, True)
            action, (measured, next_d, ahead), ended = plant.step(np.asarray(before.action))
            after = steps.observe(online.policy, before, action, d, measured)
            errors[step] = online.record(before, d, measured, after, next_d)
            loop, d = reset(None) if ended else (informed(after, ahead), next_d)
        if online.lessons == taught:
            raise ValueError("no step of an episode taught anything: check the observations")
        spreads.append(np.nan if np.isnan(errors).all() else float(np.nanstd(errors)))
    return Learned(jax.device_get(online.policy), spreads)
