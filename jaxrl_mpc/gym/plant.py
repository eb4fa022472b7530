"""An environment as a plant, in the case's units."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium import wrappers
from gymnasium.spaces import Box
from jaxtyping import ArrayLike

from jaxrl_mpc.gym.case_env import CaseEnv
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.forecasts import forecast_names
from jaxrl_mpc.process.sensors import first_reports
from jaxrl_mpc.process.unmeasured import with_starts

ToAction = Callable[[np.ndarray], Any]

_SAME_INPUT = 1e-4  # of an input's range; loose enough for actions in single precision
# Wrappers are listed by name, since not every release of Gymnasium has them all.
_SKIPPING_WRAPPERS = {"MaxAndSkipObservation", "RepeatAction"}
_DISTORTING_WRAPPERS = {f"{v}Observation" for v in ("Normalize", "Rescale", "Discretize", "Delay")}


def _layers(env: gymnasium.Env) -> list[Any]:
    """Return the environment itself, and then its wrappers from the inside out."""
    return [*_layers(env.env), env] if isinstance(env, gymnasium.Wrapper) else [env]


def _normalized(case: Case) -> ToAction:
    return lambda u: 2 * (u - case.input_limits.lower) / case.input_limits.width - 1


def _guess_action(case: Case, space: gymnasium.Space) -> ToAction | None:
    """Infer the map from inputs to actions from the action space. Return None if it is unclear."""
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
    """Return whether the space is bounded, and could hold the inputs in the case's own units."""
    return _guess_action(case, space) is np.asarray and space.is_bounded()


def _undo_wrapper(case: Case, wrapper: Any, inner: ToAction) -> ToAction | None:
    """Return the map from inputs to actions outside an action wrapper, given the `inner` map.

    The result is None unless the wrapper is affine over the range of the inputs.
    """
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
    """Find the map from inputs to actions, from the innermost environment out through wrappers."""
    base, *layers = _layers(env)
    is_case = isinstance(base, CaseEnv) and base.action_space.shape == case.start_inputs.shape
    mapping = _normalized(base.case) if is_case else _guess_action(case, base.action_space)
    for layer in layers:
        converts = isinstance(layer, gymnasium.ActionWrapper)
        changes_space = layer.action_space != layer.env.action_space
        standard = isinstance(layer, wrappers.ClipAction | wrappers.RescaleAction)
        if mapping and converts and (is_case or standard or not changes_space):
            scaled = mapping is not np.asarray and not is_case
            mapping = _undo_wrapper(case, layer, mapping)
            if scaled and _is_wider(case, layer.action_space) and mapping is not np.asarray:
                mapping = None  # Ambiguous: the range could also be the actuator's physical one.
        elif changes_space and not isinstance(layer, wrappers.ClipAction):
            mapping = _guess_action(case, layer.action_space)
    if mapping is None:
        raise ValueError(
            f"cannot tell how the inputs of {case.name} map onto the actions {env.action_space} "
            f"of {env}: pass to_action"
        )
    return lambda u: np.array(mapping(u), env.action_space.dtype)


class EnvPlant:
    """An environment whose inputs and outputs are in the case's units.

    If the innermost environment is a `CaseEnv`, this class also checks that the wrappers change
    neither the inputs nor the observations.
    """

    def __init__(
        self,
        case: Case,
        env: gymnasium.Env,
        to_action: ToAction | None,
        from_observation: Callable[[Any], ArrayLike] | None,
    ) -> None:
        if isinstance(env, gymnasium.vector.VectorEnv):
            raise ValueError("the plant must be one environment, not a vector of them")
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
        """Return the first outputs, disturbances and forecasts."""
        return self._split(self._env.reset(seed=seed)[0])

    def step(self, inputs: np.ndarray) -> tuple[Any, list[Any], bool, bool]:
        """Return the applied inputs, the observation as in `reset`, `terminated`, `truncated`."""
        before = self._base._last_step.step if self._base else 0
        observation, _, terminated, truncated, _ = self._env.step(self._to_action(inputs.copy()))
        if self._base:
            actual = self._base._last_step
            if actual.step != before + 1:
                raise ValueError("one step must be one sample: leave out the wrapper that skips")
            if self._base.case.start_inputs.shape == inputs.shape:
                inputs = self._received(inputs, np.array(actual.inputs))
        return inputs, self._split(observation), bool(terminated), bool(truncated)

    def _received(self, chosen: np.ndarray, got: np.ndarray) -> np.ndarray:
        """Return the inputs to learn from, given those chosen and those that the plant got."""
        if self._guessed and np.any(
            abs(got - chosen) > _SAME_INPUT * self._case.input_limits.width
        ):
            raise ValueError(f"the plant got the inputs {got} in place of {chosen}: pass to_action")
        # With `to_action`, the case's inputs may be other quantities than the environment's.
        same = self._base and self._base.case.inputs == self._case.inputs
        return got if same else chosen

    def _split(self, observation: Any) -> list[Any]:
        case = self._case
        size = len(case.outputs) + len(self._measured)
        converted = self._from_observation(observation) if self._from_observation else observation
        try:
            values = np.array(converted, float)  # A copy: the environment may reuse its buffer.
        except (TypeError, ValueError):
            raise ValueError("an observation is not a vector: pass from_observation") from None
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
            self._check_observation(values, self._base._last_step.observation)
        measured, d, forecasts = np.split(values, [len(case.outputs), size])
        rows, self._last_outputs = np.stack([self._last_outputs, measured]), measured
        measured, d = first_reports(case, rows)[1], with_starts(case, d)
        return [measured, d, dict(zip(names, np.split(forecasts, len(names) or 1), strict=False))]

    def _check_observation(self, values: np.ndarray, actual: np.ndarray) -> None:
        """Accept added noise, rounding and gaps, but refuse other units or another order."""
        noise = [10 * signal.noise for signal in self._case.outputs]
        forecasts = np.array(
            [0.1 * np.ptp(signal.span) for signal in self._measured if signal.forecast]
        )
        spans = [0.1 * np.ptp(signal.span) for signal in self._measured]
        length = (values.size - len(noise) - len(spans)) // max(forecasts.size, 1)
        tolerance = np.array([*noise, *spans, *forecasts.repeat(length)])
        if values.shape == actual.shape and np.any(
            abs(values - actual) > tolerance + 0.05 * abs(actual)
        ):
            raise ValueError(
                f"a wrapper turned the observation {actual} into {values}: pass from_observation, "
                "or from_observation=np.asarray if the change is intended"
            )
