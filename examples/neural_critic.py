"""A network sets an MPC's parameter from the state, and a neural critic trains it, as in leap-c.

The MPC looks four samples ahead, and its model of the pendulum has half the true weight. The actor
chooses the angle that it aims for, by the critic's ∂Q/∂u times the MPC's ∂u/∂θ.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

from jaxrl_mpc import rl, solve_ocp

jax.config.update("jax_enable_x64", True)
GOAL, OPTIMIZERS = 0.5, {"actor": optax.adam(3e-4), "critic": optax.adam(3e-3)}


def pendulum(x, u, weight):
    speed = x[1] + 0.2 * (u[0] - weight * jnp.sin(x[0]))
    return jnp.array([x[0] + 0.2 * speed, speed])


def mpc(theta, x, **given):
    aim = GOAL + jnp.tanh(theta["actor"](x))

    def cost(x, u, k, _):
        return (x[0] - aim) ** 2 + 0.1 * x[1] ** 2 + 0.1 * u[0] ** 2

    return solve_ocp(pendulum, cost, x, 0.5, horizon=4, inputs=1, lower=-2, upper=2, **given)


class ActorCritic(rl.MPCAgent):
    def init(self, theta):
        states = {n: opt.init(eqx.filter(theta[n], eqx.is_array)) for n, opt in OPTIMIZERS.items()}
        return rl.Learner(theta, states)

    def experience(self, learner, transition, trace):
        """Returns the gradient of each network's loss."""
        theta, state, next_state = learner.theta, transition.state, transition.next_state
        next_value = theta["critic"](jnp.append(next_state, transition.next_action))

        def critic_loss(critic):
            q = critic(jnp.append(state, transition.action))
            return (transition.cost + transition.discount * next_value - q) ** 2

        def actor_loss(actor):
            return theta["critic"](jnp.append(state, self.policy({"actor": actor}, transition)))

        losses = {"actor": actor_loss, "critic": critic_loss}
        return {name: eqx.filter_grad(loss)(theta[name]) for name, loss in losses.items()}, trace

    def fast_step(self, learner, signals):
        theta, states = {}, {}
        for name, optimizer in OPTIMIZERS.items():
            gradient = jax.tree.map(lambda each: each.mean(axis=0), signals.experience[name])
            change, states[name] = optimizer.update(gradient, learner.memory[name])
            theta[name] = eqx.apply_updates(learner.theta[name], change)
        return rl.Learner(theta, states)


env = rl.Environment(
    reset=lambda key: jax.random.uniform(key, (2,), minval=-0.5, maxval=0.5),
    step=lambda key, x, u: (pendulum(x, u, weight=1.0), (x[0] - GOAL) ** 2),
)
keys = jax.random.split(jax.random.key(0), 3)
networks = {
    "actor": eqx.nn.MLP(2, "scalar", 16, 1, jnp.tanh, key=keys[0]),
    "critic": eqx.nn.MLP(3, "scalar", 32, 2, jnp.tanh, key=keys[1]),
}
agent = ActorCritic(mpc, discount=0.9, exploration=0.3, batch=5)
networks, log = rl.train(agent, env, networks, keys[2], episodes=300, steps=30, parallel=8)
errors = log.cost[:, :, 10:].reshape(15, -1).mean(axis=1)
print("mean squared error after the first 10 samples, by 20 episodes:", errors.round(4))
