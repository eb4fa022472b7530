"""A custom update rule: Q-learning of the model, with an instrumental variable."""

from pathlib import Path

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxrl_mpc import TrainingSettings, compare, load_case, train
from jaxrl_mpc.rules import Rule

jax.config.update("jax_enable_x64", True)


def flat(tree):
    return ravel_pytree(tree)[0]


class InstrumentedQLearning(Rule):
    forgetting: float = 0.99  # per batch
    damping: float = 1e5  # the drop in squared TD error that justifies a step of one scale

    def start(self, model, learner):
        size = flat(learner.policy.parameters.model).size
        return learner._replace(memory=jnp.zeros((size, size)))

    def update(self, model, learner, experience, valid):
        known = model.model_parameters
        theta, unflatten = ravel_pytree(learner.policy.parameters.model)
        # One row per sample, in relative units. Rows that are not valid are zero.
        rows = jax.vmap(flat)(experience.td_gradient.model) * flat(known.scale)[None]
        # A row shares noise with its own TD error, which would bias least squares. The previous row
        # does not, so it serves as the instrument.
        instruments = rows[:-1].T
        hessian = self.forgetting * learner.memory + instruments @ rows[1:]
        damped = hessian + self.damping * jnp.eye(theta.size)
        step = -jnp.linalg.solve(damped, instruments @ experience.td_error[1:])
        theta = jnp.clip(theta + step * flat(known.scale), flat(known.lower), flat(known.upper))
        return learner._replace(memory=hessian).with_parameters(model=unflatten(theta))


case = load_case(f"{Path(__file__).with_name('reactor.py')}:case")
training = train(case, TrainingSettings(episodes=6, steps=240), rule=InstrumentedQLearning())
[gap_closed] = compare(case, {"own": training.policy}).gap_closed("own")
print(f"gap closed: {gap_closed:.2f}, parameters: {training.policy.parameters.model}")
