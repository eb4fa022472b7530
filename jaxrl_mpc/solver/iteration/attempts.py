"""The attempts that make up a search, and which follows which.

The search takes over where the warm steps gave up. If they did not converge, the interior-point
line search starts from the warm point, and if that fails, from the cold one. A search that
converges is polished by full steps, which put the active rows exactly on their limits; if those
fail, its own answer stands. One that crawls tries them early.

Three findings reopen a converged solve: that its units were unfit, that its active rows are
dependent, or that it is no minimum.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from jaxrl_mpc.solver.iteration.result import Count
from jaxrl_mpc.solver.program import Flag


class Attempt(enum.IntEnum):
    DONE = 0
    CALIBRATION = 1  # one look at the cold start, for its units
    CROSSOVER = 2  # one more look at a solution, with a dependent row dropped
    REFINEMENT = 3  # full steps from a warm start, or from a solution in doubt or in new units
    POLISH = 4
    SHORTCUT = 5  # full steps from a search that crawls, which goes on if they fail
    WARM_SEARCH = 6
    COLD_SEARCH = 7
    ESCAPE = 8  # a search from beside a saddle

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
    has_next_start: Flag  # in place of a cold one that is not finite


def following(attempt: Count, ending: Ending, cold: Attempt) -> Count:
    """The next attempt. `cold` is the first of a cold start."""
    polishing, refining = Attempt.POLISH.of(attempt), Attempt.REFINEMENT.of(attempt)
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
