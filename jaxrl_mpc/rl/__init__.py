"""Learn the parameters of any MPC, by pure functions that run under `jit` and `vmap`.

To read the code, start with the algorithm in `agents/q_learning.py`. Then `agents/mpc.py` shows how
an MPC gives π, V and Q, and `loop.py` how an agent and an environment run in closed loop.
"""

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
    """Import `from_case` on first use, because the code for cases imports this package."""
    if name != "from_case":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module("jaxrl_mpc.learning.pure").from_case
