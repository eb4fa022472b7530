"""Rearrange the sparse derivatives into the stages of the Riccati recursion.

The derivatives of stage k are taken by its neighbours (x_k, u_{k−1}, x_{k+1}, u_k). The recursion
works with q_k, which holds u_k, then x_k, then the carried entries of u_{k−1}.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrl_mpc.solver.backends import riccati
from jaxrl_mpc.solver.backends.sparse import Sparse, take
from jaxrl_mpc.solver.backends.terms import Term
from jaxrl_mpc.xla.reductions import shared


class Layout(NamedTuple):
    """Which inputs the recursion's state carries on to the next stage.

    An input is `carried` only if a cost or a limit couples it with the next stage's variables.
    """

    step: Term
    carried: Int[np.ndarray, " carried"]

    @staticmethod
    def of(step: Term, costs: Sequence[Term], limits: Sequence[Term]) -> "Layout":
        (states, inputs), carried = step.sizes, set()
        for term in (*costs, *limits):
            rows = term.structure.jacobian.places() >= 0
            coupled = (term.structure.hessian.places(symmetric=True) >= 0) | (rows.T @ rows)
            if term.of == "last input":
                carried.update(np.flatnonzero(coupled[:inputs].any(axis=1)))
            elif term.of == "next state":
                carried.update(np.flatnonzero(coupled[states:, :states].any(axis=1)))
        return Layout(step, np.array(sorted(carried), int))

    @property
    def _size(self) -> int:
        return sum(self.step.sizes) + self.carried.size

    def _places(self) -> tuple[Int[np.ndarray, " neighbours"], Int[np.ndarray, " neighbours"]]:
        """The index of each of stage k's neighbours in q_k and in q_{k+1}, or −1 if absent."""
        states, inputs = self.step.sizes
        in_state = np.append(inputs + np.arange(states), np.full(inputs, -1))
        in_state[states + self.carried] = inputs + states + np.arange(self.carried.size)
        of_stage = np.concatenate([in_state, np.full(states, -1), np.arange(inputs)])
        return of_stage, np.append(np.full_like(in_state, -1), in_state)

    def _transition_places(self) -> Int[np.ndarray, "s q"]:
        """For each entry of the transition matrix, its index in the step's Jacobian, or −1.

        The index after the last stands for the ones that copy the carried inputs.
        """
        jacobian, states = self.step.structure.jacobian, self.step.sizes[0]
        places = np.full((states + self.carried.size, self._size), -1)
        columns = self._places()[0][self.step.columns[jacobian.columns]]
        places[jacobian.rows, columns] = np.arange(columns.size)
        places[states + np.arange(self.carried.size), self.carried] = columns.size
        return places

    def transition(self, dynamics: Sparse, horizon: int) -> Float[Array, "horizon s q"]:
        values = jnp.pad(dynamics.values, ((0, 1), (0, 0)), constant_values=1.0)
        dense = shared(jnp.moveaxis(take(shared(values), self._transition_places()), -1, 0))
        return jnp.broadcast_to(dense, (horizon, *dense.shape[1:]))

    def by_stage(self, rows: Sparse, horizon: int) -> tuple[Float[Array, "horizon rows q"], ...]:
        """The rows' Jacobians by q_k and by q_{k+1}. A row with x_{k+1} is all in the second."""
        (of_stage, following), pattern = self._places(), rows.pattern
        later = np.isin(pattern.rows, pattern.rows[of_stage[pattern.columns] < 0])
        count, parts = pattern.shape[0], []
        for chosen, places in ((~later, of_stage), (later, following)):
            part = rows.only(chosen).moved((count, self._size), np.arange(count), places)
            dense = jnp.moveaxis(take(part.values, part.pattern.places()), -1, 0)
            parts.append(jnp.broadcast_to(dense, (horizon, count, self._size)))
        return tuple(parts)

    def model(
        self,
        transition: Float[Array, "horizon s q"],
        hessians: Sequence[Sparse],
        terminal: Float[Array, "states states"],
    ) -> tuple[riccati.Structure, riccati.Stages, Float[Array, "s s"]]:
        """The quadratic model to factor. An entry with x_{k+1} belongs to the next stage."""
        (of_stage, following), shape = self._places(), (self._size, self._size)
        parts = []
        for whole in hessians:
            stays = (of_stage[whole.pattern.rows] >= 0) & (of_stage[whole.pattern.columns] >= 0)
            for chosen, places, padding in ((stays, of_stage, (0, 1)), (~stays, following, (1, 0))):
                part = whole.only(chosen).moved(shape, places, places)
                parts.append(Sparse(jnp.pad(part.values, ((0, 0), padding)), part.pattern))
        hessian = Sparse.joined(parts).summed()
        values, places = shared(hessian.values), hessian.pattern.places(symmetric=True)
        inputs = self.step.sizes[1]
        last = take(values[:, -1], places[inputs:, inputs:]) + jnp.pad(
            terminal, (0, self.carried.size)
        )
        structure = riccati.Structure(self._transition_places() >= 0, places)
        return structure, riccati.Stages(transition, values[:, :-1].T), last
