"""A policy gradient through ∂π/∂θ, after Gros and Zanon (2020).

    ∇J ≈ mean(δ·e),    δ = L + γ·V(s') − V(s),    e ← γλ·e + (∂π/∂θ)ᵀ·(the noise over its variance)

The eligibility trace e credits a noise with the costs that follow it, so V need not be right.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxrl_mpc.rl.agent import Learner
from jaxrl_mpc.rl.agents.mpc import Transition, td_error
from jaxrl_mpc.rl.agents.q_learning import QLearning
from jaxrl_mpc.rl.lstd import Samples
from jaxrl_mpc.rl.timescales import Flat, Optimizer, Timescales
from jaxrl_mpc.solver import ControlSolution
from jaxrl_mpc.xla.eager import traced

_DEFAULT_OPTIMIZER = optax.adam(0.02)


class _Trace(NamedTuple):
    eligibility: Flat
    samples: Float[Array, ""]
    baseline: Float[Array, ""]  # the mean of δ so far


class PolicyGradient(QLearning):
    """It takes Q-learning's gradient steps, with δ in place of τ and −e in place of ∇Q."""

    trace_decay: Float[Array, ""]

    def start_trace(self, learner: Learner) -> _Trace:
        return _Trace(jnp.zeros_like(learner.memory.sums.total), jnp.zeros(()), jnp.zeros(()))

    def experience(
        self, learner: Learner, transition: Transition, trace: _Trace
    ) -> tuple[Samples, _Trace]:
        values = transition.next_value.value, transition.value.value
        error = td_error(transition.cost, transition.discount, *values) - trace.baseline
        score = transition.noise @ jnp.linalg.pinv(self._noise_matrix(transition.action))
        gradient = eqx.filter_grad(lambda theta: score @ self.policy(theta, transition))
        eligibility = self.discount * self.trace_decay * trace.eligibility
        eligibility += self.timescales.flat(learner.theta, gradient(learner.theta))
        # The first error has no baseline to be measured from.
        samples = Samples(error * (trace.samples > 0), -eligibility, 0 * eligibility)
        count = trace.samples + 1
        return samples, _Trace(eligibility, count, trace.baseline + error / count)


def policy_gradient(
    mpc: Callable[..., ControlSolution],
    *,
    discount: ArrayLike,
    exploration: ArrayLike,
    fast: PyTree[Optimizer] = None,
    slow: PyTree[Optimizer] = None,
    lower: PyTree[ArrayLike] = None,
    upper: PyTree[ArrayLike] = None,
    trace_decay: ArrayLike = 0.9,
    batch: int = 10,
) -> PolicyGradient:
    """An agent that tunes θ for a lower cost, whether or not Q then fits.

    Args:
        mpc: As for `q_learning`.
        discount: Likewise.
        exploration: Likewise, but it cannot be zero.
        fast: Likewise. An optimizer gets the gradient of the cost per sample.
        slow: Likewise. If neither is given, Adam moves all of θ by 0.02 an episode.
        lower: As for `q_learning`.
        upper: Likewise.
        trace_decay: λ. At 0 the gradient relies on V, and at 1 it is unbiased but noisy.
        batch: The samples from one fast step to the next.
    """
    if not traced(exploration) and not np.any(exploration):
        raise ValueError("a policy gradient learns from its noise, so exploration cannot be zero")
    slow = _DEFAULT_OPTIMIZER if fast is None and slow is None else slow
    timescales, decay = Timescales.of(fast, slow, lower, upper), jnp.asarray(trace_decay, float)
    given = timescales, jnp.ones(()), jnp.zeros(()), "gradient", decay
    return PolicyGradient(mpc, discount, exploration, *given, batch=batch)
