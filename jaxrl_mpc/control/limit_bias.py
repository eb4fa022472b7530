"""Feedback from the measured soft limits, which holds them whatever the model believes.

RTO and ENMPC both see each limit `g ≤ 0` shifted by a bias, which has two parts.

The *surprise* is how far the reading lies above its prediction from one sample before. It acts at
once, even before the limit is reached, and only ever tightens it. It fades slowly, since the loop
would oscillate if the plant answered more strongly than the model does.

The *integral* is constraint adaptation:

    b ← b + gain · (g measured − g that the RTO's target has with the bias).

At rest, the plant is then where the RTO believes it to be, whichever share of the model's error the
estimator has absorbed. A limit out of reach is broken in the target too, so nothing winds up.

Both stay zero until the readings prove the model wrong, so a policy that fits runs as it is.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrl_mpc.control.design import LARGEST_PROBE, design_of
from jaxrl_mpc.control.enmpc import shifted_limits
from jaxrl_mpc.control.loop import LoopState
from jaxrl_mpc.control.policy import Policy, back_off, limit_modifier
from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.process.analysis.response import find_rest, response_of
from jaxrl_mpc.process.analysis.scales import limit_noise, measure_scales
from jaxrl_mpc.process.forecasts import mean_ahead
from jaxrl_mpc.process.model import Disturbances, Model, Outputs, States
from jaxrl_mpc.process.sensors import input_lag

Rows = Float[Array, " limits"]

_LEAST_LAG = 10  # samples: a faster integral would pass the noise on
SURE = 3.0  # standard deviations
# Page's CUSUM tests, in deviations of a reading: of the limit itself, and of the surprise.
_ALLOWANCE, _EVIDENCE = 0.25, 12.0
_SURPRISE_ALLOWANCE, _SURPRISE_EVIDENCE = 1.0, 4.0
_FADING = 0.05  # of the surprise, per sample
_SCATTER_STEP = 0.05  # by which the logarithm of the scatter moves at each reading


class LimitSensors(NamedTuple):
    """How each soft limit is read. A state that no output shows has its estimate for a reading.

    The `columns` count among the states and then the outputs. Times are in samples.
    """

    columns: Int[np.ndarray, " limits"]
    noise: Float[np.ndarray, " limits"]
    every: Float[np.ndarray, " limits"]
    lag: Float[np.ndarray, " limits"]
    prompt: Bool[np.ndarray, " limits"]  # whether a reading has no dead time


@functools.lru_cache(maxsize=32)
def limit_sensors(model: Model) -> LimitSensors:
    states, noise, scales = len(model.states), limit_noise(model), measure_scales(model)
    columns = np.abs(model.soft_limits.selection).argmax(axis=1)
    rest, u, d = find_rest(model).state, model.start_inputs, model.start_disturbances
    for row in np.flatnonzero(columns < states):
        shares = np.random.default_rng(0).uniform(size=(2, states))
        points = rest[None] + 0.01 * shares * scales.states[None]
        outputs = np.array([response_of(model).signals(x, u, d)[states:-1] for x in points])
        same = np.isclose(outputs, points[:, [columns[row]]], 1e-12, 0).all(axis=0)
        for output in np.flatnonzero(same)[:1].tolist():
            columns[row], noise[row] = states + output, model.outputs[output].noise or noise[row]
    timing = [(0.0, 0.0)] * states + [
        (output.every or 0.0, output.delay) for output in model.outputs
    ]
    every, delay = np.array(timing)[columns].T / model.sample_time
    every = np.maximum(every, 1.0)
    lag = scales.time_constant + input_lag(model) + delay + every
    lag = np.maximum(lag + LARGEST_PROBE * model.input_limits.travel_time, _LEAST_LAG)
    return LimitSensors(columns, noise, every, lag, delay == 0)


def tightened(policy: Policy, bias: ArrayLike) -> Policy:
    """The policy whose RTO and ENMPC stay further inside each soft limit by `bias`."""
    if policy.tuning is not None:
        return policy.with_tuning(back_off=policy.tuning.back_off + bias)
    theta = policy.parameters
    shift = theta.limit_shift - jnp.where(policy.coupled, 0.0, bias)
    return policy.with_parameters(limit_offset=theta.limit_offset + bias, limit_shift=shift)


class LimitBias(NamedTuple):
    """The bias of each soft limit, and the statistics from which it is updated.

    Each field has an entry for each soft limit. A row is positive where the limit is broken.

    Attributes:
        integral: The part that removes a lasting offset.
        surprise: The part that acts at once.
        rows: As just read; NaN without a reading.
        deviation: Of one reading: the sensor's, or more if it has been seen to be more.
        predicted: The rows that the ENMPC expects at the end of the sample.
        aimed: Those at the RTO's target, with the back-off and the bias: zero if active there.
    """

    integral: Rows
    surprise: Rows
    rows: Rows
    deviation: Rows
    predicted: Rows
    aimed: Rows
    back_off: Rows
    last_rows: Rows
    lowest_aim: Rows
    highest_aim: Rows
    evidence_of_surprise: Rows
    evidence_over: Rows
    evidence_under: Rows

    @staticmethod
    def none(model: Model, policy: Policy) -> "LimitBias":
        zeros = np.zeros(len(model.soft_limits))
        unknown = "rows", "last_rows", "predicted", "aimed", "lowest_aim", "highest_aim"
        start: Any = {
            name: zeros + np.nan if name in unknown else zeros for name in LimitBias._fields
        }
        scatter = 0.0 if policy.tuning is None else design_of(model).limit_scatter
        start["deviation"] = np.maximum(limit_sensors(model).noise, scatter)
        return LimitBias(**start)

    @property
    def total(self) -> Rows:
        """By how much RTO and ENMPC are to tighten each limit."""
        return self.integral + self.surprise

    def after_decision(
        self, model: Model, policy: Policy, loop: LoopState, d: Disturbances
    ) -> "LimitBias":
        """`loop` has just decided, by the `policy` tightened by this bias."""
        d, x, u = loop.disturbances(model, d), loop.estimate.state[: len(model.states)], loop.action
        now, target, room = Predictor(model, policy, d), loop.target, back_off(policy)
        predicted = shifted_limits(policy, now.limits(now.step(x, u), u), u)
        # What is left of the back-off is room for noise, and no part of the prediction.
        predicted -= room - jnp.clip(policy.parameters.limit_shift, 0.0, room)
        aimed = now.at(mean_ahead(model, d, loop.forecast)).limits(target.state, target.inputs)
        aimed += limit_modifier(policy, target.inputs) + room + self.total
        aimed = jnp.where(loop.target_ok & loop.plan_ok, aimed, jnp.nan)
        return self._replace(predicted=predicted, aimed=aimed, back_off=room + 0 * self.integral)

    def after_measurement(
        self,
        model: Model,
        estimate: States,
        outputs: Outputs,
        obeyed: Bool[ArrayLike, ""] = True,
        widens: bool = False,
    ) -> "LimitBias":
        """Faulty `outputs` are NaN. The bias holds unless the plant has `obeyed` the decision.

        Only if it `widens` does it also give room back.
        """
        sensors, limits = limit_sensors(model), model.soft_limits
        values = jnp.concatenate([estimate[: len(model.states)], outputs])[sensors.columns]
        rows = limits.selection.sum(axis=1) * values - limits.offset
        # For white noise the median change is about the deviation, whatever steps and trends do.
        larger = jnp.nan_to_num(jnp.sign(jnp.abs(rows - self.last_rows) - self.deviation))
        read = self._replace(
            rows=rows,
            last_rows=jnp.where(jnp.isnan(rows), self.last_rows, rows),
            deviation=jnp.maximum(self.deviation * jnp.exp(_SCATTER_STEP * larger), sensors.noise),
        )
        adapted = read._surprised(sensors)._integrated(model, widens)
        adapts = obeyed & ~jnp.isnan(self.aimed)
        return jax.tree.map(lambda new, old: jnp.where(adapts, new, old), adapted, read)

    def _surprised(self, sensors: LimitSensors) -> "LimitBias":
        # A late reading shows an earlier sample than the one that was predicted.
        excess = (self.rows - self.predicted) / self.deviation - _SURPRISE_ALLOWANCE
        excess = jnp.where(sensors.prompt, jnp.nan_to_num(excess), 0.0)
        evidence = jnp.clip(self.evidence_of_surprise + excess, 0.0, 2 * _SURPRISE_EVIDENCE)
        new = jnp.where(evidence > _SURPRISE_EVIDENCE, jnp.maximum(excess, 0.0), 0.0)
        # The second term ends the fading, so that the policy runs as it is again.
        faded = (1 - _FADING) * self.surprise - _FADING**2 * self.deviation
        surprise = jnp.maximum(new * self.deviation, faded)
        return self._replace(surprise=surprise, evidence_of_surprise=evidence)

    def _integrated(self, model: Model, widens: bool) -> "LimitBias":
        sensors, deviation, aimed = limit_sensors(model), self.deviation, self.aimed
        gain, idle, is_new = 1 / (2 * sensors.lag), self.integral == 0, ~jnp.isnan(self.rows)
        # A shaken plant needs room, which a policy may have learned in other ways than a back-off.
        shaking = jnp.sqrt(jnp.maximum(deviation**2 - 2 * sensors.noise**2, 0.0))
        level = self.rows + jnp.maximum(self.back_off, SURE * shaking * (self.integral <= 0))

        # Inside its limit, a plant may still be on its way from an earlier target or its start.
        lowest = jnp.where(jnp.isnan(self.lowest_aim), level, self.lowest_aim)
        lowest = jnp.minimum(lowest + gain * (aimed - lowest), aimed)
        highest = jnp.fmax(self.highest_aim + gain * (aimed - self.highest_aim), aimed)
        expected = jnp.where(level > 0, aimed, jnp.clip(level, lowest, highest))
        error = jnp.nan_to_num(level - expected)

        over = jnp.maximum(self.evidence_over + self.rows / deviation - _ALLOWANCE, 0.0)
        over = jnp.where(is_new, over * idle, self.evidence_over)
        # Widening is the riskier way, so only time proves it, however far inside the plant is.
        inside = jnp.clip(-error / deviation - 2 * _ALLOWANCE, -2 * SURE, 1.0)
        # A plan that follows a forecast leaves the limits on purpose.
        widens &= not any(signal.forecast for signal in model.disturbances)
        active = (aimed > -_ALLOWANCE * deviation) & widens
        under = jnp.maximum(self.evidence_under + inside * sensors.every, 0.0)
        under = jnp.where(is_new, under * (active & idle), self.evidence_under)

        proven = jnp.where(error > 0, over > _EVIDENCE, under * gain > SURE)
        integral = self.integral + gain * sensors.every * error * (proven | ~idle)
        return self._replace(
            integral=jnp.where(integral * self.integral < 0, 0.0, integral),
            evidence_over=over,
            evidence_under=under,
            lowest_aim=lowest,
            highest_aim=highest,
        )
