"""Cases as Gymnasium environments, and Gymnasium environments as plants. Needs the extra `gym`."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxrl_mpc.control.loop import decide, observe, start_loop, update_plan
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.learning.offline import Learned
from jaxrl_mpc.learning.online import OnlineLearner
from jaxrl_mpc.learning.presets import Optimizers
from jaxrl_mpc.learning.settings import TrainingSettings
from jaxrl_mpc.learning.temporal_difference import Transition
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.checks import check_case
from jaxrl_mpc.process.scenarios import evaluation_scenario, random_scenario
from jaxrl_mpc.process.simulation import noise_size, plant_outputs, sample_plant, settle_plant

try:
    import gymnasium
    from gymnasium.spaces import Box
except ImportError as error:
    raise ImportError("jaxrl_mpc.gym needs Gymnasium: install the extra `gym`") from error

__all__ = ["CaseEnv", "train_on_env"]

_UNBOUNDED = 1e30


class CaseEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """A case's simulated plant.

    An action in [−1, 1] spans each input's range, and is saturated onto the shared limits. An
    observation is the measured outputs, then the disturbances of the coming sample. The reward is
    the measured profit. Each episode has new random disturbances, unless a scenario is given.
    """

    def __init__(
        self,
        case: Case,
        steps: int = 1200,
        scenario: Float[ArrayLike, "steps disturbances"] | None = None,
    ) -> None:
        check_case(case)
        self.case, self._steps = case, steps
        self._fixed = None if scenario is None else evaluation_scenario(case, scenario)
        self.action_space = Box(-1.0, 1.0, (len(case.inputs),), np.float64)
        observed = len(case.outputs) + len(case.disturbances)
        self.observation_space = Box(-_UNBOUNDED, _UNBOUNDED, (observed,), np.float64)

        def start(d: jax.Array) -> tuple[jax.Array, jax.Array]:
            u = jax.numpy.asarray(case.start_inputs)
            x = settle_plant(case, u, d)
            return x, plant_outputs(case, x, u, d)

        def sample(x: jax.Array, action: jax.Array, d: jax.Array, noise: jax.Array) -> Any:
            limits = case.input_limits
            u = limits.saturate((action + 1) / 2 * limits.width + limits.lower)
            result = sample_plant(case, x, u, d, noise)
            return u, result, case.profit(result.measured, u, d)

        _ = case.truth
        self._start, self._sample = jax.jit(start), jax.jit(sample)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        if self._fixed is None:
            label = int(self.np_random.integers(2**31))
            self._scenario = random_scenario(self.case, self._steps, label)
        else:
            self._scenario = self._fixed
        self._step = 0
        self._state, outputs = self._start(self._scenario[0])
        noise = self.np_random.normal(0.0, [signal.noise for signal in self.case.outputs])
        return np.append(np.asarray(outputs) + noise, self._scenario[0]), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        action, last = np.asarray(action, float), len(self._scenario) - 1
        if action.shape != self.action_space.shape or not np.isfinite(action).all():
            raise ValueError(f"an action is {len(self.case.inputs)} finite numbers, not {action}")
        noise = self.np_random.standard_normal(noise_size(self.case))
        d = self._scenario[min(self._step, last)]
        inputs, sample, reward = jax.device_get(self._sample(self._state, action, d, noise))
        if not np.isfinite(reward):
            raise ValueError(f"{self.case.name}: the plant could not be simulated at {inputs}")
        self._state, self._step = sample.state, self._step + 1
        observation = np.append(sample.measured, self._scenario[min(self._step, last)])
        info = {"inputs": inputs.copy(), "true_profit": float(sample.profit)}
        return observation, float(reward), False, self._step > last, info


def _default_action(case: Case, env: gymnasium.Env) -> Callable[[np.ndarray], np.ndarray]:
    space, limits = env.action_space, case.input_limits
    if isinstance(space, Box) and space.shape == limits.lower.shape:
        fits = np.all((space.low <= limits.lower + 1e-6) & (limits.upper - 1e-6 <= space.high))
        normalized = np.all((space.low == -1) & (space.high == 1))
        same = np.allclose([space.low, space.high], [limits.lower, limits.upper])
        if normalized and (not fits or isinstance(env.unwrapped, CaseEnv)):
            return lambda u: (2 * (u - limits.lower) / limits.width - 1).astype(space.dtype)
        if same or (fits and not normalized):
            return lambda u: u.astype(space.dtype)
    raise ValueError(
        f"cannot tell how the inputs of {case.name} map onto the actions {space}: pass to_action"
    )


def train_on_env(
    case: Case,
    env: gymnasium.Env,
    settings: TrainingSettings | None = None,
    *,
    to_action: Callable[[np.ndarray], Any] | None = None,
    from_observation: Callable[[Any], ArrayLike] = np.asarray,
    optimizers: Optimizers | None = None,
    policy: Policy | None = None,
) -> Learned:
    """Train with `env` as the plant; the case needs none of its own.

    One step of `env` is one sample. `from_observation` gives the outputs, then the disturbances.
    `to_action` maps the inputs; by default they pass as they are, or scaled if actions lie in
    [−1, 1]. The case's profit is the objective; the environment's reward is not used.
    """
    check_case(case)
    settings = settings or TrainingSettings()
    if settings.seeds > 1 or settings.parallel_episodes > 1:
        raise ValueError("one environment trains one seed, one episode at a time")
    to_action = to_action or _default_action(case, env)
    online = OnlineLearner(case, settings, policy, optimizers)
    begin, plan, take_in = _compiled(case, online.learner.retargets)

    def split(observation: Any) -> list[Any]:
        values = np.asarray(from_observation(observation), float)
        size = len(case.outputs) + len(case.disturbances)
        if values.shape != (size,):
            raise ValueError(
                f"an observation has the shape {values.shape}, but {case.name} has {size} outputs "
                "and disturbances: pass from_observation"
            )
        return np.split(values, [len(case.outputs)])

    def reset(seed: int | None) -> tuple[Any, Any]:
        _, d = split(env.reset(seed=seed)[0])
        return online.restart(begin(online.policy, case.start_inputs, d), d), d

    (loop, d), spreads = reset(settings.seed), []
    for _ in range(settings.episodes):
        errors = np.empty(settings.steps)
        for step in range(settings.steps):
            before = plan(online.policy, loop, d)
            action = online.explore(np.asarray(before.plan)[0])
            observation, _, terminated, truncated, _ = env.step(to_action(action))
            measured, next_d = split(observation)
            after, correction = take_in(online.policy, before, action, d, measured)
            transition = Transition(before, d, measured, after, correction, next_d)
            loop, errors[step] = online.record(transition)
            loop, d = reset(None) if terminated or truncated else (loop, next_d)
        if np.isnan(errors).all():
            raise ValueError("no step of an episode taught anything: check the observations")
        spreads.append(float(np.nanstd(errors)))
    return Learned(jax.device_get(online.policy), spreads)


@functools.lru_cache(maxsize=16)
def _compiled(case: Case, retargets: bool) -> list[Callable[..., Any]]:
    steps = (start_loop, decide if retargets else update_plan, observe)
    return [eqx.filter_jit(functools.partial(step, case)) for step in steps]
