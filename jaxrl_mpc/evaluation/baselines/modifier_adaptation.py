"""Modifier adaptation, after Marchetti, Chachuat and Bonvin (2009)."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.control.estimators.ekf import EKF
from jaxrl_mpc.control.exploration import Clock, Exploration
from jaxrl_mpc.control.observer import Present, observer_of
from jaxrl_mpc.control.policy import Policy, limit_modifier
from jaxrl_mpc.evaluation.baselines.baseline import Baseline, Sample
from jaxrl_mpc.process.model import Disturbances, Inputs, Model, States
from jaxrl_mpc.process.sensors import reading_lag
from jaxrl_mpc.process.unmeasured import unmeasured
from jaxrl_mpc.solver import select
from jaxrl_mpc.xla.inverse import inverse


def hold_for(model: Model, hold: int) -> int:
    """Lengthen `hold` so that delayed readings show a step within its first third."""
    return hold + 3 * reading_lag(model)


def _phase(model: Model, step: Array, hold: int) -> Bool[Array, " inputs+1"]:
    """Return a one-hot vector of the round's phase: the base point, then each stepped input."""
    phases = len(model.inputs) + 1
    return jnp.arange(phases) == step // hold_for(model, hold) % phases


class _InputSteps(Exploration):
    hold: int
    size: float

    def action(self, model: Model, policy: Policy, planned: Inputs, clock: Clock) -> Inputs:
        limits = model.input_limits
        size = self.size * limits.width
        offset = jnp.where(planned + size <= limits.upper, size, -size)
        return planned + offset * _phase(model, clock.step, self.hold)[1:]


class Mismatch(NamedTuple):
    """An open-loop simulation of the model under the plant's inputs, to measure the mismatch."""

    state: States
    present: Present | None

    @staticmethod
    def start(model: Model) -> "Mismatch":
        return Mismatch(jnp.asarray(model.start_state), Present.unknown(model))

    @staticmethod
    def at_rest(model: Model, policy: Policy, d: Disturbances) -> "Mismatch":
        rest = EKF().start(observer_of(model, policy, d), jnp.asarray(model.start_inputs))
        return Mismatch(rest.state, Present.unknown(model))

    def after(
        self, model: Model, policy: Policy, sample: Sample
    ) -> tuple["Mismatch", Float[Array, " 1+limits"]]:
        """Advance one sample. Also return the measured profit and limits minus the model's."""
        u, d, measured = sample.inputs, sample.disturbance, sample.measured
        predictor, (x, present) = observer_of(model, policy, d), self
        if hidden := unmeasured(model):
            # Simulate with the same estimates of unmeasured disturbances as the RTO uses.
            x = jnp.concatenate([x[: -len(hidden)], d[np.array(hidden)]])
        x = predictor.step(x, u)
        if present is not None:
            present = present.updated(predictor, x, u, measured)
            measured = present.outputs
        return Mismatch(x, present), jnp.append(
            model.profit(measured, model.inputs_before(x, u), d) - predictor.profit(x, u),
            model.soft_limits.rows(x, measured) - predictor.limits(x, u),
        )


def settled_share(step: Array, hold: int) -> Float[Array, ""]:
    """Return a sample's weight in the mean over the last two thirds of its hold."""
    return (step % hold >= hold // 3) / (hold - hold // 3)


class _Round(NamedTuple):
    """The means over each hold in one round of probing."""

    offsets: Float[Array, "inputs+1 inputs"]
    mismatches: Float[Array, "inputs+1 1+limits"]
    base_input: Inputs
    simulation: Mismatch


class ModifierAdaptation(Baseline):
    """Estimate the modifiers by finite differences: hold the target, then step each input in turn.

    The differences are those of the plant–model mismatch, not of the profit, so that the modelled
    effect of drifting disturbances cancels. The filter gain starts at one half and decreases, so
    that noise averages out.

    Attributes:
        hold: The number of samples for which each step is held. The first third is left for the
            plant to settle. Dead times and the wait for a lab sample lengthen the hold.
        probe: The size of the step, as a fraction of each input's range.
    """

    hold: int = 30
    probe: float = 0.1

    def exploration(self) -> Exploration:
        return _InputSteps(self.hold, self.probe)

    def start(self, model: Model, policy: Policy) -> _Round:
        inputs = len(model.inputs)
        mismatches = jnp.zeros((inputs + 1, 1 + len(model.soft_limits)))
        offsets = jnp.zeros((inputs + 1, inputs))
        return _Round(offsets, mismatches, jnp.zeros(inputs), Mismatch.start(model))

    def restart(self, model: Model, policy: Policy, memory: _Round, d: Disturbances) -> _Round:
        return self.start(model, policy)._replace(simulation=Mismatch.at_rest(model, policy, d))

    def update(
        self, model: Model, policy: Policy, memory: _Round, sample: Sample
    ) -> tuple[Policy, _Round]:
        u, hold = sample.inputs, hold_for(model, self.hold)
        simulation, mismatch = memory.simulation.after(model, policy, sample)
        share = _phase(model, sample.step, self.hold) * settled_share(sample.step, hold)
        memory = _Round(
            memory.offsets + share[:, None] * (u - sample.target)[None],
            memory.mismatches + share[:, None] * mismatch[None],
            memory.base_input + share[0] * u,
            simulation,
        )
        rounds, rest = jnp.divmod(sample.step + 1, hold * len(memory.offsets))
        adapted = self._adapted(model, policy, memory, rounds)
        cleared = self.start(model, policy)._replace(simulation=simulation)
        due = (rest == 0) & sample.learning & jnp.isfinite(jnp.sum(memory.mismatches))
        return select(due, adapted, policy), select(rest == 0, cleared, memory)

    def _adapted(self, model: Model, policy: Policy, memory: _Round, rounds: Array) -> Policy:
        size, theta = self.probe * model.input_limits.width, policy.parameters
        moves = (memory.offsets[1:] - memory.offsets[:1]) / size[None]
        # The ridge is needed on an active shared limit, where the steps span one direction less.
        normal = moves.T @ moves + 1e-3 * jnp.eye(len(size))
        changes = memory.mismatches[1:] - memory.mismatches[:1]
        gradients = inverse(normal) @ moves.T @ changes / size[:, None]

        def filtered(old: Array, new: Array) -> Array:
            return old + 2 / (rounds + 3) * (new - old)

        return replace(policy, anchor=memory.base_input).with_parameters(
            profit_gradient=filtered(theta.profit_gradient, gradients[:, 0]),
            limit_gradient=filtered(theta.limit_gradient, gradients[:, 1:].T),
            limit_offset=filtered(
                limit_modifier(policy, memory.base_input), memory.mismatches[0, 1:]
            ),
        )
