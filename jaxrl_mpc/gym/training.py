"""Training with an environment as the plant."""

import contextlib
from collections.abc import Callable
from typing import Any

import gymnasium
from jaxtyping import ArrayLike

from jaxrl_mpc.control.estimators.estimator import Estimator
from jaxrl_mpc.control.exploration import Exploration
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.gym.plant import EnvPlant, ToAction
from jaxrl_mpc.gym.trainer import EnvTrainer
from jaxrl_mpc.learning.offline import Learned
from jaxrl_mpc.learning.rules.optimizers import Optimizers
from jaxrl_mpc.learning.rules.rule import Rule
from jaxrl_mpc.learning.settings import TrainingSettings
from jaxrl_mpc.learning.training import run_to_end
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.xla.devices import for_batch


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

    The case's profit is the objective; the environment's reward is not used. As in `train`, each
    policy is validated, here on the environment, and training stops once it has settled.
    With `keep_best=False` nothing is validated, and the plant keeps running through all episodes.

    Args:
        case: The process that the controller's model describes.
        env: One environment, whose step is one sample. It is reset whenever it is truncated, and
            before and after each validation. If it terminates, the plant has shut down: the
            episode ends, that sample is not learned from, and the policy counts as the worst.
        settings: How to train. They must have one seed and no parallel episodes.
        to_action: Turns the inputs, a vector in the case's units, into an action. By default the
            inputs are passed unchanged, or scaled if the actions lie in [−1, 1]. Wrappers that clip
            or rescale actions are taken into account.
        from_observation: Turns an observation into a vector of the outputs, the measured
            disturbances and any forecasts, as a `CaseEnv` orders them and in the case's units. By
            default the observation is that vector.
        rule: As for `train`.
        estimator: As for `train`.
        exploration: As for `train`.
        optimizers: As for `train`.
        policy: The policy to start from; by default the untrained policy.

    Returns:
        The best policy, or without `keep_best` the last, and the standard deviation of the TD error
        in each episode.

    Warns:
        LearningWarning: As `train` does, and if the plant has shut down.

    Raises:
        ValueError: If a wrapper changes actions or observations in a way that needs `to_action`
            or `from_observation`, or skips samples.
    """
    settings = settings or TrainingSettings()
    if settings.seeds > 1 or settings.parallel_episodes > 1:
        raise ValueError("one environment trains one seed, one episode at a time")
    with for_batch(1):
        plant = EnvPlant(case, env, to_action, from_observation)
        trainer = EnvTrainer(
            case.without_truth,
            settings,
            ["rto-rlmpc"],
            lambda: contextlib.nullcontext(plant),
            continuous=settings.keep_best is False,
            rule=rule,
            estimator=estimator,
            exploration=exploration,
            optimizers=optimizers,
            policy=policy,
        )
        training = run_to_end(trainer)
    if training.history[-1].skipped_updates >= trainer.settings.steps:
        raise ValueError("no step of an episode was usable for learning: check the observations")
    return Learned(training.policy, [record.td_spread for record in training.history])
