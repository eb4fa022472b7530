"""An MPC learns from the reward to swing up Gymnasium's pendulum, from a wrong mass of 0.3 kg."""

import gymnasium
import jax
import jax.numpy as jnp

from jaxrl_mpc import rl, solve_ocp

jax.config.update("jax_enable_x64", True)
DISCOUNT, HORIZON = 0.98, 30


def step(x, u, theta):
    speed = x[1] + 0.05 * (15 * jnp.sin(x[0]) + 3 * u[0] / theta["mass"])
    return jnp.array([x[0] + 0.05 * speed, speed])


def cost(x, u, k, theta):
    angle = jnp.arctan2(jnp.sin(x[0]), jnp.cos(x[0]))
    return DISCOUNT**k * (angle**2 + 0.1 * x[1] ** 2 + 0.001 * u[0] ** 2)


def energy_cost(x, theta):
    """Without this terminal cost, holding still at the torque's limit is a local optimum."""
    return DISCOUNT**HORIZON * 0.1 * (x[1] ** 2 / 2 + 15 * jnp.cos(x[0]) - 15) ** 2


def mpc(theta, observation, **given):
    x = jnp.array([jnp.arctan2(observation[1], observation[0]), observation[2]])
    given |= {"lower": -2.0, "upper": 2.0, "terminal_cost": energy_cost}
    return solve_ocp(step, cost, x, theta, horizon=HORIZON, inputs=1, **given)


env = gymnasium.make("Pendulum-v1")
agent = rl.q_learning(mpc, discount=DISCOUNT, exploration=0.1, slow=0.5, lower=0.1)

if __name__ == "__main__":
    theta, log = rl.train(agent, env, {"mass": 0.3}, jax.random.key(0), episodes=25, steps=200)
    print(f"mass {theta['mass']:.2f}; returns:", -log.cost.sum(axis=1).round())
