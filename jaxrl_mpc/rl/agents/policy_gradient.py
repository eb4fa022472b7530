"""A policy gradient through ∂π/∂θ, after Gros and Zanon (2020).

    δ = L + γ·V(s') − V(s)                  the TD error of V
    e ← γλ·e + (∂π/∂θ)ᵀ·Σ⁻¹·ε               the eligibility trace, for noise ε of covariance Σ
    ∇J ≈ mean(δ·e)                          the gradient of the cost per sample

The trace credits each sample's noise with the costs that follow it, so V need not be exact.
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
    """The agent reuses Q-learning's gradient steps, with δ in place of τ and −e in place of ∇Q."""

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
        # The first sample is left out, because there is no baseline yet to subtract from its δ.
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
    """Return an agent that lowers the closed-loop cost directly, without fitting Q.

    Args:
        mpc: As for `q_learning`.
        discount: As for `q_learning`.
        exploration: As for `q_learning`, but it cannot be zero.
        fast: As for `q_learning`. The optimizers receive the gradient of the cost per sample.
        slow: As for `q_learning`. If neither `fast` nor `slow` is given, it is `optax.adam(0.02)`.
        lower: As for `q_learning`.
        upper: As for `q_learning`.
        trace_decay: λ. At 0 the gradient relies on V, and at 1 it is unbiased but noisy.
        batch: The number of samples from one fast step to the next.
    """
    if not traced(exploration) and not np.any(exploration):
        raise ValueError("a policy gradient learns from its noise, so exploration cannot be zero")
    slow = _DEFAULT_OPTIMIZER if fast is None and slow is None else slow
    return PolicyGradient(
        mpc,
        discount,
        exploration,
        Timescales.of(fast, slow, lower, upper),
        radius=jnp.ones(()),  # Only LSTD uses it.
        forgetting=jnp.zeros(()),
        step="gradient",
        trace_decay=jnp.asarray(trace_decay, float),
        batch=batch,
    )
