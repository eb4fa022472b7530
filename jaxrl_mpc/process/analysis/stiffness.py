"""Choosing an integrator from the eigenvalues that a model has between its steady states."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrl_mpc.process.analysis.response import Path, Vector, find_rest, response_of
from jaxrl_mpc.process.integration.integrators import Explicit, Implicit
from jaxrl_mpc.process.model import PLAIN_STEPS, Model
from jaxrl_mpc.solver.integration import Solver, is_implicit
from jaxrl_mpc.solver.stability import stability_limit

_RK4_STABLE = 2.78  # largest |eigenvalue| · step on the negative real axis
_RK4_ADVISED = 1.5

_RANDOM_CORNERS = 4
_POINTS = 40  # per path, at which the eigenvalues are computed
_AT_A_PEAK = 2.2  # the |eigenvalue| · step allowed at a peak that only a runaway reaches
_INWARD = 0.05
LARGE = 16  # states, beyond which differentiating each RK4 stage is expensive
_MOST_STEPS, _MOST_STEPS_IF_LARGE = 32, 16
# Prefer many explicit steps if a fast mode grows or oscillates. An implicit step across an ignition
# has several solutions, and it would damp a fast oscillation.
_MOST_STEPS_IF_GROWING = 256
_GROWING = 2.0  # per sample
_RUNAWAY = 0.05  # growth rate per sample, above which the peak depends on the initial state
_IMPLICIT_STEPS, _IMPLICIT_STEPS_IF_LARGE = 4, 1


class Excursion(NamedTuple):
    """The response to a step of the inputs and disturbances to a corner of their ranges."""

    inputs: Vector
    disturbances: Vector
    path: Path


@functools.lru_cache(maxsize=32)
def excursions(model: Model) -> list[Excursion]:
    """Returns the responses at the starting point, at both extremes and at a few random corners."""
    limits, spans = model.input_limits, model.disturbance_ranges
    lower, upper = np.append(limits.lower, spans[0]), np.append(limits.upper, spans[1])
    mixed = np.random.default_rng(0).random((_RANDOM_CORNERS, lower.size)) < 0.5
    start = np.append(model.start_inputs, model.start_disturbances)
    corners = dict.fromkeys(map(tuple, (start, lower, upper, *np.where(mixed, lower, upper))))
    return [_excursion(model, find_rest(model).state, np.array(corner)) for corner in corners]


def _excursion(model: Model, x: Vector, corner: Vector) -> Excursion:
    limits, response = model.input_limits, response_of(model)
    u, d = np.split(corner, [limits.lower.size])
    room = limits.bound - limits.matrix @ limits.interior_point
    used = np.max((limits.matrix @ u - limits.bound) / room + 1, initial=1.0)
    u = u if used == 1 else limits.interior_point + (u - limits.interior_point) / used
    # Hold any level without feedback constant, so that the other states can settle.
    moving = 1.0 * response.state_matrix(x, model.start_inputs, model.start_disturbances).any(1)
    return Excursion(u, d, response.follow(x, u, d, moving))


def _crossings(model: Model) -> list[Excursion]:
    """Returns the responses from each corner's steady state to the opposite corner.

    An example is the step from no heating to full heating.
    """
    limits = model.input_limits
    ends = np.append(limits.lower + limits.upper, model.disturbance_ranges.sum(axis=0))
    return [
        _excursion(model, path.states[-1], ends - np.append(u, d))
        for u, d, path in excursions(model)[1:]
        if path.settles
    ]


def rates_at(model: Model, x: Vector, u: Vector, d: Vector, centre: Vector) -> np.ndarray:
    """Returns the eigenvalues per sample at a point. `centre` is a typical state."""
    integrated, nearby = (
        np.linalg.eigvals(response_of(model).state_matrix(point, u, d))
        for point in (x, x + _INWARD * (centre - x))
    )
    # A rate that halves over so short a distance comes from a square root near zero. RK4 only
    # chatters a little there, so the point is ignored.
    return integrated if np.abs(integrated).max() < 2 * np.abs(nearby).max() else integrated[:0]


def steady_points(model: Model) -> tuple[list[tuple[Vector, Vector, Vector]], Vector]:
    """Returns the start and the excursions' steady states as (x, u, d), and their mean state."""
    points = [(model.start_state, model.start_inputs, model.start_disturbances)]
    points += [(path.states[-1], u, d) for u, d, path in excursions(model) if path.settles]
    return points, np.mean([x for x, _, _ in points], axis=0)


