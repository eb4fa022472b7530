"""An optimal-control problem in multiple-shooting form, with the Riccati back end."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.solver.backends import riccati
from jaxrl_mpc.solver.backends.link import Link, with_linking_hessian
from jaxrl_mpc.solver.backends.stage_derivatives import second_order
from jaxrl_mpc.solver.backends.stages import earlier, later, times, transposed_times
from jaxrl_mpc.solver.program import (
    INACTIVE,
    Factorization,
    Flag,
    Linearization,
    Magnitudes,
    PerRow,
    Program,
    Rows,
    Scalar,
    Units,
    Variables,
    bound_kinds,
    bound_rows,
    inverse_diagonal,
    larger_bound,
    largest,
)
from jaxrl_mpc.xla.linear_algebra import transposed_dot
from jaxrl_mpc.xla.reductions import LIBRARY_REDUCTION, totals


class _Blocks(NamedTuple):
    stages: riccati.Stages
    limits: Float[Array, "horizon limits n"]
    linking: Float[Array, "horizon linking _"] | None  # the last limits, by the earlier stage

    def limits_times(self, dv: Float[Array, "horizon n"]) -> Float[Array, "horizon limits"]:
        change = times(self.limits, dv)
        if self.linking is None:
            return change
        _, count, width = self.linking.shape
        linked = times(self.linking, earlier(dv)[:, -width:])
        return change + jnp.pad(linked, ((0, 0), (change.shape[1] - count, 0)))

    def times_limits(self, y: Float[Array, "horizon limits"]) -> Float[Array, "horizon n"]:
        gradient = transposed_times(self.limits, y)
        if self.linking is None:
            return gradient
        _, count, width = self.linking.shape
        linked = later(transposed_times(self.linking, y[:, -count:]))
        return gradient + jnp.pad(linked, ((0, 0), (gradient.shape[1] - width, 0)))


def _weighted_gram(
    rows: Float[Array, "horizon rows n"], weights: Float[Array, "horizon rows"]
) -> Float[Array, "horizon n n"]:
    return jax.lax.map(lambda pair: transposed_dot(*pair), (rows * weights[:, :, None], rows))


class ShootingProgram(Program):
    """The variables are (x_{k+1}, u_k), stage by stage.

    The rows are the dynamics, the inputs' lower bounds, their upper bounds, then the limits (soft,
    hard, and the link's), each group stage by stage. Every function but the terminal cost takes the
    stage's number last.
    """

    step: Callable[[Array, Array, Array], Array]
    stage_cost: Callable[[Array, Array, Array], Scalar]
    input_cost: Callable[[Array, Array, Array], Scalar]
    terminal_cost: Callable[[Array], Scalar]
    limits: Callable[[Array, Array, Array], Array]
    link: Link | None
    first_state: Float[Array, " states"]
    previous_input: Float[Array, " inputs"]
    guess: Float[Array, "horizon inputs"]
    lower: Float[Array, "horizon inputs"]
    upper: Float[Array, "horizon inputs"]
    penalty: Float[Array, "horizon soft"]
    applies: Bool[Array, "horizon hard+linking"]
    blocks: tuple[int, ...] = eqx.field(static=True)
    well_scaled: bool = eqx.field(static=True)

    least_dual_shift: ClassVar[float] = 1e-10

    @property
    def horizon(self) -> int:
        return self.lower.shape[0]

    @property
    def states(self) -> int:
        return self.first_state.size

    @property
    def row_widths(self) -> tuple[int, int, int, int]:
        inputs = self.previous_input.size
        return self.states, inputs, inputs, self.penalty.shape[1] + self.applies.shape[1]

    @property
    def linking(self) -> int:
        return 0 if self.link is None else self.link.rows

    def unpack(self, w: Variables) -> tuple[Array, Array]:
        """x_1 … x_N and u_0 … u_{N−1}."""
        stages = w.reshape(self.horizon, -1)
        return stages[:, : self.states], stages[:, self.states :]

    def split(self, per_row: Array) -> list[Array]:
        groups = jnp.split(per_row, self.horizon * np.cumsum(self.row_widths)[:-1])
        return [g.reshape(self.horizon, n) for g, n in zip(groups, self.row_widths, strict=True)]

    def _join(self, *groups: Any, using: Any = jnp) -> Any:
        shapes = [(self.horizon, width) for width in self.row_widths]
        return using.concatenate(
            [using.broadcast_to(g, shape).ravel() for g, shape in zip(groups, shapes, strict=True)]
        )

    def _pack(self, states: Any, inputs: Array) -> Variables:
        states = jnp.broadcast_to(states, (self.horizon, self.states))
        return jnp.concatenate([states, inputs], axis=1).ravel()

    def _before(self, w: Variables, link: Link) -> Array:
        first = jnp.concatenate([self.first_state, self.previous_input])
        return earlier(w.reshape(self.horizon, -1), first)[:, -link.width :]

    def users_units(self) -> Units | None:
        states, inputs, _, limits = self.row_widths
        ones = Units(jnp.ones(states + inputs), jnp.ones(states + limits), jnp.ones(()))
        return None if self.well_scaled else ones

    def expanded(self, units: Units) -> Units:
        """All stages have the same units, and a defect has its state's."""
        of_x, of_u = jnp.split(units.variables, [self.states])
        rows = self._join(of_x, of_u, of_u, units.rows[self.states :])
        return Units(jnp.tile(units.variables, self.horizon), rows, units.objective)

    def in_units(self, units: Units | None) -> "ShootingProgram":
        if units is None:
            return self
        (of_x, of_u), of_cost = jnp.split(units.variables, [self.states]), units.objective
        soft, link = self.penalty.shape[1], self.link
        of_limits, of_link = jnp.split(units.rows, [units.rows.size - self.linking])
        of_limits = of_limits[self.states :]
        if link is not None:
            of_before, of_results = units.variables[-link.width :], jnp.append(of_cost, of_link)
            linked = link.function
            link = dataclasses.replace(
                link, function=lambda v, u, k: linked(v * of_before, u * of_u, k) / of_results
            )
        return dataclasses.replace(
            self,
            step=lambda x, u, k: self.step(x * of_x, u * of_u, k) / of_x,
            stage_cost=lambda x, u, k: self.stage_cost(x * of_x, u * of_u, k) / of_cost,
            input_cost=lambda u, last, k: self.input_cost(u * of_u, last * of_u, k) / of_cost,
            terminal_cost=lambda x: self.terminal_cost(x * of_x) / of_cost,
            limits=lambda x, u, k: self.limits(x * of_x, u * of_u, k) / of_limits,
            link=link,
            first_state=self.first_state / of_x,
            previous_input=self.previous_input / of_u,
            guess=self.guess / of_u[None],
            lower=self.lower / of_u[None],
            upper=self.upper / of_u[None],
            penalty=self.penalty * of_limits[None, :soft] / of_cost,
        )

    def magnitudes(self, point: Linearization, w: Variables, y: PerRow) -> Magnitudes:
        """The largest over the stages."""
        (stages, limits, linking), nx = jax.tree.map(jnp.abs, point.blocks), self.states
        if linking is not None:
            missing = [(a - b, 0) for a, b in zip(limits.shape, linking.shape, strict=True)]
            limits += jnp.pad(linking, missing)
        applies = self.split(self.rows().present)[3]
        limits = jnp.where(applies[:, :, None], limits, 0.0)
        own_state = jnp.eye(*stages.dynamics.shape[1:])[None]
        jacobian = jnp.concatenate([jnp.maximum(stages.dynamics, own_state), limits], axis=1)
        costates, at_lower, at_upper, at_limits = self.split(jnp.abs(y))
        defects, _, _, values = self.split(jnp.abs(point.rows))
        gradient = jnp.abs(point.gradient).reshape(self.horizon, -1)
        force = gradient + transposed_times(jacobian, jnp.concatenate([costates, at_limits], 1))
        force += jnp.pad(at_lower + at_upper, ((0, 0), (nx, 0)))
        first = jnp.abs(jnp.concatenate([self.first_state, self.previous_input]))
        by_stage = Magnitudes(
            point=jnp.maximum(jnp.abs(w).reshape(self.horizon, -1), first[None]),
            width=self._pack(jnp.inf, self.upper - self.lower).reshape(self.horizon, -1),
            bound=jnp.pad(larger_bound(self.lower, self.upper), ((0, 0), (nx, 0))),
            gradient=gradient,
            force=force,
            hessian=stages.hessian + stages.dynamics_hessian,
            rows=jnp.concatenate([defects, jnp.where(applies, values, 0.0)], axis=1),
            jacobian=jacobian,
            objective=jnp.abs(point.objective)[None],
        )
        return jax.tree.map(lambda values: jnp.max(values, axis=0), by_stage)

    def box(self) -> tuple[Variables, Variables]:
        return self._pack(-jnp.inf, self.lower), self._pack(jnp.inf, self.upper)

    def rows(self) -> Rows:
        has_lower, has_upper, pinned = bound_kinds(self.lower, self.upper)
        applies = self.applies
        penalty = jnp.concatenate([self.penalty, jnp.full(applies.shape, jnp.inf)], axis=1)
        return Rows(
            present=self._join(
                True, has_lower, has_upper, jnp.concatenate([self.penalty != 0, applies], axis=1)
            ),
            equality=self._join(True, pinned, False, False),
            penalty=self._join(jnp.inf, jnp.inf, jnp.inf, penalty),
            bound=self._join(False, True, True, False, using=np),
            relaxable=self._join(False, False, False, True, using=np),
        )

    def cold_start(self) -> Variables:
        """Roll out the guess."""

        def advance(x: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
            x_next = self.step(x, *stage)
            # An unstable plant may run away; the defects then carry what the states cannot.
            sound = largest(x_next) <= 1e3 * (1 + largest(self.first_state))
            x_next = jnp.where(sound & jnp.isfinite(jnp.sum(x_next)), x_next, x)
            return x_next, x_next

        inputs = jnp.clip(self.guess, self.lower, self.upper)
        states = jax.lax.scan(advance, self.first_state, (inputs, jnp.arange(self.horizon)))[1]
        return self._pack(states, inputs)

    def evaluate(self, w: Variables) -> tuple[Scalar, PerRow]:
        (x, u), k = self.unpack(w), jnp.arange(self.horizon)
        costs = jax.vmap(self.stage_cost)(x, u, k)
        costs += jax.vmap(self.input_cost)(u, earlier(u, self.previous_input), k)
        reached = jax.vmap(self.step, (1, 1, 0), 1)(earlier(x, self.first_state).T, u.T, k).T
        limits = jax.vmap(self.limits)(x, u, k)
        if self.link is not None:
            linked = jax.vmap(self.link.function)(self._before(w, self.link), u, k)
            costs, limits = costs + linked[:, 0], jnp.concatenate([limits, linked[:, 1:]], axis=1)
        rows = self._join(reached - x, *bound_rows(u, self.lower, self.upper), limits)
        return jnp.sum(costs) + self.terminal_cost(x[-1]), rows

    def linearize(self, w: Variables, y: PerRow, weight: Scalar) -> Linearization:
        (x, u), k, nx = self.unpack(w), jnp.arange(self.horizon), self.states
        nu = u.shape[1]
        costates, y_lower, y_upper, y_limits = self.split(y)
        weights, blocks = jnp.full(self.horizon, weight), np.array(self.blocks)

        before = earlier(x, self.first_state)
        dynamics = second_order(self.step, (before, u), (k,), costates, blocks, blocks[:nx])
        stage = second_order(self.stage_cost, (x, u), (k,), weights, blocks)
        y_own, y_link = jnp.split(y_limits, [y_limits.shape[1] - self.linking], axis=1)
        limits = second_order(self.limits, (x, u), (k,), y_own)
        moves = second_order(self.input_cost, (u, earlier(u, self.previous_input)), (k,), weights)
        terminal = second_order(self.terminal_cost, (x[-1:],), (), weights[:1])

        last = self.horizon - 1
        hessian = stage.hessian + limits.hessian
        of_inputs = moves.hessian[:, :nu, :nu] + later(moves.hessian[:, nu:, nu:])
        hessian += jnp.pad(of_inputs, ((0, 0), (nx, 0), (nx, 0)))
        hessian += jnp.pad(terminal.hessian, ((last, 0), (0, nu), (0, nu)))
        by_state = later(dynamics.gradient[:, :nx]) - costates
        by_state += jnp.pad(terminal.gradient, ((last, 0), (0, 0)))
        by_input = dynamics.gradient[:, nx:] + y_upper - y_lower
        by_input += moves.gradient[:, :nu] + later(moves.gradient[:, nu:])
        objective = jnp.sum(stage.value + moves.value) + terminal.value[0]
        gradient = (stage.gradient + limits.gradient).ravel() + self._pack(by_state, by_input)
        coupling, values = moves.hessian[:, :nu, nu:], limits.value
        stages = riccati.Stages(dynamics.jacobian, dynamics.hessian, hessian, coupling)
        jacobian, linking = limits.jacobian, None

        if self.link is not None:
            width, y_link = self.link.width, jnp.concatenate([weights[:, None], y_link], axis=1)
            link = second_order(self.link.function, (self._before(w, self.link), u), (k,), y_link)
            objective += jnp.sum(link.value[:, 0])
            values = jnp.concatenate([values, link.value[:, 1:]], axis=1)
            by_before = jnp.pad(later(link.gradient[:, :width]), ((0, 0), (nx + nu - width, 0)))
            gradient += by_before.ravel() + self._pack(0.0, link.gradient[:, width:])
            # The first stage's predecessor is given, and may lie where a derivative is infinite.
            varies = (k > 0)[:, None] | (np.arange(width + nu) >= width)[None]
            bending = jnp.where(varies[:, :, None] & varies[:, None], link.hessian, 0.0)
            stages = with_linking_hessian(stages, bending)
            by_both = jnp.where(varies[:, None], link.jacobian[:, 1:], 0.0)
            own = jnp.pad(by_both[:, :, width:], ((0, 0), (0, 0), (nx, 0)))
            jacobian = jnp.concatenate([jacobian, own], axis=1)
            linking = by_both[:, :, :width] if self.linking else None

        inverse = inverse_diagonal(stages.hessian)
        norms = jnp.max(jnp.abs(jacobian), axis=2)
        if linking is not None:
            earlier_norms = jnp.max(jnp.abs(linking), axis=2)
            norms = jnp.maximum(norms, jnp.pad(earlier_norms, ((0, 0), (y_own.shape[1], 0))))
        squares = _Blocks(stages, jacobian**2, None if linking is None else linking**2)
        return Linearization(
            objective,
            self._join(dynamics.value - x, *bound_rows(u, self.lower, self.upper), values),
            gradient,
            self._join(jnp.max(jnp.abs(dynamics.jacobian), axis=2, initial=1.0), 1.0, 1.0, norms),
            self._join(1.0, inverse[:, nx:], inverse[:, nx:], squares.limits_times(inverse)),
            jnp.maximum(
                *totals(maxima=[jnp.abs(stages.hessian), jnp.abs(stages.dynamics_hessian)])
            ),
            _Blocks(stages, jacobian, linking),
        )

    def factor(
        self, blocks: _Blocks, shift: Variables, dual_shift: PerRow, hessian_weight: Scalar
    ) -> Factorization:
        """The dynamics hold exactly, whatever their dual shift."""
        stages = blocks.stages
        _, at_lower, at_upper, at_limits = self.split(
            jnp.where(dual_shift < INACTIVE, 1 / dual_shift, 0.0)
        )
        diagonal = (shift + self._pack(0.0, at_lower + at_upper)).reshape(self.horizon, 1, -1)
        hessian = hessian_weight * stages.hessian
        hessian += jnp.where(np.eye(diagonal.shape[2], dtype=bool)[None], diagonal, 0.0)
        hessian += self._limit_curvature(blocks.limits, at_limits)
        stages = riccati.Stages(
            stages.dynamics,
            hessian_weight * stages.dynamics_hessian,
            hessian,
            hessian_weight * stages.coupling,
        )
        if blocks.linking is not None:
            count, inputs = self.linking, self.previous_input.size
            both = jnp.concatenate([blocks.linking, blocks.limits[:, -count:, -inputs:]], axis=2)
            stages = with_linking_hessian(stages, _weighted_gram(both, at_limits[:, -count:]))
        factors, convex = riccati.factor(stages, np.array(self.blocks))
        never: Flag = jnp.asarray(False)
        return Factorization((factors, dual_shift), convex, never)

    def _limit_curvature(
        self, limits: Float[Array, "horizon limits n"], weights: Float[Array, "horizon limits"]
    ) -> Float[Array, "horizon n n"]:
        """Jᵀ diag(weights) J of the limits that stay within their stage."""
        count = limits.shape[1] - self.linking
        limits, weights = limits[:, :count], weights[:, :count]
        soft, size = self.penalty.shape[1], limits.shape[2]
        if soft * size**2 < LIBRARY_REDUCTION:
            return _weighted_gram(limits, weights)
        # On an active set, soft limits that no stage touches have no weight.
        return jax.lax.cond(
            jnp.any(weights[:, :soft] != 0),
            lambda: _weighted_gram(limits, weights),
            lambda: _weighted_gram(limits[:, soft:], weights[:, soft:]),
        )

    def solve(
        self, blocks: _Blocks, factors: Any, dual: Variables, primal: PerRow
    ) -> tuple[Variables, PerRow, PerRow]:
        factors, dual_shift = factors
        defects = self.split(primal)[0]
        _, at_lower, at_upper, at_limits = self.split(primal / dual_shift)
        gradient = (dual + self._pack(0.0, at_upper - at_lower)).reshape(self.horizon, -1)
        gradient += blocks.times_limits(at_limits)
        dv, costates = riccati.solve(blocks.stages.dynamics, factors, gradient, defects)
        du = dv[:, self.states :]
        change = self._join(-defects, -du, du, blocks.limits_times(dv))
        dy = jnp.concatenate([costates.ravel(), ((change + primal) / dual_shift)[costates.size :]])
        return dv.ravel(), dy, change

    def multiply(self, blocks: _Blocks, dw: Variables, dy: PerRow) -> tuple[Variables, PerRow]:
        stages, nx, (dx, du) = blocks.stages, self.states, self.unpack(dw)
        dv, dz = dw.reshape(self.horizon, -1), jnp.concatenate([earlier(dx), du], axis=1)
        costates, at_lower, at_upper, at_limits = self.split(dy)
        by_z = times(stages.dynamics_hessian, dz) + transposed_times(stages.dynamics, costates)
        by_input = by_z[:, nx:] + at_upper - at_lower + times(stages.coupling, earlier(du))
        by_input += later(transposed_times(stages.coupling, du))
        by_v = times(stages.hessian, dv) + blocks.times_limits(at_limits)
        return (
            by_v.ravel() + self._pack(later(by_z[:, :nx]) - costates, by_input),
            self._join(times(stages.dynamics, dz) - dx, -du, du, blocks.limits_times(dv)),
        )
