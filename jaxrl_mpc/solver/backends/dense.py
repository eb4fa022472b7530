"""The KKT back end for problems without structure."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.solver.backends.factorizations import symmetric_inverse
from jaxrl_mpc.solver.precision import ROUNDING, ByPrecision
from jaxrl_mpc.solver.program import (
    INACTIVE,
    Factorization,
    Linearization,
    Magnitudes,
    PerRow,
    Program,
    Rounding,
    Rows,
    Scalar,
    Units,
    Variables,
    bound_kinds,
    bound_rows,
    farther_bound,
    largest,
)
from jaxrl_mpc.xla.eager import traced_once


class _Blocks(NamedTuple):
    hessian: Float[Array, "variables variables"]
    jacobian: Float[Array, "constraints variables"]


class _Factors(NamedTuple):
    matrix: Float[Array, "size size"]
    inverse: Float[Array, "size size"]
    dual_shift: PerRow
    inactive: Bool[Array, " constraints"]


class _InUnits(eqx.Module):
    functions: Callable[[Variables], tuple[Scalar, Array]]
    units: Units

    def __call__(self, w: Variables) -> tuple[Scalar, Array]:
        objective, constraints = self.functions(w * self.units.variables)
        return objective / self.units.objective, constraints / self.units.rows


class DenseProgram(Program):
    """A program with a dense KKT matrix.

    The rows are the lower bounds, the upper bounds, the equalities, and then the inequalities.
    """

    functions: Callable[[Variables], tuple[Scalar, Float[Array, " constraints"]]]
    start: Variables
    lower: Variables
    upper: Variables
    equalities: int = eqx.field(static=True)
    inequalities: int = eqx.field(static=True)
    well_scaled: bool = eqx.field(static=True, default=False)
    curved: bool = eqx.field(static=True, default=True)  # whether H includes the rows' curvature

    least_dual_shift: ClassVar[ByPrecision] = ROUNDING
    searches_in_line: ClassVar[bool] = True

    def split(self, per_row: Array) -> tuple[Array, Array, Array]:
        """Split a vector of rows into the lower bounds, the upper bounds and the constraints."""
        size = self.start.size
        return per_row[:size], per_row[size : 2 * size], per_row[2 * size :]

    def without_curvature(self) -> "DenseProgram":
        return dataclasses.replace(self, curved=False)

    def users_units(self) -> Units | None:
        rows = jnp.ones(self.equalities + self.inequalities)
        return None if self.well_scaled else Units(jnp.ones(self.start.size), rows, jnp.ones(()))

    def expanded(self, units: Units) -> Units:
        return units._replace(rows=jnp.concatenate([units.variables, units.variables, units.rows]))

    def in_units(self, units: Units | None) -> "DenseProgram":
        if units is None:
            return self
        functions = _InUnits(self.functions, units)
        start, lower, upper = (x / units.variables for x in (self.start, self.lower, self.upper))
        return dataclasses.replace(self, functions=functions, start=start, lower=lower, upper=upper)

    def magnitudes(self, point: Linearization, w: Variables, y: PerRow) -> Magnitudes:
        hessian, jacobian = map(jnp.abs, point.blocks)
        at_lower, at_upper, general = self.split(jnp.abs(y))
        gradient, values = jnp.abs(point.gradient), self.split(point.rows)[2]
        holds = (values < 0) & (np.arange(values.size) >= self.equalities)
        return Magnitudes(
            point=jnp.abs(w),
            travel=jnp.abs(w - jnp.clip(self.start, self.lower, self.upper)),
            width=self.upper - self.lower,
            bound=farther_bound(w, self.lower, self.upper),
            gradient=gradient,
            force=gradient + at_lower + at_upper + general @ jacobian,
            weakest=jnp.ones_like(w),
            hessian=hessian,
            rows=jnp.where(holds, 0.0, jnp.abs(values)),
            slack=jnp.where(holds, -values, 0.0),
            jacobian=jacobian,
            objective=jnp.abs(point.objective),
        )

    def box(self) -> tuple[Variables, Variables]:
        return self.lower, self.upper

    def cold_start(self, trial: Array, inside: Array) -> Variables:
        return self.start

    def rows(self) -> Rows:
        size, count = self.start.size, self.equalities + self.inequalities
        has_lower, has_upper, pinned = bound_kinds(self.lower, self.upper)
        bound = np.arange(2 * size + count) < 2 * size
        return Rows(
            present=jnp.concatenate([has_lower, has_upper, np.ones(count, bool)]),
            equality=jnp.concatenate(
                [pinned, np.zeros(size, bool), np.arange(count) < self.equalities]
            ),
            penalty=jnp.full(bound.shape, jnp.inf, float),
            bound=bound,
            relaxable=~bound,
        )

    def evaluate(self, w: Variables) -> tuple[Scalar, PerRow]:
        objective, constraints = self.functions(w)
        return objective, jnp.concatenate([*bound_rows(w, self.lower, self.upper), constraints])

    @traced_once
    def linearize(self, w: Variables, y: PerRow, weight: Scalar) -> Linearization:
        y_lower, y_upper, y_general = self.split(y)

        def first_order(w: Variables) -> tuple[tuple[Variables, Array], Scalar]:
            (objective, constraints), pull_back = jax.vjp(self.functions, w)
            if self.curved:
                return (pull_back((weight, y_general))[0], constraints), objective
            gradient = jax.grad(lambda w: weight * self.functions(w)[0])(w)
            gradient += jax.lax.stop_gradient(pull_back((0 * weight, y_general))[0])
            return (gradient, constraints), objective

        def along(direction: Variables) -> tuple:
            return jax.jvp(first_order, (w,), (direction,), has_aux=True)

        (gradient, constraints), (hessian, jacobian), objective = jax.vmap(
            along, out_axes=(None, -1, None)
        )(jnp.eye(w.size))
        inverse = 1 / jnp.maximum(jnp.abs(jnp.diagonal(hessian)), 1.0)
        return Linearization(
            objective,
            jnp.concatenate([*bound_rows(w, self.lower, self.upper), constraints]),
            gradient - y_lower + y_upper,
            jnp.concatenate([jnp.ones(2 * w.size), jnp.max(jnp.abs(jacobian), axis=1)]),
            jnp.concatenate([inverse, inverse, jnp.sum(jacobian**2 * inverse[None], axis=1)]),
            largest(hessian),
            _Blocks(hessian, jacobian),
            None if self.well_scaled else Rounding.at(w, jnp.abs(hessian) @ jnp.abs(w)),
        )

    def factor(
        self,
        blocks: _Blocks,
        shift: Variables,
        dual_shift: PerRow,
        hessian_weight: Scalar,
        known: Any = None,
    ) -> Factorization:
        size = shift.size
        weights = jnp.where(dual_shift < INACTIVE, 1 / dual_shift, 0.0)
        at_lower, at_upper, _ = self.split(weights)
        general = self.split(dual_shift)[2]
        inactive = general >= INACTIVE
        jacobian = jnp.where(inactive[:, None], 0.0, blocks.jacobian)
        diagonal = jnp.concatenate(
            [shift + at_lower + at_upper, jnp.where(inactive, 0.0, -general)]
        )
        matrix = jnp.block(
            [
                [hessian_weight * blocks.hessian, jacobian.T],
                [jacobian, jnp.zeros(2 * inactive.shape)],
            ]
        )
        matrix += jnp.where(np.eye(diagonal.size, dtype=bool), diagonal[None], 0.0)
        skipped = jnp.concatenate([np.zeros(size, bool), inactive])
        inverse, positive, negative = symmetric_inverse(matrix, skipped)
        held = jnp.sum(~inactive)
        convex = (positive == size) & (negative == held)
        return Factorization(
            _Factors(matrix, inverse, dual_shift, inactive), convex, negative < held
        )

    def solve(
        self, blocks: _Blocks, factors: _Factors, dual: Variables, primal: PerRow
    ) -> tuple[Variables, PerRow, PerRow]:
        size, inactive = dual.size, factors.inactive
        pull_lower, pull_upper, pull = self.split(primal / factors.dual_shift)
        reduced = dual - pull_lower + pull_upper + jnp.where(inactive, pull, 0.0) @ blocks.jacobian
        target = -jnp.concatenate([reduced, jnp.where(inactive, 0.0, self.split(primal)[2])])
        answer = factors.inverse @ target
        # Multiplying by an explicit inverse is backward stable only after a step of refinement.
        answer += factors.inverse @ (target - factors.matrix @ answer)
        dw = answer[:size]
        change = jnp.concatenate([-dw, dw, blocks.jacobian @ dw])
        at_lower, at_upper, _ = self.split((change + primal) / factors.dual_shift)
        dy = jnp.concatenate([at_lower, at_upper, jnp.where(inactive, pull, answer[size:])])
        return dw, dy, change

    def multiply(self, blocks: _Blocks, dw: Variables, dy: PerRow) -> tuple[Variables, PerRow]:
        at_lower, at_upper, general = self.split(dy)
        dual = blocks.hessian @ dw + general @ blocks.jacobian - at_lower + at_upper
        return dual, jnp.concatenate([-dw, dw, blocks.jacobian @ dw])
