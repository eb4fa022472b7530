"""Classic fourth-order Runge–Kutta, which integrates the controller's model."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
from jaxtyping import Array, Float


class RK4(diffrax.AbstractSolver):
    """A Diffrax solver with the four stages written out.

    Diffrax's generic tableau loop costs half as much again inside second derivatives.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> tuple[Any, None, dict[str, Any], None, Any]:
        dt, middle = t1 - t0, (t0 + t1) / 2
        k1 = terms.vf(t0, y0, args)
        k2 = terms.vf(middle, y0 + dt / 2 * k1, args)
        k3 = terms.vf(middle, y0 + dt / 2 * k2, args)
        k4 = terms.vf(t1, y0 + dt * k3, args)
        y1 = y0 + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def integrate_rk4(
    slope: Callable[[Float[Array, " n"]], Float[Array, " n"]],
    state: Float[Array, " n"],
    duration: float,
    substeps: int,
) -> Float[Array, " n"]:
    """Take equal RK4 steps. Unlike `diffeqsolve`, a plain scan is cheap to differentiate twice."""
    term = diffrax.ODETerm(lambda _time, y, _args: slope(y))

    def substep(y: Float[Array, " n"], _: None) -> tuple[Float[Array, " n"], None]:
        return RK4().step(term, 0.0, duration / substeps, y, None, None, False)[0], None

    return jax.lax.scan(substep, state, length=substeps)[0]
