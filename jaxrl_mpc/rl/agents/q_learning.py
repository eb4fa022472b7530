"""Q-learning on two timescales: Algorithm 1 of Adhau, Matias, Gros and Skogestad.

    for each episode:
        for each sample:
            apply the MPC's input with noise, and measure the cost L       MPCAgent
            τ = L + γ·V(s') − Q(s, a)                                      experience
            θ_fast ← θ_fast + α·τ·∇Q                                       fast_step
        θ_slow ← θ_slow + β·mean(τ·∇Q)                                     slow_step

If the MPC solves for its own target u*, then ∇Q includes ∂Q/∂u*·du*/dθ. LSTD takes Newton's step
to the same fixed point, Σ τ·∇Q = 0.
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
    sums: LSTD | SemiGradient
    optimizers: Any
    informed: Bool[Array, ""]  # whether this episode has taught anything


class QLearning(MPCAgent):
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
        of_q, of_v = (
            self.timescales.flat(learner.theta, side.gradient)
            for side in (transition.action_value, transition.next_value)
        )
        return Samples(transition.td_error, of_q, transition.discount * of_v - of_q), None

    def fast_step(self, learner: Learner, signals: LearningSignal) -> Learner:
        (sums, optimizers, informed), valid = learner.memory, signals.valid
        total = sums.adding(signals.experience, valid)
        learner = Learner(learner.theta, _Memory(total, optimizers, informed | valid.any()))
        # A gradient is that of this batch. LSTD's sums follow θ, so all of them still count.
        used = total if self.step == "lstd" else sums.faded(0).adding(signals.experience, valid)
        return select(valid.any(), self._stepped("fast", learner, used), learner)

    def slow_step(self, learner: Learner) -> Learner:
        sums, _, informed = learner.memory
        learner = select(informed, self._stepped("slow", learner, sums), learner)
        sums, optimizers, _ = learner.memory
        return Learner(
            learner.theta, _Memory(sums.faded(self.forgetting), optimizers, informed & False)
        )

    def _stepped(self, scale: Timescale, learner: Learner, sums: LSTD | SemiGradient) -> Learner:
        """A step that would not be finite is not taken."""
        theta, memory, timescales = learner.theta, learner.memory, self.timescales
        if not (moves := timescales.moves(scale, theta)).any():
            return learner
        # The fast parameters will follow a slow step, so it solves for them too.
        position, free = timescales.flat(theta, theta), moves | (scale == "slow")
        direction = sums.direction(position, timescales.box(theta), free, self.radius)
        new, optimizers = timescales.step(scale, direction, theta, memory.optimizers)
        sums = memory.sums.moved(timescales.flat(theta, new) - position)
        return select(
            is_finite(new), Learner(new, _Memory(sums, optimizers, memory.informed)), learner
        )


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
    """An agent that fits the MPC's value to the costs that it meets. All numbers may be traced.

    Args:
        mpc: `mpc(theta, state, **given)` hands `given` on to `solve_ocp`, and returns its plan.
        discount: γ. The MPC has to discount its own stages by it.
        exploration: The standard deviation of the noise on the first input: a number, one for each
            input, or a matrix that multiplies standard normal numbers. It keeps all hard limits.
        fast: What moves within an episode. A step size, an Optax schedule or an Optax optimizer
            moves all of θ. A dict moves the parts that it names, as `{"model.mass": 0.1}` does.
        slow: What moves between episodes, likewise. If neither is given, this is 0.5.
        lower: Bounds on θ: a number, or a dict by the names of its parts.
        upper: Likewise.
        step: What an optimizer gets as its gradient. For "lstd" that is Newton's direction, so 1
            is a full step. For "gradient" it is the paper's −τ·∇Q, which suits many parameters.
        radius: LSTD's trust region, as a share of each parameter's scale. That is its size and at
            least 1, or half its range if that is less. A model's parameters need 0.1 or less.
        forgetting: The share of LSTD's sums that outlasts the end of an episode.
        batch: The samples from one fast step to the next.
    """
    if step not in _STEPS:
        raise ValueError(f"step must be 'lstd' or 'gradient', not {step!r}")
    radius, forgetting = jnp.asarray(radius, float), jnp.asarray(forgetting, float)
    if not traced((radius, forgetting)) and not (float(radius) > 0 <= float(forgetting) <= 1):
        raise ValueError("radius must be positive, and forgetting from 0 to 1")
    timescales = Timescales.of(fast, 0.5 if fast is None and slow is None else slow, lower, upper)
    given = timescales, radius, forgetting * (step == "lstd"), step
    return QLearning(mpc, discount, exploration, *given, batch=batch)
