"""The policy, estimators, RTO, ENMPC, exploration and the closed-loop step."""

from jaxrl_mpc.control.enmpc import solve_enmpc
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.control.rto import solve_rto
from jaxrl_mpc.control.untrained import initial_policy, tuned_policy

__all__ = ["Policy", "initial_policy", "solve_enmpc", "solve_rto", "tuned_policy"]
