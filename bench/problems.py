"""The benchmark's problems as plain numbers, so that a peer's process need not import JAX."""

import dataclasses
import importlib

import numpy as np

# Each problem has the module of its built-in case, and the largest difference allowed between two
# solvers' inputs, as a fraction of their range. That is larger for the column, which each solver
# discretizes in its own way.
PROBLEMS = {
    "gas-lift": ("gas_lift", 2e-5),
    "van-de-vusse": ("textbook.van_de_vusse", 2e-5),
    "column-a": ("textbook.column_a", 2e-2),
}
HORIZON, SAMPLES, TOLERANCE = 10, 120, 1e-8


@dataclasses.dataclass
class Problem:
    """An ENMPC with `initial_policy`, and the situations that its closed loop went through."""

    name: str
    constants: dict
    theta: np.ndarray
    sample_time: float
    substeps: int | None  # of RK4; None if the model is stiff
    discount: float
    move_weight: np.ndarray
    target_weight: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    total: float | None  # the limit on the inputs' sum
    limited: list  # the states with soft limits, which the next three describe
    state_lower: np.ndarray
    state_upper: np.ndarray
    penalty: np.ndarray
    situations: tuple  # states, last inputs, disturbances and targets, a row for each sample

    @property
    def sizes(self):
        return [column.shape[1] for column in self.situations]

    @property
    def table(self):
        return np.hstack(self.situations)


def record(name):
    """Record the problem along its scenario, or along a sine across the disturbances' range."""
    import jax
    import ours

    from jaxrl_mpc import initial_policy, load_case
    from jaxrl_mpc.process.integration.integrators import Explicit

    case, scenario = load_case(name), None
    if name != "gas-lift":
        low, high = case.disturbance_ranges
        scenario = low + np.outer(1 + np.sin(np.linspace(0, 6, SAMPLES)), high - low) / 2
    policy = jax.device_get(initial_policy(case, horizon=HORIZON))
    module = importlib.import_module(f"jaxrl_mpc.cases.{PROBLEMS[name][0]}")

    # Every limited signal here is one of the states.
    states, limits = np.arange(len(case.states), dtype=float), case.soft_limits
    start = case.start_inputs, case.start_disturbances, case.model_parameters.start
    rows = limits.selection @ np.append(states, case.predict_outputs(states, *start))
    found = {
        round(abs(row)): (signal.lower, signal.upper, penalty)
        for row, signal, penalty in zip(rows, limits.signals, policy.limit_penalty, strict=True)
    }
    integrator = case.model.integrator
    return Problem(
        name,
        {key: np.asarray(value) for key, value in vars(module).items() if _is_number(value)},
        np.concatenate([np.ravel(value) for value in case.model_parameters.start.values()]),
        case.sample_time,
        integrator.steps if isinstance(integrator, Explicit) else None,
        float(policy.discount),
        np.diag(policy.parameters.move_weight),
        np.diag(policy.parameters.target_weight),
        case.input_limits.lower,
        case.input_limits.upper,
        case.shared_limits[0].upper if case.shared_limits else None,
        list(found),
        *np.transpose(list(found.values())),
        jax.device_get(ours.closed_loop(case, scenario)[0]),
    )


def _is_number(value):
    return isinstance(value, int | float | tuple | np.ndarray)
