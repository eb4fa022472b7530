"""A neural network sets an MPC's cost, and is trained through the closed loop: python mpc_layer.py

The MPC looks four samples ahead, and its model of the pendulum has half the true weight. The
network chooses the angle that it aims for. The plot goes to mpc_layer.png.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from matplotlib.figure import Figure

from jaxrl_mpc import solve_ocp

jax.config.update("jax_enable_x64", True)

GOAL = 0.5  # rad


def pendulum(x, u, weight):
    speed = x[1] + 0.2 * (u[0] - weight * jnp.sin(x[0]))
    return jnp.array([x[0] + 0.2 * speed, speed])


def torque(x, aim):
    def cost(x, u, k, _):
        return (x[0] - aim) ** 2 + 0.1 * x[1] ** 2 + 0.1 * u[0] ** 2

    return solve_ocp(pendulum, cost, x, 0.5, horizon=4, inputs=1, lower=-2, upper=2).inputs[0]


def angles(network, start):
    def sample(x, _):
        x = pendulum(x, torque(x, GOAL + network(x)), weight=1.0)
        return x, x[0]

    return jax.lax.scan(sample, start, length=30)[1]


starts = jax.random.uniform(jax.random.key(0), (8, 2), minval=-0.5, maxval=0.5)
network, optimizer = eqx.nn.MLP(2, "scalar", 16, 1, key=jax.random.key(1)), optax.adam(0.03)


@eqx.filter_jit
def update(network, moments):
    def error(network):
        runs = jax.vmap(lambda start: angles(network, start))(starts)
        return jnp.mean((runs[:, 10:] - GOAL) ** 2), runs

    (loss, runs), gradient = eqx.filter_value_and_grad(error, has_aux=True)(network)
    change, moments = optimizer.update(gradient, moments)
    return eqx.apply_updates(network, change), moments, loss, runs


moments, losses, history = optimizer.init(eqx.filter(network, eqx.is_array)), [], []
for _ in range(100):
    network, moments, loss, runs = update(network, moments)
    losses.append(float(loss))
    history.append(runs)
print(f"mean squared error: {losses[0]:.5f} at first, {losses[-1]:.5f} after training")

figure = Figure(figsize=(7, 2.6), layout="constrained")
panels = figure.subplots(1, 2, sharey=True)
for axes, title, runs in zip(panels, ("untrained", "trained"), history[::99], strict=True):
    axes.plot(runs.T, color="#0072B2", linewidth=1)
    axes.axhline(GOAL, color="black", linestyle="--")
    axes.set(title=title, xlabel="sample")
panels[0].set_ylabel("angle, rad")
figure.savefig("mpc_layer.png", dpi=100, metadata={"Software": None})
