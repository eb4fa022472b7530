"""The extended Kalman filter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrl_mpc.control.estimators.estimator import Estimate, Estimator, variances
from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.process.model import Inputs, Outputs, States
from jaxrl_mpc.xla.inverse import inverse
from jaxrl_mpc.xla.linear_algebra import transposed_dot


class EKF(Estimator):
    """The extended Kalman filter, with the policy's process and measurement noise."""

    def update(
        self, predictor: Predictor, estimate: Estimate, inputs: Inputs, measured: Outputs
    ) -> Estimate:
        return kalman_step(predictor, estimate, inputs, measured)[0]


class Correction(NamedTuple):
    """How a measurement changed the estimate. Missing outputs have zero innovation and gain."""

    innovation: Outputs
    innovation_variance: Outputs
    gain: Float[Array, "states outputs"]


def kalman_step(
    predictor: Predictor, estimate: Estimate, u: Inputs, measured: Outputs
) -> tuple[Estimate, Correction]:
    """Predicts over one sample, and corrects the prediction by the readings at its end."""

    def predict(x: States) -> tuple[States, States]:
        x_next = predictor.step(x, u)
        return x_next, x_next

    def expect(x: States) -> tuple[Outputs, Outputs]:
        y = predictor.readings(x, u)
        return y, y

    transition, state = jax.jacfwd(predict, has_aux=True)(estimate.state)
    observation, expected = jax.jacfwd(expect, has_aux=True)(state)
    covariance = transposed_dot(transition.T, transposed_dot(estimate.covariance, transition.T))
    covariance += variances(predictor.process_noise)

    # Scale the outputs by their noise, so that the inverse's accuracy does not depend on units.
    present, noise = jnp.isfinite(measured), predictor.measurement_noise
    innovation = jnp.where(present, measured - expected, 0.0)
    observation = jnp.where(present[:, None], observation / noise[:, None], 0.0)
    cross = transposed_dot(observation.T, covariance)
    innovation_covariance = transposed_dot(observation.T, cross.T) + jnp.eye(len(noise))
    gain = transposed_dot(cross, inverse(innovation_covariance))
    covariance -= transposed_dot(gain.T, cross)
    gain /= noise[None]
    variance = jnp.sum(innovation_covariance * jnp.eye(len(noise)), axis=1) * noise**2
    return (
        estimate._replace(
            state=state + gain @ innovation, covariance=(covariance + covariance.T) / 2
        ),
        Correction(innovation, variance, gain),
    )
