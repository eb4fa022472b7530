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
_MOST_STEPS = 1500  # integration steps; a sustained oscillation would need them without end
_AT_REST = 1e-3  # the remaining change that counts as settled, relative to each state's size
_NEAR = 0.25  # of the distance that a state travels from its start in simulation
_NEWTON_STEPS = 12
_NEWTON_TOLERANCE = ByPrecision(1e-9, 1e-3)
_PATH_TOLERANCE = ByPrecision(1e-5, 1e-4)
_NEUTRAL = ByPrecision(1e-7, 1e-5)  # per sample: a slower mode counts as an integrator


class Path(NamedTuple):
    """A simulated trajectory, with times in samples. If it `settles`, it ends in a steady state."""

    times: Float[np.ndarray, " points"]
    states: Float[np.ndarray, "points states"]
    settles: bool

    @property
    def oscillates(self) -> bool:
        return len(self.times) >= _MOST_STEPS


class Response:
    """A model's compiled equations and their Jacobian, at the parameters' starting values."""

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
        """Returns the states' drift per sample, the outputs and the profit, as one vector."""
        return np.asarray(self._signals(np.append(x, u), np.asarray(d, float)), float)

    def jacobian(self, x: Vector, u: Vector, d: Vector) -> Float[np.ndarray, "_ states+inputs"]:
        """Returns the Jacobian of `signals` with respect to the states and inputs."""
        return np.asarray(self._jacobian(np.append(x, u), np.asarray(d, float)), float)

    def state_matrix(self, x: Vector, u: Vector, d: Vector) -> Float[np.ndarray, "states states"]:
        return np.nan_to_num(self.jacobian(x, u, d)[: self.size, : self.size])

    def follow(self, x: Vector, u: Vector, d: Vector, moving: Vector | float = 1.0) -> Path:
        """Simulates from `x` until the model settles, or until it is clear that it will not.

        States for which `moving` is zero are held constant.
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
    """The steady state of a model under its starting inputs and disturbances.

    Attributes:
        state: The steady state, or the states' `start` if the model never settles.
        attracts: Whether a simulation from `state` also settles under other disturbances. This is
            false for a model with an integrating or unstable mode.
    """

    state: Float[np.ndarray, " states"]
    attracts: bool


@functools.lru_cache(maxsize=32)
def find_rest(model: Model) -> Rest:
    response, u, d = response_of(model), model.start_inputs, model.start_disturbances
    path = response.follow(model.start_state, u, d)
    if (unstable := _unstable_rest_near(response, path)) is not None:
        return Rest(unstable, False)
    if not path.settles:
        return Rest(model.start_state, False)
    rates = np.linalg.eigvals(response.state_matrix(path.states[-1], u, d))
    return Rest(
        path.states[-1], bool(np.all(np.abs(rates) > _NEUTRAL())) and not is_unstable(model, rates)
    )


def is_unstable(model: Model, rates: np.ndarray) -> bool:
    """Returns whether a model is unstable, given the eigenvalues of its drift's Jacobian."""
    return bool(
        np.any((np.real(rates) if model.step is None else np.abs(1 + rates) - 1) > _NEUTRAL())
    )


def _unstable_rest_near(response: Response, path: Path) -> Vector | None:
    """Returns an unstable steady state near the states' `start`, or None if there is none."""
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
    """Returns the time constant of the slowest non-integrating mode, stable or not, in samples."""
    rates = np.linalg.eigvals(state_matrix)
    # Count a barely damped oscillation as lasting a few periods, since the controller damps it.
    speeds = np.maximum(np.abs(np.real(rates)), 0.2 * np.abs(rates))
    return float(1 / np.min(speeds[speeds > _NEUTRAL()], initial=1.0))


def integrating_modes(
    state_matrix: Float[np.ndarray, "states states"],
) -> Float[np.ndarray, "modes states"]:
    """Returns an orthonormal basis of the directions along which the steady state is not unique."""
    rates, vectors = np.linalg.eig(state_matrix)
    neutral = np.real(vectors[:, np.abs(rates) <= _NEUTRAL()])
    basis, sizes, _ = np.linalg.svd(neutral, full_matrices=False)
    return basis[:, sizes > 1e-6].T