def _rates_along(model: Model, paths: list[Excursion]) -> Float[np.ndarray, " rates"]:
    points, centre = steady_points(model)
    for u, d, path in paths:
        points.append((path.states[0], u, d))
        # Skip a path that drains or diverges, since it soon leaves the states that a plant can
        # have.
        if path.settles or path.oscillates:
            # The integrator's steps are densest where the model is fast, so sample evenly by step.
            points += [(x, u, d) for x in path.states[:: math.ceil(len(path.states) / _POINTS)]]
    return np.concatenate([rates_at(model, *point, centre) for point in points])


def advised_steps(fastest: float, solver: Solver) -> int:
    """Returns the steps per sample that keep an explicit solver well stable at this rate."""
    return math.ceil(fastest / (_RK4_ADVISED * (stability_limit(solver) / _RK4_STABLE)))


def choose_integrator(
    versions: Sequence[Model], given: int | None = None, *, only_if_stable: bool = False
) -> Explicit | Implicit:
    """Returns an integrator with the user's solver, or else with RK4 unless the model is too stiff.

    Args:
        versions: The same equations with each set of parameters that the integrator must handle.
        given: The number of steps that the user asked for.
        only_if_stable: Whether to override `given` if that many steps are unstable.
    """
    large, solver = len(versions[0].states) > LARGE, versions[0].solver
    if is_implicit(solver):
        return Implicit(given or PLAIN_STEPS, solver)
    if solver is not None and given and not only_if_stable:
        return Explicit(given, solver)
    most = _MOST_STEPS_IF_LARGE if large else _MOST_STEPS
    if given and not only_if_stable and (not large or given <= most):
        return Explicit(given)
    rates = np.concatenate([_rates_along(model, excursions(model)) for model in versions])
    if np.any(np.real(rates) > _RUNAWAY):
        rates = np.concatenate(
            [rates, *(_rates_along(version, _crossings(version)) for version in versions)]
        )
    fastest, steps = np.abs(rates).max(initial=0.0), given or PLAIN_STEPS
    if solver is not None:
        steps = (
            steps if fastest <= stability_limit(solver) * steps else advised_steps(fastest, solver)
        )
        if steps <= max(_MOST_STEPS_IF_GROWING, given or 0):
            return Explicit(steps, solver)
        if not only_if_stable:
            raise ValueError(
                f"{versions[0].name} is too stiff for {type(solver).__name__}, which would take "
                f"{steps} steps per sample: leave solver out, or choose an implicit one"
            )
    fast = rates[np.abs(rates) > _GROWING]
    if np.any(np.real(fast) > -0.2 * np.abs(fast)):
        most = _MOST_STEPS_IF_GROWING
    implicit = Implicit(_IMPLICIT_STEPS_IF_LARGE if large else _IMPLICIT_STEPS)
    if large and most < steps < 2 * fastest / _RK4_STABLE:
        return implicit  # The user gave this many steps for stability, not for accuracy.
    if fastest <= _RK4_STABLE * steps or (given and not only_if_stable):
        return Explicit(steps)
    if fastest > _RK4_STABLE * most:
        return implicit
    steps = math.ceil(min(fastest / _RK4_ADVISED, max(fastest / _AT_A_PEAK, _MOST_STEPS + 1)))
    return Explicit(min(steps, most)) if steps <= most or most > _MOST_STEPS else implicit
