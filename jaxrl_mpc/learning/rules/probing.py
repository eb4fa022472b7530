"""What the parameters' uncertainty costs in profit, and how much probing is worth against it."""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.control.design import PAYBACK, design_of, first_probe, probe_for, probing_budget
from jaxrl_mpc.control.policy import Parameters, Policy
from jaxrl_mpc.control.rto import cold_rto_start, occasional, solve_rto
from jaxrl_mpc.learning.rules.coordinates import Coordinates, Flat
from jaxrl_mpc.process.analysis.scales import measure_scales
from jaxrl_mpc.process.model import Inputs, Model
from jaxrl_mpc.process.unmeasured import output_drift
from jaxrl_mpc.rl.gauss_newton import Posterior
from jaxrl_mpc.solver import SolverOptions

_SAMPLED_DISTURBANCES = 4
# In spreads of the profit. A larger curvature means that an active limit fixes the direction.
_LARGEST_CURVATURE = 1e3
_NEGLIGIBLE = 1e-4  # a loss per sample that is always tolerated, in spreads of the profit


class Targets(NamedTuple):
    """A local model of the RTO at a few disturbances, with inputs as shares of their ranges."""

    jacobian: Any
    """du*/dθ by group, as points × inputs × …. `along` flattens it for the other methods."""
    curvature: Float[Array, "points inputs inputs"]
    """The Hessian H of the steady cost, in the directions that the limits leave free."""

    def along(self, coordinates: Coordinates) -> "Targets":
        """Returns these targets with the Jacobian as one array in the given coordinates."""
        return self._replace(jacobian=jax.vmap(jax.vmap(coordinates.gradient))(self.jacobian))

    def distance(self, step: Flat) -> Float[Array, ""]:
        """Returns the root mean square of the distances by which a step of θ moves the targets."""
        return jnp.sqrt(jnp.mean(jnp.sum((self.jacobian @ step) ** 2, axis=1)))

    def gain(self, step: Flat) -> Float[Array, ""]:
        """Returns ½·Δu*ᵀH Δu*, the profit per sample that a step of θ gains if it is right."""
        moves = self.jacobian @ step
        return jnp.mean(jnp.einsum("pi,pij,pj->p", moves, self.curvature, moves)) / 2

    def regret(self, posterior: Posterior) -> Inputs:
        """Returns each input's share of the expected loss per sample, ½·tr(H·J Σ Jᵀ).

        J is the Jacobian, and Σ is the covariance of the `posterior`.
        """
        rows = self.jacobian.reshape(-1, self.jacobian.shape[-1])
        moves = posterior.solve(rows.T).T.reshape(self.jacobian.shape)
        return jnp.mean(jnp.einsum("pij,pjk,pik->pi", self.curvature, self.jacobian, moves), 0) / 2


def differentiate_targets(model: Model, policy: Policy, options: SolverOptions | None) -> Targets:
    """Differentiates the RTO through its KKT conditions, at disturbances across their ranges.

    The curvature needs no further work, since du*/dλ_φ is its inverse.
    """
    width, spread = model.input_limits.width, measure_scales(model).profit
    lower, upper = model.disturbance_ranges
    points = _SAMPLED_DISTURBANCES if np.any(lower < upper) else 1
    shares = (np.random.default_rng(0).random((points, len(lower))).argsort(0) + 0.5) / points

    options = occasional(options)

    def at(warm_start: Any, d: Array) -> tuple[Any, Targets]:
        def target(theta: Parameters) -> tuple[Inputs, Any]:
            target, solution = solve_rto(
                model, replace(policy, parameters=theta), d, warm_start=warm_start, options=options
            )
            return target.inputs / width, solution.warm_start

        jacobian, warm_start = jax.jacrev(target, has_aux=True)(policy.parameters)
        jacobian = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0.0), jacobian)
        values, vectors = jnp.linalg.eigh(jacobian.profit_gradient / width[None])
        inverse = jnp.where(values * _LARGEST_CURVATURE * spread > 1, 1 / values, 0.0)
        return warm_start, Targets(jacobian.groups(), (vectors * inverse[None]) @ vectors.T)

    return jax.lax.scan(at, cold_rto_start(model), lower[None] + shares * (upper - lower)[None])[1]


@functools.lru_cache(maxsize=32)
@jax.core.eval_context()  # It may first be asked for while a program is traced.
def _probing_noise(model: Model) -> float:
    """Returns the noise from which a probe's effect on the profit has to be told apart.

    Beside the sensors' noise, that is the drift of the unmeasured disturbances. At the probes'
    frequency ω = π / hold, a random walk is as strong as white noise of its drift divided by ω.
    """
    design = design_of(model)
    drift = np.linalg.norm(design.optimum.profit_by_outputs * output_drift(model))
    return math.hypot(design.profit_noise, drift * design.hold / math.pi)


class ProbingPlan(eqx.Module):
    """Probes each input for as long as that is expected to pay.

    Attributes:
        payback: The number of samples within which probing has to pay for itself.
    """

    payback: float = PAYBACK

    def __check_init__(self) -> None:
        if not 0 < self.payback < math.inf:
            raise ValueError(f"payback must be a positive number of samples, not {self.payback}")

    def first_probe(self, model: Model) -> Inputs:
        """Returns the first probe of each input of this `model`, as a share of its range."""
        design, spread = design_of(model), measure_scales(model).profit
        probe = first_probe(_probing_noise(model), spread, design.steps, self.payback)
        return jnp.full(len(model.inputs), probe)

    def tolerable_regret(self, model: Model) -> float:
        """Returns the loss per sample and input of this `model` that is not worth probing for."""
        budget = probing_budget(design_of(model).profit_noise, self.payback)
        return max(budget / self.payback, _NEGLIGIBLE * measure_scales(model).profit)

    def next_probe(
        self, model: Model, targets: Targets, regret: Inputs, tolerable: Array, samples: Array
    ) -> Inputs:
        """Returns the probes that would reduce each input's `regret` to half the `tolerable` one.

        The probes move the `model` about its `targets` for so many `samples`. An input whose regret
        is already tolerable gets a probe of zero.
        """
        noise, spread = _probing_noise(model), measure_scales(model).profit
        cost = noise**2 / 4 * (2 / tolerable - 1 / regret)
        cost = jnp.minimum(cost, probing_budget(noise, self.payback))
        curvature = jnp.mean(jnp.diagonal(targets.curvature, axis1=1, axis2=2), axis=0)
        return jnp.where(regret > tolerable, probe_for(cost, samples, curvature, spread), 0.0)
