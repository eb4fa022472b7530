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

_SAME_INPUT = 1e-4  # of an input's range, which allows for actions in single precision
# By name, since not every release of Gymnasium has them all.
_SKIPPING_WRAPPERS = {"MaxAndSkipObservation", "RepeatAction"}
_DISTORTING_WRAPPERS = {f"{v}Observation" for v in ("Normalize", "Rescale", "Discretize", "Delay")}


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


class EnvPlant:
    """An environment in the case's units. Around a `CaseEnv`, it checks what wrappers pass on."""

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
        return self._split(self._env.reset(seed=seed)[0])

    def step(self, inputs: np.ndarray) -> tuple[Any, list[Any], bool, bool]:
        """The inputs that the plant got, its observation in parts, `terminated` and `truncated`."""
        before = self._base._shown.step if self._base else 0
        observation, _, terminated, truncated, _ = self._env.step(self._to_action(inputs.copy()))
        if self._base:
            shown = self._base._shown
            if shown.step != before + 1:
                raise ValueError("one step must be one sample: leave out the wrapper that skips")
            if self._base.case.start_inputs.shape == inputs.shape:
                inputs = self._received(inputs, np.array(shown.inputs))
        return inputs, self._split(observation), bool(terminated), bool(truncated)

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
            values = np.array(converted, float)  # An environment may fill its buffer anew.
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
        rows, self._last_outputs = np.stack([self._last_outputs, measured]), measured
        measured, d = first_reports(case, rows)[1], with_starts(case, d)
        return [measured, d, dict(zip(names, np.split(ahead, len(names) or 1), strict=False))]

    def _check_observation(self, values: np.ndarray, shown: np.ndarray) -> None:
        """Added noise, rounding and gaps pass; other units and another order do not."""
        noise = [10 * signal.noise for signal in self._case.outputs]
        ahead = np.array(
            [0.1 * np.ptp(signal.span) for signal in self._measured if signal.forecast]
        )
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
