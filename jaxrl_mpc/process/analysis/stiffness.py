"""Choosing the integrator from the rates that a model shows on its way between steady states."""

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
_POINTS = 40  # of each path, at which the rates are taken
_AT_A_PEAK = 2.2  # |eigenvalue| · step where only a runaway comes
_INWARD = 0.05
LARGE = 16  # states, beyond which a derivative of each RK4 stage is dear
_MOST_STEPS, _MOST_STEPS_IF_LARGE = 32, 16
# An implicit step across an ignition has several solutions, and it damps a fast oscillation.
_MOST_STEPS_IF_GROWING = 256
_GROWING = 2.0  # per sample
_RUNAWAY = 0.05  # per sample: with a mode that grows so, the peak depends on where it began
_IMPLICIT_STEPS, _IMPLICIT_STEPS_IF_LARGE = 4, 1


class Excursion(NamedTuple):
    """The way from rest under inputs and disturbances at a corner of their ranges."""

    inputs: Vector
    disturbances: Vector
    path: Path


@functools.lru_cache(maxsize=32)
def excursions(model: Model) -> list[Excursion]:
    """To the start, to the lower and the upper ends, and to a few mixes of those."""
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
    # A level with no loop is held, so that the other states show where they go.
    moving = 1.0 * response.state_matrix(x, model.start_inputs, model.start_disturbances).any(1)
    return Excursion(u, d, response.follow(x, u, d, moving))


def _crossings(model: Model) -> list[Excursion]:
    """From the steady state at each corner to the opposite one, as from cold to full heat."""
    limits = model.input_limits
    ends = np.append(limits.lower + limits.upper, model.disturbance_ranges.sum(axis=0))
    return [
        _excursion(model, path.states[-1], ends - np.append(u, d))
        for u, d, path in excursions(model)[1:]
        if path.settles
    ]


def rates_at(model: Model, x: Vector, u: Vector, d: Vector, centre: Vector) -> np.ndarray:
    """The eigenvalues per sample. `centre` is a state well within the usual ones."""
    integrated, nearby = (
        np.linalg.eigvals(response_of(model).state_matrix(point, u, d))
        for point in (x, x + _INWARD * (centre - x))
    )
    # A rate that falls so quickly is a root's near zero, where RK4 only chatters a little.
    return integrated if np.abs(integrated).max() < 2 * np.abs(nearby).max() else integrated[:0]


def steady_points(model: Model) -> tuple[list[tuple[Vector, Vector, Vector]], Vector]:
    """The start and the excursions' steady states, as (x, u, d), and their mean state."""
    points = [(model.start_state, model.start_inputs, model.start_disturbances)]
    points += [(path.states[-1], u, d) for u, d, path in excursions(model) if path.settles]
    return points, np.mean([x for x, _, _ in points], axis=0)


def _rates_met(model: Model, ways: list[Excursion]) -> Float[np.ndarray, " rates"]:
    points, centre = steady_points(model)
    for u, d, path in ways:
        points.append((path.states[0], u, d))
        # What runs empty or without end soon leaves the states that a plant can have.
        if path.settles or path.oscillates:
            # The steps crowd where the model is fast.
            points += [(x, u, d) for x in path.states[:: math.ceil(len(path.states) / _POINTS)]]
    return np.concatenate([rates_at(model, *point, centre) for point in points])


def advised_steps(fastest: float, solver: Solver) -> int:
    """An explicit solver's steps per sample, well within its stability at this rate per sample."""
    return math.ceil(fastest / (_RK4_ADVISED * (stability_limit(solver) / _RK4_STABLE)))


def choose_integrator(
    versions: Sequence[Model], given: int | None = None, *, only_if_stable: bool = False
) -> Explicit | Implicit:
    """The user's solver, or else RK4 wherever it serves.

    Args:
        versions: The same equations, with each set of parameters that they must work for.
        given: The steps that the user asked for.
        only_if_stable: Whether to choose afresh if those are too few.
    """
    large, solver = len(versions[0].states) > LARGE, versions[0].solver
    if is_implicit(solver):
        return Implicit(given or PLAIN_STEPS, solver)
    if solver is not None and given and not only_if_stable:
        return Explicit(given, solver)
    most = _MOST_STEPS_IF_LARGE if large else _MOST_STEPS
    if given and not only_if_stable and (not large or given <= most):
        return Explicit(given)
    rates = np.concatenate([_rates_met(model, excursions(model)) for model in versions])
    if np.any(np.real(rates) > _RUNAWAY):
        rates = np.concatenate(
            [rates, *(_rates_met(version, _crossings(version)) for version in versions)]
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
        return implicit  # So many steps were given for stability, and not for accuracy.
    if fastest <= _RK4_STABLE * steps or (given and not only_if_stable):
        return Explicit(steps)
    if fastest > _RK4_STABLE * most:
        return implicit
    steps = math.ceil(min(fastest / _RK4_ADVISED, max(fastest / _AT_A_PEAK, _MOST_STEPS + 1)))
    return Explicit(min(steps, most)) if steps <= most or most > _MOST_STEPS else implicit
