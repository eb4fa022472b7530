"""An MPC learns to back off from a limit under noise: Gros and Zanon (2020), as in mpcrl."""

# fmt: off
import jax
import jax.numpy as jnp

from jaxrl_mpc import rl, solve_ocp

jax.config.update("jax_enable_x64", True)
DISCOUNT, LOWER, UPPER = 0.9, jnp.array([0.0, -1.0]), jnp.array([1.0, 1.0])

def plant(key, x, u):
    cost = (x @ x + u @ u / 2) / 2 + 50 * jnp.maximum(jnp.maximum(LOWER - x, x - UPPER), 0).sum()
    x = jnp.array([[0.9, 0.35], [0.0, 1.1]]) @ x + jnp.array([0.0813, 0.2]) * u[0]
    return x.at[0].add(jax.random.uniform(key, minval=-0.1, maxval=0.0)), cost

def mpc(theta, x, **given):
    return solve_ocp(
        lambda x, u, k, p: p["A"] @ x + p["B"] * u[0] + p["drift"],
        lambda x, u, k, p: DISCOUNT**k * (x @ x + u @ u / 2) / 2 + p["f"] @ jnp.append(x, u),
        x, theta, horizon=10, inputs=1, lower=-1.0, upper=1.0, time_varying=True,
        terminal_cost=lambda x, p: p["bias"] + DISCOUNT**10 * x @ x,
        soft_ineq=lambda x, u, k, p: jnp.append(LOWER + (k > 0) * p["margin"] - x, x - UPPER),
        soft_l1=50 * jnp.outer(DISCOUNT ** jnp.arange(10), jnp.ones(4)), **given,
    )

env = rl.Environment(reset=lambda key: jnp.array([0.0, 0.15]), step=plant)
start = {"A": jnp.array([[1.0, 0.25], [0.0, 1.0]]), "B": jnp.array([0.0312, 0.25]), "bias": 0.0}
start |= {"drift": jnp.zeros(2), "margin": jnp.zeros(2), "f": jnp.zeros(3)}
agent = rl.q_learning(
    mpc, discount=DISCOUNT, exploration=0.03, slow=lambda k: 0.7 / (1 + k / 12.5), radius=0.1
)

if __name__ == "__main__":
    theta, log = rl.train(agent, env, start, jax.random.key(0), episodes=100, steps=200)
    print("mean cost of each 1,000 samples:", log.cost.reshape(20, -1).mean(axis=1).round(4))
