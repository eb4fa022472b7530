"""The model with a policy's parameters and modifiers, at one disturbance."""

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


class _Modifier(eqx.Module):
    """A correction `offset + gains · features` of the states' rates or of the outputs.

    The features are the inputs' distances from their start, followed by the powers up to `degree`
    of the states' distances from rest.
    """

    offset: Float[Array, " signals"]
    gains: Float[Array, "signals width"]
    degree: int = eqx.field(static=True)


def _variables_in_use(depends: np.ndarray) -> Int[np.ndarray, "signals width"]:
    """Returns the indices of the features that each signal depends on, padded to one length."""
    return np.argsort(~depends, axis=1, kind="stable")[:, : depends.sum(axis=1).max()]


class Predictor(eqx.Module):
    """The model that the RTO, the ENMPC and the estimator predict with.

    All methods can be traced and differentiated. `x` holds a value for each state and `u` one for
    each input, in the case's order and units.

    Attributes:
        model: The description of the process.
        policy: The policy whose parameters and modifiers apply.
        disturbance: The disturbance `d`, which holds during the predicted sample.
        values: The model's parameters at that disturbance.
    """

    model: Model = eqx.field(static=True)
    policy: Policy
    disturbance: Disturbances
    values: ModelValues
    _state_modifier: _Modifier | None
    _output_modifier: _Modifier | None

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
                # Clip the scheduled value to the bounds. Unlike `jnp.clip`, this keeps the full
                # derivative of a value that lies on a bound.
                lower = jnp.minimum(known.lower[name], values[name])
                upper = jnp.maximum(known.upper[name], values[name])
                values[name] = jnp.where(
                    value < lower, lower, jnp.where(value > upper, upper, value)
                )
        self.values = values
        state_rows, output_rows = (
            slice(len(model.model.states)),
            slice(len(model.model.states), None),
        )
        self._state_modifier = self._at_disturbance(
            theta.state_modifier, theta.state_gain, state_rows
        )
        self._output_modifier = self._at_disturbance(
            theta.output_modifier, theta.output_gain, output_rows
        )

    def _dependence(self, rows: slice, degree: int) -> Bool[np.ndarray, "signals variables"]:
        """Returns which features each signal's modifier may use, by the model's sparsity."""
        sparsity = find_sparsity(self.model)
        states = sparsity.signal_states[:, : modifying_states(self.model)]
        return np.hstack([sparsity.signal_inputs, *[states] * degree])[rows]

    def _at_disturbance(
        self, modifier: Array | None, state_gains: Array | None, rows: slice
    ) -> _Modifier | None:
        if modifier is None and state_gains is not None:
            raise ValueError("a policy's gains need its modifiers: start from tuned_policy(case)")
        if modifier is None:
            return None
        end = 1 + len(self.model.inputs)
        terms = schedule_terms(self.model, self.disturbance, MODIFIER_DEGREE)
        offset = modifier[:, 0] + jnp.sum(modifier[:, end:] * terms[None], axis=1)
        state_gains = modifier[:, :0] if state_gains is None else state_gains
        gains = jnp.hstack([modifier[:, 1:end] / self.model.input_limits.width[None], state_gains])
        degree = state_gains.shape[1] // max(modifying_states(self.model), 1)
        if not (depends := self._dependence(rows, degree)).all():
            picked = _variables_in_use(depends)[:, :, None] == np.arange(gains.shape[1])[None, None]
            gains = jnp.sum((gains * depends)[:, None] * picked, axis=2)
        return _Modifier(offset, gains, degree)

    def _evaluate(self, modifier: _Modifier, rows: slice, x: States, u: Inputs) -> Array:
        offset, gains = modifier.offset, modifier.gains
        depends = self._dependence(rows, modifier.degree)
        features, states = u - self.model.start_inputs, slice(modifying_states(self.model))
        if modifier.degree:
            deviation = x[states] - find_rest(self.model).state[states]
            features = jnp.concatenate(
                [features, *(deviation ** (1 + n) for n in range(modifier.degree))]
            )
        if depends.all() and len(depends) > LARGEST_INLINE:
            return offset + gains @ features  # Summing products would make large derivatives.
        if depends.all():
            return offset + jnp.sum(gains * features[None], axis=1)
        # Each signal reads only the variables of its block, which keeps the derivatives sparse.
        columns = enumerate(_variables_in_use(depends).T)
        return sum(
            (gains[:, c] * take_in_runs(features, variables) for c, variables in columns), offset
        )

    def _state_bias(self, x: States, u: Inputs) -> States | None:
        rows, acting = slice(len(self.model.states)), self.model.inputs_after(x, u)
        return self._state_modifier and self._evaluate(self._state_modifier, rows, x, acting)

    def at(self, disturbance: Disturbances) -> "Predictor":
        """Returns the predictor for another disturbance."""
        return Predictor(self.model, self.policy, disturbance)

    @property
    def plain(self) -> "Predictor":
        """The predictor for the model's states alone, without those that an estimator appends."""
        return self

    def extended(self, x: States, deviation: States, u: Inputs) -> tuple[States, States]:
        """Appends the estimator's extra states to `x` and to its standard `deviation`.

        `x` is a state of `plain` that is at rest under `u`. This class has no extra states.
        """
        return x, deviation

    def step(self, x: States, u: Inputs, share: float = 1.0) -> States:
        """Returns the state one sample later, or after a `share` of one sample."""
        bias = self._state_bias(x, u)
        return self.model.predict_state(x, u, self.disturbance, self.values, bias, share)

    def drift(self, x: States, u: Inputs) -> States:
        """Returns the state's rate of change per sample, which is zero at rest."""
        drift, bias = self.model.drift(x, u, self.disturbance, self.values), self._state_bias(x, u)
        return drift if bias is None else drift + bias

    def outputs(self, x: States, u: Inputs) -> Outputs:
        """Returns the outputs, from which the profit and the limits follow."""
        y = self.model.predict_outputs(x, u, self.disturbance, self.values)
        if self._output_modifier is None:
            return y
        rows, acting = slice(len(self.model.states), None), self.model.inputs_before(x, u)
        return y + self._evaluate(self._output_modifier, rows, x, acting)

    def readings(self, x: States, u: Inputs) -> Outputs:
        """Returns the expected readings: the outputs, shifted by the modifiers of their limits.

        An estimator that ignored those modifiers would correct the same error again in the state.
        """
        y, signs = self.outputs(x, u), self.model.soft_limits.selection[:, x.size :]
        if not signs.any():
            return y
        shares = signs / np.maximum(np.abs(signs).sum(axis=0), 1)
        moves = shares * limit_modifier(self.policy, u)[:, None]
        return y + self.policy.coupled * jnp.sum(moves, axis=0)

    def profit(self, x: States, u: Inputs) -> Float[Array, ""]:
        """Returns the profit of the sample that ends in `x`, less the case's `stage_cost`."""
        model, acting, d = self.model, self.model.inputs_before(x, u), self.disturbance
        profit = model.profit(self.outputs(x, u), acting, d)
        if model.stage_cost is None:
            return profit
        return profit - model.stage_cost(x, acting, d, model.model_parameters.build(self.values))

    def limits(self, x: States, u: Inputs) -> Float[Array, " limits"]:
        """Returns the soft limits as the case states them. A row is positive where it is broken."""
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
