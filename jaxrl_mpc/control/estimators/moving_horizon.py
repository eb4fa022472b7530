"""Moving-horizon estimation, after Rao, Rawlings and Mayne (2003)."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.control.estimators.ekf import kalman_step
from jaxrl_mpc.control.estimators.estimator import Estimate, Estimator, Solve
from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.process.analysis.scales import measure_scales
from jaxrl_mpc.process.model import Inputs, Outputs, States
from jaxrl_mpc.process.unmeasured import unmeasured
from jaxrl_mpc.solver import ControlProblem, ControlSolution, SolverOptions, select, solve_control
from jaxrl_mpc.solver.options import with_kernels
from jaxrl_mpc.solver.transcription import Constraint, ControlWarmStart, Cost
from jaxrl_mpc.xla.eager import quick_filter_jit

Bounds = tuple[tuple[str, tuple[float, float]], ...]

_LEAST_UNIT = 1e-3  # of a state's spread
# The bounds are soft, with this cost per standard deviation. The penalty is exact, and no data can
# make the problem infeasible.
_PENALTY = 1e4
_OPTIONS = SolverOptions(max_iterations=100)


class _Window(NamedTuple):
    """The past samples, one to a row and the oldest first.

    `states` and `covariances` are the estimates at each sample's start. `present` marks the
    readings that arrived, and `happened` is false for the rows before the first sample.
    """

    states: Float[Array, "window states"]
    covariances: Float[Array, "window states states"]
    inputs: Float[Array, "window inputs"]
    disturbances: Float[Array, "window disturbances"]
    measured: Float[Array, "window outputs"]
    present: Bool[Array, "window outputs"]
    happened: Bool[Array, " window"]


class _Memory(NamedTuple):
    window: _Window
    solve: Solve


class _ProblemData(NamedTuple):
    """The data of one solve. The window has an extra first row, whose stage chooses x_0."""

    predictor: Predictor
    window: _Window
    noise: Float[Array, "stages states states"]
    origin: States
    unit: States


def _as_pairs(bounds: Any) -> Bounds:
    pairs = []
    for name, sides in dict(bounds).items():
        try:
            lower, upper = map(float, sides)
        except (TypeError, ValueError):
            lower = upper = math.nan
        if not lower < upper:
            raise ValueError(f"bounds: {name} needs (lower, upper), lower < upper, not {sides!r}")
        pairs.append((name, (lower, upper)))
    return tuple(pairs)


class MovingHorizon(Estimator):
    """Estimates the most likely trajectory of the states over the last samples, within bounds.

        minimize    ‖x_0 − x̂_0‖²_{P⁻¹} + Σ ‖w_k‖²_{Q⁻¹} + Σ ‖y_k − readings(x_k)‖²_{R⁻¹}
        subject to  x_{k+1} = step(x_k, u_k) + w_k,  lower ≤ x_k ≤ upper

    The prior x̂_0 is this estimator's earlier estimate for that sample, and P follows the EKF's
    recursion. On a linear plant with no active bound it therefore equals the Kalman filter. If a
    solve fails, the EKF's estimate is clipped to the bounds and used, and the failure is counted.

    Attributes:
        window: The number of past samples that are fitted.
        bounds: A pair (lower, upper) for each state by name, in the state's unit. Either side may
            be infinite. By default a state stays in its `plausible` range, or else above zero if it
            has `lower=0`. Other soft limits are not used as bounds, because the controller must see
            when the plant violates one. An unmeasured disturbance counts as a state.
        solver_options: The options of its solves.
    """

    window: int = 10
    bounds: Bounds | Mapping[str, tuple[float, float]] = eqx.field(default=(), converter=_as_pairs)
    solver_options: SolverOptions = _OPTIONS

    def __check_init__(self) -> None:
        if not isinstance(self.window, numbers.Integral) or self.window < 1:
            raise ValueError(f"window must be a whole number from 1, not {self.window!r}")

    def _box(self, predictor: Predictor) -> Float[np.ndarray, "2 states"]:
        model = predictor.model
        hidden = [model.disturbances[index] for index in unmeasured(model)]
        given, names = dict(self.bounds), [signal.name for signal in (*model.states, *hidden)]
        if unknown := sorted(set(given) - set(names)):
            raise ValueError(f"bounds: {unknown[0]!r} is not a state; use {', '.join(names)}")
        box = [
            given.get(s.name) or s.plausible or (0.0 if s.lower == 0 else -math.inf, math.inf)
            for s in model.states
        ]
        free = -math.inf, math.inf
        box += (predictor.process_noise.size - len(names)) * [free]  # the delayed readings
        box += [given.get(s.name) or s.plausible or free for s in hidden]
        return np.array(box, float).T

    def start(self, predictor: Predictor, inputs: Inputs) -> Estimate:
        rest, no = super().start(predictor, inputs), jnp.asarray(False)
        rest = rest._replace(state=jnp.clip(rest.state, *self._box(predictor)))
        solve = Solve(~no, no, jnp.zeros((), int))
        return rest._replace(memory=_Memory(self._empty_window(rest, inputs, predictor), solve))

    def _empty_window(self, first: Estimate, inputs: Inputs, predictor: Predictor) -> _Window:
        """Returns a window in which no sample has happened yet."""
        outputs, no = len(predictor.model.outputs), jnp.asarray(False)
        inputs = jnp.asarray(inputs, float)
        readings = jnp.zeros(outputs), jnp.zeros(outputs, bool), no
        row = _Window(first.state, first.covariance, inputs, predictor.disturbance, *readings)
        return jax.tree.map(lambda leaf: jnp.repeat(leaf[None], self.window, axis=0), row)

    def update(
        self, predictor: Predictor, estimate: Estimate, inputs: Inputs, measured: Outputs
    ) -> Estimate:
        box, present = self._box(predictor), jnp.isfinite(measured)
        readings = jnp.where(present, measured, 0.0), present, jnp.asarray(True)
        row = _Window(estimate.state, estimate.covariance, inputs, predictor.disturbance, *readings)
        # Rebuild an empty window, since the caller may have replaced the first estimate.
        past = estimate.memory.window
        past = select(past.happened[-1], past, self._empty_window(estimate, inputs, predictor))
        window = jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), past, row)
        filtered = kalman_step(predictor, estimate, inputs, measured)[0]
        guess = jnp.clip(filtered.state, *box)
        state, solve = self._fit(predictor, window, guess)
        state = jnp.where(solve.success, jnp.clip(state, *box), guess)
        return Estimate(state, filtered.covariance, _Memory(window, solve))

    def last_solve(self, estimate: Estimate) -> Solve:
        return estimate.memory.solve

    def _fit(self, predictor: Predictor, window: _Window, guess: States) -> tuple[States, Solve]:
        model = predictor.model
        variance = jnp.diagonal(window.covariances[-1]) + predictor.process_noise**2
        model_state, spreads = guess[: len(model.states)], jnp.asarray(measure_scales(model).states)
        spreads = predictor.extended(model_state, spreads, window.inputs[-1])[1]
        unit = jnp.maximum(jnp.sqrt(jnp.abs(variance)), _LEAST_UNIT * spreads)
        # Using square roots of the covariances, and not inverses, allows states without noise.
        values, vectors = jnp.linalg.eigh(window.covariances[0] / jnp.outer(unit, unit))
        arrival = vectors * jnp.sqrt(jnp.maximum(values, 0))[None]
        noise = window.happened[:, None, None] * jnp.diag(predictor.process_noise / unit)[None]
        rows = jax.tree.map(lambda leaf: jnp.concatenate([leaf[:1], leaf]), window)
        rows = rows._replace(
            present=rows.present.at[0].set(False), happened=rows.happened.at[0].set(False)
        )
        path = (jnp.concatenate([window.states, guess[None]]) - guess[None]) / unit[None]
        given = _ProblemData(predictor, rows, jnp.concatenate([arrival[None], noise]), guess, unit)
        lower, upper = map(tuple, self._box(predictor).tolist())
        solution = _solve(given, path, lower, upper, self.solver_options.in_closed_loop())
        solve = Solve(solution.success, solution.retried, solution.iterations.astype(int))
        return guess + unit * solution.states[-1], solve


@with_kernels
@quick_filter_jit
def _solve(
    given: _ProblemData,
    path: Float[Array, "stages states"],
    lower: tuple[float, ...],
    upper: tuple[float, ...],
    options: SolverOptions,
) -> ControlSolution:
    """Solves the estimation problem as an optimal control problem.

    Its states are z = (x − origin) / unit, and its inputs are the standard normal noise w. The
    initial guess is the `path` of the earlier estimates, the first of which is the prior.
    """

    def step(z: States, w: States, k: Array) -> States:
        window, x = given.window, given.origin + given.unit * z
        x_next = given.predictor.at(window.disturbances[k]).step(x, window.inputs[k])
        z_next = jnp.where(window.happened[k], (x_next - given.origin) / given.unit, z)
        return z_next + jnp.sum(given.noise[k] * w[None], axis=1)

    def misfit(z: States, w: States, k: Array) -> Array:
        window, predictor = given.window, given.predictor.at(given.window.disturbances[k])
        expected = predictor.readings(given.origin + given.unit * z, window.inputs[k])
        error = jnp.where(window.present[k], window.measured[k] - expected, 0.0)
        return (jnp.sum((error / predictor.measurement_noise) ** 2) + jnp.sum(w**2)) / 2

    def beyond_bounds(z: States, w: States, k: Array) -> Array:
        rows = [
            sign * (z[i] - (bound - given.origin[i]) / given.unit[i])
            for sign, side in ((-1, lower), (1, upper))
            for i, bound in enumerate(side)
            if math.isfinite(bound)
        ]
        return jnp.array(rows, float)

    (stages, n), free = path.shape, jnp.full(path.shape, jnp.inf)
    problem = ControlProblem(
        step=step,
        costs={"misfit": Cost(misfit, "next state")},
        constraints={"bounds": Constraint(beyond_bounds, "next state", _PENALTY)},
        terminal_cost=None,
        x0=path[0],
        previous_input=jnp.zeros(n),
        guess=jnp.zeros_like(path),
        bounds=(-free, free),
        well_scaled=True,
    )
    cold = ControlWarmStart.cold(stages, n, n, int(np.isfinite([lower, upper]).sum()))
    start = ControlWarmStart(jnp.pad(path, ((0, 0), (0, n))), cold.multipliers, jnp.asarray(True))
    return solve_control(problem, start, options)
