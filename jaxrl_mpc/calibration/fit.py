"""Fitting parameters and starting states by bounded least squares on the free-running model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import block_diag
from scipy.optimize import least_squares

from jaxrl_mpc.calibration.rollout import Model, Trajectory
from jaxrl_mpc.calibration.stretches import Stretch
from jaxrl_mpc.process.analysis.scales import sensor_noise

_ROUNDS = 4
_MAX_WIDENINGS = 12
_MAX_EVALUATIONS = 200
# Data free of noise would otherwise get infinite weight.
_MIN_RMS = 1e-3  # of the declared noise
# The error of the initial state may add this share of the noise's variance to a prediction.
_START_ERROR = 0.1


@dataclass(frozen=True, eq=False)
class Fit:
    """The estimate and the problem linearized around it, with the initial states eliminated.

    Rows are in time order and in units of each output's `residual_rms`. The
    columns of `jacobian` are the `free` parameters, in units of `scale`.
    """

    theta: Float[np.ndarray, " parameters"]
    scale: Float[np.ndarray, " parameters"]
    free: Bool[np.ndarray, " parameters"]
    trajectories: list[Trajectory]
    residual_rms: Float[np.ndarray, " outputs"]
    residuals: Float[np.ndarray, " rows"]
    jacobian: Float[np.ndarray, "rows free"]
    converged: bool


def fit_model(model: Model, stretches: Sequence[Stretch], state_scale: np.ndarray) -> Fit:
    """Minimize the residuals, dividing each output's by their root mean square."""
    noise = sensor_noise(model.case)
    problem = _Problem(model, model.start, model.lower < model.upper, stretches, state_scale, noise)
    converged = problem.solve()
    for _ in range(_ROUNDS - 1):
        problem.reweight(noise)
        converged = problem.solve()
    return problem.linearized(converged)


def predict(
    model: Model,
    theta: np.ndarray,
    stretch: Stretch,
    state_scale: np.ndarray,
    residual_rms: np.ndarray,
) -> Trajectory:
    """Simulate a stretch in open loop, from a state that is estimated from its first readings.

    The estimate uses as few readings as determine that state, and at most the first quarter.
    """
    fixed, samples = np.zeros(theta.size, bool), 0
    whole = start = _Problem(model, theta, fixed, [stretch], state_scale, residual_rms)
    # An initial state far from the steady state widens its prior, and then needs more readings.
    while (needed := whole.samples_for_start(start.width)) > samples:
        samples = needed
        start = _Problem(model, theta, fixed, [stretch.first(samples)], start.width, residual_rms)
        if np.isfinite(start.residuals(start.point)).all():
            start.solve()
    return model.run(theta, start.unpack(start.point)[1][0], stretch.inputs, stretch.disturbances)


def state_range(runs: Sequence[Trajectory]) -> Float[np.ndarray, " states"]:
    """Return each state's range in these runs. The case's scales fit only its starting model."""
    return np.ptp(np.concatenate([run.states for run in runs]), axis=0)


