"""A model's response to constant inputs, computed on the host."""

import contextlib
import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.integrate import BDF

from jaxrl_mpc.process.integration.algebraic import algebraic_fault
from jaxrl_mpc.process.model import Model
from jaxrl_mpc.solver.precision import ROUNDING, ByPrecision, in_float32

Vector = Float[np.ndarray, " _"]

_LONGEST_RUN = 1e6  # samples
_MOST_STEPS = 1500  # of the integrator, which an oscillation would never stop taking
_AT_REST = 1e-3  # of each state's size: the Newton step that is left
_NEAR = 0.25  # of the way that simulation takes a state from its start
_NEWTON_STEPS = 12
_NEWTON_TOLERANCE = ByPrecision(1e-9, 1e-3)
_PATH_TOLERANCE = ByPrecision(1e-5, 1e-4)
_NEUTRAL = ByPrecision(1e-7, 1e-5)  # per sample: a slower mode counts as an integrator


class Path(NamedTuple):
    """Times are in samples. If the model `settles`, the last state is its steady state."""

    times: Float[np.ndarray, " points"]
    states: Float[np.ndarray, "points states"]
    settles: bool

    @property
    def oscillates(self) -> bool:
        return len(self.times) >= _MOST_STEPS


class Response:
    """The equations at the parameters' starting values."""

    def __init__(self, model: Model) -> None:
        self.model, self.size = model, len(model.states)
        held = model.start_inputs, model.start_disturbances, model.model_parameters.start
        if fault := algebraic_fault(
            model.states[: model.declared_states],
            lambda x: model.equations(x, *jax.tree.map(jnp.asarray, held)),
        ):
            raise ValueError(f"{model.name}: {fault}")

        def signals(z: Array, d: Array) -> Array:
            x, u = z[: self.size], z[self.size :]
            values = jax.tree.map(jnp.asarray, model.model_parameters.start)
            y = model.predict_outputs(x, u, d, values)
            profit = jnp.reshape(model.profit(y, model.inputs_before(x, u), d), 1)
            return jnp.concatenate([model.drift(x, u, d, values), y, profit])

        def compiled(function: object) -> jax.stages.Compiled:
            point = np.append(model.start_state, model.start_inputs), model.start_disturbances
            return jax.jit(function).lower(*point).compile()  # pyright: ignore[reportArgumentType]

        self._signals, self._jacobian = compiled(signals), compiled(jax.jacfwd(signals))

    def signals(self, x: Vector, u: Vector, d: Vector) -> Float[np.ndarray, " states+outputs+1"]:
        """The states' drift per sample, the outputs and the profit."""
        return np.asarray(self._signals(np.append(x, u), np.asarray(d, float)), float)

    def jacobian(self, x: Vector, u: Vector, d: Vector) -> Float[np.ndarray, "_ states+inputs"]:
        """Of `signals`."""
        return np.asarray(self._jacobian(np.append(x, u), np.asarray(d, float)), float)

    def state_matrix(self, x: Vector, u: Vector, d: Vector) -> Float[np.ndarray, "states states"]:
        return np.nan_to_num(self.jacobian(x, u, d)[: self.size, : self.size])

    def follow(self, x: Vector, u: Vector, d: Vector, moving: Vector | float = 1.0) -> Path:
        """From `x` until the model is at rest, or shows that it never will be.

        States for which `moving` is zero are held.
        """

        def drift(_: float, x: Vector) -> Vector:
            return moving * self.signals(x, u, d)[: self.size]

        def lost_in_rounding(x: Vector) -> bool:
            terms = np.abs(self.state_matrix(x, u, d)) @ np.abs(x)
            return bool(np.all(np.abs(drift(0, x)) <= ROUNDING() * terms))

        times, states, rtol = [0.0], [x], _PATH_TOLERANCE()
        sizes: Any = np.where(x == 0, 1e-3, np.abs(x))
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            jacobian = lambda _, x: self.state_matrix(x, u, d)  # noqa: E731
            solver = BDF(
                drift, 0, x, _LONGEST_RUN, rtol=rtol, atol=rtol / 100 * sizes, jac=jacobian
            )
            while solver.status == "running" and len(times) < _MOST_STEPS:
                solver.step()
                times.append(solver.t)
                states.append(solver.y)
                if in_float32() and lost_in_rounding(solver.y):
                    return Path(np.array(times), np.array(states), True)
            if solver.status == "finished":
                largest = np.maximum(np.abs(states).max(axis=0), 1e-300)
                if np.all(np.abs(drift(0, solver.y)) * _LONGEST_RUN <= _AT_REST * largest):
                    return Path(np.array(times), np.array(states), True)
        return Path(np.array(times), np.array(states), False)


