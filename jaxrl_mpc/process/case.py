"""What a user describes: a model and, optionally, a simulated plant."""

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

_DRAWS = 4096  # for the mean of a random plant


@dataclass(frozen=True, eq=False, kw_only=True)
class Plant:
    """The simulated truth, as it differs from the model. Learners see only its measurements.

    Attributes:
        parameters: True values by name, on top of the model's starting ones. For a random plant,
            a function `parameters(key)` that draws them with `jax.random`, anew for each episode of
            training. Validation, evaluation and the oracle then take their means.
        dynamics: In place of the model's.
        step: In place of the model's `dynamics` or `step`, for a plant in discrete time.
        measure: In place of the model's.
        states: In place of the model's.
        oracle_dynamics: A simpler version of `dynamics` on the same states, for the `oracle`
            controller to optimize.
        oracle_measure: The outputs that go with it.
        process_noise: `process_noise(key)` is added to the plant's state after each sample, before
            it is measured. It gets a new JAX random key each time.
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
        """`parameters`, or their means if they are random."""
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
            # About the first draw, so that a constant stays exactly what it is.
            arrays, others = eqx.partition(found, eqx.is_array)
            means = jax.tree.map(lambda x: (x[0] + jnp.mean(x - x[:1], 0)).astype(x.dtype), arrays)
        return eqx.combine(means, others)


@dataclass(frozen=True, eq=False, kw_only=True)
class Case(Model):
    """A process.

    In its functions, `x`, `u`, `d` and `y` are vectors in the order of `states`, `inputs`,
    `disturbances` and `outputs`, and `p` maps each parameter's name to its value.

    Attributes:
        name: Policies and run folders record it.
        sample_time: Seconds from one decision to the next.
        states: Each a `State`.
        inputs: Each an `Input`.
        outputs: Each an `Output`.
        dynamics: `dynamics(x, u, d, p)` is dx/dt, per second.
        step: `step(x, u, d, p)` is the state one sample later, in place of `dynamics`.
        measure: `measure(x, u, d, p)` gives the outputs.
        profit: `profit(y, u, d)` is the profit of one sample, in any unit.
        disturbances: Each a `Disturbance`.
        parameters: By name, a `Parameter` or an Equinox module.
        shared_limits: Each a `SharedLimit`.
        terminal_cost: `terminal_cost(x, d, p)` is added at the end of the horizon.
        stage_cost: `stage_cost(x, u, d, p)` is a cost of the sample that ends in `x`, which RTO and
            ENMPC add to the negative profit. The plant does not charge it.
        substeps: Integration steps per sample. By default they follow from the model.
        solver: The Diffrax solver that takes them. By default RK4, unless the model is stiff.
        before_calibration: Set by `Calibration.apply`: the noise levels that it has replaced.
        plant: The simulated truth.
        scenario: The disturbances for evaluation, one row per sample.
        log_readers: By file suffix, a function that returns a log's columns by signal name.
    """

    plant: Plant | None = None
    scenario: Float[ArrayLike, "steps disturbances"] | None = None
    log_readers: Mapping[str, Callable[[Path], Mapping[str, np.ndarray]]] = field(
        default_factory=dict
    )

    _is_oracle = False

    @cached_property
    def undelayed(self) -> Model:
        """The model on the user's own states, with inputs that act at once."""
        return IntegratedModel.of(self, partial(getattr, self, "integrator"))

    @cached_property
    def model(self) -> Model:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The part that a controller may know. The inputs' past follows the user's states."""
        return with_input_delays(self.undelayed)

    @cached_property
    def integrator(self) -> Explicit | Implicit:  # pyright: ignore[reportIncompatibleMethodOverride]
        """How the model is taken through a sample."""
        if self.step is not None:
            return Explicit(1)
        versions = [self.undelayed]
        if self.plant and not (self._is_oracle or self.given_steps) and self._has_true_structure:
            versions.append(self.oracle.undelayed)  # Learning leads the model there.
        # The user's substeps were meant for the model, and the plant may be stiffer.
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
        """With its model for a plant, where the real one lives outside JAX."""
        return replace(self, plant=Plant())

    @cached_property
    def oracle(self) -> "Case":
        """The truth as the `oracle` controller optimizes it."""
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
        """The plant's, if it has any."""
        return self.plant and self.plant.process_noise

    @property
    def model_can_be_exact(self) -> bool:
        """Whether the oracle differs from the model in the values of its parameters alone."""
        return self._has_true_structure and (
            not self.given_steps or self.integrator == self.oracle.integrator
        )

    @property
    def _has_true_structure(self) -> bool:
        oracle, shared = (
            self.oracle,
            ("dynamics", "step", "measure", "states", "terminal_cost", "stage_cost"),
        )
        of_model, true = self.model_parameters, oracle.model_parameters
        return (
            all(getattr(self, name) == getattr(oracle, name) for name in shared)
            and not true.modules
            and {name: value.shape for name, value in of_model.start.items()}
            == {name: value.shape for name, value in true.start.items()}
        )
