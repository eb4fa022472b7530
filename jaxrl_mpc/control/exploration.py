"""Ways to move the plant so that it shows what learning needs."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrl_mpc.control.design import design_of
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.process.model import Inputs, Model

_PLAIN_PROBE = 0.1  # of each input's range, for a policy that asks for none
_REDRAWS = 50


class Clock(NamedTuple):
    """Where training is, and its random numbers.

    Attributes:
        episode: Counts from 0.
        step: The sample within the episode, from 0.
        key: A random key that holds for the whole episode.
        noise: Standard normal numbers that are new at every sample: one per input, unless
            `Exploration.draws` asks for others.
        exploring: False while a policy is only being judged.
    """

    episode: Int[Array, ""]
    step: Int[Array, ""]
    key: PRNGKeyArray
    noise: Float[Array, " draws"]
    exploring: Bool[Array, ""]


class Exploration(eqx.Module):
    """Explores nothing. A subclass writes `target_offset`, `action` or both, as pure JAX.

    Both get the `model`, which is the case without its plant, the `policy` in force and the
    `clock`, and return a value for each input.
    """

    _sizes: ClassVar[tuple[str, ...]] = ()  # the fields whose numbers compile nothing

    def draws(self, model: Model) -> int:
        """How many numbers `clock.noise` holds."""
        return len(model.inputs)

    def target_offset(self, model: Model, policy: Policy, clock: Clock) -> Inputs | None:
        """How far to draw the RTO's target aside, in the inputs' units.

        The optimizer follows as far as the limits allow and the loss of profit is moderate, and
        the ENMPC keeps the plant stable on the way. That needs a coupled policy.
        """
        return None

    def action(self, model: Model, policy: Policy, planned: Inputs, clock: Clock) -> Inputs:
        """The inputs to apply in place of those `planned`. Only the hard limits are enforced."""
        return planned


class HeldTargets(Exploration):
    """The default: move each input's target up or down, and hold it until the plant has settled.

    The signs are Walsh functions, so the inputs' effects can be told apart and slow drifts
    cancel. The distance is `policy.tuning.probe`, which the default rule lowers to zero once
    probing no longer pays.

    Attributes:
        size: A factor on that distance.
        hold: Samples between moves; by default from the model's settling time.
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
    """Add white noise to the ENMPC's inputs.

    Attributes:
        size: Its standard deviation, as a share of each input's range.
    """

    size: float = 0.05

    _sizes: ClassVar[tuple[str, ...]] = ("size",)

    def action(self, model: Model, policy: Policy, planned: Inputs, clock: Clock) -> Inputs:
        return planned + self.size * model.input_limits.width * clock.noise


class PublishedNoise(Exploration):
    """The paper's: white noise, redrawn up to 50 times until the shared limits hold.

    Its standard deviation falls from 0.1 to 0.01 by 0.5 % an episode, in the inputs' own units.

    Attributes:
        size: A factor on that.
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
