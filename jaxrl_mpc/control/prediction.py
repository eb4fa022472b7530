"""The model as a policy sees it: with its parameters and modifiers, at one disturbance."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrl_mpc.control.adaptation import adapted
from jaxrl_mpc.control.policy import (
    MODEL_DEGREE,
    MODIFIER_DEGREE,
    Policy,
    limit_modifier,
    modifying_states,
    schedule_terms,
)
from jaxrl_mpc.process.analysis.response import find_rest
from jaxrl_mpc.process.analysis.sparsity import find_sparsity
from jaxrl_mpc.process.model import Disturbances, Inputs, Model, Outputs, States
from jaxrl_mpc.process.model_parameters import ModelValues
from jaxrl_mpc.xla.inverse import LARGEST_INLINE
from jaxrl_mpc.xla.linear_algebra import take_in_runs


class _Affine(eqx.Module):
    """A modifier at one disturbance, in the inputs and then in the states up to this `degree`."""

    offset: Float[Array, " signals"]
    gains: Float[Array, "signals width"]
    degree: int = eqx.field(static=True)


def _own_variables(reaches: np.ndarray) -> Int[np.ndarray, "signals width"]:
    """The variables that reach each signal, filled up with others."""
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
    _of_states: _Affine | None
    _of_outputs: _Affine | None

    def __init__(self, model: Model, policy: Policy, disturbance: Disturbances) -> None:
        policy = adapted(model, policy)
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
        of_states, of_outputs = slice(len(model.model.states)), slice(len(model.model.states), None)
        self._of_states = self._at_disturbance(theta.state_modifier, theta.state_gain, of_states)
        self._of_outputs = self._at_disturbance(
            theta.output_modifier, theta.output_gain, of_outputs
        )

    def _reaches(self, rows: slice, degree: int) -> Bool[np.ndarray, "signals variables"]:
        sparsity = find_sparsity(self.model)
        states = sparsity.signal_states[:, : modifying_states(self.model)]
        return np.hstack([sparsity.signal_inputs, *[states] * degree])[rows]

    def _at_disturbance(
        self, modifier: Array | None, by_states: Array | None, rows: slice
    ) -> _Affine | None:
        if modifier is None and by_states is not None:
            raise ValueError("a policy's gains need its modifiers: start from tuned_policy(case)")
        if modifier is None:
            return None
        end = 1 + len(self.model.inputs)
        terms = schedule_terms(self.model, self.disturbance, MODIFIER_DEGREE)
        offset = modifier[:, 0] + jnp.sum(modifier[:, end:] * terms[None], axis=1)
        by_states = modifier[:, :0] if by_states is None else by_states
        gains = jnp.hstack([modifier[:, 1:end] / self.model.input_limits.width[None], by_states])
        degree = by_states.shape[1] // max(modifying_states(self.model), 1)
        if not (reaches := self._reaches(rows, degree)).all():
            picked = _own_variables(reaches)[:, :, None] == np.arange(gains.shape[1])[None, None]
            gains = jnp.sum((gains * reaches)[:, None] * picked, axis=2)
        return _Affine(offset, gains, degree)

    def _modifier(self, affine: _Affine, rows: slice, x: States, u: Inputs) -> Array:
        offset, gains, reaches = affine.offset, affine.gains, self._reaches(rows, affine.degree)
        away, states = u - self.model.start_inputs, slice(modifying_states(self.model))
        if affine.degree:
            moved = x[states] - find_rest(self.model).state[states]
            away = jnp.concatenate([away, *(moved ** (1 + n) for n in range(affine.degree))])
        if reaches.all() and len(reaches) > LARGEST_INLINE:
            return offset + gains @ away  # The derivatives of a sum would fill large arrays.
        if reaches.all():
            return offset + jnp.sum(gains * away[None], axis=1)
        # Each signal reads its own block alone, which keeps the derivatives sparse.
        columns = enumerate(_own_variables(reaches).T)
        return sum(
            (gains[:, c] * take_in_runs(away, variables) for c, variables in columns), offset
        )

    def _state_bias(self, x: States, u: Inputs) -> States | None:
        rows, acting = slice(len(self.model.states)), self.model.inputs_after(x, u)
        return self._of_states and self._modifier(self._of_states, rows, x, acting)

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
        return y + self._modifier(self._of_outputs, rows, x, acting)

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
        """Of the sample that ends in `x`, less the case's `stage_cost` if it has one."""
        model, acting, d = self.model, self.model.inputs_before(x, u), self.disturbance
        profit = model.profit(self.outputs(x, u), acting, d)
        if model.stage_cost is None:
            return profit
        return profit - model.stage_cost(x, acting, d, model.model_parameters.build(self.values))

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
