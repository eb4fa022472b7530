"""The integrators that advance a model by a sample, or by a fraction of one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.solver.equations import Root, find_root, held, refined
from jaxrl_mpc.solver.integration import RK4, Solver, integrate
from jaxrl_mpc.xla.band import find_band

Vector = Float[Array, " n"]
Rate = Callable[[Vector], Vector]
Sizes = Float[np.ndarray, " n"]

_GAMMA = 1 - math.sqrt(0.5)


class Integrator(Protocol):
    def __call__(
        self, rate: Rate, state: Vector, seconds: float, share: float, typical: Sizes
    ) -> Vector:
        """The state after `seconds`, which make up the fraction `share` of a sample."""
        ...


def _steps_in(share: float, steps: int) -> int:
    """The number of steps for this share of a sample. With one step, `share` may be traced."""
    return 1 if steps == 1 else max(math.ceil(share * steps - 1e-9), 1)


@dataclass(frozen=True)
class Explicit:
    """An explicit Diffrax solver that takes `steps` equal steps per sample."""

    steps: int
    solver: Solver = RK4()  # noqa: RUF009 (immutable)

    def __call__(
        self, rate: Rate, state: Vector, seconds: float, share: float, typical: Sizes
    ) -> Vector:
        return integrate(rate, state, seconds, _steps_in(share, self.steps), self.solver)

    def __str__(self) -> str:
        return f"{self.steps} {type(self.solver).__name__} steps per sample"


@dataclass(frozen=True)
class Implicit:
    """An implicit solver that takes `steps` equal steps per sample.

    Without a Diffrax `solver`, it uses Alexander's two-stage, L-stable SDIRK method (1977). That
    method exploits a banded Jacobian, and its derivatives need no further factorization.
    """

    steps: int
    solver: Solver | None = None

    def __call__(
        self, rate: Rate, state: Vector, seconds: float, share: float, typical: Sizes
    ) -> Vector:
        steps, start = _steps_in(share, self.steps), jax.lax.stop_gradient(state)
        if self.solver is not None:
            return integrate(rate, state, seconds, steps, self.solver)
        span, held_rate = _GAMMA * seconds / steps, held(rate, state)
        band = find_band(rate, start)
        # Each stage solves y = base + span · rate(y), and the next base is base + factor · (y −
        # base).
        factors = jnp.array(steps * [(1 - _GAMMA) / _GAMMA, 1.0])

        def search(carry: tuple[Vector, Root], factor: Array) -> tuple[tuple[Vector, Root], Root]:
            base, last = carry
            root = find_root(lambda y: y - base - span * held_rate(y), last, typical, band)
            return (base + factor * (root.point - base), root), root

        def refine(base: Vector, stage: tuple[Array, Root]) -> tuple[Vector, None]:
            factor, root = stage
            return base + factor * (refined(lambda y: y - base - span * rate(y), root) - base), None

        # The roots are found without derivatives first, and then refined with them.
        stages = factors, jax.lax.scan(search, (start, Root.guessed(start)), factors)[1]
        if band is None or steps > 1:
            return jax.lax.scan(refine, state, stages)[0]
        for stage in range(2):  # A loop would copy each stage's derivatives in and out.
            state = refine(state, jax.tree.map(lambda leaf, i=stage: leaf[i], stages))[0]
        return state

    def __str__(self) -> str:
        name = "implicit" if self.solver is None else type(self.solver).__name__
        return f"{self.steps} {name} step{'s' * (self.steps > 1)} per sample"
