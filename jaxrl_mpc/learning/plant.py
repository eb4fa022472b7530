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
    """What is known about a sample at its start. `noise` holds the exploration's random numbers."""

    step: Int[Array, ""]
    disturbance: Disturbances
    forecast: Forecast | None
    noise: Float[Array, " draws"]


class Observation(NamedTuple):
    """All that the controller sees of the plant."""

    measured: Outputs
    upcoming: Upcoming
    seed: UInt32[Array, " 2"]  # the episode's random seed
    continues: Bool[Array, ""]  # whether the episode goes on from the last one
    true_state: States | None = None  # only the oracle gets this


class PlantState(NamedTuple):
    sample: PlantSample
    values: ModelValues
    observation: Observation


Draws = tuple[Float[Array, "*samples draws"], Upcoming]
"""The plant's noise during a sample, and what is known about the following sample."""


class CaseEnvironment(AbstractEnvironment):
    """A case's plant, whose cost is the broken limits at their `prices`, less the true profit.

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
        """Simulates one sample. Outside `rl.train`, the disturbances are held."""
        now, size = state.observation.upcoming, noise_size(self.case)
        noise = jax.random.normal(key, (size + self.exploration_draws,))
        return self.advance(
            (noise[:size], now._replace(step=now.step + 1, noise=noise[size:])), state, action
        )

    def observation(self, state: PlantState) -> Observation:
        return state.observation

    def begin(
        self, key: PRNGKeyArray, last: PlantState | None, episode: Int[Array, ""], steps: int
    ) -> tuple[PlantState, Draws]:
        of_scenario, of_values, of_noise = jax.random.split(key, 3)
        continues, x, d = jnp.asarray(False), None, jnp.zeros(len(self.case.disturbances))
        if last is not None and self.continues:
            x, d = last.sample.state, last.observation.upcoming.disturbance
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
        """Returns the first state of an episode on this `scenario`, and the draws of its `samples`.

        If the scenario is shorter than that, its last row is held.
        """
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
        state, draws = self.start_at(x, upcoming, noise[:, :size], values)
        return state._replace(
            observation=state.observation._replace(seed=seed, continues=continues)
        ), draws

    def start_at(
        self, x: States, rows: Upcoming, noise: Array, values: ModelValues | None = None
    ) -> tuple[PlantState, Draws]:
        """Returns the plant in the state `x`, and the draws for these `rows` of upcoming samples.

        If there is more `noise` than there are rows, the last row is held.
        """
        case, values, later = self.case, values or true_values(self.case), 1 + np.arange(len(noise))
        given = x, jnp.asarray(case.start_inputs), rows.disturbance[0], noise[0], values
        like = jax.eval_shape(lambda: sample_plant(case, *given))
        sample: Any = jax.tree.map(jnp.zeros_like, like)._replace(state=x)
        first = jax.tree.map(lambda leaf: leaf[0], rows)
        observation = Observation(
            sample.measured, first, jnp.zeros(2, jnp.uint32), jnp.asarray(False)
        )
        rows = jax.tree.map(lambda leaf: leaf[later.clip(max=len(leaf) - 1)], rows)
        return PlantState(sample, values, observation), (noise, rows)

    def advance(self, draws: Draws, state: PlantState, action: Inputs) -> tuple[PlantState, Array]:
        case, (noise, upcoming), d = self.case, draws, state.observation.upcoming.disturbance
        sample = sample_plant(case, state.sample.state, action, d, noise, state.values)
        observation = state.observation._replace(measured=sample.measured, upcoming=upcoming)
        cost = jnp.sum(self.prices * sample.limit_violations) - sample.profit
        return PlantState(sample, state.values, observation), cost


def checked_values(case: Case, given: Mapping[str, PyTree] | None) -> ModelValues:
    """Checks true parameters against the plant's, and returns them in the plant's shapes."""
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
