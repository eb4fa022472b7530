"""Learns how far to stay from a soft limit, from what its violations cost.

Widening a limit by one unit earns its multiplier ν, and costs its penalty w whenever the limit is
broken. The expected cost has the slope w·P(broken) − ν, so the best back-off is a quantile of the
scatter. The TD errors can vanish at any back-off, so this condition is needed in addition to them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.control.design import design_of
from jaxrl_mpc.control.policy import Policy, back_off
from jaxrl_mpc.learning.denoising import Rows, real_share
from jaxrl_mpc.learning.rules.temporal_difference import TDErrors, stride
from jaxrl_mpc.process.model import Model
from jaxrl_mpc.rl.gauss_newton import LEAST_WINDOW, OUTLIER

_RAREST = 1e-3  # the least probability of a violation that one episode can show
_FURTHEST = 5.0  # deviations of the scatter; a violation beyond that is not caused by noise


class Scatter(NamedTuple):
    """Running statistics of each limit's prediction error, and the running mean of ν / w."""

    recent: Rows
    lasting: Rows
    variance: Rows
    """It is taken about the recent mean, so that a model that still changes does not inflate it."""
    tolerated: Rows

    @staticmethod
    def none(limits: int) -> "Scatter":
        return Scatter(*jnp.zeros((4, limits)))

    def deviation(self, model: Model) -> Rows:
        """Returns the standard deviation without the sensors' noise, which breaks no limit."""
        return jnp.sqrt(real_share(model, self.variance) * self.variance)

    @property
    def bias(self) -> Rows:
        """The mean prediction error, soft-thresholded at a few standard errors.

        It is not zero if a wrong model leaves the estimate with a lasting offset.
        """
        threshold = OUTLIER * jnp.sqrt(self.variance / (2 * LEAST_WINDOW))
        return self.lasting - jnp.clip(self.lasting, -threshold, threshold)


def shift_direction(
    model: Model,
    policy: Policy,
    scatter: Scatter,
    td: TDErrors,
    valid: Bool[Array, " samples"],
    batch: int,
) -> tuple[Rows, Scatter]:
    """Returns the expected cost's slope in `limit_shift`, in the limits' units."""

    def mean(values: Float[Array, "samples limits"]) -> Rows:
        return jnp.sum(jnp.where(valid[:, None], values, 0.0), axis=0) / jnp.sum(valid)

    tolerated = mean(jnp.clip(td.multipliers / policy.limit_penalty[None], 0.0, 1.0))
    error = td.measured_limits - td.predicted_limits
    rate = max(batch / stride(model), 1) / LEAST_WINDOW
    news = mean(error), mean((error - scatter.recent[None]) ** 2), tolerated
    scatter = Scatter(
        (scatter.recent + news[0]) / 2,
        *(old + rate * (new - old) for old, new in zip(scatter[1:], news, strict=True)),
    )
    noise = (1 - real_share(model, scatter.variance))[None] * (error - scatter.bias[None])
    broken = mean(td.measured_limits - noise > 0)
    # A rare violation of probability p has the standard deviation √p.
    slope = (broken - tolerated) / jnp.sqrt(jnp.maximum(scatter.tolerated, _RAREST))
    return (scatter.deviation(model) + jnp.abs(scatter.bias)) * slope, scatter


def allowed_shift(model: Model, policy: Policy, scatter: Scatter, shift: Rows) -> Rows:
    """Clips the shift. It may undo a derived back-off only if the user has stated a `penalty`."""
    priced = np.array([signal.penalty is not None for signal in model.soft_limits.signals], bool)
    assert policy.tuning is not None
    is_derived = policy.tuning.back_off == design_of(model).tuning.back_off
    widest = jnp.where(priced & is_derived, back_off(policy), 0.0) + jnp.maximum(-scatter.bias, 0)
    narrowest = _FURTHEST * scatter.deviation(model) + jnp.maximum(scatter.bias, 0)
    return jnp.clip(shift, -narrowest, widest)
