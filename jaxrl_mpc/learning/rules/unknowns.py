"""The unknowns for which Q-learning solves its LSTD equations."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxrl_mpc.control.design import design_of
from jaxrl_mpc.control.policy import GROUPS, RTO_MODIFIERS
from jaxrl_mpc.learning.rules.coordinates import WEIGHTS, Coordinates, Flat, coordinates_of
from jaxrl_mpc.learning.rules.rule import Learner
from jaxrl_mpc.learning.rules.structure import Families, families_of
from jaxrl_mpc.process.analysis.costs import cost_parameters
from jaxrl_mpc.process.analysis.scales import measure_scales
from jaxrl_mpc.process.model import Model

# After each episode, the marginal likelihood chooses the prior's standard deviation for each of
# these groups. These are the values in the first episode.
FIRST_SIZES = {
    "model": 0.3,
    "model_schedule": 0.3,
    "state_modifier": 0.03,
    "value_bias": 0.0,
    "value_schedule": 0.0,
    "profit_gradient": 0.3,
    "gradient_schedule": 0.1,
    "limit_gradient": 0.1,
    "limit_offset": 0.3,
}


class Unknowns:
    """The coordinates of the parameters, followed by the slopes of a storage function.

    The storage function is linear in the state. It explains the TD errors of a plant in motion,
    which would otherwise be taken for a gradient. It is no part of the policy.

    Args:
        model: The case without its plant.
        groups: The groups that Q-learning fits.
        identified: The groups that another rule fits. The LSTD sums have to follow their steps.

    Attributes:
        is_fitted: Whether Q-learning fits each entry.
        fitted: The indices of those entries.
        slow: Whether each coordinate belongs to a modifier of the RTO.
        weights: Whether each coordinate is a fitted entry of R or Q_u.
        families: The fitted entries that share a prior's standard deviation.
    """

    def __init__(self, model: Model, groups: tuple[str, ...], identified: tuple[str, ...]) -> None:
        every = tuple(g for g in GROUPS if g in (*groups, *identified) and g != "limit_shift")
        self.coordinates: Coordinates = coordinates_of(model, every)
        self._states = len(model.states)
        is_fitted = self.coordinates.within(*groups) & ~self.coordinates.state_modifier_slopes
        # No other rule can fit the parameters of a stage cost.
        of_stage = self.coordinates.of_parameters(*cost_parameters(model).stage)
        is_fitted |= of_stage & self.coordinates.within("model")
        self.groups = tuple(dict.fromkeys([*groups, *["model"] * bool(of_stage.any())]))
        # A state's modifier can move the estimate in ways that no TD error shows. Only an exact
        # sensor keeps it from drifting.
        if all(output.noise for output in model.outputs):
            is_fitted &= ~self.coordinates.within("state_modifier")
        self.is_fitted = np.append(is_fitted, np.ones(self._states, bool))
        # `TerminalCostLearning` fits these.
        self._held = self.coordinates.of_parameters(*cost_parameters(model).terminal)
        if not design_of(model).comes_to_rest:
            # λ_g corrects a steady gain, but acts at once. An unstable plant's first response has
            # the other sign than its steady gain, so λ_g would make the ENMPC oscillate.
            self._held |= self.coordinates.within("limit_gradient")
        if len(measure_scales(model).integrators):
            # The worth of a stock changes with the disturbances, but the storage function does not.
            # A schedule of λ_φ would be fitted to that difference.
            self._held |= self.coordinates.within("gradient_schedule")
        self.fitted = np.flatnonzero(self.is_fitted)
        self.slow = self.coordinates.within(*RTO_MODIFIERS)
        self.weights = self.coordinates.within(*WEIGHTS) & is_fitted
        members = families_of(self.coordinates, tuple((group,) for group in FIRST_SIZES)).members
        self.families = Families(np.pad(members, ((0, 0), (0, self._states)))[:, self.fitted])

    def padded(self, values: Any, storage: Any = 0.0) -> Array:
        """Appends the value `storage` for each slope to the coordinates' `values`."""
        return jnp.append(values, np.full(self._states, storage))

    def of_fitted(self, values: Any, storage: Any = 0.0) -> Array:
        """Like `padded`, but returns only the fitted entries."""
        return self.padded(values, storage)[self.fitted]

    def room_to_fall(self, position: Flat, prior_mean: Flat) -> Flat:
        """Returns how far each coordinate may decrease. A weight stops at its prior mean."""
        room = position - prior_mean
        return jnp.where(self.weights, room * (abs(room) > 1e-12 * position), jnp.inf)

    def learnable(self, learner: Learner) -> Bool[Array, " parameters"]:
        """Returns the coordinates that a step may change."""
        return self.coordinates.learnable(learner.learnable) & ~self._held

    def free(self, learner: Learner) -> Bool[Array, " unknowns"]:
        """Returns which of the fitted entries may change."""
        return self.of_fitted(self.learnable(learner), True)


unknowns_of = functools.lru_cache(maxsize=32)(Unknowns)