@functools.lru_cache(maxsize=32)
def response_of(model: Model) -> Response:
    return Response(model)


class Rest(NamedTuple):
    """Where a model is under its starting inputs and disturbances.

    If it never settles, `state` is the states' start. `attracts` says that simulating from
    there leads to rest under other disturbances too, which an integrating or unstable state
    prevents.
    """

    state: Float[np.ndarray, " states"]
    attracts: bool


@functools.lru_cache(maxsize=32)
def find_rest(model: Model) -> Rest:
    response, u, d = response_of(model), model.start_inputs, model.start_disturbances
    path = response.follow(model.start_state, u, d)
    if (poised := _unstable_rest_near(response, path)) is not None:
        return Rest(poised, False)
    if not path.settles:
        return Rest(model.start_state, False)
    rates = np.linalg.eigvals(response.state_matrix(path.states[-1], u, d))
    return Rest(
        path.states[-1], bool(np.all(np.abs(rates) > _NEUTRAL())) and not is_unstable(model, rates)
    )


def is_unstable(model: Model, rates: np.ndarray) -> bool:
    """Whether these eigenvalues of its drift make a model unstable."""
    return bool(
        np.any((np.real(rates) if model.step is None else np.abs(1 + rates) - 1) > _NEUTRAL())
    )


def _unstable_rest_near(response: Response, path: Path) -> Vector | None:
    """The unstable steady state that the states' start stands for, if simulation leaves it."""
    model, x = response.model, response.model.start_state
    u, d, travel = model.start_inputs, model.start_disturbances, np.ptp(path.states, axis=0)
    if not np.isfinite(travel).all():
        return None
    near = _NEAR * travel + _AT_REST * np.abs(x)
    with contextlib.suppress(np.linalg.LinAlgError):
        for _ in range(_NEWTON_STEPS):
            matrix = response.state_matrix(x, u, d)
            step = np.linalg.solve(matrix, response.signals(x, u, d)[: x.size])
            x = x - step
            if not np.all(np.abs(x - model.start_state) <= 3 * near):
                return None
            if np.all(np.abs(step) <= _NEWTON_TOLERANCE() * near):
                close = np.all(np.abs(x - model.start_state) <= near)
                return x if close and is_unstable(model, np.linalg.eigvals(matrix)) else None
    return None


def time_constant(state_matrix: Float[np.ndarray, "states states"]) -> float:
    """In samples: that of the slowest mode that is no integrator, stable or not."""
    rates = np.linalg.eigvals(state_matrix)
    # A barely damped oscillation is the controller's to damp, within a few periods.
    speeds = np.maximum(np.abs(np.real(rates)), 0.2 * np.abs(rates))
    return float(1 / np.min(speeds[speeds > _NEUTRAL()], initial=1.0))


def integrating_modes(
    state_matrix: Float[np.ndarray, "states states"],
) -> Float[np.ndarray, "modes states"]:
    """Orthonormal directions in which every point is as much at rest as any other."""
    rates, vectors = np.linalg.eig(state_matrix)
    neutral = np.real(vectors[:, np.abs(rates) <= _NEUTRAL()])
    basis, sizes, _ = np.linalg.svd(neutral, full_matrices=False)
    return basis[:, sizes > 1e-6].T
