"""Exploration schemes, which move the plant so that its data show what has to be learned."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrl_mpc.control.design import design_of
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.process.model import Inputs, Model

_PLAIN_PROBE = 0.1  # of each input's range, for a policy without `tuning`
_REDRAWS = 50


class Clock(NamedTuple):
    """The present time in a training, and the random numbers for exploration.

    Attributes:
        episode: The episode, counted from 0.
        step: The sample within the episode, counted from 0.
        key: A random key that stays the same for the whole episode.
        noise: Standard normal numbers that are new at every sample. There is one for each input,
            unless `Exploration.draws` asks for another number.
        exploring: False while a policy is only being validated.
    """

    episode: Int[Array, ""]
    step: Int[Array, ""]
    key: PRNGKeyArray
    noise: Float[Array, " draws"]
    exploring: Bool[Array, ""]


class Exploration(eqx.Module):
    """The base class of exploration schemes. By itself it does not explore.

    A subclass overrides `target_offset`, `action` or both, as pure JAX functions. Both methods get
    the `model`, which is the case without its plant, the current `policy` and the `clock`. They
    return a value for each input.
    """

    # These fields are passed to compiled code as data, so new values need no new compilation.
    _sizes: ClassVar[tuple[str, ...]] = ()

    def draws(self, model: Model) -> int:
        """Returns how many numbers `clock.noise` should hold."""
        return len(model.inputs)

    def target_offset(self, model: Model, policy: Policy, clock: Clock) -> Inputs | None:
        """Returns how far to move the RTO's target from the optimum, in the inputs' units.

        The RTO follows this offset as far as the limits allow and the loss of profit is moderate.
        The ENMPC keeps the plant stable on the way. This needs a coupled policy.
        """
        return None

    def action(self, model: Model, policy: Policy, planned: Inputs, clock: Clock) -> Inputs:
        """Returns the inputs to apply in place of those `planned`.

        The result is brought within the input limits, but it may break a soft limit.
        """
        return planned


class HeldTargets(Exploration):
    """The default: moves each input's target up or down, and holds it until the plant settles.

    The signs are Walsh functions, so the inputs' effects can be told apart and slow drifts cancel.
    The distance is `policy.tuning.probe`, which the default rule lowers to zero once probing no
    longer pays.

    Attributes:
        size: A factor on that distance.
        hold: The number of samples between moves. The default follows from the model's settling
            time.
    """

    size: float = 1.0
    hold: int | None = None

    _sizes: ClassVar[tuple[str, ...]] = ("size",)

    def target_offset(self, model: Model, policy: Policy, clock: Clock) -> Inputs:
        inputs, period = len(model.inputs), clock.step // (self.hold or design_of(model).hold)
        odd = jax.lax.population_count(period & np.arange(1, inputs + 1)) % 2
        signs = (1 - 2 * odd) * jax.random.rademacher(clock.key, (inputs,))
        probe = _PLAIN_PROBE if policy.tuning is None else policy.tuning.probe
        return self.size * probe * signs * model.input_limits.width


class GaussianInputs(Exploration):
    """Adds white noise to the ENMPC's inputs.

    Attributes:
        size: The noise's standard deviation, as a share of each input's range.
    """

    size: float = 0.05

    _sizes: ClassVar[tuple[str, ...]] = ("size",)

    def action(self, model: Model, policy: Policy, planned: Inputs, clock: Clock) -> Inputs:
        return planned + self.size * model.input_limits.width * clock.noise


class PublishedNoise(Exploration):
    """The paper's scheme: white noise, redrawn up to 50 times until the shared limits hold.

    Its standard deviation falls from 0.1 to 0.01 by 0.5 % an episode, in the inputs' own units.

    Attributes:
        size: A factor on that standard deviation.
    """

    size: float = 1.0

    _sizes: ClassVar[tuple[str, ...]] = ("size",)

    def draws(self, model: Model) -> int:
        return (1 + _REDRAWS) * len(model.inputs)

    def action(self, model: Model, policy: Policy, planned: Inputs, clock: Clock) -> Inputs:
        limits, deviation = model.input_limits, jnp.maximum(0.01, 0.1 * 0.995**clock.episode)
        offsets = self.size * deviation * clock.noise.reshape(1 + _REDRAWS, -1)
        candidates = jnp.clip(planned[None] + offsets, limits.lower[None], limits.upper[None])
        allowed = jax.vmap(limits.allows)(candidates)
        return candidates[jnp.where(allowed.any(), jnp.argmax(allowed), -1)]
