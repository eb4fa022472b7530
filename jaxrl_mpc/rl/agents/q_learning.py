"""Q-learning on two timescales: Algorithm 1 of Adhau, Matias, Gros and Skogestad.

    for each episode:
        for each sample:
            apply the MPC's input with noise, and measure the cost L       MPCAgent
            τ = L + γ·V(s') − Q(s, a)                                      experience
            θ_fast ← θ_fast + α·τ·∇Q                                       fast_step
        θ_slow ← θ_slow + β·mean(τ·∇Q)                                     slow_step

If the MPC solves for its own target u*, then ∇Q includes ∂Q/∂u*·du*/dθ. The steps above are those
of `step="gradient"`. The default, LSTD, takes Newton steps to the same fixed point, Σ τ·∇Q = 0.
`lstd.py` computes both directions.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxrl_mpc.rl.agent import Learner, LearningSignal, is_finite
from jaxrl_mpc.rl.agents.mpc import MPCAgent, Transition
from jaxrl_mpc.rl.lstd import LSTD, Samples, SemiGradient
from jaxrl_mpc.rl.timescales import Optimizer, Timescale, Timescales
from jaxrl_mpc.solver import ControlSolution, select
from jaxrl_mpc.solver.closure import numbers_as_arrays
from jaxrl_mpc.xla.eager import traced

_STEPS = {"lstd": LSTD, "gradient": SemiGradient}


class _Memory(NamedTuple):
    sums: LSTD | SemiGradient  # over the samples so far
    optimizers: Any  # the optimizers' states
    has_data: Bool[Array, ""]  # whether this episode has had a valid sample


class QLearning(MPCAgent):
    """The agent that `q_learning` returns. That function documents the fields."""

    timescales: Timescales
    radius: Float[Array, ""]
    forgetting: Float[Array, ""]
    step: str = eqx.field(static=True)

    def check(self, theta: PyTree) -> None:
        self.timescales.check_bounds(theta)

    def init(self, theta: PyTree) -> Learner:
        theta = numbers_as_arrays(theta)
        optimizers, size = self.timescales.init(theta), self.timescales.flat(theta, theta).size
        return Learner(theta, _Memory(_STEPS[self.step].none(size), optimizers, jnp.asarray(False)))

    def experience(self, learner: Learner, transition: Transition, trace: Any) -> tuple[Any, Any]:
        q_gradient = self.timescales.flat(learner.theta, transition.action_value.gradient)
        next_v_gradient = self.timescales.flat(learner.theta, transition.next_value.gradient)
        td_gradient = transition.discount * next_v_gradient - q_gradient  # ∇τ = γ·∇V(s') − ∇Q
        return Samples(transition.td_error, q_gradient, td_gradient), None

    def fast_step(self, learner: Learner, signals: LearningSignal) -> Learner:
        (sums, optimizers, has_data), valid = learner.memory, signals.valid
        total = sums.adding(signals.experience, valid)
        learner = Learner(learner.theta, _Memory(total, optimizers, has_data | valid.any()))
        # A gradient step uses this batch alone. LSTD re-linearizes its sums whenever θ changes, so
        # it can use the earlier samples too.
        used = total if self.step == "lstd" else sums.faded(0).adding(signals.experience, valid)
        return select(valid.any(), self._take_step("fast", learner, used), learner)

    def slow_step(self, learner: Learner) -> Learner:
        sums, _, has_data = learner.memory
        learner = select(has_data, self._take_step("slow", learner, sums), learner)
        sums, optimizers, _ = learner.memory
        memory = _Memory(sums.faded(self.forgetting), optimizers, jnp.zeros_like(has_data))
        return Learner(learner.theta, memory)

    def _take_step(self, scale: Timescale, learner: Learner, sums: LSTD | SemiGradient) -> Learner:
        """Update the parameters of one timescale, unless the result would not be finite."""
        theta, memory, timescales = learner.theta, learner.memory, self.timescales
        if not (moves := timescales.moves(scale, theta)).any():
            return learner
        # The fast parameters will adapt to a slow step, so its direction treats them as free too.
        position, free = timescales.flat(theta, theta), moves | (scale == "slow")
        direction = sums.direction(position, timescales.box(theta), free, self.radius)
        new, optimizers = timescales.step(scale, direction, theta, memory.optimizers)
        sums = memory.sums.moved(timescales.flat(theta, new) - position)
        updated = Learner(new, _Memory(sums, optimizers, memory.has_data))
        return select(is_finite(new), updated, learner)


def q_learning(
    mpc: Callable[..., ControlSolution],
    *,
    discount: ArrayLike,
    exploration: ArrayLike = 0.0,
    fast: PyTree[Optimizer] = None,
    slow: PyTree[Optimizer] = None,
    lower: PyTree[ArrayLike] = None,
    upper: PyTree[ArrayLike] = None,
    step: Literal["lstd", "gradient"] = "lstd",
    radius: ArrayLike = 1.0,
    forgetting: ArrayLike = 0.0,
    batch: int = 10,
) -> QLearning:
    """Return an agent that fits the MPC's Q to the observed costs. All numbers may be traced.

    Args:
        mpc: `mpc(theta, state, **given)` passes `given` on to `solve_ocp`, and returns its plan.
        discount: γ. The MPC has to discount its own stage costs by the same factor.
        exploration: The standard deviation of the noise on the first input: a number, one for each
            input, or a matrix that multiplies standard normal numbers. The noise never breaks the
            MPC's hard limits.
        fast: How θ is updated within an episode. A step size, an Optax schedule or an Optax
            optimizer applies to all of θ. A dict applies to the parts that it names, as in
            `{"model.mass": 0.1}`.
        slow: How θ is updated between episodes, in the same form. If neither `fast` nor `slow` is
            given, `slow` is 0.5.
        lower: Lower bounds on θ: a number, or a dict by the names of its parts.
        upper: Upper bounds on θ, in the same form.
        step: The direction that the optimizers receive as their gradient. For "lstd" it is Newton's
            direction, so a step size of 1 is a full step. For "gradient" it is the paper's −τ·∇Q,
            which suits many parameters.
        radius: LSTD's trust region, as a fraction of each parameter's scale. The scale is
            max(|θ|, 1), or half the range between the bounds if that is less. A model's parameters
            need a radius of 0.1 or less.
        forgetting: The fraction of LSTD's sums that is kept from one episode to the next.
        batch: The number of samples from one fast step to the next.
    """
    if step not in _STEPS:
        raise ValueError(f"step must be 'lstd' or 'gradient', not {step!r}")
    radius, forgetting = jnp.asarray(radius, float), jnp.asarray(forgetting, float)
    if not traced((radius, forgetting)) and not (float(radius) > 0 <= float(forgetting) <= 1):
        raise ValueError("radius must be positive, and forgetting from 0 to 1")
    timescales = Timescales.of(fast, 0.5 if fast is None and slow is None else slow, lower, upper)
    forgetting = forgetting * (step == "lstd")
    return QLearning(mpc, discount, exploration, timescales, radius, forgetting, step, batch=batch)
