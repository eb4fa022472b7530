"""A case's simulated plant as an environment of `rl`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.learning.algorithm import Algorithm
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.forecasts import Forecast, read_ahead
from jaxrl_mpc.process.integration.simulation import (
    PlantSample,
    noise_size,
    sample_plant,
    settle_plant,
    true_values,
)
from jaxrl_mpc.process.model import Disturbances, Inputs, Outputs, States
from jaxrl_mpc.process.model_parameters import ModelValues, flat_values
from jaxrl_mpc.process.scenarios import drawn_scenario
from jaxrl_mpc.rl.environment import AbstractEnvironment
from jaxrl_mpc.xla.eager import traced


class Upcoming(NamedTuple):
    """What is known of a sample at its start. `noise` is for the exploration."""

    step: Int[Array, ""]
    disturbance: Disturbances
    forecast: Forecast | None
    noise: Float[Array, " draws"]


class Observation(NamedTuple):
    """All that the controller sees."""

    measured: Outputs
    upcoming: Upcoming
    seed: UInt32[Array, " 2"]  # of the episode
    continues: Bool[Array, ""]  # whether the episode goes on from the last one
    true_state: States | None = None  # for the oracle alone


class PlantState(NamedTuple):
    sample: PlantSample
    values: ModelValues
    seen: Observation


Draws = tuple[Float[Array, "*samples draws"], Upcoming]
"""A sample's noise in the plant, and the sample after it."""


class CaseEnvironment(AbstractEnvironment):
    """Its cost is that of the broken limits at their `prices`, less the true profit.

    `values` are true parameters in place of the case's. The other fields follow from the agent.
    """

    case: Case = eqx.field(static=True)
    values: ModelValues = eqx.field(default_factory=dict)
    prices: Float[ArrayLike, "*limits"] = 0.0
    horizon: int = eqx.field(static=True, default=1)
    exploration_draws: int = eqx.field(static=True, default=0)
    continues: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(
        case: Case,
        algorithm: Algorithm,
        policy: Policy,
        values: ModelValues,
        prices: ArrayLike = 0.0,
    ) -> "CaseEnvironment":
        draws = algorithm.agent.exploration.draws(case.model)
        return CaseEnvironment(case, values, prices, policy.horizon, draws, algorithm.rule.tuned)

    def reset(self, key: PRNGKeyArray) -> PlantState:
        return self.begin(key, None, jnp.zeros((), int), self.horizon)[0]

    def step(
        self, key: PRNGKeyArray, state: PlantState, action: Inputs
    ) -> tuple[PlantState, Array]:
        """Outside `rl.train` the disturbances hold."""
        now, size = state.seen.upcoming, noise_size(self.case)
        noise = jax.random.normal(key, (size + self.exploration_draws,))
        return self.advance(
            (noise[:size], now._replace(step=now.step + 1, noise=noise[size:])), state, action
        )

    def observation(self, state: PlantState) -> Observation:
        return state.seen

    def begin(
        self, key: PRNGKeyArray, last: PlantState | None, episode: Int[Array, ""], steps: int
    ) -> tuple[PlantState, Draws]:
        of_scenario, of_values, of_noise = jax.random.split(key, 3)
        continues, x, d = jnp.asarray(False), None, jnp.zeros(len(self.case.disturbances))
        if last is not None and self.continues:
            x, d = last.sample.state, last.seen.upcoming.disturbance
            continues = (episode > 0) & jnp.isfinite(x).all()
        scenario = drawn_scenario(self.case, steps, of_scenario, d, continues)
        values = true_values(self.case, of_values) | self.values
        seed = jax.random.bits(of_noise, (2,), jnp.uint32)
        return self.along(scenario, seed, values, x, continues, steps)

    def along(
        self,
        scenario: Float[Array, "steps+1 disturbances"],
        seed: UInt32[Array, " 2"],
        values: ModelValues,
        last: States | None,
        continues: Bool[Array, ""],
        samples: int,
    ) -> tuple[PlantState, Draws]:
        """The first state and the draws of so many `samples`, after which the scenario holds."""
        case, size, times = self.case, noise_size(self.case), np.arange(samples + 1)
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        noise = jax.random.normal(key, (samples, size + self.exploration_draws))
        upcoming = Upcoming(
            jnp.asarray(times),
            scenario[times.clip(max=len(scenario) - 1)],
            read_ahead(case.model, scenario, times, self.horizon),
            jnp.pad(noise[:, size:], ((0, 1), (0, 0))),
        )
        u, d = jnp.asarray(case.start_inputs), scenario[0]
        x = settle_plant(case, u, d, values)
        x = x if last is None else jnp.where(continues, last, x)
        state, draws = self.meeting(x, upcoming, noise[:, :size], values)
        return state._replace(seen=state.seen._replace(seed=seed, continues=continues)), draws

    def meeting(
        self, x: States, rows: Upcoming, noise: Array, values: ModelValues | None = None
    ) -> tuple[PlantState, Draws]:
        """The plant in the state `x` ahead of these `rows`, the last of which then holds."""
        case, values, later = self.case, values or true_values(self.case), 1 + np.arange(len(noise))
        given = x, jnp.asarray(case.start_inputs), rows.disturbance[0], noise[0], values
        like = jax.eval_shape(lambda: sample_plant(case, *given))
        sample: Any = jax.tree.map(jnp.zeros_like, like)._replace(state=x)
        first = jax.tree.map(lambda leaf: leaf[0], rows)
        seen = Observation(sample.measured, first, jnp.zeros(2, jnp.uint32), jnp.asarray(False))
        rows = jax.tree.map(lambda leaf: leaf[later.clip(max=len(leaf) - 1)], rows)
        return PlantState(sample, values, seen), (noise, rows)

    def advance(self, draws: Draws, state: PlantState, action: Inputs) -> tuple[PlantState, Array]:
        case, (noise, upcoming), d = self.case, draws, state.seen.upcoming.disturbance
        sample = sample_plant(case, state.sample.state, action, d, noise, state.values)
        seen = state.seen._replace(measured=sample.measured, upcoming=upcoming)
        cost = jnp.sum(self.prices * sample.limit_violations) - sample.profit
        return PlantState(sample, state.values, seen), cost


def checked_values(case: Case, given: Mapping[str, PyTree] | None) -> ModelValues:
    """True parameters that the plant has, in its shapes."""
    known, values = case.truth.model_parameters.start, flat_values(given or {})
    for name, value in values.items():
        if name not in known:
            raise ValueError(
                f"the plant has no parameter {name!r}: use {', '.join(known) or 'none'}"
            )
        if np.shape(value) not in ((), known[name].shape):
            raise ValueError(
                f"the plant's {name} has the shape {known[name].shape}, not {np.shape(value)}"
            )
        if not traced(value) and not np.isfinite(value).all():
            raise ValueError(f"the plant's {name} must be finite, not {value}")
    return {
        name: jnp.broadcast_to(jnp.asarray(array, float), known[name].shape)
        for name, array in values.items()
    }
