"""An RTO whose model an extended Kalman filter keeps up to date."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxrl_mpc.control.estimators.ekf import EKF, kalman_step
from jaxrl_mpc.control.estimators.estimator import Estimate, variances
from jaxrl_mpc.control.observer import observer_of
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.evaluation.baselines.baseline import Baseline, Sample
from jaxrl_mpc.process.model import Disturbances, Inputs, Model, Outputs, States

_START_UNCERTAINTY = 10.0  # the initial standard deviation, in multiples of one sample's noise


@dataclass(frozen=True)
class _Augmented:
    """A predictor whose state is augmented with the model's parameters."""

    plain: Predictor
    process_noise: Array
    measurement_noise: Array

    def split(self, z: Array) -> tuple[Array, dict[str, Array]]:
        flat, unflatten = ravel_pytree(self.plain.values)
        n = z.size - flat.size
        return z[:n], unflatten(z[n:])

    def _at(self, values: dict[str, Array]) -> Predictor:
        plain = self.plain
        policy = plain.policy.with_parameters(model=values)
        return observer_of(plain.model, policy, plain.disturbance)

    def step(self, z: Array, u: Inputs) -> Array:
        x, values = self.split(z)
        return jnp.append(self._at(values).step(x, u), z[x.size :])

    def readings(self, z: Array, u: Inputs) -> Outputs:
        x, values = self.split(z)
        return self._at(values).readings(x, u)


class ParameterEstimation(Baseline):
    """Track the model's parameters as random walks with an EKF, in training and in evaluation.

    Attributes:
        drift: The random walk's standard deviation per sample, relative to each parameter's scale.
    """

    drift: float = 1e-3

    def _drifts(self, model: Model) -> Array:
        return self.drift * ravel_pytree(model.model_parameters.scale)[0]

    def start(self, model: Model, policy: Policy) -> Estimate:
        observer = observer_of(model, policy, jnp.asarray(model.start_disturbances))
        # `restart` replaces these zeros with the steady state.
        state = jnp.append(0 * observer.process_noise, ravel_pytree(policy.parameters.model)[0])
        noise = jnp.append(observer.process_noise, self._drifts(model))
        return Estimate(state, variances(_START_UNCERTAINTY * noise))

    def restart(self, model: Model, policy: Policy, memory: Estimate, d: Disturbances) -> Estimate:
        rest = EKF().start(observer_of(model, policy, d), jnp.asarray(model.start_inputs))
        n = rest.state.size
        covariance = jax.scipy.linalg.block_diag(rest.covariance, memory.covariance[n:, n:])
        return Estimate(jnp.append(rest.state, memory.state[n:]), covariance)

    def state(self, memory: Estimate) -> States:
        return memory.state

    def update(
        self, model: Model, policy: Policy, memory: Estimate, sample: Sample
    ) -> tuple[Policy, Estimate]:
        plain = observer_of(model, replace(policy, tuning=None), sample.disturbance)
        noise, known = jnp.append(plain.process_noise, self._drifts(model)), model.model_parameters
        augmented: Any = _Augmented(plain, noise, policy.measurement_noise)
        new, _ = kalman_step(augmented, memory, sample.inputs, sample.measured)
        x, values = augmented.split(new.state)
        values = jax.tree.map(jnp.clip, values, known.lower, known.upper)
        state = jnp.append(x, ravel_pytree(values)[0])
        return policy.with_parameters(model=values), new._replace(state=state)
