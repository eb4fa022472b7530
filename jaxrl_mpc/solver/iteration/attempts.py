"""The attempts that make up a search, and the order in which they follow each other.

The search takes over where the warm loop gave up. If that loop did not converge, the interior-point
method starts from the warm point, and if that fails, from the cold start. Its solution is then
polished by full Newton steps, which put the active rows exactly on their limits. If the polish
fails, the interior-point solution is returned. An interior-point method that converges slowly tries
such full steps early, as a shortcut.

A converged solve is continued in three cases: if it was badly scaled, if its active rows are
linearly dependent, or if it is a saddle point.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from jaxrl_mpc.solver.iteration.result import Count
from jaxrl_mpc.solver.program import Flag


class Attempt(enum.IntEnum):
    """The kinds of attempt. The last three run the interior-point method."""

    DONE = 0
    CALIBRATION = 1  # one linearization at the cold start, to estimate the units
    CROSSOVER = 2  # one more test of a solution, after a dependent row was dropped
    REFINEMENT = 3  # full steps from a warm start, or from a doubtful or rescaled solution
    POLISH = 4  # full steps from a solution, which put its active rows on their limits
    SHORTCUT = 5  # full steps from a slow search, which resumes if they fail
    WARM_SEARCH = 6
    COLD_SEARCH = 7
    ESCAPE = 8  # a search from a perturbed saddle point

    def of(self, attempt: Count) -> Flag:
        return attempt == int(self)


def is_search(attempt: Count) -> Flag:
    return attempt >= int(Attempt.WARM_SEARCH)


class Ending(NamedTuple):
    """How an attempt ended."""

    converged: Flag
    rescaled: Flag
    dependent: Flag
    saddle: Flag
    may_start_cold: Flag
    has_next_start: Flag  # whether another cold start can replace one that was not finite


def next_attempt(attempt: Count, ending: Ending, cold: Attempt) -> Count:
    """Return the attempt that follows `attempt`. A cold start begins with the attempt `cold`."""
    polishing, refining = Attempt.POLISH.of(attempt), Attempt.REFINEMENT.of(attempt)
    # The first rule whose condition holds decides.
    rules = [
        (Attempt.CALIBRATION.of(attempt), Attempt.COLD_SEARCH),
        (ending.rescaled, Attempt.REFINEMENT),
        (ending.dependent, Attempt.CROSSOVER),
        (ending.saddle, Attempt.ESCAPE),
        (ending.converged & polishing, Attempt.DONE),
        (ending.converged, Attempt.POLISH),
        (refining, Attempt.WARM_SEARCH),
        (Attempt.WARM_SEARCH.of(attempt) & ending.may_start_cold, cold),
        (ending.has_next_start, cold),
    ]
    found = jnp.full((), int(Attempt.DONE), int)
    for holds, then in reversed(rules):
        found = jnp.where(holds, int(then), found)
    return found
