"""A case in the form that `rl.train` takes."""

from collections.abc import Mapping

import jax.core
from jaxtyping import PyTree

from jaxrl_mpc.control.estimators.estimator import Estimator
from jaxrl_mpc.control.exploration import Exploration
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.learning.agent import CaseAgent
from jaxrl_mpc.learning.plant import CaseEnvironment, checked_values
from jaxrl_mpc.learning.presets import Recipe
from jaxrl_mpc.learning.rules.optimizers import Optimizers
from jaxrl_mpc.learning.rules.rule import Rule
from jaxrl_mpc.learning.settings import TrainingSettings
from jaxrl_mpc.process.analysis.checks import check_case
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.solver import SolverOptions


def from_case(
    case: Case,
    settings: TrainingSettings | None = None,
    *,
    rule: Rule | None = None,
    plant: Mapping[str, PyTree] | None = None,
    estimator: Estimator | None = None,
    exploration: Exploration | None = None,
    solver_options: SolverOptions | None = None,
    optimizers: Optimizers | None = None,
) -> tuple[CaseAgent, CaseEnvironment, Policy]:
    """The agent, the environment and the untrained policy on which `jaxrl_mpc.train` is built.

    `rl.train` on them gives the last policy: it neither validates nor stops early. The cost is the
    price of the broken limits, less the plant's true profit.

    Args:
        case: The process, with its plant.
        settings: How to train. `rl.train` has its own episodes, steps and key.
        rule: As for `jaxrl_mpc.train`. Its step sizes may be traced.
        plant: True parameters by name, in place of those of the case's plant. They may be traced.
        estimator: As for `jaxrl_mpc.train`.
        exploration: Likewise. Its size may be traced.
        solver_options: Likewise.
        optimizers: Likewise. Step sizes may be traced.
    """
    with jax.core.eval_context():  # What follows from the model is known, even under `jit`.
        check_case(case)
        parts = {"estimator": estimator, "solver_options": solver_options, "optimizers": optimizers}
        recipe = Recipe.of(case, settings, rule=rule, exploration=exploration, **parts)
        start = recipe.start()
        policy, prices = recipe.result(start.policy), case.oracle.design.limit_price
    agent = CaseAgent(*recipe.algorithm.split(), True, start.learnable, policy.origin)
    env = CaseEnvironment.of(case, recipe.algorithm, policy, checked_values(case, plant), prices)
    return agent, env, policy
