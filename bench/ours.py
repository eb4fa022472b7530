"""Timings of jaxrl-mpc on whatever device JAX offers."""

import dataclasses
import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

from jaxrl_mpc import TrainingSettings, evaluate, initial_policy, load_case, solve_enmpc
from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.control.rto import Target
from jaxrl_mpc.estimators import EKF
from jaxrl_mpc.learning.training import Trainer


def best_time(function, repeats):
    """The seconds of the fastest call. An earlier call compiles, and is not timed."""
    jax.block_until_ready(function())
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - began)
    return min(times)


def closed_loop(case, scenario=None):
    """Estimate, last input, disturbance and target at each step of the untrained closed loop."""
    policy = initial_policy(case)
    run = evaluate(case, policy, scenario).trajectory

    def replay(estimate, row):
        u, d, measured = row
        return EKF().update(Predictor(case, policy, d), estimate, u, measured), estimate.state

    def estimates():
        predictor = Predictor(case, policy, run.disturbances[0])
        start = EKF().start(predictor, jnp.asarray(case.start_inputs))
        return jax.lax.scan(replay, start, (run.inputs, run.disturbances, run.measured))[1]

    last_inputs = np.vstack([case.start_inputs, run.inputs[:-1]])
    return (np.asarray(jax.jit(estimates)()), last_inputs, run.disturbances, run.target_inputs), run


class Solves:
    """The ENMPC along recorded situations, each solve warm-started from the one before."""

    def __init__(self, case, situations, horizon=10):
        self.case, self.policy = case, initial_policy(case, horizon=horizon)
        self.first = jax.tree.map(lambda column: column[0], situations)
        self.rest = jax.device_put(jax.tree.map(lambda column: column[1:], situations))
        self.count = len(situations[0]) - 1
        self.cold = jax.jit(lambda policy, row: self.solve(policy, None, row))(
            self.policy, self.first
        )

    @property
    def working_bytes(self):
        """The temporary memory of a warm solve."""
        given = self.policy, self.cold.warm_start, self.first
        return self._one_solve.lower(*given).compile().memory_analysis().temp_size_in_bytes

    def solve(self, policy, warm_start, row, action=None):
        x, last, d, aim = row
        target = Target(aim, x, jnp.zeros(()), jnp.zeros_like(x), aim)
        return solve_enmpc(self.case, policy, x, last, d, target, action, warm_start=warm_start)

    def _scan(self, step):
        program = jax.jit(
            lambda policy, warm, rows: jax.lax.scan(
                lambda w, row: step(policy, w, row), warm, rows
            )[1]
        )
        arguments = (self.policy, self.cold.warm_start, self.rest)
        return lambda: program(*arguments)

    @functools.cached_property
    def _all_solves(self):
        def step(policy, warm, row):
            plan = self.solve(policy, warm, row)
            results = jnp.append(plan.value, plan.inputs[0])
            return plan.warm_start, (results, plan.iterations, plan.success)

        return self._scan(step)

    @functools.cached_property
    def _one_solve(self):
        def one(policy, warm, row):
            plan = self.solve(policy, warm, row)
            return plan.warm_start, plan.inputs[0]

        return jax.jit(one)

    def first_solve(self):
        jax.block_until_ready(self.cold)

    def compiled(self):
        """The seconds per solve, the mean iterations, and each solve's value and first input."""
        began = time.perf_counter()
        results, iterations, success = jax.device_get(self._all_solves())
        seconds = time.perf_counter() - began
        if not success.all():
            raise RuntimeError("a solve failed")
        return seconds / self.count, iterations.mean(), results

    def from_python(self):
        rows, warm = list(zip(*jax.device_get(self.rest), strict=True)), self.cold.warm_start
        began = time.perf_counter()
        for row in rows:
            warm, first = self._one_solve(self.policy, warm, row)
            np.asarray(first)
        return (time.perf_counter() - began) / self.count

    def one_pass(self):
        seconds, iterations, results = self.compiled()
        return seconds, self.from_python(), iterations, results

    def gradient_share(self):
        """The fraction that dQ/dθ, for all parameters, adds to the time of solving for Q."""

        def q(theta, policy, warm, row):
            plan = self.solve(dataclasses.replace(policy, parameters=theta), warm, row, row[1])
            return plan.value, plan.warm_start

        def value_only(policy, warm, row):
            return q(policy.parameters, policy, warm, row)[::-1]

        def with_gradient(policy, warm, row):
            (value, warm), by_theta = jax.value_and_grad(q, has_aux=True)(
                policy.parameters, policy, warm, row
            )
            return warm, (value, by_theta)

        # The two are timed in turns, since the machine's speed drifts by as much as they differ.
        scans = self._scan(with_gradient), self._scan(value_only)
        times = np.array([[best_time(scan, 3) for scan in scans] for _ in range(30)])
        return float(np.median(times[:, 0] / times[:, 1])) - 1


def training_step_seconds(case, **settings):
    """The seconds per plant step, with the simulation, EKF, solves, gradients and updates."""
    settings = TrainingSettings(early_stopping=False, **settings)
    trainer = Trainer(case, settings)
    state = trainer.start()
    for _ in range(2):
        state, _ = trainer.advance(state)
    seconds = best_time(lambda: trainer.advance(state)[0], 3)
    return seconds / (trainer.settings.steps * settings.parallel_episodes * settings.seeds)


def costs_by_size(horizons_by_wells):
    """The seconds per iteration and the memory of each size. The sizes are timed in turns."""
    solves = []
    for wells, horizons in horizons_by_wells.items():
        case = load_case(f"gas-lift:{wells}" if wells != 3 else "gas-lift")
        situations, _ = closed_loop(case)
        solves += [Solves(case, situations, horizon) for horizon in horizons]
    turns = np.array([[one.compiled()[:2] for one in solves] for _ in range(21)])[1:]
    return turns[..., 0] / turns[..., 1], [one.working_bytes for one in solves]
