"""Turns settings into an algorithm and its first learner.

Presets and ablations are interpreted only here, so that the rules need no switches for them.
"""

from dataclasses import dataclass, replace
from typing import Any, get_args

import jax
import numpy as np

from jaxrl_mpc.control.adaptation import checked
from jaxrl_mpc.control.design import PAYBACK, default_horizon, design_of
from jaxrl_mpc.control.estimators.choice import estimator_for, learned_with
from jaxrl_mpc.control.estimators.estimator import Estimator
from jaxrl_mpc.control.exploration import Exploration, HeldTargets
from jaxrl_mpc.control.loop import Agent
from jaxrl_mpc.control.policy import (
    GAINS,
    GROUPS,
    MODIFIERS,
    Policy,
    bare,
    for_users,
    plain_policy,
    without_tracking,
)
from jaxrl_mpc.control.untrained import tuned_policy, untrained_origin, with_back_off
from jaxrl_mpc.learning.algorithm import Algorithm
from jaxrl_mpc.learning.rules import identification
from jaxrl_mpc.learning.rules.least_squares import LeastSquares
from jaxrl_mpc.learning.rules.optimizers import Optimizers, check_names, full_name
from jaxrl_mpc.learning.rules.policy_gradient import PolicyGradient
from jaxrl_mpc.learning.rules.published import Published
from jaxrl_mpc.learning.rules.q_learning import QLearning
from jaxrl_mpc.learning.rules.residuals import PredictionError
from jaxrl_mpc.learning.rules.rule import Learner, Overrides, Rule
from jaxrl_mpc.learning.rules.structure import SIZES
from jaxrl_mpc.learning.rules.temporal_difference import Correction
from jaxrl_mpc.learning.settings import TrainingSettings
from jaxrl_mpc.process.model import Model
from jaxrl_mpc.process.sensors import input_lag
from jaxrl_mpc.solver import SolverOptions

LEARNED_CONTROLLERS = ("rlmpc", "rto-rlmpc")
# Freezing the group on the left also freezes the one on the right.
_FROZEN_ALONG = {
    "model": "model_schedule",
    "state_modifier": "state_gain",
    "output_modifier": "output_gain",
}


def _default_rule(without: tuple[str, ...]) -> Rule:
    """Returns the default rule `without` some ingredients.

    `coupling` and `held-exploration` are not parts of a rule, so `TrainingSetup` removes those.
    """
    forgetting = 0.0 if "memory" in without else 1.0
    q_learning = QLearning(without=tuple(name for name in get_args(Correction) if name in without))
    if "output-residuals" in without:
        return replace(q_learning, forgetting_factor=forgetting)
    return LeastSquares(
        (PredictionError(),) if "td-errors" in without else (q_learning, PredictionError()),
        sizes=(1.0,) if "shrinkage" in without else SIZES,
        forgetting_factor=forgetting,
        curvature=identification.diagonal if "gauss-newton" in without else identification.whole,
    )


def _rule_of(settings: TrainingSettings, given: Rule | None) -> Rule:
    if given is None:
        others = {"paper": Published, "policy-gradient": PolicyGradient, "q-learning": QLearning}
        kind = others.get(settings.preset) or others.get(settings.rule)
        return kind() if kind else _default_rule(settings.without)
    if isinstance(given, type) or not hasattr(given, "_configured"):
        raise ValueError(f"rule must be an instance of Rule or a subclass, not {given!r}")
    if settings.without or settings.preset != "default" or settings.rule != "least-squares":
        raise ValueError("give either a rule, or the settings preset, rule and without")
    return given


