"""The rig with a small network that corrects each valve's resistance, in dynamics and outputs."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxrl_mpc import load_case

rig = load_case("gas-lift-rig")

network = eqx.nn.MLP(1, 3, width_size=4, depth=1, activation=jnp.tanh, key=jax.random.key(0))
# A zero last layer makes the untrained model the physical one.
network = eqx.tree_at(
    lambda net: net.layers[-1],
    network,
    replace_fn=lambda layer: jax.tree.map(jnp.zeros_like, layer),
)


def corrected(equations):
    def with_residual(x, u, d, p):
        # Output i of the network belongs to well i, and sees that well's valve.
        residuals = jax.vmap(p["residual"])(4 * (d[:3, None] - 0.5))
        factor = jnp.exp(jnp.sum(residuals * jnp.eye(3), axis=1))
        return equations(x, u, d, p | {"theta_res": p["theta_res"] * factor})

    return with_residual


case = replace(
    rig,
    name="neural-rig",
    parameters={**rig.parameters, "residual": network},
    dynamics=corrected(rig.dynamics),
    measure=corrected(rig.measure),
)
