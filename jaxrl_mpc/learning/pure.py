"""A case in the form that `rl.train` takes."""

from collections.abc import Mapping

import jax
import jax.core
import numpy as np
from jaxtyping import PyTree

from jaxrl_mpc.control.design import design_of
from jaxrl_mpc.control.estimators.estimator import Estimator
from jaxrl_mpc.control.exploration import Exploration
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.learning.agent import CaseAgent
from jaxrl_mpc.learning.plant import CaseEnvironment, checked_values
from jaxrl_mpc.learning.presets import TrainingSetup
from jaxrl_mpc.learning.rules.optimizers import Optimizers
from jaxrl_mpc.learning.rules.rule import Rule
from jaxrl_mpc.learning.settings import TrainingSettings
from jaxrl_mpc.process.analysis.checks import check_case
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.solver import SolverOptions
from jaxrl_mpc.xla.eager import traced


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
    """Returns the agent, the environment and the untrained policy that `jaxrl_mpc.train` uses.

    `rl.train` on these returns the last policy, since it neither validates nor stops early. The
    environment's cost is the price of the broken limits, less the plant's true profit.

    Args:
        case: The process, with its plant.
        settings: The training's settings. The episodes, the steps and the random key are arguments
            of `rl.train` instead.
        rule: As for `jaxrl_mpc.train`. Its step sizes may be traced.
        plant: True parameters by name, in place of those of the case's plant. They may be traced.
        estimator: As for `jaxrl_mpc.train`.
        exploration: As for `jaxrl_mpc.train`. Its size may be traced.
        solver_options: As for `jaxrl_mpc.train`.
        optimizers: As for `jaxrl_mpc.train`. Step sizes may be traced.
    """
    parts = {"rule": rule, "exploration": exploration, "optimizers": optimizers}
    others = {"estimator": estimator, "solver_options": solver_options}
    # The starting policy follows from the model and not from any step size. So it is computed
    # eagerly, even under `jit`, with ones in place of the traced numbers.
    concrete = jax.tree.map(lambda leaf: np.ones(leaf.shape) if traced(leaf) else leaf, parts)
    with jax.core.eval_context():
        check_case(case)
        setup = TrainingSetup.of(case, settings, **concrete, **others)
        start = setup.start()
        policy, prices = setup.result(start.policy), design_of(case.oracle).limit_price
    setup = TrainingSetup.of(case, settings, **parts, **others)
    agent = CaseAgent(*setup.algorithm.split(), True, start.learnable, policy.origin)
    env = CaseEnvironment.of(case, setup.algorithm, policy, checked_values(case, plant), prices)
    return agent, env, policy
