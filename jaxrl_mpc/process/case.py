"""The description that a user writes: a model and, optionally, a simulated plant."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray, PyTree

from jaxrl_mpc.process.analysis.stiffness import choose_integrator
from jaxrl_mpc.process.dead_time import with_input_delays
from jaxrl_mpc.process.integration.integrators import Explicit, Implicit
from jaxrl_mpc.process.model import Equations, IntegratedModel, Model
from jaxrl_mpc.process.signals import Parameter, State

Values = Mapping[str, PyTree]

_DRAWS = 4096  # used to estimate the mean parameters of a random plant


@dataclass(frozen=True, eq=False, kw_only=True)
class Plant:
    """The simulated true plant. It states only what differs from the model.

    A learner sees nothing of the plant but its measurements.

    Attributes:
        parameters: The true values by name. A parameter that is left out keeps the model's starting
            value. For a random plant, give a function `parameters(key)` that draws the values with
            `jax.random`. They are then drawn anew for each episode of training, while validation,
            evaluation and the oracle use their means.
        dynamics: Replaces the model's `dynamics`.
        step: Replaces the model's `dynamics` or `step`, for a plant in discrete time.
        measure: Replaces the model's `measure`.
        states: Replaces the model's `states`.
        oracle_dynamics: A simpler version of `dynamics` on the same states, for the `oracle`
            controller to optimize.
        oracle_measure: The output function that goes with `oracle_dynamics`.
        process_noise: `process_noise(key)` is added to the plant's state after each sample, before
            the state is measured. It gets a new JAX random key each time.
    """

    parameters: Values | Callable[[PRNGKeyArray], Values] = field(default_factory=dict)
    dynamics: Equations | None = None
    step: Equations | None = None
    measure: Equations | None = None
    states: Sequence[State] | None = None
    oracle_dynamics: Equations | None = None
    oracle_measure: Equations | None = None
    process_noise: Callable[[PRNGKeyArray], PyTree[ArrayLike]] | None = None

    @cached_property
    def mean_parameters(self) -> Values:
        """The true parameters, or their means if they are random."""
        if not callable(draw := self.parameters):
            return draw

        def drawn(key: PRNGKeyArray) -> Values:
            pairs = draw(key).items()
            return {n: v if isinstance(v, eqx.Module) else jnp.asarray(v, float) for n, v in pairs}

        with jax.core.eval_context():
            try:
                found = eqx.filter_vmap(drawn)(jax.random.split(jax.random.key(0), _DRAWS))
            except (AttributeError, TypeError, ValueError) as error:
                raise ValueError(
                    "a Plant's parameters(key) must return a dict of values drawn with jax.random: "
                    + str(error).partition("\n")[0]
                ) from error
            # Average the differences from the first draw, so that a constant stays exact.
            arrays, others = eqx.partition(found, eqx.is_array)
            means = jax.tree.map(lambda x: (x[0] + jnp.mean(x - x[:1], 0)).astype(x.dtype), arrays)
        return eqx.combine(means, others)


@dataclass(frozen=True, eq=False, kw_only=True)
class Case(Model):
    """A process: its signals, its model, its economics and, optionally, a simulated plant.

    In the functions below, `x`, `u`, `d` and `y` are vectors in the order of `states`, `inputs`,
    `disturbances` and `outputs`, and `p` maps each parameter's name to its value.

    Attributes:
        name: The name that policies and run folders record.
        sample_time: The seconds from one decision to the next.
        states: A list of `State`.
        inputs: A list of `Input`.
        outputs: A list of `Output`.
        dynamics: `dynamics(x, u, d, p)` returns dx/dt, per second.
        step: `step(x, u, d, p)` returns the state one sample later. Give it in place of `dynamics`
            for a model in discrete time.
        measure: `measure(x, u, d, p)` returns the outputs.
        profit: `profit(y, u, d)` returns the profit of one sample, in any unit.
        disturbances: A list of `Disturbance`.
        parameters: The learnable parts by name. Each is a `Parameter` or an Equinox module.
        shared_limits: A list of `SharedLimit`.
        terminal_cost: `terminal_cost(x, d, p)` returns a cost that the ENMPC adds at the end of its
            horizon.
        stage_cost: `stage_cost(x, u, d, p)` returns a cost of the sample that ends in `x`. The RTO
            and the ENMPC add it to the negative profit, but the plant does not charge it.
        substeps: The number of integration steps per sample. The default follows from the model.
        solver: The Diffrax solver that takes those steps. The default is RK4, unless the model is
            stiff.
        before_calibration: The noise levels that a calibration has replaced. `Calibration.apply`
            sets this field.
        plant: The simulated true plant.
        scenario: The disturbances for evaluation, with one row per sample.
        log_readers: Readers for custom log formats, by file suffix. Each takes a path and returns
            the log's columns by signal name.
    """

    plant: Plant | None = None
    scenario: Float[ArrayLike, "steps disturbances"] | None = None
    log_readers: Mapping[str, Callable[[Path], Mapping[str, np.ndarray]]] = field(
        default_factory=dict
    )

    _is_oracle = False

    @cached_property
    def undelayed(self) -> Model:
        """The model without the inputs' dead times, which has only the declared states."""
        return IntegratedModel.of(self, partial(getattr, self, "integrator"))

    @cached_property
    def model(self) -> Model:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The part of the case that a controller may know.

        Its states are the declared states, followed by the past values of any delayed inputs.
        """
        return with_input_delays(self.undelayed)

    @cached_property
    def integrator(self) -> Explicit | Implicit:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The integrator that advances the model by one sample."""
        if self.step is not None:
            return Explicit(1)
        versions = [self.undelayed]
        if self.plant and not (self._is_oracle or self.given_steps) and self._has_true_structure:
            # Learning moves the parameters to the true ones, where the steps must be stable too.
            versions.append(self.oracle.undelayed)
        # The oracle keeps the user's substeps only if they are stable, since they were meant for
        # the model and the plant may be stiffer.
        return choose_integrator(versions, self.given_steps, only_if_stable=self._is_oracle)

    @cached_property
    def truth(self) -> "Case":
        """This case with the plant's equations and parameters in place of the model's."""
        plant = self.plant
        if plant is None:
            raise ValueError(
                f"{self.name} has no simulated plant: give its Case a plant=Plant(...), "
                "or work from logs with `calibrate` and `learn`"
            )
        if plant.dynamics and plant.step:
            raise ValueError(f"{self.name}: give its Plant either dynamics or step, not both")
        equations = plant if plant.dynamics or plant.step else self
        true_values = {
            name: value if isinstance(value, eqx.Module) else Parameter(value)
            for name, value in plant.mean_parameters.items()
        }
        return replace(
            self,
            states=plant.states or self.states,
            dynamics=equations.dynamics,
            step=equations.step,
            measure=plant.measure or self.measure,
            parameters={**self.parameters, **true_values},
            terminal_cost=None,
            stage_cost=None,
        )

    @cached_property
    def without_truth(self) -> "Case":
        """This case with its model as the simulated plant, for a real plant that is outside JAX."""
        return replace(self, plant=Plant())

    @cached_property
    def oracle(self) -> "Case":
        """The true plant in the form that the `oracle` controller optimizes."""
        truth = self.truth
        assert self.plant is not None
        oracle = replace(
            truth,
            dynamics=self.plant.oracle_dynamics or truth.dynamics,
            step=None if self.plant.oracle_dynamics else truth.step,
            measure=self.plant.oracle_measure or truth.measure,
        )
        object.__setattr__(oracle, "_is_oracle", True)
        return oracle

    @property
    def process_noise(self) -> Callable[[PRNGKeyArray], PyTree[ArrayLike]] | None:
        """The plant's process noise, or None if it has none."""
        return self.plant and self.plant.process_noise

    @property
    def model_can_be_exact(self) -> bool:
        """Whether the oracle differs from the model only in the values of its parameters."""
        return self._has_true_structure and (
            not self.given_steps or self.integrator == self.oracle.integrator
        )

    @property
    def _has_true_structure(self) -> bool:
        oracle = self.oracle
        shared = "dynamics", "step", "measure", "states", "terminal_cost", "stage_cost"
        of_model, true = self.model_parameters, oracle.model_parameters
        return (
            all(getattr(self, name) == getattr(oracle, name) for name in shared)
            and not true.modules
            and {name: value.shape for name, value in of_model.start.items()}
            == {name: value.shape for name, value in true.start.items()}
        )
