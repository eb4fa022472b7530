"""Learn the parameters of any MPC, by pure functions that run under `jit` and `vmap`."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxrl_mpc.rl.agent import Agent, Learner, LearningSignal
from jaxrl_mpc.rl.agents.mpc import MPCAgent, Transition
from jaxrl_mpc.rl.agents.policy_gradient import policy_gradient
from jaxrl_mpc.rl.agents.q_learning import q_learning
from jaxrl_mpc.rl.environment import Environment
from jaxrl_mpc.rl.training import Log, train

if TYPE_CHECKING:
    from jaxrl_mpc.learning.pure import from_case

__all__ = [
    "Agent",
    "Environment",
    "Learner",
    "LearningSignal",
    "Log",
    "MPCAgent",
    "Transition",
    "from_case",
    "policy_gradient",
    "q_learning",
    "train",
]


def __getattr__(name: str) -> Any:
    """Cases are built on this package, so `from_case` loads when it is first used."""
    if name != "from_case":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module("jaxrl_mpc.learning.pure").from_case
