"""Time a function's derivative separately from the function itself, and so from its solves."""

import functools
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params
from jaxtyping import Array

from jaxrl_mpc.solver.derivatives.sensitivity import SCOPE
from jaxrl_mpc.xla.deferring import deferred
from jaxrl_mpc.xla.eager import compiler_options
from jaxrl_mpc.xla.rewriting import equations_within, inlined

_LOOP_SECONDS, _MOST_REPEATS = 5e-3, 1000


class Times(NamedTuple):
    """The times of a whole call and of its derivative alone, in seconds."""

    whole: float
    derivative: float


class TimedJacobian:
    """A program that computes a function's values once, and then its Jacobian many times.

    Only the work that the values do not need is repeated. If the function loops over solves, that
    loop also prepares their derivatives. The time of this preparation is found by comparison with
    the function `alone`.
    """

    def __init__(
        self,
        jacobian_and_values: Callable[[Array], tuple[Array, Array]],
        alone: Callable[[np.ndarray], Any],
        point: np.ndarray,
    ) -> None:
        def program(point: Array, repeats: Array) -> tuple[Array, Array]:
            both = functools.partial(inlined, lambda: jacobian_and_values(point)[::-1])
            values, jacobian = deferred(both)
            traced, like = jax.make_jaxpr(jacobian, return_shape=True)()

            def again(count: Array, last: Array) -> Array:
                # The barrier makes the work seem to depend on the previous trip, so that XLA cannot
                # hoist it out of the loop.
                given, last = jax.lax.optimization_barrier((traced.consts, last))
                return jnp.where(count < 0, last, jax.core.eval_jaxpr(traced.jaxpr, given)[0])

            return jax.lax.fori_loop(0, repeats, again, jnp.zeros_like(like)), values

        began = perf_counter()
        traced = jax.jit(program, compiler_options=compiler_options()).trace(point, 0)
        self._run = functools.partial(traced.lower().compile(), point)
        self.jacobian = np.asarray(self._run(1)[0])
        self.compile_seconds = perf_counter() - began
        self._alone = functools.partial(alone, point) if _prepares_in_a_loop(traced.jaxpr) else None
        # The repeats must take much longer than the solves' time varies.
        enough, self._repeats = max(_LOOP_SECONDS, 4 * _seconds(self._run, 0)), 1
        while self._repeats < _MOST_REPEATS and _seconds(self._run, self._repeats) < enough:
            self._repeats *= 2

    def measure(self) -> Times:
        _seconds(self._run, 1)  # This warms the caches after another method's turn.
        without, whole, repeated = (_seconds(self._run, n) for n in (0, 1, self._repeats))
        derivative = (repeated - without) / self._repeats
        if self._alone is not None:
            derivative += without - min(_seconds(self._alone) for _ in range(2))
        return Times(whole, derivative)


def _prepares_in_a_loop(program: Any) -> bool:
    """Return whether a sensitivity method works in any loop but the last, which is the repeats'."""
    before = program.jaxpr.eqns[:-1]
    bodies = (body for equation in before for body in jaxprs_in_params(equation.params))
    inner = (equation for body in bodies for equation in equations_within(body))
    return any(SCOPE in str(equation.source_info.name_stack) for equation in inner)


def _seconds(function: Callable[..., Any], *arguments: Any) -> float:
    began = perf_counter()
    jax.block_until_ready(function(*arguments))
    return perf_counter() - began
