"""Q-learning of the parameters that only a case's `stage_cost` and `terminal_cost` read.

No prediction error shows them. Nor do the TD errors of `temporal_difference`, whose Q looks one
sample further than V. These come from the ENMPC's own Q and V, and take the core's LSTD step.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.control.loop import SolveCounts
from jaxrl_mpc.control.policy import VALUE_DEGREE, schedule_terms, uncertainty_of
from jaxrl_mpc.learning.rules.rule import Learner
from jaxrl_mpc.learning.transition import Transition
from jaxrl_mpc.process.analysis.scales import measure_scales
from jaxrl_mpc.process.model import Model
from jaxrl_mpc.rl.agents.mpc import td_error
from jaxrl_mpc.rl.lstd import LSTD, Samples
from jaxrl_mpc.solver.closure import as_vector, from_vector

_FORGETTING_FACTOR = 0.25  # The other parameters move meanwhile, which these sums do not follow.


class CostMemory(NamedTuple):
    sums: LSTD
    optimizer: Any


@functools.lru_cache(maxsize=32)
def cost_parameters(model: Model) -> tuple[str, ...]:
    """Those that the model's equations can do without, if it has a cost of its own."""
    if model.stage_cost is None and model.terminal_cost is None:
        return ()
    point, start = (
        (model.start_state, model.start_inputs, model.start_disturbances),
        model.model_parameters.start,
    )

    def is_needed(name: str) -> bool:
        others = {other: value for other, value in start.items() if other != name}
        try:
            for equations in (model.derivative, model.predict_outputs):
                jax.eval_shape(equations, *point, others)
        except (KeyError, TypeError):
            return True
        return False

    return tuple(sorted(name for name in start if not is_needed(name)))


class CostLearning:
    """The unknowns are those parameters as shares of their scales, and then how τ varies with d."""

    def __init__(self, model: Model, optimizer: optax.GradientTransformation) -> None:
        self._model, self._optimizer, self._names = model, optimizer, cost_parameters(model)
        self._scale = self._flat(model.model_parameters.scale)

    def start(self, learner: Learner) -> CostMemory:
        size = self._scale.size + self._offsets(self._model.start_disturbances).size
        return CostMemory(
            LSTD.none(size), self._optimizer.init(self._by_name(self._position(learner)))
        )

    def samples(self, transition: Transition) -> tuple[Samples, SolveCounts]:
        values, discount = transition.bellman(), transition.policy.discount
        gradient, slope = (
            jnp.append(self._scale * self._flat(own.model), self._offsets(transition.disturbance))
            for own in (values.gradient(1.0, 0.0), values.gradient(-1.0, discount))
        )
        error = td_error(transition.cost, discount, values.next_value, values.action_value)
        return Samples(error, gradient, slope), values.counts

    def added(
        self, learner: Learner, memory: CostMemory, samples: Samples, seen: Bool[Array, " samples"]
    ) -> CostMemory:
        """What was seen while the model was still in doubt fades within a probe."""
        kept = jnp.exp(-4 * uncertainty_of(learner.policy) * seen.size / self._model.design.hold)
        samples = Samples(
            *(jnp.where(seen if own.ndim == 1 else seen[:, None], own, 0.0) for own in samples)
        )
        return memory._replace(sums=memory.sums.faded(kept).adding(samples, seen))

    def stepped(
        self, learner: Learner, memory: CostMemory
    ) -> tuple[Learner, CostMemory, Float[Array, ""]]:
        """After an episode, with the longest step as a share of its parameter's scale."""
        known, values, flags = (
            self._model.model_parameters,
            learner.policy.parameters.model,
            learner.learnable,
        )
        free = {
            n: jnp.full(values[n].shape, flags["model"] & flags.get(f"model.{n}", True))
            for n in self._names
        }
        free, position = self._flat(free) > 0, self._position(learner)
        box = [self._flat(side) / self._scale for side in (known.lower, known.upper)]

        def padded(own: Array, value: Any) -> Array:
            return jnp.append(own, np.full(len(memory.sums.moments.value) - 1 - own.size, value))

        bounds = padded(box[0], -np.inf), padded(box[1], np.inf)
        direction = memory.sums.direction(padded(position, 0.0), bounds, padded(free, True))
        given = self._by_name(direction[: position.size]), memory.optimizer, self._by_name(position)
        steps, state = self._optimizer.update(*given)
        step = jnp.where(free, jnp.clip(position + as_vector(steps), *box) - position, 0.0)
        new = {
            name: jnp.clip(
                values[name] + known.scale[name] * own, known.lower[name], known.upper[name]
            )
            for name, own in self._by_name(step)["model"].items()
        }
        sums = memory.sums.moved(padded(step, 0.0)).faded(_FORGETTING_FACTOR)
        return (
            learner.with_parameters(model=values | new),
            CostMemory(sums, state),
            jnp.abs(step).max(),
        )

    def _offsets(self, d: Any) -> Array:
        return measure_scales(self._model).profit * schedule_terms(self._model, d, VALUE_DEGREE)

    def _position(self, learner: Learner) -> Array:
        return self._flat(learner.policy.parameters.model) / self._scale

    def _flat(self, values: Any) -> Array:
        return as_vector([values[name] for name in self._names])

    def _by_name(self, flat: Array) -> dict[str, Any]:
        start = self._model.model_parameters.start
        return {"model": from_vector(flat, {name: start[name] for name in self._names})}
