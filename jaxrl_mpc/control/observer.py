"""The model that an estimator uses, extended by delayed readings and unmeasured disturbances."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.process.analysis.scales import measure_scales, sensor_noise
from jaxrl_mpc.process.model import Disturbances, Inputs, Model, Outputs, States
from jaxrl_mpc.process.sensors import late_outputs, output_lines, shift_delayed_readings
from jaxrl_mpc.process.unmeasured import disturbance_prior, unmeasured, with_estimates
from jaxrl_mpc.xla.inverse import inverse

_PAST_READING_NOISE = 1e-3  # of a sensor's noise; a stored past reading is almost exact
# By how much a realigned estimate may miss its rate of change, in spreads per time constant. This
# is far more than a sensor's noise, so the readings decide wherever they show a state.
_DRIFT_ERROR = 0.2


class Observer(Predictor):
    """A predictor whose state is the model's, the delayed readings and the unmeasured disturbances.

    A plan does not depend on the readings, and it takes the disturbances as given. The RTO and the
    ENMPC therefore need none of the extra states, however long a lab result takes.
    """

    def __init__(self, model: Model, policy: Policy, disturbance: Disturbances) -> None:
        super().__init__(model, policy, disturbance)

    def _split(self, z: States) -> tuple[Predictor, States, Array, Array]:
        states, model = len(self.model.states), self.model
        end = states + len(output_lines(model))
        plain = self.plain
        if unmeasured(model):
            d = with_estimates(model, self.disturbance, z)
            plain = eqx.tree_at(lambda predictor: predictor.disturbance, plain, d)
        return plain, z[:states], z[states:end], z[end:]

    @property
    def plain(self) -> Predictor:
        return Predictor(self.model, self.policy, self.disturbance)

    def extended(self, x: States, deviation: States, u: Inputs) -> tuple[States, States]:
        model, lines, hidden = self.model, output_lines(self.model), unmeasured(self.model)
        state = [x, lines.at_rest(self.plain.readings(x, u))]
        state += [self.disturbance[index][None] for index in hidden]
        # The plant's past is unknown, so the first delayed readings get a wide prior. They then do
        # not move the estimate.
        deviations = [
            deviation,
            measure_scales(model).outputs[lines.owners],
            disturbance_prior(model).size,
        ]
        return jnp.concatenate(state), jnp.concatenate(deviations)

    def at(self, disturbance: Disturbances) -> "Observer":
        return Observer(self.model, self.policy, disturbance)

    def step(self, x: States, u: Inputs, share: float = 1.0) -> States:
        plain, model_state, past, estimates = self._split(x)
        end = plain.step(model_state, u, share)

        def readings_at(share: float) -> Outputs:
            return plain.readings(end if share == 1 else plain.step(model_state, u, share), u)

        return jnp.concatenate(
            [end, shift_delayed_readings(self.model, past, readings_at), estimates]
        )

    def drift(self, x: States, u: Inputs) -> States:
        plain, model_state, past, estimates = self._split(x)
        moved = shift_delayed_readings(self.model, past, lambda _: plain.readings(model_state, u))
        return jnp.concatenate([plain.drift(model_state, u), moved - past, 0 * estimates])

    def outputs(self, x: States, u: Inputs) -> Outputs:
        plain, model_state, _, _ = self._split(x)
        return plain.outputs(model_state, u)

    def readings(self, x: States, u: Inputs) -> Outputs:
        plain, model_state, past, _ = self._split(x)
        return output_lines(self.model).oldest(past, plain.readings(model_state, u))

    def profit(self, x: States, u: Inputs) -> Float[Array, ""]:
        plain, model_state, _, _ = self._split(x)
        return plain.profit(model_state, u)

    @property
    def process_noise(self) -> Float[Array, " states"]:
        of_past = _PAST_READING_NOISE * sensor_noise(self.model)[output_lines(self.model).owners]
        return jnp.concatenate(
            [self.plain.process_noise, of_past, disturbance_prior(self.model).drift]
        )


def observer_of(model: Model, policy: Policy, d: Disturbances) -> Predictor:
    """Returns the predictor for an estimator: an `Observer` if the model needs extra states."""
    needed = unmeasured(model) or len(output_lines(model))
    return (Observer if needed else Predictor)(model, policy, d)


def realigned(
    model: Model, old: Policy, new: Policy, z: States, u: Inputs, d: Disturbances
) -> States:
    """Shifts the estimate `z` so that the `new` policy predicts the same readings as the `old`.

    A state and an output's modifier can explain the same reading. If a learning step lowered the
    modifier and the estimate stayed, the controller would see room to a limit that the plant does
    not have. The states that no sensor shows are shifted so that the rates of change stay the same.
    Otherwise they would start a transient in the model that the plant does not have.
    """
    states, d = len(model.states), with_estimates(model, d, z)
    x, scales = z[:states], measure_scales(model)

    def expected(policy: Policy, x: States) -> Array:
        predictor = Predictor(model, policy, d)
        drift = predictor.drift(x, u) * model.dynamic * scales.time_constant / scales.states
        return jnp.append(predictor.readings(x, u) / new.measurement_noise, drift / _DRIFT_ERROR)

    slopes, now = jax.jacfwd(lambda x: 2 * (expected(new, x),), has_aux=True)(x)
    jump, scale = expected(old, x) - now, scales.states * model.dynamic
    slopes *= scale[None]
    normal = slopes.T @ slopes + np.eye(states)
    shift = scale * (inverse(normal) @ (slopes.T @ jump))
    return z.at[:states].add(jnp.where(jnp.isfinite(shift).all(), shift, 0.0))


class Present(NamedTuple):
    """An estimate of the outputs' present values, for readings that are delayed or infrequent.

    Attributes:
        outputs: For such an output, the prediction plus `bias`. For any other, the reading.
        bias: The amount by which the last reading exceeded its estimate.
        held: The last reading, or the prediction if there has been no reading.
        read: Whether there has been a reading.
    """

    outputs: Outputs
    bias: Outputs
    held: Outputs
    read: Bool[Array, " outputs"]

    @staticmethod
    def unknown(model: Model) -> "Present | None":
        """Returns the value before any reading, or None if the model has no late outputs."""
        zeros = jnp.zeros(len(model.outputs))
        return Present(zeros, zeros, zeros, zeros > 0) if late_outputs(model).any() else None

    def updated(self, observer: Predictor, x: States, u: Inputs, measured: Outputs) -> "Present":
        """Returns the value at the end of a sample, given the estimate `x` and the readings."""
        model, error = observer.model, measured - observer.readings(x, u)
        bias = jnp.where(jnp.isfinite(error), error, self.bias)
        plain = observer.at(with_estimates(model, observer.disturbance, x)).plain
        predicted = plain.readings(x[: len(model.states)], u) + bias
        outputs, new = jnp.where(late_outputs(model), predicted, measured), jnp.isfinite(measured)
        held = jnp.where(new, measured, jnp.where(self.read, self.held, outputs))
        return Present(outputs, bias, held, self.read | new)
