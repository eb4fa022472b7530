"""The choice of the estimator that a policy runs with."""

from dataclasses import replace

from jaxrl_mpc.control.estimators.ekf import EKF
from jaxrl_mpc.control.estimators.estimator import Estimator
from jaxrl_mpc.control.origin import Origin
from jaxrl_mpc.control.policy import Policy


def estimator_for(policy: Policy | None, given: Estimator | None = None) -> Estimator:
    """Returns the `given` estimator, or else the one that the policy was learned with."""
    recorded = policy and policy.origin and policy.origin.estimator
    if given is None and isinstance(recorded, str):
        raise ValueError(
            f"the policy was learned with the estimator {recorded}, which a file cannot hold: "
            "pass it as estimator=, or name another as `estimator` under [training]"
        )
    return given or (recorded if isinstance(recorded, Estimator) else EKF())


def learned_with(policy: Policy, origin: Origin, estimator: Estimator) -> Policy:
    """Returns the policy with this origin, in which the estimator is recorded."""
    recorded = None if type(estimator) is EKF else estimator
    return replace(policy, origin=replace(origin, estimator=recorded))
