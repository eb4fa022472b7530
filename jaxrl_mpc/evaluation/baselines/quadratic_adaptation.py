"""Modifier adaptation with a quadratic approximation, after Gao, Wenzel and Engell (2016)."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.control.exploration import Clock, Exploration
from jaxrl_mpc.control.policy import Policy, limit_modifier
from jaxrl_mpc.evaluation.baselines.baseline import Baseline, Sample
from jaxrl_mpc.evaluation.baselines.modifier_adaptation import Mismatch, hold_for, settled_share
from jaxrl_mpc.process.model import Disturbances, Inputs, Model
from jaxrl_mpc.solver import select

_KEPT = 3  # stored points per coefficient of the quadratic
_RIDGE = 1e-2  # relative to a point's weight; it only settles what the points leave undetermined
_FILTER = 0.5


def _coefficients(model: Model) -> int:
    return (len(model.inputs) + 1) * (len(model.inputs) + 2) // 2


def _clip_to_region(model: Model, policy: Policy, target: Inputs, radius: float) -> Inputs:
    reach = radius * model.input_limits.width
    return jnp.clip(target, policy.anchor - reach, policy.anchor + reach)


class _TrustedSteps(Exploration):
    hold: int
    size: float
    radius: float

    def action(self, model: Model, policy: Policy, planned: Inputs, clock: Clock) -> Inputs:
        limits, inputs = model.input_limits, len(model.inputs)
        base = _clip_to_region(model, policy, planned, self.radius)
        point = clock.step // hold_for(model, self.hold)
        offset = self.size * limits.width * (1 - 2 * (point // inputs % 2))
        inside = (limits.lower <= base + offset) & (base + offset <= limits.upper)
        is_moved = (jnp.arange(inputs) == point % inputs) & (point < _coefficients(model))
        return base + is_moved * jnp.where(inside, offset, -offset)


class _Points(NamedTuple):
    """Each row holds the inputs and then the mismatches, as means over one hold."""

    rows: Float[Array, "points inputs+1+limits"]
    visits: Array
    latest: Float[Array, " inputs+1+limits"]
    simulation: Mismatch


class QuadraticAdaptation(Baseline):
    """Take the modifiers from a quadratic that is fitted to the points visited so far.

    Each target is clipped to a trust region around the last one, and then held. One input is also
    stepped, until there are enough points to fit a quadratic. Unlike the original method, this one
    fits the plant–model mismatch, weights the points by their distance instead of screening them,
    and uses a box as its trust region.

    Attributes:
        hold: The number of samples for which each point is held. The first third is left for the
            plant to settle.
        probe: The size of the step, as a fraction of each input's range.
        radius: The radius of the trust region, as a fraction of each input's range.
    """

    hold: int = 30
    probe: float = 0.1
    radius: float = 0.2

    def exploration(self) -> Exploration:
        return _TrustedSteps(self.hold, self.probe, self.radius)

    def start(self, model: Model, policy: Policy) -> _Points:
        row = jnp.zeros(len(model.inputs) + 1 + len(model.soft_limits))
        rows = jnp.tile(row, (_KEPT * _coefficients(model), 1))
        return _Points(rows, jnp.zeros((), int), row, Mismatch.start(model))

    def restart(self, model: Model, policy: Policy, memory: _Points, d: Disturbances) -> _Points:
        return memory._replace(
            latest=0 * memory.latest, simulation=Mismatch.at_rest(model, policy, d)
        )

    def update(
        self, model: Model, policy: Policy, memory: _Points, sample: Sample
    ) -> tuple[Policy, _Points]:
        hold, width = hold_for(model, self.hold), model.input_limits.width
        simulation, mismatch = memory.simulation.after(model, policy, sample)
        new = memory.latest + settled_share(sample.step, hold) * jnp.append(sample.inputs, mismatch)
        ends = (sample.step + 1) % hold == 0
        memory = memory._replace(latest=jnp.where(ends, 0.0, new), simulation=simulation)

        # Once the memory is full, replace the nearest point, so that the points stay spread out.
        distances = (memory.rows - new[None])[:, : len(width)] / width[None]
        nearest = jnp.argmin(jnp.sum(distances**2, axis=1))
        place = jnp.where(memory.visits < len(memory.rows), memory.visits, nearest)
        added = memory._replace(rows=memory.rows.at[place].set(new), visits=memory.visits + 1)
        centre = _clip_to_region(model, policy, sample.target, self.radius)
        due = ends & sample.learning & jnp.isfinite(jnp.sum(new))
        return select(due, (self._adapted(model, policy, added, centre), added), (policy, memory))

    def _adapted(self, model: Model, policy: Policy, points: _Points, centre: Inputs) -> Policy:
        theta, unit = policy.parameters, self.radius * model.input_limits.width
        inputs, mismatches = jnp.split(points.rows, [len(unit)], axis=1)
        moves, (i, j) = inputs - centre[None], np.triu_indices(len(unit))
        # Fit the residual of the current modifiers, so that they stay in unexplored directions.
        gradients = jnp.vstack([theta.profit_gradient, theta.limit_gradient])
        offsets = jnp.append(0.0, limit_modifier(policy, centre))
        errors = mismatches - offsets[None] - moves @ gradients.T

        s = moves / unit[None]
        features = jnp.column_stack([jnp.ones(len(s)), s, s[:, i] * s[:, j] / 2])
        weighted = features.T * ((jnp.arange(len(s)) < points.visits) / (1 + (s**2).sum(1)))[None]
        ridge = np.diag(np.append(1e-12, np.full(features.shape[1] - 1, _RIDGE)))
        change = _FILTER * jnp.linalg.solve(weighted @ features + ridge, weighted @ errors)
        gradients += (change[1 : 1 + len(unit)] / unit[:, None]).T
        return replace(policy, anchor=centre).with_parameters(
            profit_gradient=gradients[0],
            limit_gradient=gradients[1:],
            limit_offset=(offsets + change[0])[1:],
        )
