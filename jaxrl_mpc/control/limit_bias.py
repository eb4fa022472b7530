"""Feedback from the measured soft limits, which enforces them even if the model is wrong.

The RTO and the ENMPC both see each limit as `g + bias ≤ 0`. The bias has two parts.

The *surprise* is how far the reading lies above its prediction from one sample before. It acts at
once, even before the limit is reached, and it can only tighten the limit. It decays slowly, since
the loop would otherwise oscillate if the plant responded more strongly than the model does.

The *integral* is the update of constraint adaptation:

    b ← b + gain · (g_measured − g_target),

where `g_target` is the limit's value at the RTO's target, with the bias. In a steady state the
measured limit then has the value that the RTO expects, whatever share of the model's error the
estimator has absorbed. If a limit cannot be met, `g_target` is positive too, so the integral does
not wind up.

Both parts stay zero until a CUSUM test on the readings shows that the model is wrong. So a policy
whose model fits runs unchanged.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrl_mpc.control.design import LARGEST_PROBE, design_of
from jaxrl_mpc.control.enmpc import shifted_limits
from jaxrl_mpc.control.policy import Policy, back_off, limit_modifier
from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.control.rto import Target
from jaxrl_mpc.process.analysis.response import find_rest, response_of
from jaxrl_mpc.process.analysis.scales import limit_noise, measure_scales
from jaxrl_mpc.process.model import Disturbances, Inputs, Model, Outputs, States
from jaxrl_mpc.process.sensors import input_lag

Rows = Float[Array, " limits"]

_LEAST_LAG = 10  # in samples; a faster integral would pass the noise on to the inputs
SURE = 3.0  # so many standard deviations are taken to be more than noise
# Page's CUSUM test sums a signal less an allowance, and fires when the sum exceeds a threshold.
# Both are in standard deviations of a reading. One test is on the limit, and one on the surprise.
_ALLOWANCE, _THRESHOLD = 0.25, 12.0
_SURPRISE_ALLOWANCE, _SURPRISE_THRESHOLD = 1.0, 4.0
_DECAY = 0.05  # the share of the surprise that is lost at each sample
_DEVIATION_STEP = 0.05  # how far each reading moves the logarithm of the estimated deviation


class LimitSensors(NamedTuple):
    """The signal from which each soft limit is read, with its noise and timing.

    Attributes:
        columns: The signal's index among the states followed by the outputs. A limit on a state
            that no output measures is read from the state's estimate.
        noise: The standard deviation of a reading.
        every: The samples between two readings.
        lag: The samples that a change of the inputs takes to show in the readings.
        prompt: Whether a reading has no dead time.
    """

    columns: Int[np.ndarray, " limits"]
    noise: Float[np.ndarray, " limits"]
    every: Float[np.ndarray, " limits"]
    lag: Float[np.ndarray, " limits"]
    prompt: Bool[np.ndarray, " limits"]


@functools.lru_cache(maxsize=32)
def limit_sensors(model: Model) -> LimitSensors:
    states, noise, scales = len(model.states), limit_noise(model), measure_scales(model)
    columns = np.abs(model.soft_limits.selection).argmax(axis=1)
    rest, u, d = find_rest(model).state, model.start_inputs, model.start_disturbances
    # A limit on a state is read from an output if the two are equal at two random points.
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


class LimitBias(NamedTuple):
    """The bias of each soft limit, and the statistics from which it is updated.

    A loop that carries one updates it in `decide` and `observe`. Each field but the last two has an
    entry for each soft limit. A row is the value of `g`, which is positive if the limit is broken.

    Attributes:
        integral: The part of the bias that removes a lasting offset.
        surprise: The part of the bias that acts at once.
        rows: The rows that have just been read, with NaN where there was no reading.
        deviation: The estimated standard deviation of a reading, at least that of its sensor.
        predicted: The rows that the ENMPC expects at the end of the sample.
        aimed: The rows at the RTO's target, with the back-off and the bias. A row is zero if its
            limit is active there, and NaN if a solve has failed.
        back_off: The policy's back-off at the last decision.
        last_rows: The most recent reading of each row.
        lowest_aim: The lowest recent value of `aimed`, which relaxes towards the present one.
        highest_aim: The highest recent value of `aimed`, which relaxes in the same way.
        evidence_of_surprise: The CUSUM statistic for readings above their predictions.
        evidence_over: The CUSUM statistic for a broken limit.
        evidence_under: The CUSUM statistic for a plant that stays inside an active limit.
        applies: Whether the bias acts on the decisions. It is updated in either case.
        widens: Whether the integral may start to widen a limit, and not only to tighten it.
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
    applies: Bool[Array, ""]
    widens: Bool[Array, ""]

    @staticmethod
    def start(
        model: Model, policy: Policy, applies: ArrayLike = True, widens: bool = False
    ) -> "LimitBias | None":
        """Returns a bias of zero before any reading, or None if there are no soft limits."""
        if not len(model.soft_limits):
            return None
        zeros = np.zeros(len(model.soft_limits))
        unknown = "rows", "last_rows", "predicted", "aimed", "lowest_aim", "highest_aim"
        start: Any = {
            name: zeros + np.nan if name in unknown else zeros for name in LimitBias._fields
        }
        scatter = 0.0 if policy.tuning is None else design_of(model).limit_scatter
        start["deviation"] = np.maximum(limit_sensors(model).noise, scatter)
        start |= {"applies": applies, "widens": widens}
        return jax.tree.map(jnp.asarray, LimitBias(**start))

    @property
    def total(self) -> Rows:
        """The amount by which the RTO and the ENMPC tighten each limit."""
        return self.applies * (self.integral + self.surprise)

    def tightened(self, policy: Policy) -> Policy:
        """Returns the policy whose RTO and ENMPC stay further inside each limit by the bias."""
        if policy.tuning is not None:
            return policy.with_tuning(back_off=policy.tuning.back_off + self.total)
        theta = policy.parameters
        return policy.with_parameters(
            limit_offset=theta.limit_offset + self.total,
            limit_shift=theta.limit_shift - jnp.where(policy.coupled, 0.0, self.total),
        )

    def after_decision(
        self,
        predictor: Predictor,
        x: States,
        u: Inputs,
        target: Target,
        target_disturbance: Disturbances,
        solved: Bool[Array, ""],
    ) -> "LimitBias":
        """Records the rows that the controller expects from the inputs `u` and from its `target`.

        The `predictor` has the policy before it was `tightened`.
        """
        policy, margin = predictor.policy, back_off(predictor.policy)
        predicted = shifted_limits(policy, predictor.limits(predictor.step(x, u), u), u)
        # The part of the back-off that `limit_shift` does not undo is a margin for noise, so it
        # does not belong in the prediction.
        predicted -= margin - jnp.clip(policy.parameters.limit_shift, 0.0, margin)
        aimed = predictor.at(target_disturbance).limits(target.state, target.inputs)
        aimed += limit_modifier(policy, target.inputs) + margin + self.total
        aimed = jnp.where(solved, aimed, jnp.nan)
        return self._replace(predicted=predicted, aimed=aimed, back_off=margin + 0 * self.integral)

    def after_measurement(
        self,
        model: Model,
        estimate: States,
        outputs: Outputs,
        obeyed: Bool[ArrayLike, ""],
    ) -> "LimitBias":
        """Updates the bias from the measured `outputs`, in which a faulty reading is NaN.

        The bias stays as it is unless the plant has `obeyed` the decision.
        """
        sensors, limits = limit_sensors(model), model.soft_limits
        values = jnp.concatenate([estimate[: len(model.states)], outputs])[sensors.columns]
        rows = limits.selection.sum(axis=1) * values - limits.offset
        # Track the median change between two readings. For white noise it is about the standard
        # deviation, and steps and trends hardly affect it.
        direction = jnp.nan_to_num(jnp.sign(jnp.abs(rows - self.last_rows) - self.deviation))
        read = self._replace(
            rows=rows,
            last_rows=jnp.where(jnp.isnan(rows), self.last_rows, rows),
            deviation=jnp.maximum(
                self.deviation * jnp.exp(_DEVIATION_STEP * direction), sensors.noise
            ),
        )
        adapted = read._with_new_surprise(sensors)._with_new_integral(model)
        adapts = obeyed & ~jnp.isnan(self.aimed)
        new = jax.tree.map(lambda new, old: jnp.where(adapts, new, old), adapted, read)
        # A prediction holds for one sample, and a plant may run on without a new decision.
        stale = jnp.full_like(rows, jnp.nan)
        return new._replace(predicted=stale, applies=self.applies, widens=self.widens)

    def _with_new_surprise(self, sensors: LimitSensors) -> "LimitBias":
        excess = (self.rows - self.predicted) / self.deviation - _SURPRISE_ALLOWANCE
        # A reading with dead time belongs to an earlier sample than the prediction does.
        excess = jnp.where(sensors.prompt, jnp.nan_to_num(excess), 0.0)
        evidence = jnp.clip(self.evidence_of_surprise + excess, 0.0, 2 * _SURPRISE_THRESHOLD)
        new = jnp.where(evidence > _SURPRISE_THRESHOLD, jnp.maximum(excess, 0.0), 0.0)
        # The second term brings the surprise to exactly zero in a finite time.
        decayed = (1 - _DECAY) * self.surprise - _DECAY**2 * self.deviation
        surprise = jnp.maximum(new * self.deviation, decayed)
        return self._replace(surprise=surprise, evidence_of_surprise=evidence)

    def _with_new_integral(self, model: Model) -> "LimitBias":
        sensors, deviation, aimed = limit_sensors(model), self.deviation, self.aimed
        gain, is_off, has_reading = 1 / (2 * sensors.lag), self.integral == 0, ~jnp.isnan(self.rows)
        # Scatter beyond the sensor's noise comes from the process, and needs a margin. A policy may
        # have learned that margin in other parameters than its back-off, so do not undo it.
        process_scatter = jnp.sqrt(jnp.maximum(deviation**2 - 2 * sensors.noise**2, 0.0))
        level = self.rows + jnp.maximum(
            self.back_off, SURE * process_scatter * (self.integral <= 0)
        )

        # A plant inside its limit may still be on its way from its start or an earlier target, so
        # a level within the range of the recent targets is no error.
        lowest = jnp.where(jnp.isnan(self.lowest_aim), level, self.lowest_aim)
        lowest = jnp.minimum(lowest + gain * (aimed - lowest), aimed)
        highest = jnp.fmax(self.highest_aim + gain * (aimed - self.highest_aim), aimed)
        expected = jnp.where(level > 0, aimed, jnp.clip(level, lowest, highest))
        error = jnp.nan_to_num(level - expected)

        over = jnp.maximum(self.evidence_over + self.rows / deviation - _ALLOWANCE, 0.0)
        over = jnp.where(has_reading, over * is_off, self.evidence_over)
        # Widening a limit is riskier than tightening it. So each reading adds only bounded
        # evidence, and the test takes time however far inside the limit the plant is.
        inside = jnp.clip(-error / deviation - 2 * _ALLOWANCE, -2 * SURE, 1.0)
        # A plan that follows a forecast leaves the limits on purpose.
        widens = self.widens & (not any(signal.forecast for signal in model.disturbances))
        active = (aimed > -_ALLOWANCE * deviation) & widens
        under = jnp.maximum(self.evidence_under + inside * sensors.every, 0.0)
        under = jnp.where(has_reading, under * (active & is_off), self.evidence_under)

        proven = jnp.where(error > 0, over > _THRESHOLD, under * gain > SURE)
        integral = self.integral + gain * sensors.every * error * (proven | ~is_off)
        return self._replace(
            integral=jnp.where(integral * self.integral < 0, 0.0, integral),
            evidence_over=over,
            evidence_under=under,
            lowest_aim=lowest,
            highest_aim=highest,
        )
