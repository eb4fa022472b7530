"""How far a learner may go from where the plant has shown its limits.

A wrong model does not know where a limit lies, but the sensors show the room that is left. If no
limit moves by more than `_STEEPEST` spreads across an input's range, a step of room / `_STEEPEST`
cannot break one. The region is the inputs at which the plant has lately been, widened by that step.

That bounds the target. On the way there, the ENMPC uses up the room to a limit only bit by bit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxrl_mpc.control.design import design_of
from jaxrl_mpc.control.policy import Policy, back_off, plain_move_weight, uncertainty_of
from jaxrl_mpc.process.analysis.scales import limit_noise, limit_spreads, measure_scales
from jaxrl_mpc.process.limits import InputBounds
from jaxrl_mpc.process.model import Inputs, Model
from jaxrl_mpc.process.sensors import input_lag, reading_lag

_STEEPEST = 3.0  # a spread is a deviation, and a range holds about three of those
_OVERSHOOT = 3.0  # deviations of a sensor that count as room, so that a limit can be ridden
_LEAST_STEP = 0.01  # of the inputs' ranges, for exact sensors
_MEMORY = 10  # lags, or two probes: the plant has seen both sides of the target within that
_SMOOTHING = 3  # samples
_KEPT_ROOM = (
    0.8  # at each sample, so that the plant may answer five times as much as the model does
)
_LEEWAY = 0.03  # of an input's range
_RAW = 0.5  # the uncertainty of a model that has seen too few samples
_CAREFUL_MOVES = 3.0  # times the plain move weight


class TrustRegion(NamedTuple):
    """`centre` lags the inputs as the plant does, and `rows` are the measured limits, smoothed."""

    applies: Bool[Array, ""]
    centre: Inputs
    lower: Inputs
    upper: Inputs
    rows: Float[Array, " limits"]

    @staticmethod
    def at(model: Model, u: Inputs, applies: ArrayLike = False) -> "TrustRegion | None":
        """For a plant that rests under `u`.

        A model without soft limits needs none. One with an integrator gets none, since its balance
        can need inputs outside any region.
        """
        if not len(model.soft_limits) or len(measure_scales(model).integrators):
            return None
        return TrustRegion(jnp.asarray(applies), u, u, u, jnp.zeros(len(model.soft_limits)))

    def after(self, model: Model, u: Inputs, rows: Float[Array, " limits"]) -> "TrustRegion":
        """A sample later, under the inputs `u` and with these measured `rows`."""
        slowest = measure_scales(model).time_constant
        lag = slowest + reading_lag(model) + input_lag(model)
        centre = self.centre + (u - self.centre) / (1 + lag)
        kept = 1 - 1 / (1 + _MEMORY * lag)
        lower = jnp.minimum(centre, centre + kept * (self.lower - centre))
        upper = jnp.maximum(centre, centre + kept * (self.upper - centre))
        rows = self.rows + jnp.nan_to_num(rows - self.rows) / _SMOOTHING
        return TrustRegion(self.applies, centre, lower, upper, rows)

    def bounds(self, model: Model, factor: Float[Array, ""]) -> InputBounds:
        """With its step times `factor`. They are infinite unless it applies."""
        room = (jnp.maximum(-self.rows, 0) + _OVERSHOOT * limit_noise(model)) / limit_spreads(model)
        step = (
            factor * jnp.maximum(jnp.min(room) / _STEEPEST, _LEAST_STEP) * model.input_limits.width
        )
        step = jnp.where(self.applies, step, np.inf)
        return self.lower - step, self.upper + step

    def cautious_policy(
        self, model: Model, policy: Policy, expected: Float[Array, " limits"]
    ) -> Policy:
        """For an ENMPC that nears its limits gently. It believes their rows to be as `expected`.

        A limit whose `penalty` the user has stated may be broken at that price, and gets no care.
        """
        theta, design = policy.parameters, design_of(model)
        guarded = np.array([signal.penalty is None for signal in model.soft_limits.signals])
        room = -jnp.maximum(self.rows + back_off(policy), expected)
        room -= np.maximum(limit_noise(model), design.limit_scatter)
        moves = _CAREFUL_MOVES * _moves_gently(model) * plain_move_weight(model)
        return policy.with_parameters(
            limit_shift=theta.limit_shift - _KEPT_ROOM * guarded * jnp.maximum(room, 0.0),
            move_weight=theta.move_weight + np.diag(moves),
        )

    @staticmethod
    def bounds_near_target(
        model: Model, policy: Policy, target: Inputs, given: InputBounds | None
    ) -> InputBounds:
        """The `given` bounds, narrowed to the `target`'s neighbourhood while the model is raw.

        A model that was fitted to a few samples can be far off in a transient. Its ENMPC would
        drive the inputs to their bounds, although the target is safe.
        """
        box = model.input_limits.box(given)
        leeway = (_LEEWAY if _moves_gently(model) else np.inf) * model.input_limits.width
        leeway = jnp.where(uncertainty_of(policy) > _RAW, leeway, jnp.inf)
        return jnp.clip(target - leeway, *box), jnp.clip(target + leeway, *box)


def _moves_gently(model: Model) -> bool:
    """An unstable plant needs its fast feedback, and a limit with a price needs no such care."""
    signals = model.soft_limits.signals
    return design_of(model).comes_to_rest and any(signal.penalty is None for signal in signals)


def without_offset(u: Inputs, target: Inputs, offset: Inputs) -> Inputs:
    """The inputs, less their distance from the target as far as the policy's `offset` explains it.

    A region that followed that distance would drag the target along, and the plant after it.
    """
    return u - jnp.clip(u - target, jnp.minimum(offset, 0), jnp.maximum(offset, 0))
