"""The model as a policy sees it: with its parameters and modifiers, at one disturbance."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrl_mpc.control.policy import (
    MODEL_DEGREE,
    MODIFIER_DEGREE,
    Policy,
    limit_modifier,
    schedule_terms,
)
from jaxrl_mpc.process.analysis.sparsity import find_sparsity
from jaxrl_mpc.process.model import Disturbances, Inputs, Model, Outputs, States
from jaxrl_mpc.process.model_parameters import ModelValues
from jaxrl_mpc.xla.inverse import LARGEST_INLINE
from jaxrl_mpc.xla.linear_algebra import take_in_runs

Affine = tuple[Float[Array, " signals"], Float[Array, "signals width"]]


def _own_inputs(reaches: np.ndarray) -> Int[np.ndarray, "signals width"]:
    """The inputs that reach each signal, filled up with others."""
    return np.argsort(~reaches, axis=1, kind="stable")[:, : reaches.sum(axis=1).max()]


class Predictor(eqx.Module):
    """What RTO, ENMPC and estimator predict with. All methods can be traced and differentiated.

    `x` holds a value for each state and `u` one for each input, in the case's order and units.

    Attributes:
        model: The description of the process.
        policy: The policy whose parameters and modifiers apply.
        disturbance: `d`, which holds during the predicted sample.
        values: The model's parameters at that disturbance.
    """

    model: Model = eqx.field(static=True)
    policy: Policy
    disturbance: Disturbances
    values: ModelValues
    _of_states: Affine | None
    _of_outputs: Affine | None

    def __init__(self, model: Model, policy: Policy, disturbance: Disturbances) -> None:
        self.model, self.policy = model.model, policy
        self.disturbance = d = jnp.asarray(disturbance, float)
        theta, known = policy.parameters, self.model.model_parameters
        values = dict(theta.model)
        for name, schedule in (theta.model_schedule or {}).items():
            if schedule.size:
                terms = jnp.broadcast_to(
                    schedule_terms(self.model, d, MODEL_DEGREE), schedule.shape
                )
                value = values[name] + jnp.sum(schedule * terms, axis=-1)
                # A schedule stops at the bounds, but leaves a value on them free to move.
                lower = jnp.minimum(known.lower[name], values[name])
                upper = jnp.maximum(known.upper[name], values[name])
                values[name] = jnp.where(
                    value < lower, lower, jnp.where(value > upper, upper, value)
                )
        self.values = values
        self._of_states = self._at_disturbance(theta.state_modifier, slice(len(self.model.states)))
        self._of_outputs = self._at_disturbance(
            theta.output_modifier, slice(len(self.model.states), None)
        )

    def _at_disturbance(
        self, modifier: Float[Array, "signals columns"] | None, rows: slice
    ) -> Affine | None:
        if modifier is None:
            return None
        end = 1 + len(self.model.inputs)
        terms = schedule_terms(self.model, self.disturbance, MODIFIER_DEGREE)
        offset = modifier[:, 0] + jnp.sum(modifier[:, end:] * terms[None], axis=1)
        gains = modifier[:, 1:end] / self.model.input_limits.width[None]
        reaches = find_sparsity(self.model).signal_inputs[rows]
        if not reaches.all():
            picked = _own_inputs(reaches)[:, :, None] == np.arange(end - 1)[None, None]
            gains = jnp.sum((gains * reaches)[:, None] * picked, axis=2)
        return offset, gains

    def _modifier(self, affine: Affine, rows: slice, u: Inputs) -> Array:
        reaches, away = find_sparsity(self.model).signal_inputs[rows], u - self.model.start_inputs
        if reaches.all() and len(reaches) > LARGEST_INLINE:
            return affine[0] + affine[1] @ away  # The derivatives of a sum would fill large arrays.
        if reaches.all():
            return affine[0] + jnp.sum(affine[1] * away[None], axis=1)
        # Each signal reads its own block's inputs alone, which keeps the derivatives sparse.
        columns = enumerate(_own_inputs(reaches).T)
        return sum((affine[1][:, c] * take_in_runs(away, own) for c, own in columns), affine[0])

    def _state_bias(self, x: States, u: Inputs) -> States | None:
        rows = slice(len(self.model.states))
        return self._of_states and self._modifier(
            self._of_states, rows, self.model.inputs_after(x, u)
        )

    def at(self, disturbance: Disturbances) -> "Predictor":
        """The same at another disturbance."""
        return Predictor(self.model, self.policy, disturbance)

    @property
    def plain(self) -> "Predictor":
        """The same on the model's states alone. An estimator's may have more after those."""
        return self

    def extended(self, x: States, deviation: States, u: Inputs) -> tuple[States, States]:
        """A state of `plain` at rest under `u`, and its standard `deviation`, with those added."""
        return x, deviation

    def step(self, x: States, u: Inputs, share: float = 1.0) -> States:
        """The state one sample later, or after a `share` of one."""
        bias = self._state_bias(x, u)
        return self.model.predict_state(x, u, self.disturbance, self.values, bias, share)

    def drift(self, x: States, u: Inputs) -> States:
        """The state's rate of change per sample, which is zero at rest."""
        drift, bias = self.model.drift(x, u, self.disturbance, self.values), self._state_bias(x, u)
        return drift if bias is None else drift + bias

    def outputs(self, x: States, u: Inputs) -> Outputs:
        """The outputs from which profit and limits follow."""
        y = self.model.predict_outputs(x, u, self.disturbance, self.values)
        if self._of_outputs is None:
            return y
        rows, acting = slice(len(self.model.states), None), self.model.inputs_before(x, u)
        return y + self._modifier(self._of_outputs, rows, acting)

    def readings(self, x: States, u: Inputs) -> Outputs:
        """What the sensors should show: the outputs, moved by the modifiers of their limits.

        An estimator blind to those would correct the same error again in the state.
        """
        y, signs = self.outputs(x, u), self.model.soft_limits.selection[:, x.size :]
        if not signs.any():
            return y
        shares = signs / np.maximum(np.abs(signs).sum(axis=0), 1)
        moves = shares * limit_modifier(self.policy, u)[:, None]
        return y + self.policy.coupled * jnp.sum(moves, axis=0)

    def profit(self, x: States, u: Inputs) -> Float[Array, ""]:
        """Of the sample that ends in `x`."""
        acting = self.model.inputs_before(x, u)
        return self.model.profit(self.outputs(x, u), acting, self.disturbance)

    def limits(self, x: States, u: Inputs) -> Float[Array, " limits"]:
        """The soft limits as the case states them; positive where broken."""
        return self.model.soft_limits.rows(x, self.outputs(x, u))

    @property
    def process_noise(self) -> Float[Array, " states"]:
        """The standard deviation of the error in `step`."""
        noise, tuning = self.policy.process_noise, self.policy.tuning
        return noise if tuning is None else noise + tuning.uncertainty * tuning.model_error

    @property
    def measurement_noise(self) -> Float[Array, " outputs"]:
        """The standard deviation of the error in `readings`."""
        return self.policy.measurement_noise