@dataclass(frozen=True)
class TrainingSetup:
    """An algorithm with its settings, in which all defaults from the model are filled in."""

    algorithm: Algorithm
    settings: TrainingSettings
    policy: Policy | None = None
    """The policy to start from, or None for the untrained one."""

    @staticmethod
    def of(
        case: Model,
        settings: TrainingSettings | None = None,
        *,
        rule: Rule | None = None,
        estimator: Estimator | None = None,
        exploration: Exploration | None = None,
        solver_options: SolverOptions | None = None,
        optimizers: Optimizers | None = None,
        policy: Policy | None = None,
    ) -> "TrainingSetup":
        settings, design = settings or TrainingSettings(), design_of(case)
        overrides = Overrides(
            steps=settings.steps if "steps" in settings.model_fields_set else design.steps,
            optimizers={**settings.step_sizes, **(optimizers or {})},
            payback=None if settings.payback == PAYBACK else settings.payback,
            solver_options=solver_options,
        )
        check_names(case, [*settings.frozen, *overrides.optimizers])
        rule = _rule_of(settings, rule)._configured(overrides)
        derived: dict[str, Any] = {}
        if rule.tuned:
            names = {"steps", "horizon", "discount"} - settings.model_fields_set
            derived = {name: getattr(design, name) for name in names}
            if "horizon" in names:
                derived["horizon"] = default_horizon(case).samples
        elif input_lag(case) and "horizon" not in settings.model_fields_set:
            derived["horizon"] = settings.horizon + input_lag(case)
        if settings.keep_best is None:
            derived["keep_best"] = rule.tuned
        if exploration is None:
            exploration = rule.exploration(settings.exploration)
            if isinstance(exploration, HeldTargets):
                # A short episode still has to try every combination of signs.
                steps = derived.get("steps", settings.steps)
                longest = max(steps // 2 ** len(case.inputs).bit_length(), 1)
                derived["hold"] = settings.hold or min(design.hold, longest)
                hold = 1 if "held-exploration" in settings.without else derived["hold"]
                exploration = replace(exploration, hold=hold)
        policy = None if policy is None else checked(case, policy)
        estimator = estimator_for(policy, estimator or settings.chosen_estimator)
        agent = Agent(case.model, estimator, exploration, solver_options)
        return TrainingSetup(Algorithm(agent, rule), settings.model_copy(update=derived), policy)

    def result(self, learned: Policy) -> Policy:
        """Returns a learned policy for the user, with a record of its case and its estimator."""
        agent, start, tuned = self.algorithm.agent, self.policy, self.algorithm.rule.tuned
        origin = start.origin if start and (start.tuning or not tuned) else None
        policy = learned_with(
            learned, origin or untrained_origin(agent.model, tuned), agent.estimator
        )
        return for_users(agent.model, policy, policy.origin)

    def start(self, controller: str = "rto-rlmpc") -> Learner:
        """Returns the first learner, as NumPy arrays.

        The controller `rlmpc` follows no target and has no modifiers.
        """
        if controller not in LEARNED_CONTROLLERS:
            raise ValueError(f"cannot train {controller!r}: use {' or '.join(LEARNED_CONTROLLERS)}")
        model, rule, settings = self.algorithm.agent.model, self.algorithm.rule, self.settings
        if (policy := self.policy) is None:
            untrained = tuned_policy if rule.tuned else plain_policy
            policy = untrained(model, horizon=settings.horizon, discount=settings.discount)
        coupled: Any = np.array(rule.tuned and "coupling" not in settings.without)
        policy, frozen = replace(bare(policy), coupled=coupled), {*map(full_name, settings.frozen)}
        if controller == "rlmpc":
            policy = without_tracking(policy)
            frozen |= {*MODIFIERS, "target_weight", "target_offset"}
        frozen |= {_FROZEN_ALONG[group] for group in frozen & set(_FROZEN_ALONG)}
        is_cut_short = settings.hold is not None and settings.hold < design_of(model).hold
        if is_cut_short and isinstance(rule, LeastSquares):
            # Such probes end before the plant settles, so its steady state follows from the model's
            # dynamics alone. The gains would bend those to fit the transients.
            frozen |= set(GAINS)
        learnable: Any = {group: np.array(group not in frozen) for group in (*GROUPS, *frozen)}
        episode: Any = np.zeros((), int)
        learner = rule.start(model, Learner(policy, learnable, None, episode))
        policy = with_back_off(model, learner.policy, settings.back_off)
        return jax.tree.map(np.asarray, learner._replace(policy=policy))
