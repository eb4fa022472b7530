"""The terms of an optimal-control problem: functions of u_k and one of x_k, u_{k−1}, x_{k+1}."""

import dataclasses
from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrl_mpc.solver.backends.sparse import Pattern
from jaxrl_mpc.solver.backends.stage_derivatives import SecondOrder, Structure, second_order

Argument = Literal["state", "last input", "next state"]
Neighbours = Float[Array, "2*(states+inputs) horizon"]
"""The variables on which the terms of stage k can depend: x_k, u_{k−1}, x_{k+1} and u_k."""


def columns_of(argument: Argument, states: int, inputs: int) -> Int[np.ndarray, " columns"]:
    """Return the indices of `argument`, followed by those of u_k, among a stage's neighbours."""
    ends = np.cumsum([states, inputs, states])
    state, last_input, next_state, this_input = np.split(np.arange(2 * (states + inputs)), ends)
    first = {"state": state, "last input": last_input, "next state": next_state}[argument]
    return np.concatenate([first, this_input])


class InUnits(eqx.Module):
    """A `function(first, u, k)` with its two vector arguments and its result rescaled."""

    function: Callable[[Array, Array, Array], Array]
    arguments: Float[Array, " columns"]
    result: Float[Array, "*rows"]

    def __call__(self, first: Array, u: Array, k: Array) -> Array:
        of_first, of_u = self.arguments[: first.size], self.arguments[first.size :]
        return self.function(first * of_first, u * of_u, k) / self.result


class Term(eqx.Module):
    """A cost or a group of rows, `function(·, u_k, k)`, where `of` names the first argument.

    x_0 and u_{−1} are data and not variables. Unless a term is `smooth`, its derivatives with
    respect to them may be infinite, so those derivatives are computed only if the caller asks for
    them.
    """

    function: Callable[[Array, Array, Array], Array]
    of: Argument = eqx.field(static=True)
    structure: Structure = eqx.field(static=True)
    sizes: tuple[int, int] = eqx.field(static=True)  # of the states and the inputs
    smooth: bool = eqx.field(static=True)

    @property
    def columns(self) -> Int[np.ndarray, " columns"]:
        return columns_of(self.of, *self.sizes)

    @property
    def rows(self) -> int:
        return self.structure.jacobian.shape[0]

    @property
    def _first_is_given(self) -> bool:
        return self.of != "next state" and not self.smooth

    def _arguments(self, neighbours: Neighbours) -> tuple[Array, Array, Array]:
        start, inputs = self.columns[0], self.sizes[1]
        first = neighbours[start : start + self.columns.size - inputs]
        return first, neighbours[-inputs:], jnp.arange(neighbours.shape[1])

    def in_units(self, variables: Float[Array, " states+inputs"], result: Array) -> "Term":
        first, u, _ = self._arguments(jnp.tile(variables, 2)[:, None])
        units = jnp.concatenate([first[:, 0], u[:, 0]])
        return dataclasses.replace(self, function=InUnits(self.function, units, result))

    def without_curvature(self) -> "Term":
        flat = Pattern(self.structure.hessian.shape, [], [])
        return dataclasses.replace(
            self, structure=dataclasses.replace(self.structure, hessian=flat)
        )

    def values(self, given: Float[Array, " states+inputs"], variables: Array) -> Array:
        """Evaluate the term at every stage, along the last axis. `given` is x_0 and u_{−1}."""
        each = jax.vmap(self.function, -1, -1)
        rest = jnp.concatenate([variables[:, :-1], variables[:, 1:]])
        first = jnp.concatenate([given, variables[:, 0]])[:, None]
        if not self._first_is_given:
            return each(*self._arguments(jnp.hstack([first, rest])))
        start, inputs = self.columns[0], self.sizes[1]
        x, u = given[start : start + self.columns.size - inputs], variables[-inputs:, 0]
        later_x, later_u, k = self._arguments(rest)
        values = self.function(x, u, jnp.zeros((), int))[..., None], each(later_x, later_u, k + 1)
        return jnp.concatenate(values, axis=-1)

    def second_order(self, neighbours: Neighbours, weights: Array) -> SecondOrder:
        """Return the values and derivatives, with a column for each of a stage's neighbours."""
        (first, u, k), size = self._arguments(neighbours), len(neighbours)
        given = self.function, self.structure, (first, u), (k,), weights, self._first_is_given
        found, columns = second_order(*given), self.columns
        return found._replace(
            jacobian=found.jacobian.moved((self.rows, size), np.arange(self.rows), columns),
            hessian=found.hessian.moved((size, size), columns, columns),
        )
