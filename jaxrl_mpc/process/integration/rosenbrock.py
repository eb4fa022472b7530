"""The simulated plant's adaptive integrator: RODAS of Hairer and Wanner, as a Diffrax solver.

It is L-stable like Diffrax's own implicit solvers, and faster, since it needs no Newton iteration.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrl_mpc.xla.band import Band, find_band
from jaxrl_mpc.xla.inverse import inverse

Slope = Callable[[Float[Array, " n"]], Float[Array, " n"]]

_GAMMA = 0.25
_A5 = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895]
_A_ROWS = [
    [],
    [1.544],
    [0.9466785280815826, 0.2557011698983284],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817],
    _A5,
    [*_A5, 1.0],
]
_C_ROWS = [
    [],
    [-5.6688],
    [-2.430093356833875, -0.2063599157091915],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616],
    [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834],
]
_A, _C = (np.array([row + [0.0] * (6 - len(row)) for row in rows]) for rows in (_A_ROWS, _C_ROWS))
_WEIGHTS = np.array([*_A5, 1.0, 1.0])

_TOLERANCE = 1e-5
_MAX_STEPS = 5000


def _combine(weights: ArrayLike, vectors: Float[Array, "k n"]) -> Float[Array, " n"]:
    return jnp.sum(jnp.asarray(weights)[:, None] * vectors, axis=0)


def _secants(
    slope: Slope, state: Float[Array, " n"], moves: Float[Array, "moves n"]
) -> Float[Array, "moves n"]:
    """Central differences along the `moves`, or one-sided ones at the edge of the domain.

    The exact Jacobian is not used, because near the zero of a square root it is so large that it
    would hold the state still, and the error estimate would not notice.
    """
    size = len(moves)
    slopes = jax.vmap(slope)(state[None] + jnp.concatenate([moves, -moves, 0 * moves[:1]]))
    ahead, behind = slopes[:size] - slopes[-1:], slopes[-1:] - slopes[size:-1]
    change = jnp.where(jnp.isfinite(ahead), ahead, behind)
    return (change + jnp.where(jnp.isfinite(behind), behind, ahead)) / 2


def _resolvent(
    slope: Slope, state: Float[Array, " n"], shift: Array, width: Array, band: Band | None
) -> Float[Array, "n n"]:
    """(shift·I − J)⁻¹, where the Jacobian J comes from differences of this `width`."""
    if band is None:
        identity = jnp.eye(state.size)
        jacobian = _secants(slope, state, identity * width[None]).T / width[None]
        return inverse(identity * shift - jacobian)
    rows = band.rows(_secants(slope, state, width[None] * band.seeds)) / band.by_column(width)
    return band.inverse(shift * band.diagonal - rows)


def _step(
    slope: Slope,
    state: Float[Array, " n"],
    dt: Float[Array, ""],
    allowed: Float[Array, " n"],
    band: Band | None,
) -> tuple[Float[Array, " n"], Float[Array, ""], Float[Array, ""]]:
    """The next state, the time advanced, and the step's error as a multiple of `allowed`."""
    resolvent = _resolvent(slope, state, 1 / (_GAMMA * dt), allowed, band)

    def stage(i: Array, stages: Float[Array, "6 n"]) -> Float[Array, "6 n"]:
        right = slope(state + _combine(jnp.asarray(_A)[i], stages))
        right += _combine(jnp.asarray(_C)[i], stages) / dt
        return jax.lax.dynamic_update_index_in_dim(stages, _combine(right, resolvent.T), i, 0)

    stages = jax.lax.fori_loop(0, 6, stage, jnp.zeros((6, state.size)))
    # The first stage is a linearly implicit Euler step, and the second gives its error estimate.
    # Euler's step is taken if only it is accurate enough. It damps the ringing that RODAS shows at
    # a steady state on the zero of a square root, as with two connected tanks at one level.
    curvature = stages[1] - stages[0] - _C[1, 0] / dt * _combine(stages[0], resolvent.T)
    errors = jnp.abs(jnp.stack([stages[5], curvature / (2 * _A[1, 0])])) / allowed[None]
    error, euler_error = jnp.max(errors, axis=1)
    by_euler = (error > 1) & (euler_error <= 1)
    return (
        state + jnp.where(by_euler, stages[0], _combine(_WEIGHTS, stages)),
        jnp.where(by_euler, _GAMMA * dt, dt),
        jnp.where(euler_error <= 1, jnp.minimum(error, euler_error**2 / 4), error),
    )


class _Error(NamedTuple):
    """What a step reports to the step size controller."""

    ratio: Float[Array, ""]  # of the estimated error to the allowed one
    taken: Float[Array, ""]  # the time advanced; Euler's step covers only part of the interval


class Rodas(diffrax.AbstractSolver):
    """RODAS for autonomous equations. `args` holds the least size of each state's error scale."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        def slope(state: Float[Array, " n"]) -> Float[Array, " n"]:
            return terms.vf(t0, state, args)

        allowed = _TOLERANCE * jnp.maximum(jnp.abs(y0), args)
        y1, taken, ratio = _step(slope, y0, t1 - t0, allowed, find_band(slope, y0))
        error = _Error(jnp.where(jnp.all(jnp.isfinite(y1)), ratio, jnp.inf), taken)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class _Controller(diffrax.AbstractStepSizeController):
    """An integral step size controller that also accepts steps that ended early."""

    first: Float[Array, ""]

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(self, terms: Any, t0: Any, *_: Any, **__: Any) -> tuple[Array, None]:
        return t0 + self.first, None

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: _Error, *_: Any
    ) -> Any:
        accept, span = error.ratio <= 1, t1 - t0
        growth = jnp.clip(0.9 / jnp.sqrt(jnp.sqrt(error.ratio)), 0.1, 10.0)
        start = jnp.where(accept, jnp.where(error.taken < span, t0 + error.taken, t1), t0)
        return accept, start, start + span * growth, False, None, diffrax.RESULTS.successful


def integrate_stiff(
    slope: Slope, state: Float[Array, " n"], duration: ArrayLike, typical: Float[ArrayLike, " n"]
) -> Float[Array, " n"]:
    """The state after `duration`, or all NaN if the integration fails.

    Each state's error is measured relative to its magnitude, or to `typical` if that is larger.
    """
    duration = jnp.where(jnp.all(jnp.isfinite(state)), jnp.asarray(duration, state.dtype), 0.0)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda _, x, __: slope(x)),
        Rodas(),
        t0=0.0,
        t1=duration,
        dt0=None,
        y0=state,
        args=jnp.asarray(typical, state.dtype),
        stepsize_controller=_Controller(duration / 16),
        adjoint=diffrax.ForwardMode(),
        max_steps=_MAX_STEPS,
        throw=False,
    )
    assert solution.ys is not None
    return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0], jnp.nan)
