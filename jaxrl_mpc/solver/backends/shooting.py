"""An optimal-control problem in multiple-shooting form, with the Riccati back end."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrl_mpc.solver.backends import associative, riccati
from jaxrl_mpc.solver.backends.link import Link, with_linking_hessian
from jaxrl_mpc.solver.backends.stage_derivatives import SecondOrder, second_order
from jaxrl_mpc.solver.backends.stages import earlier, later, times, transposed_times
from jaxrl_mpc.solver.iteration.barrier import push_inside
from jaxrl_mpc.solver.precision import ROUNDING, ByPrecision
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
from jaxrl_mpc.xla.kernels import portable
from jaxrl_mpc.xla.linear_algebra import transposed_dot
from jaxrl_mpc.xla.reductions import LIBRARY_REDUCTION, largest_along, totals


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
    weighted = rows * weights[:, :, None]
    if portable():
        return weighted.mT @ rows
    return jax.lax.map(lambda pair: transposed_dot(*pair), (weighted, rows))


class ShootingProgram(Program):
    """The variables are (x_{k+1}, u_k), stage by stage.

    The rows are the dynamics, the lower bounds, the upper bounds, then the limits with the link's
    last, each group stage by stage. Every function but the terminal cost takes the stage's number
    last. The bounds are on the inputs, or on states and inputs. Those on states may be broken on
    the way, like limits, since the dynamics never are.

    A `well_scaled` program keeps its units, and has finite derivatives by its first state.
    """

    step: Callable[[Array, Array, Array], Array]
    departure_cost: Callable[[Array, Array, Array], Scalar] | None  # (x_k, u_k, k)
    arrival_cost: Callable[[Array, Array, Array], Scalar]  # (x_{k+1}, u_k, k)
    input_cost: Callable[[Array, Array, Array], Scalar]
    terminal_cost: Callable[[Array], Scalar]
    limits: Callable[[Array, Array, Array], Array]
    link: Link | None
    first_state: Float[Array, " states"]
    previous_input: Float[Array, " inputs"]
    guess: Float[Array, "horizon inputs"]
    lower: Float[Array, "horizon bounded"]
    upper: Float[Array, "horizon bounded"]
    penalty: Float[Array, "horizon limits"]  # infinite on a hard limit, zero where none applies
    equality: tuple[bool, ...] = eqx.field(static=True)  # for each limit
    soft: int = eqx.field(static=True)  # how many of the first limits are soft
    blocks: tuple[int, ...] = eqx.field(static=True)
    well_scaled: bool = eqx.field(static=True)
    parallel: bool = eqx.field(static=True, default=False)

    least_dual_shift: ClassVar[ByPrecision] = ByPrecision(1e-10, 1e-4)
    cold_starts: ClassVar[int] = 4

    @property
    def horizon(self) -> int:
        return self.lower.shape[0]

    @property
    def states(self) -> int:
        return self.first_state.size

    @property
    def row_widths(self) -> tuple[int, int, int, int]:
        return self.states, self.bounded, self.bounded, self.penalty.shape[1]

    @property
    def inputs(self) -> int:
        return self.previous_input.size

    @property
    def bounded(self) -> int:
        """How many of each stage's last variables have bounds."""
        return self.lower.shape[1]

    @property
    def linking(self) -> int:
        return 0 if self.link is None else self.link.rows

    @property
    def _recursion(self) -> Any:
        return associative if self.parallel else riccati

    def in_parallel(self) -> "ShootingProgram":
        return dataclasses.replace(self, parallel=True)

    def unpack(self, w: Variables) -> tuple[Array, Array]:
        """x_1 … x_N and u_0 … u_{N−1}."""
        stages = w.reshape(self.horizon, -1)
        return stages[:, : self.states], stages[:, self.states :]

    def split(self, per_row: Array) -> list[Array]:
        groups = jnp.split(per_row, self.horizon * np.cumsum(self.row_widths)[:-1])
        return [g.reshape(self.horizon, n) for g, n in zip(groups, self.row_widths, strict=True)]

    def join(self, *groups: Any, using: Any = jnp) -> Any:
        shapes = [(self.horizon, width) for width in self.row_widths]
        return using.concatenate(
            [using.broadcast_to(g, shape).ravel() for g, shape in zip(groups, shapes, strict=True)]
        )

    def pack(self, first: Any, last: Array) -> Variables:
        """From each stage's `last` variables, and the others."""
        first = jnp.broadcast_to(first, (self.horizon, self.states + self.inputs - last.shape[1]))
        return jnp.concatenate([first, last], axis=1).ravel()

    def _with_bounds(self, w: Variables) -> Float[Array, "horizon bounded"]:
        return w.reshape(self.horizon, -1)[:, -self.bounded :]

    def _before(self, w: Variables, columns: slice) -> tuple[Array, Array]:
        """Those of (x_k, u_{k−1}) for the first stage, and for the later ones."""
        first = jnp.concatenate([self.first_state, self.previous_input])
        return first[columns], w.reshape(self.horizon, -1)[:-1, columns]

    def _each_stage(self, function: Callable[..., Array], w: Variables, columns: slice) -> Array:
        """`function(before, u_k, k)`. Unless asked, nothing is differentiated by the given x_0."""
        (first, rest), u, k = self._before(w, columns), self.unpack(w)[1], jnp.arange(self.horizon)
        each = jax.vmap(function, (1, 1, 0), -1)
        if self.well_scaled:
            return each(jnp.concatenate([first[None], rest]).T, u.T, k).T
        return jnp.concatenate([function(first, u[0], k[0])[None], each(rest.T, u[1:].T, k[1:]).T])

    def _second_order(
        self,
        function: Callable[..., Array],
        w: Variables,
        columns: slice,
        weights: Array,
        *blocks: np.ndarray,
    ) -> SecondOrder:
        """The derivatives of such a function. Those by x_0 may be infinite, and are not needed."""
        (first, rest), u, k = self._before(w, columns), self.unpack(w)[1], jnp.arange(self.horizon)
        before = jnp.concatenate([first[None], rest])
        given = not self.well_scaled
        return second_order(function, (before, u), (k,), weights, *blocks, first_is_given=given)

    def _step_and_cost(self, w: Variables, costates: Array, weights: Array) -> SecondOrder:
        """The cost that shares the step's arguments shares its kernel too, as one more result."""
        states, blocks, cost = slice(self.states), np.array(self.blocks), self.departure_cost
        if cost is None:
            return self._second_order(self.step, w, states, costates, blocks, blocks[states])

        def both(*stage: Array) -> Array:
            return jnp.append(self.step(*stage), cost(*stage))

        weights, of_results = jnp.column_stack([costates, weights]), np.zeros(self.states + 1, int)
        return self._second_order(both, w, states, weights, 0 * blocks, of_results)

    def users_units(self) -> Units | None:
        states, inputs, limits = self.states, self.inputs, self.penalty.shape[1]
        ones = Units(jnp.ones(states + inputs), jnp.ones(states + limits), jnp.ones(()))
        return None if self.well_scaled else ones

    def expanded(self, units: Units) -> Units:
        """All stages have the same units, and a defect has its state's."""
        of_x, of_bounds = units.variables[: self.states], units.variables[-self.bounded :]
        rows = self.join(of_x, of_bounds, of_bounds, units.rows[self.states :])
        return Units(jnp.tile(units.variables, self.horizon), rows, units.objective)

    def in_units(self, units: Units | None) -> "ShootingProgram":
        if units is None:
            return self
        (of_x, of_u), of_cost = jnp.split(units.variables, [self.states]), units.objective
        link = self.link
        of_limits, of_link = jnp.split(units.rows, [units.rows.size - self.linking])
        of_limits = of_limits[self.states :]
        if link is not None:
            of_before, linked = units.variables[-link.width :], link.function
            link = dataclasses.replace(
                link, function=lambda v, u, k: linked(v * of_before, u * of_u, k) / of_link
            )

        def cost(given: Callable[..., Scalar]) -> Callable[..., Scalar]:
            return lambda x, u, k: given(x * of_x, u * of_u, k) / of_cost

        return dataclasses.replace(
            self,
            step=lambda x, u, k: self.step(x * of_x, u * of_u, k) / of_x,
            departure_cost=self.departure_cost and cost(self.departure_cost),
            arrival_cost=cost(self.arrival_cost),
            input_cost=lambda u, last, k: self.input_cost(u * of_u, last * of_u, k) / of_cost,
            terminal_cost=lambda x: self.terminal_cost(x * of_x) / of_cost,
            limits=lambda x, u, k: self.limits(x * of_x, u * of_u, k) / of_limits,
            link=link,
            first_state=self.first_state / of_x,
            previous_input=self.previous_input / of_u,
            guess=self.guess / of_u[None],
            lower=self.lower / units.variables[None, -self.bounded :],
            upper=self.upper / units.variables[None, -self.bounded :],
            penalty=self.penalty * units.rows[None, self.states :] / of_cost,
        )

    def magnitudes(self, point: Linearization, w: Variables, y: PerRow) -> Magnitudes:
        """The largest over the stages."""
        stages, limits, linking = jax.tree.map(jnp.abs, point.blocks)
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
        force += self.pack(0.0, at_lower + at_upper).reshape(self.horizon, -1)
        first = jnp.abs(jnp.concatenate([self.first_state, self.previous_input]))
        sizes = jnp.maximum(jnp.abs(w).reshape(self.horizon, -1), first[None])
        hessian = stages.hessian + stages.dynamics_hessian
        # A heavy penalty may weigh on some stages only.
        load = force + times(hessian, jnp.max(sizes, axis=0)[None])
        shares = load / jnp.max(load, axis=0)[None]
        weakest = jnp.min(jnp.where(shares > 10 * ROUNDING(), shares, 1.0), axis=0)
        by_stage = Magnitudes(
            point=sizes,
            width=self.pack(jnp.inf, self.upper - self.lower).reshape(self.horizon, -1),
            bound=self.pack(0.0, larger_bound(self.lower, self.upper)).reshape(self.horizon, -1),
            gradient=gradient,
            force=force,
            weakest=weakest[None],
            hessian=hessian,
            rows=jnp.concatenate([defects, jnp.where(applies, values, 0.0)], axis=1),
            jacobian=jacobian,
            objective=jnp.abs(point.objective)[None],
        )
        return jax.tree.map(lambda values: largest_along(values, 0), by_stage)

    def box(self) -> tuple[Variables, Variables]:
        lower, upper = self.input_bounds()
        return self.pack(-jnp.inf, lower), self.pack(jnp.inf, upper)

    def input_bounds(self) -> tuple[Array, Array]:
        return self.lower[:, -self.inputs :], self.upper[:, -self.inputs :]

    def rows(self) -> Rows:
        has_lower, has_upper, pinned = bound_kinds(self.lower, self.upper)
        of_inputs = np.arange(self.bounded) >= self.bounded - self.inputs
        return Rows(
            present=self.join(True, has_lower, has_upper, self.penalty != 0),
            equality=self.join(True, pinned, False, np.array(self.equality, bool)),
            penalty=self.join(
                jnp.inf, jnp.inf, jnp.inf, jnp.where(self.penalty != 0, self.penalty, jnp.inf)
            ),
            bound=self.join(False, of_inputs, of_inputs, False, using=np),
            relaxable=self.join(False, ~of_inputs, ~of_inputs, True, using=np),
        )

    def inputs_within(self, share: np.ndarray | float) -> Float[Array, "horizon inputs"]:
        """That far from the lower to the upper bounds. A missing one is taken near the guess."""
        lower, upper = self.input_bounds()
        guess = jnp.clip(self.guess, lower, upper)
        reach = jnp.maximum(1.0, jnp.abs(guess))
        lower = jnp.where(lower > -jnp.inf, lower, guess - reach / 2)
        return lower + share * (jnp.where(upper < jnp.inf, upper, guess + reach) - lower)

    def cold_start(self, trial: Int[Array, ""]) -> Variables:
        """Roll out the guess; hold the first state; roll out middling inputs; hold one nearby."""
        first = self.first_state
        first += jnp.where(trial == 3, 0.01 * jnp.where(first == 0, 1.0, first), 0.0)
        lower, upper = (
            self.pack(end, bound).reshape(self.horizon, -1)[:, : self.states]
            for end, bound in ((-jnp.inf, self.lower), (jnp.inf, self.upper))
        )

        def advance(x: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
            x_next, k = self.step(x, *stage), stage[1]
            # An unstable plant may run away; the defects then carry what the states cannot.
            sound = largest(x_next) <= 1e3 * (1 + largest(self.first_state))
            x_next = jnp.where(sound & jnp.isfinite(jnp.sum(x_next)) & (trial % 2 == 0), x_next, x)
            if self.bounded > self.inputs:
                x_next = push_inside(x_next, lower[k], upper[k])
            return x_next, x_next

        inputs = jnp.where(trial < 2, self.guess, self.inputs_within(0.5))
        inputs = jnp.clip(inputs, *self.input_bounds())
        states = jax.lax.scan(advance, first, (inputs, jnp.arange(self.horizon)))[1]
        return self.pack(states, inputs)

    def evaluate(self, w: Variables) -> tuple[Scalar, PerRow]:
        (x, u), k = self.unpack(w), jnp.arange(self.horizon)
        costs = jax.vmap(self.arrival_cost)(x, u, k)
        costs += jax.vmap(self.input_cost)(u, earlier(u, self.previous_input), k)
        reached = self._each_stage(self.step, w, slice(self.states))
        limits = jax.vmap(self.limits)(x, u, k)
        if self.departure_cost is not None:
            costs += self._each_stage(self.departure_cost, w, slice(self.states))
        if self.link is not None:
            linked = self._each_stage(self.link.function, w, slice(-self.link.width, None))
            limits = jnp.concatenate([limits, linked], axis=1)
        rows = self.join(
            reached - x, *bound_rows(self._with_bounds(w), self.lower, self.upper), limits
        )
        return jnp.sum(costs) + self.terminal_cost(x[-1]), rows

    def linearize(self, w: Variables, y: PerRow, weight: Scalar) -> Linearization:
        (x, u), k, nx = self.unpack(w), jnp.arange(self.horizon), self.states
        nu = u.shape[1]
        costates, y_lower, y_upper, y_limits = self.split(y)
        weights, blocks = jnp.full(self.horizon, weight), np.array(self.blocks)

        dynamics = self._step_and_cost(w, costates, weights)
        stage = second_order(self.arrival_cost, (x, u), (k,), weights, blocks)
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
        by_input = (
            dynamics.gradient[:, nx:] + moves.gradient[:, :nu] + later(moves.gradient[:, nu:])
        )
        objective = jnp.sum(stage.value + moves.value) + terminal.value[0]
        objective += jnp.sum(dynamics.value[:, nx:])
        gradient = (stage.gradient + limits.gradient).ravel() + self.pack(by_state, by_input)
        gradient += self.pack(0.0, y_upper - y_lower)
        coupling, values = moves.hessian[:, :nu, nu:], limits.value
        stages = riccati.Stages(dynamics.jacobian[:, :nx], dynamics.hessian, hessian, coupling)
        jacobian, linking = limits.jacobian, None

        if self.link is not None:
            width = self.link.width
            one_block = np.zeros(width + nu, int), np.zeros(self.linking, int)
            sparse = () if self.well_scaled else one_block
            link = self._second_order(self.link.function, w, slice(-width, None), y_link, *sparse)
            values = jnp.concatenate([values, link.value], axis=1)
            by_before = jnp.pad(later(link.gradient[:, :width]), ((0, 0), (nx + nu - width, 0)))
            gradient += by_before.ravel() + self.pack(0.0, link.gradient[:, width:])
            stages = with_linking_hessian(stages, link.hessian)
            varies = (k > 0)[:, None] | (np.arange(width + nu) >= width)[None]
            by_both = jnp.where(varies[:, None], link.jacobian, 0.0)
            own = jnp.pad(by_both[:, :, width:], ((0, 0), (0, 0), (nx, 0)))
            jacobian = jnp.concatenate([jacobian, own], axis=1)
            linking = by_both[:, :, :width]

        inverse = inverse_diagonal(stages.hessian)
        if self.departure_cost is not None:
            at_start = inverse_diagonal(stages.dynamics_hessian)
            of_states = jnp.vstack([at_start[1:, :nx], inverse[-1:, :nx]])
            inverse = jnp.minimum(inverse, jnp.hstack([of_states, at_start[:, nx:]]))
        norms = largest_along(jacobian, 2)
        if linking is not None:
            earlier_norms = largest_along(linking, 2)
            norms = jnp.maximum(norms, jnp.pad(earlier_norms, ((0, 0), (y_own.shape[1], 0))))
        squares = _Blocks(stages, jacobian**2, None if linking is None else linking**2)
        return Linearization(
            objective,
            self.join(
                dynamics.value[:, :nx] - x,
                *bound_rows(self._with_bounds(w), self.lower, self.upper),
                values,
            ),
            gradient,
            self.join(largest_along(stages.dynamics, 2, least=1.0), 1.0, 1.0, norms),
            self.join(1.0, *2 * [inverse[:, -self.bounded :]], squares.limits_times(inverse)),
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
        diagonal = (shift + self.pack(0.0, at_lower + at_upper)).reshape(self.horizon, 1, -1)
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
        factors, convex = self._recursion.factor(stages, np.array(self.blocks))
        never: Flag = jnp.asarray(False)
        return Factorization((factors, dual_shift), convex, never)

    def _limit_curvature(
        self, limits: Float[Array, "horizon limits n"], weights: Float[Array, "horizon limits"]
    ) -> Float[Array, "horizon n n"]:
        """Jᵀ diag(weights) J of the limits that stay within their stage."""
        count = limits.shape[1] - self.linking
        limits, weights = limits[:, :count], weights[:, :count]
        soft, size = self.soft, limits.shape[2]
        if soft * size**2 < LIBRARY_REDUCTION or portable():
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
        gradient = (dual + self.pack(0.0, at_upper - at_lower)).reshape(self.horizon, -1)
        gradient += blocks.times_limits(at_limits)
        dv, costates = self._recursion.solve(blocks.stages.dynamics, factors, gradient, defects)
        moved = dv[:, -self.bounded :]
        change = self.join(-defects, -moved, moved, blocks.limits_times(dv))
        dy = jnp.concatenate([costates.ravel(), ((change + primal) / dual_shift)[costates.size :]])
        return dv.ravel(), dy, change

    def multiply(self, blocks: _Blocks, dw: Variables, dy: PerRow) -> tuple[Variables, PerRow]:
        stages, nx, (dx, du) = blocks.stages, self.states, self.unpack(dw)
        dv, dz = dw.reshape(self.horizon, -1), jnp.concatenate([earlier(dx), du], axis=1)
        costates, at_lower, at_upper, at_limits = self.split(dy)
        by_z = times(stages.dynamics_hessian, dz) + transposed_times(stages.dynamics, costates)
        by_input = by_z[:, nx:] + times(stages.coupling, earlier(du))
        by_input += later(transposed_times(stages.coupling, du))
        by_v = times(stages.hessian, dv) + blocks.times_limits(at_limits)
        by_bounds, moved = self.pack(0.0, at_upper - at_lower), dv[:, -self.bounded :]
        return (
            by_v.ravel() + by_bounds + self.pack(later(by_z[:, :nx]) - costates, by_input),
            self.join(times(stages.dynamics, dz) - dx, -moved, moved, blocks.limits_times(dv)),
        )