class _Problem:
    """The least-squares problem in the `free` parameters and each stretch's initial state.

    Each unknown has a Gaussian prior, which keeps it near its starting value if the data do not
    determine it. `point` holds the unknowns' distances from the priors' means, in units of the
    priors' standard deviations, `width`.
    """

    def __init__(
        self,
        model: Model,
        theta: np.ndarray,
        free: np.ndarray,
        stretches: Sequence[Stretch],
        state_scale: np.ndarray,
        residual_rms: np.ndarray,
    ) -> None:
        self.model, self.theta, self.free = model, theta, free
        self.stretches, self.residual_rms = stretches, residual_rms
        self.size, self.states = int(free.sum()), state_scale.size
        self.mean = np.append(theta[free], self._steady_states(theta))
        self.width = np.append(model.scale[free], np.tile(state_scale, len(stretches)))
        unbounded = np.full(len(stretches) * self.states, np.inf)
        self.lower = np.append(model.lower[free], -unbounded)
        self.upper = np.append(model.upper[free], unbounded)
        self.point = np.zeros(self.mean.size)
        # A sample with fewer rows than usual counts for less.
        counts = np.concatenate([stretch.means.counts for stretch in stretches])
        usual = np.maximum(counts.sum(axis=0) / np.maximum((counts > 0).sum(axis=0), 1), 1)
        self.weights = [np.sqrt(np.minimum(s.means.counts / usual, 1)) for s in stretches]
        self._latest: tuple[bytes, list[np.ndarray]] = (b"", [])

    def solve(self) -> bool:
        """Move `point` to the optimum, widening the priors that the data reject. Return success."""
        for _ in range(_MAX_WIDENINGS):
            lower, upper = ((bound - self.mean) / self.width for bound in (self.lower, self.upper))
            result = least_squares(
                self.residuals,
                np.clip(self.point, lower, upper),
                self.jacobian,  # pyright: ignore[reportArgumentType]
                bounds=(lower, upper),
                max_nfev=_MAX_EVALUATIONS,
            )
            self.point, factors = result.x, self._widening(result.x)
            if np.all(factors == 1):
                return result.status > 0
            self.width, self.point = self.width * factors, self.point / factors
            self._latest = (b"", [])
        return False

    def residuals(self, point: np.ndarray) -> np.ndarray:
        return np.concatenate([*(block[:, -1] for block in self._compressed(point)), point])

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        blocks = self._compressed(point)
        by_theta = np.vstack([block[:, : self.size] for block in blocks])
        by_state = np.asarray(block_diag(*(block[:, self.size : -1] for block in blocks)))
        return np.vstack([np.hstack([by_theta, by_state]), np.eye(point.size)])

    def reweight(self, noise: np.ndarray) -> None:
        """Update the outputs' RMS residuals, and the priors of the starting states."""
        errors = self._all_errors(self.point)
        counts = np.count_nonzero(np.concatenate(self.weights), axis=0)
        rms = np.sqrt(np.sum(errors**2, axis=0) / np.maximum(counts, 1))
        # A handful of readings can be fitted exactly, so they say nothing of the noise.
        least = np.where(counts > 2 * self.size + 10, _MIN_RMS, 1.0) * noise
        self.residual_rms = np.maximum(rms, least)
        values = self.mean + self.point * self.width
        covered = np.tile(state_range(self._runs(self.point)), len(self.stretches))
        mean = np.append(self.theta[self.free], self._steady_states(self.unpack(self.point)[0]))
        self.mean = np.where(np.isfinite(mean), mean, self.mean)
        self.width[self.size :] = np.maximum(self.width[self.size :], covered)
        self.point, self._latest = (values - self.mean) / self.width, (b"", [])

    def linearized(self, converged: bool) -> Fit:
        theta, runs, reduced = self.unpack(self.point)[0], self._runs(self.point), []
        # An unbounded parameter has no range, so its interval is compared with its fitted size.
        bounded = np.isfinite(self.model.upper - self.model.lower)
        scale = np.where(bounded, self.model.scale, np.maximum(self.model.scale, np.abs(theta)))
        to_scale = scale[self.free] / self.width[: self.size]
        for index, run in enumerate(runs):
            by_theta, by_state = self._jacobians(index, run)
            columns = np.column_stack([self._residuals(index, run), by_theta * to_scale])
            basis = np.linalg.qr(np.vstack([by_state, np.eye(self.states)])).Q[: len(columns)]
            reduced.append(columns - basis @ (basis.T @ columns))
        rows = np.vstack(reduced)
        return Fit(
            theta, scale, self.free, runs, self.residual_rms, rows[:, 0], rows[:, 1:], converged
        )

    def samples_for_start(self, width: np.ndarray) -> int:
        """Return how many samples determine the single stretch's initial state, given its prior."""
        with np.errstate(all="ignore"):
            by_state = self._jacobians(0, self._runs(self.point)[0])[1] * (width / self.width)
        measured = np.flatnonzero(self.weights[0].any(axis=1))
        rows_until = np.cumsum(np.count_nonzero(self.weights[0], axis=1))
        count, most = 1, max(len(measured) // 4, 1)
        while count < most and np.all(np.abs(by_state) < 1e100):
            observed = np.vstack([by_state[: rows_until[measured[count - 1]]], np.eye(self.states)])
            output_error = by_state @ np.linalg.inv(np.linalg.qr(observed, mode="r"))
            if np.sum(output_error**2) < _START_ERROR * len(by_state):
                break
            count = min(count + 1 + count // 4, most)
        return int(measured[count - 1]) + 1

    def unpack(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return all the parameters, and the stretches' initial states."""
        theta = self.theta.copy()
        values = np.clip(self.mean + point * self.width, self.lower, self.upper)
        theta[self.free] = values[: self.size]
        return theta, values[self.size :].reshape(len(self.stretches), self.states)

    def _widening(self, point: np.ndarray) -> np.ndarray:
        """Return the factor by which to widen each prior, which is 1 unless the data reject it.

        The prior of an unbounded unknown has a width that was only guessed. The data reject it if
        its studentized residual is large.
        """
        jacobian = self.jacobian(point)[: -point.size]
        residuals = self.residuals(point)[: -point.size]
        left, gains, right = np.linalg.svd(jacobian, full_matrices=False)
        # The linearized optimum stays accurate even where a narrow prior nearly stops the search.
        optimum = right.T @ (gains / (1 + gains**2) * (left.T @ (jacobian @ point - residuals)))
        from_data = right.T**2 @ (gains**2 / (1 + gains**2))
        outlier = np.abs(optimum) / np.sqrt(np.maximum(from_data, 1e-24))
        # Where the prior outweighs the data, correlated errors must not count as evidence.
        threshold = np.where(from_data > 0.5, 2.0, self._rejection_threshold(point))
        rejected = (outlier > threshold) & ~np.isfinite(self.upper - self.lower)
        return np.where(rejected, 3 * outlier, 1.0)

    def _rejection_threshold(self, point: np.ndarray) -> float:
        """Return the studentized residual above which weak data reject a prior.

        It is four standard errors, corrected for the residuals' autocorrelation. Its square is
        capped at a tenth of the worst output's sum of squares, but it is at least 3.
        """
        errors = self._all_errors(point) / self.residual_rms
        squares = max(float(np.sum(errors**2)), 1e-300)
        correlation = np.clip(np.sum(errors[1:] * errors[:-1]) / squares, 0, 0.999)
        variance = max(squares / max(np.count_nonzero(errors), 1), 1)
        inflated = 16 * variance * (1 + correlation) / (1 - correlation)
        return float(np.sqrt(max(9, min(inflated, 0.1 * np.sum(errors**2, axis=0).max()))))

    def _steady_states(self, theta: np.ndarray) -> np.ndarray:
        firsts = ((s.inputs[0], s.disturbances[0]) for s in self.stretches)
        return np.array([self.model.steady_state(theta, *first) for first in firsts])

    def _runs(self, point: np.ndarray) -> list[Trajectory]:
        theta, states = self.unpack(point)
        return [
            self.model.run(theta, state, stretch.inputs, stretch.disturbances)
            for state, stretch in zip(states, self.stretches, strict=True)
        ]

    def _compressed(self, point: np.ndarray) -> list[np.ndarray]:
        """Return each stretch's Jacobian and residuals, reduced to a few rows by QR.

        An orthogonal map changes neither the cost nor the step, and the solver's work does not
        grow with the length of the logs.
        """
        if self._latest[0] != point.tobytes():
            blocks = []
            for index, run in enumerate(self._runs(point)):
                with np.errstate(all="ignore"):
                    columns = *self._jacobians(index, run), self._residuals(index, run)
                rows = np.column_stack(columns)
                # Infinite residuals make the solver step back from a run that has blown up.
                finite = np.all(np.abs(rows) < 1e100)
                failed = np.full((min(rows.shape), rows.shape[1]), np.inf)
                blocks.append(np.linalg.qr(rows, mode="r") if finite else failed)
            self._latest = (point.tobytes(), blocks)
        return self._latest[1]

    def _all_errors(self, point: np.ndarray) -> np.ndarray:
        return np.concatenate([self._errors(*pair) for pair in enumerate(self._runs(point))])

    def _errors(self, index: int, run: Trajectory) -> np.ndarray:
        means, weights = self.stretches[index].means, self.weights[index]
        return np.where(weights > 0, (means.of_model(run.outputs) - means.values) * weights, 0.0)

    def _residuals(self, index: int, run: Trajectory) -> np.ndarray:
        return (self._errors(index, run) / self.residual_rms)[self.weights[index] > 0]

    def _jacobians(self, index: int, run: Trajectory) -> tuple[np.ndarray, np.ndarray]:
        weights = self.weights[index]
        rows = self.stretches[index].means.of_model(run.sensitivity)
        rows = (rows * (weights / self.residual_rms)[..., None])[weights > 0]
        by_theta, by_state = np.hsplit(rows, [self.free.size])
        state_width = self.width[self.size :].reshape(len(self.stretches), self.states)[index]
        return by_theta[:, self.free] * self.width[: self.size], by_state * state_width
