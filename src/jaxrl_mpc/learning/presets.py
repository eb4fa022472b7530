"""From settings to a learner and its starting state."""

from collections.abc import Mapping

import jax.numpy as jnp
import optax

from jaxrl_mpc.control.policy import MODIFIERS, Policy, initial_policy
from jaxrl_mpc.learning.learner import Learner, LearnerState
from jaxrl_mpc.learning.least_squares import LeastSquaresLearner
from jaxrl_mpc.learning.published import PublishedLearner
from jaxrl_mpc.learning.settings import TrainingSettings, check_group
from jaxrl_mpc.process.case import Case

Optimizers = Mapping[str, optax.GradientTransformation | optax.Schedule]

LEARNED_CONTROLLERS = ("rlmpc", "rto-rlmpc")


def make_learner(
    case: Case, settings: TrainingSettings, optimizers: Optimizers | None = None
) -> Learner:
    """A schedule among the `optimizers` stands for plain steps of that size."""
    chosen = tuple(
        (check_group(group), optax.sgd(given) if callable(given) else given)
        for group, given in sorted((optimizers or {}).items())
    )
    for group, optimizer in chosen:
        if not isinstance(optimizer, optax.GradientTransformation):
            raise ValueError(f"the optimizer for {group} must be an Optax optimizer or schedule")
    shared = (case, settings.exploration, tuple(sorted(settings.step_sizes.items())), chosen)
    return (PublishedLearner if settings.preset == "paper" else LeastSquaresLearner)(*shared)


def without_tracking(policy: Policy) -> Policy:
    return policy.with_parameters(target_weight=jnp.zeros_like(policy.parameters.target_weight))


def start_learner(
    learner: Learner,
    settings: TrainingSettings,
    controller: str = "rto-rlmpc",
    policy: Policy | None = None,
) -> LearnerState:
    """`rlmpc` follows no target and has no modifiers."""
    if controller not in LEARNED_CONTROLLERS:
        raise ValueError(f"cannot train {controller!r}: use {' or '.join(LEARNED_CONTROLLERS)}")
    if policy is None:
        policy = initial_policy(learner.case, horizon=settings.horizon, discount=settings.discount)
    if controller == "rto-rlmpc":
        return learner.start(policy, settings.frozen, settings.without)
    frozen = (*settings.frozen, *MODIFIERS, "target_weight", "target_offset")
    return learner.start(without_tracking(policy), frozen, settings.without)
