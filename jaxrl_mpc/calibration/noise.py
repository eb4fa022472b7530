"""The EKF's noise levels, by maximum likelihood on its innovations."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float
from scipy.optimize import minimize

from jaxrl_mpc.calibration.rollout import Trajectory
from jaxrl_mpc.calibration.stretches import Stretch

# The search runs over the logarithm of each level, relative to the case's level.
_SENSOR_RANGE = np.log([1e-2, 1e4])
# A filter without process noise would ignore its measurements.
_PROCESS_RANGE = np.log([1e-1, 1e4])
# A prior around the case's levels keeps a level in place if the data do not determine it.
_PRIOR_SPREAD = np.log(10.0)
_ENOUGH_SAMPLES = 4000  # These determine a sensor's level to about 1 %
_STARTS = np.log([1.0, 100.0])
_START_UNCERTAINTY = 10.0  # in units of the process noise, as in the EKF


class NoiseLevels(NamedTuple):
    """Standard deviations. Outputs that are `noise_free` in the data keep the case's level."""

    process: Float[np.ndarray, " states"]
    measurement: Float[np.ndarray, " outputs"]
    noise_free: Bool[np.ndarray, " outputs"]


class _Samples(NamedTuple):
    """The model linearized along its fitted run, in units of the case's noise levels."""

    transition: Float[np.ndarray, "samples states states"]
    observation: Float[np.ndarray, "samples outputs states"]
    residual: Float[np.ndarray, "samples outputs"]
    present: Float[np.ndarray, "samples outputs"]
    first: Bool[np.ndarray, " samples"]


def fit_noise(
    stretches: Sequence[Stretch],
    runs: Sequence[Trajectory],
    process: Float[np.ndarray, " states"],
    measurement: Float[np.ndarray, " outputs"],
) -> NoiseLevels:
    """Find the levels under which a Kalman filter best explains the fit's residuals."""
    stride = math.ceil(sum(len(stretch.time) for stretch in stretches) / _ENOUGH_SAMPLES)
    pairs = zip(stretches[::stride], runs[::stride], strict=True)
    parts = [_linearize(*pair, process, measurement) for pair in pairs]
    samples = _Samples(*(np.concatenate(field) for field in zip(*parts, strict=True)))
    count = max(samples.present.sum(), 1)
    # Absent readings add nothing to the likelihood, so padding lets logs share compiled code.
    padding = 2 ** int(np.ceil(np.log2(max(len(samples.first), 512)))) - len(samples.first)
    samples = _Samples(*(np.pad(f, [(0, padding)] + [(0, 0)] * (f.ndim - 1)) for f in samples))

    def objective(logs: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _deviance_and_gradient(logs, samples)
        return float(value) / count, np.asarray(gradient) / count

    bounds = [_PROCESS_RANGE] * process.size + [_SENSOR_RANGE] * measurement.size
    # Where the process noise is too small to matter the likelihood is flat, so start above it too.
    starts = [np.append(np.full(process.size, x), np.zeros(measurement.size)) for x in _STARTS]
    results = [minimize(objective, start, jac=True, bounds=bounds) for start in starts]
    result = min(results, key=lambda result: np.nan_to_num(result.fun, nan=np.inf))
    of_process, of_sensors = np.split(result.x, [process.size])
    noise_free = of_sensors < _SENSOR_RANGE[0] + 0.1
    of_sensors[noise_free] = 0.0
    return NoiseLevels(process * np.exp(of_process), measurement * np.exp(of_sensors), noise_free)


def _linearize(
    stretch: Stretch, run: Trajectory, process: np.ndarray, measurement: np.ndarray
) -> _Samples:
    latest = stretch.latest
    return _Samples(
        run.transition * process / process[:, None],
        run.observation * (latest.counts > 0)[..., None] * process / measurement[:, None],
        np.nan_to_num(latest.values - latest.of_model(run.outputs)) / measurement,
        (latest.counts > 0).astype(float),
        np.arange(len(stretch.time)) == 0,
    )


@jax.jit
@jax.value_and_grad
def _deviance_and_gradient(logs: Float[Array, " states+outputs"], samples: _Samples) -> Array:
    states = samples.transition.shape[1]
    process, sensors = jnp.split(jnp.exp(2 * logs), [states])
    at_start = (jnp.zeros(states), jnp.diag(_START_UNCERTAINTY**2 * process))

    def step(carry: tuple[Array, Array], sample: _Samples) -> tuple[tuple[Array, Array], Array]:
        mean, covariance = (
            jnp.where(sample.first, initial, carried)
            for initial, carried in zip(at_start, carry, strict=True)
        )
        transition = jnp.asarray(sample.transition)
        mean = transition @ mean
        covariance = transition @ covariance @ transition.T + jnp.diag(process)
        cross = sample.observation @ covariance
        noise = jnp.diag(jnp.where(sample.present > 0, sensors, 1.0))
        root = jnp.linalg.cholesky(cross @ sample.observation.T + noise)
        innovation = sample.residual - sample.observation @ mean
        whitened = solve_triangular(root, jnp.column_stack([innovation, cross]), lower=True)
        error, gain = whitened[:, 0], whitened[:, 1:]
        deviance = error @ error + 2 * jnp.sum(jnp.log(jnp.diagonal(root)))
        return (mean + gain.T @ error, covariance - gain.T @ gain), deviance

    return jnp.sum(jax.lax.scan(step, at_start, samples)[1]) + jnp.sum((logs / _PRIOR_SPREAD) ** 2)
