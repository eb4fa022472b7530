"""The trust region, which keeps a learning controller near inputs that are known to be safe.

A wrong model does not know where a soft limit lies, but the sensors show the room that is left to
it. Measure that room in the limit's spread, which is how much the model's steady value of the
signal varies over the inputs' ranges. If no limit of the plant moves by more than `_STEEPEST_SLOPE`
spreads across an input's range, then a step of

    room / _STEEPEST_SLOPE    (as a share of the input's range)

cannot break a limit. The region is the box of inputs at which the plant has lately been, widened by
that step.

The region bounds the RTO's target. On the way to the target, `cautious_policy` and
`bounds_near_target` make the ENMPC use up the room only gradually.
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

_STEEPEST_SLOPE = 3.0  # in spreads of a limit's signal, across an input's range
# So many standard deviations of a sensor's noise count as room, so that the target can still move
# along an active limit.
_NOISE_ALLOWANCE = 3.0
# The least step, as a share of the inputs' ranges. An exact sensor at its limit shows no room.
_LEAST_STEP = 0.01
# The region forgets past inputs within so many of the plant's lags. That is the time of two probes,
# in which the plant visits both sides of the target.
_MEMORY = 10
_SMOOTHING = 3  # the time constant of the filter on the measured limits, in samples
# The share of the room that a cautious ENMPC leaves unused at each sample. The plant may then
# respond five times as strongly as the model does.
_KEPT_ROOM = 0.8
_LEEWAY = 0.03  # how far a cautious input may leave its target, as a share of its range
_HIGH_UNCERTAINTY = 0.5  # above this, the model has been fitted to too few samples
_EXTRA_MOVE_WEIGHT = 3.0  # added in a cautious ENMPC, in multiples of the plain move weight


class TrustRegion(NamedTuple):
    """The inputs at which the plant has lately been, and the limits that were measured there.

    Attributes:
        applies: Whether the region restricts the target. It is updated in either case.
        centre: The applied inputs, filtered with the plant's lag.
        lower: The lowest recent values of `centre`.
        upper: The highest recent values of `centre`.
        rows: The measured soft limits `g`, smoothed. A row is positive where its limit is broken.
    """

    applies: Bool[Array, ""]
    centre: Inputs
    lower: Inputs
    upper: Inputs
    rows: Float[Array, " limits"]

    @staticmethod
    def at(model: Model, u: Inputs, applies: ArrayLike = False) -> "TrustRegion | None":
        """Returns the region of a plant that is at rest under `u`, or None if it gets no region.

        A model without soft limits needs no region. A model with an integrator gets none, since
        balancing the integrator can need inputs outside any region.
        """
        if not len(model.soft_limits) or len(measure_scales(model).integrators):
            return None
        return TrustRegion(jnp.asarray(applies), u, u, u, jnp.zeros(len(model.soft_limits)))

    def after(self, model: Model, u: Inputs, rows: Float[Array, " limits"]) -> "TrustRegion":
        """Returns the region after one sample under the inputs `u`, with the measured `rows`."""
        slowest = measure_scales(model).time_constant
        lag = slowest + reading_lag(model) + input_lag(model)
        centre = self.centre + (u - self.centre) / (1 + lag)
        kept = 1 - 1 / (1 + _MEMORY * lag)
        lower = jnp.minimum(centre, centre + kept * (self.lower - centre))
        upper = jnp.maximum(centre, centre + kept * (self.upper - centre))
        rows = self.rows + jnp.nan_to_num(rows - self.rows) / _SMOOTHING
        return TrustRegion(self.applies, centre, lower, upper, rows)

    def bounds(self, model: Model, factor: Float[Array, ""]) -> InputBounds:
        """Returns the bounds on the target, with the step multiplied by `factor`.

        The bounds are infinite unless the region applies.
        """
        room = (jnp.maximum(-self.rows, 0) + _NOISE_ALLOWANCE * limit_noise(model)) / limit_spreads(
            model
        )
        share = jnp.maximum(jnp.min(room) / _STEEPEST_SLOPE, _LEAST_STEP)
        step = jnp.where(self.applies, factor * share * model.input_limits.width, np.inf)
        return self.lower - step, self.upper + step

    def cautious_policy(
        self, model: Model, policy: Policy, predicted_rows: Float[Array, " limits"]
    ) -> Policy:
        """Returns a policy whose ENMPC approaches the soft limits gradually.

        Each limit is tightened by `_KEPT_ROOM` of the room that is left, and moves cost more. The
        room is the smaller of the measured one and the one in `predicted_rows`, which are the
        limits as the ENMPC sees them now. A limit whose `penalty` the user has stated may be broken
        at that price, so it is not tightened.
        """
        theta, design = policy.parameters, design_of(model)
        guarded = np.array([signal.penalty is None for signal in model.soft_limits.signals])
        room = -jnp.maximum(self.rows + back_off(policy), predicted_rows)
        room -= np.maximum(limit_noise(model), design.limit_scatter)
        moves = _EXTRA_MOVE_WEIGHT * _may_move_slowly(model) * plain_move_weight(model)
        return policy.with_parameters(
            limit_shift=theta.limit_shift - _KEPT_ROOM * guarded * jnp.maximum(room, 0.0),
            move_weight=theta.move_weight + np.diag(moves),
        )

    def bounds_near_target(
        self, model: Model, policy: Policy, target: Inputs, input_bounds: InputBounds | None
    ) -> InputBounds:
        """Narrows `input_bounds` to the neighbourhood of `target` while the uncertainty is high.

        A model that was fitted to a few samples can be far off in a transient. Its ENMPC would
        drive the inputs to their bounds, although the target is safe. A measured violation lifts
        the restriction, so that the inputs can push back.
        """
        box = model.input_limits.box(input_bounds)
        leeway = (_LEEWAY if _may_move_slowly(model) else np.inf) * model.input_limits.width
        is_inside = jnp.all(self.rows + back_off(policy) <= 0)
        leeway = jnp.where(is_inside & (uncertainty_of(policy) > _HIGH_UNCERTAINTY), leeway, np.inf)
        return jnp.clip(target - leeway, *box), jnp.clip(target + leeway, *box)


def _may_move_slowly(model: Model) -> bool:
    """Returns whether caution may slow the inputs down.

    It may not if the plant is unstable and needs fast feedback. It need not if the user has stated
    a penalty for every soft limit.
    """
    signals = model.soft_limits.signals
    return design_of(model).comes_to_rest and any(signal.penalty is None for signal in signals)


def without_offset(u: Inputs, target: Inputs, offset: Inputs) -> Inputs:
    """Returns `u` less the part of its distance from `target` that the policy's `offset` explains.

    If the region followed that part, it would drag the target along, the ENMPC would add the offset
    again, and the inputs would drift.
    """
    return u - jnp.clip(u - target, jnp.minimum(offset, 0), jnp.maximum(offset, 0))
