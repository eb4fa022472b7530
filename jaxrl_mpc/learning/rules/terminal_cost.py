"""Learning the parameters that only a case's `terminal_cost` reads, by the LSTD step of `rl`.

Let L be the measured cost, ℓ the predicted one, and ŝ' the predicted next state. The TD error of an
ENMPC with the horizon N then has two parts:

    τ = [L − ℓ + γ·V(s') − γ·V(ŝ')]  +  γ·[V(ŝ') − V_{N−1}(ŝ')]

The first part is the error of `temporal_difference`, and holds all the plant's noise. Only the
second part shows whether the terminal cost is right. It has no noise, so its gradient can serve as
its instrument.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool

from jaxrl_mpc.control.enmpc import solve_enmpc
from jaxrl_mpc.control.loop import SolveCounts
from jaxrl_mpc.control.policy import VALUE_DEGREE, schedule_terms
from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.learning.rules.rule import Learner
from jaxrl_mpc.learning.transition import Transition
from jaxrl_mpc.process.analysis.costs import cost_parameters
from jaxrl_mpc.process.analysis.scales import measure_scales
from jaxrl_mpc.process.model import Model
from jaxrl_mpc.rl.agent import LearningSignal, masked
from jaxrl_mpc.rl.lstd import LSTD, Samples
from jaxrl_mpc.solver import ControlSolution
from jaxrl_mpc.solver.closure import as_vector, from_vector


class CostMemory(NamedTuple):
    sums: LSTD
    optimizer: Any


class TerminalCostLearning:
    """Fits the terminal cost's parameters so that V_N and V_{N−1} agree.

    The unknowns are those parameters, as shares of their scales. They are followed by the
    coefficients of a polynomial in `d`, which absorbs the error's dependence on the disturbances.
    """

    def __init__(self, model: Model, optimizer: optax.GradientTransformation) -> None:
        self._model, self._optimizer = model, optimizer
        self._names = cost_parameters(model).terminal
        self._scale = self._flat(model.model_parameters.scale)

    def start(self, learner: Learner) -> CostMemory:
        size = self._scale.size + self._offsets(self._model.start_disturbances).size
        state = self._optimizer.init(self._by_name(self._position(learner)))
        return CostMemory(LSTD.none(size), state)

    def samples(self, transition: Transition) -> tuple[Samples, SolveCounts]:
        """Returns V_N − V_{N−1} at the predicted next state with its gradient, and the counts."""
        policy, action, d = transition.policy, transition.action, transition.disturbance
        x = Predictor(self._model, policy, d).step(
            transition.state[: len(self._model.states)], action
        )

        def value(
            terminal_values: dict[str, Array], shorter: Array
        ) -> tuple[Array, ControlSolution]:
            tuned = policy.with_parameters(model=policy.parameters.model | terminal_values)
            plan = solve_enmpc(
                *(self._model, tuned, x, action, d, transition.before.target),
                input_bounds=transition.before.input_bounds,
                first_is_past=shorter,
                warm_start=transition.before.enmpc_warm_start,
                options=transition.agent.value_options,
            )
            return jnp.where(plan.success, plan.value, jnp.nan), plan

        cost_values = {name: policy.parameters.model[name] for name in self._names}
        # The two solves are iterations of one loop, so that the ENMPC is compiled only once.
        (values, plans), slopes = jax.lax.map(
            lambda shorter: jax.value_and_grad(value, has_aux=True)(cost_values, shorter),
            np.array([False, True]),
        )
        error, slope = jax.tree.map(lambda both: both[0] - both[1], (values, slopes))
        slope = jnp.append(self._scale * self._flat(slope), self._offsets(d))
        return Samples(error, slope, slope), SolveCounts.zero().adding(plans)

    def added(
        self, memory: CostMemory, samples: Samples, valid: Bool[Array, " samples"]
    ) -> CostMemory:
        samples = masked(LearningSignal(samples, valid, samples.td_error, 0 * valid)).experience
        return memory._replace(sums=memory.sums.adding(samples, valid))

    def stepped(self, learner: Learner, memory: CostMemory) -> tuple[Learner, CostMemory]:
        """Takes the LSTD step for the episode's samples, and clears the sums."""
        known, values = self._model.model_parameters, learner.policy.parameters.model
        flags = learner.learnable
        free = {
            n: jnp.full(values[n].shape, flags["model"] & flags.get(f"model.{n}", True))
            for n in self._names
        }
        free, position = self._flat(free) > 0, self._position(learner)
        box = [self._flat(side) / self._scale for side in (known.lower, known.upper)]

        def padded(entries: Array, value: Any) -> Array:
            return jnp.append(
                entries, np.full(len(memory.sums.moments.value) - 1 - entries.size, value)
            )

        bounds = padded(box[0], -np.inf), padded(box[1], np.inf)
        direction = memory.sums.direction(padded(position, 0.0), bounds, padded(free, True), 1.0)
        given = self._by_name(direction[: position.size]), memory.optimizer, self._by_name(position)
        steps, state = self._optimizer.update(*given)
        step = jnp.where(free, jnp.clip(position + as_vector(steps), *box) - position, 0.0)
        new = {
            name: jnp.clip(
                values[name] + known.scale[name] * change, known.lower[name], known.upper[name]
            )
            for name, change in self._by_name(step)["model"].items()
        }
        # The sums are dropped, because a change of any other parameter makes them outdated.
        sums = memory.sums.faded(0.0)
        return learner.with_parameters(model=values | new), CostMemory(sums, state)

    def _offsets(self, d: Any) -> Array:
        return measure_scales(self._model).profit * schedule_terms(self._model, d, VALUE_DEGREE)

    def _position(self, learner: Learner) -> Array:
        return self._flat(learner.policy.parameters.model) / self._scale

    def _flat(self, values: Any) -> Array:
        return as_vector([values[name] for name in self._names])

    def _by_name(self, flat: Array) -> dict[str, Any]:
        start = self._model.model_parameters.start
        return {"model": from_vector(flat, {name: start[name] for name in self._names})}
