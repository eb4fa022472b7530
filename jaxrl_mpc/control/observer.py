"""The model as an estimator sees it: with the readings on their way, and what nobody measures."""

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

_CERTAIN = 1e-3  # of a sensor's noise: that of a value that is only remembered


class Observer(Predictor):
    """Its state is the model's, then the delayed readings, then the unmeasured disturbances.

    No plan depends on a reading, and a plan takes the disturbances as given. So RTO and ENMPC do
    without these states, however long a lab takes.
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
        # Nothing is known of what the plant did before, so those readings must move nothing.
        doubts = [
            deviation,
            measure_scales(model).outputs[lines.owners],
            disturbance_prior(model).size,
        ]
        return jnp.concatenate(state), jnp.concatenate(doubts)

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
        remembered = _CERTAIN * sensor_noise(self.model)[output_lines(self.model).owners]
        return jnp.concatenate(
            [self.plain.process_noise, remembered, disturbance_prior(self.model).drift]
        )


def observer_of(model: Model, policy: Policy, d: Disturbances) -> Predictor:
    """What an estimator gets: the plain predictor, unless the model needs more."""
    needed = unmeasured(model) or len(output_lines(model))
    return (Observer if needed else Predictor)(model, policy, d)


def realigned(
    model: Model, old: Policy, new: Policy, z: States, u: Inputs, d: Disturbances
) -> States:
    """The estimate `z`, moved so that the `new` policy expects the readings that the `old` did.

    A state and an output's modifier can stand in for each other. When a step of learning lowers
    the modifier, an estimate that stayed would show room to a limit that the plant does not have.
    """
    states, d = len(model.states), with_estimates(model, d, z)
    x, readings = z[:states], Predictor(model, new, d).readings
    jump = (Predictor(model, old, d).readings(x, u) - readings(x, u)) / new.measurement_noise
    scale = measure_scales(model).states * model.dynamic
    slopes = jax.jacfwd(readings)(x, u) * scale[None] / new.measurement_noise[:, None]
    normal = slopes.T @ slopes + np.eye(states)
    shift = scale * (inverse(normal) @ (slopes.T @ jump))
    return z.at[:states].add(jnp.where(jnp.isfinite(shift).all(), shift, 0.0))


class Present(NamedTuple):
    """The outputs as they are now, where readings come late or rarely.

    Attributes:
        outputs: The reading, or else the prediction plus `bias`.
        bias: By how much the last reading exceeded what the estimate says of it.
        held: The last reading, or the prediction if there has been none.
        read: Whether there has been one.
    """

    outputs: Outputs
    bias: Outputs
    held: Outputs
    read: Bool[Array, " outputs"]

    @staticmethod
    def unknown(model: Model) -> "Present | None":
        zeros = jnp.zeros(len(model.outputs))
        return Present(zeros, zeros, zeros, zeros > 0) if late_outputs(model).any() else None

    def updated(self, observer: Predictor, x: States, u: Inputs, measured: Outputs) -> "Present":
        """With the estimate `x`, and the readings, at the end of a sample."""
        model, error = observer.model, measured - observer.readings(x, u)
        bias = jnp.where(jnp.isfinite(error), error, self.bias)
        plain = observer.at(with_estimates(model, observer.disturbance, x)).plain
        predicted = plain.readings(x[: len(model.states)], u) + bias
        outputs, new = jnp.where(late_outputs(model), predicted, measured), jnp.isfinite(measured)
        held = jnp.where(new, measured, jnp.where(self.read, self.held, outputs))
        return Present(outputs, bias, held, self.read | new)
