"""An optimal-control problem in multiple-shooting form, with the Riccati back end."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrl_mpc.solver.backends import associative, cold_starts, fixed_rows, riccati, staging
from jaxrl_mpc.solver.backends.sparse import Pattern, Sparse, combine, take
from jaxrl_mpc.solver.backends.stages import earlier, later
from jaxrl_mpc.solver.backends.terms import InUnits, Neighbours, Term
from jaxrl_mpc.solver.precision import ROUNDING, ByPrecision
from jaxrl_mpc.solver.program import (
    INACTIVE,
    Factorization,
    Flag,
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
    same_kind,
)
from jaxrl_mpc.solver.stability import contracts
from jaxrl_mpc.xla.batching import select
from jaxrl_mpc.xla.eager import traced_once
from jaxrl_mpc.xla.kernels import portable
from jaxrl_mpc.xla.native import one_kernel
from jaxrl_mpc.xla.reductions import largest_along, shared

PerVariable = Float[Array, "states+inputs horizon"]


class _Blocks(NamedTuple):
    """The derivatives at one point. The sparse matrices have a column for each of `Neighbours`."""

    dynamics: Sparse
    limits: Sparse
    hessian: Sparse
    terminal: Float[Array, "states states"]
    transition: Float[Array, "horizon s q"]


class _Factors(NamedTuple):
    """The Riccati factors. If the program `reuses_factors`, the factored matrices are kept too."""

    recursion: riccati.Factors
    stiffness: PerRow  # 1 / dual shift: the weight with which a row enters the Hessian
    dynamics: Sparse | None = None
    hessian: Sparse | None = None  # in the recursion's variables
    terminal: Float[Array, "s s"] | None = None


def _neighbours(variables: PerVariable, given: Array | None = None) -> Neighbours:
    """Stack (x_k, u_{k−1}) on (x_{k+1}, u_k) for each stage k. `given` is (x_0, u_{−1})."""
    return shared(jnp.concatenate([earlier(variables, given), variables]))


def _by_variable(values: Neighbours) -> PerVariable:
    """Sum the entries that belong to the same variable. This is the transpose of `_neighbours`."""
    as_earlier, as_current = jnp.split(shared(values), 2)
    return shared(later(as_earlier) + as_current)


def _least(sizes: Float[Array, "n horizon"]) -> Float[Array, " n"]:
    """Return the smallest positive size over the stages.

    A large size may come from a number that only switches a limit off at its stage.
    """
    return jnp.min(jnp.where(sizes > 0, sizes, jnp.inf), axis=1)


class ShootingProgram(Program):
    """A program whose variables at stage k are x_{k+1} and u_k.

    The stage is the last axis of every array, and the fastest index of every vector. The rows are
    the dynamics, the lower bounds, the upper bounds, and then the other constraints, called limits.
    The bounds are on the inputs, or on the states and the inputs. An iterate may violate a state
    bound, as it may a limit, because the dynamics are never relaxed. A `well_scaled` program is not
    rescaled.
    """

    step: Term
    costs: tuple[Term, ...]
    limits: tuple[Term, ...]
    terminal_cost: Callable[[Array, Array, Array], Scalar]  # of x_N; its other arguments are empty
    first_state: Float[Array, " states"]
    previous_input: Float[Array, " inputs"]
    guess: Float[Array, "inputs horizon"]
    state_guess: Float[Array, "states horizon"] | None
    stiffness: Callable[[Array, Array, Array], Array] | None  # as in `ControlProblem`
    lower: Float[Array, "bounded horizon"]
    upper: Float[Array, "bounded horizon"]
    penalty: Float[Array, "limits horizon"]  # infinite on a hard limit, zero where none applies
    equality: tuple[bool, ...] = eqx.field(static=True)  # for each limit
    well_scaled: bool = eqx.field(static=True)
    parallel: bool = eqx.field(static=True, default=False)

    least_dual_shift: ClassVar[ByPrecision] = ByPrecision(1e-10, 1e-4)
    cold_starts: ClassVar[int] = cold_starts.COLD_STARTS

    @property
    def horizon(self) -> int:
        return self.lower.shape[1]

    @property
    def states(self) -> int:
        return self.first_state.size

    @property
    def inputs(self) -> int:
        return self.previous_input.size

    @property
    def bounded(self) -> int:
        """The number of variables with bounds in a stage. They are the stage's last variables."""
        return len(self.lower)

    @property
    def row_counts(self) -> tuple[int, int, int, int]:
        return self.states, self.bounded, self.bounded, len(self.penalty)

    @property
    def _given(self) -> Float[Array, " states+inputs"]:
        return jnp.concatenate([self.first_state, self.previous_input])

    @property
    def _is_linear(self) -> bool:
        return not any(term.structure.hessian.rows.size for term in (self.step, *self.limits))

    @property
    def _layout(self) -> staging.Layout:
        return staging.Layout.of(self.step, self.costs, self.limits)

    @property
    def _recursion(self) -> Any:
        return associative if self.parallel else riccati

    def in_parallel(self) -> "ShootingProgram":
        return dataclasses.replace(self, parallel=True)

    @property
    def reuses_factors(self) -> bool:
        """Whether the rows are linear, and no real batch would be slowed by the reuse's loop."""
        return self._is_linear and not (self.well_scaled or self.parallel or portable())

    def without_curvature(self) -> "ShootingProgram":
        limits = tuple(term.without_curvature() for term in self.limits)
        return dataclasses.replace(self, step=self.step.without_curvature(), limits=limits)

    def by_stage(self, w: Variables) -> PerVariable:
        return w.reshape(-1, self.horizon)

    def split(self, per_row: Array) -> list[Array]:
        """Split a vector of rows into the dynamics, the lower and upper bounds, and the limits."""
        return jnp.split(per_row.reshape(-1, self.horizon), np.cumsum(self.row_counts)[:-1])

    def join(self, *groups: Any, using: Any = jnp) -> Any:
        """Broadcast and concatenate the four groups of rows. This is the inverse of `split`."""
        pairs = zip(groups, self.row_counts, strict=True)
        rows = using.concatenate([using.broadcast_to(g, (n, self.horizon)) for g, n in pairs])
        return (rows if using is np else shared(rows)).ravel()

    def padded(self, first: Any, last: Array) -> PerVariable:
        """Stack `first`, broadcast to fill the remaining variables of each stage, on `last`."""
        first = jnp.broadcast_to(first, (self.states + self.inputs - len(last), self.horizon))
        return shared(jnp.concatenate([first, last]))

    def _per_limit(self, values: Array) -> list[Array]:
        return jnp.split(values, np.cumsum([term.rows for term in self.limits], dtype=int))[:-1]

    def _at_end(self, x: Array) -> Scalar:
        return self.terminal_cost(x, jnp.zeros(0), jnp.zeros(0))

    def without_fixed_rows(
        self, w: Variables, tolerance: float, warm: Flag | bool = True
    ) -> tuple[Program, PerRow]:
        if not self.may_degenerate:
            return super().without_fixed_rows(w, tolerance)
        inputs = jnp.where(warm, self.by_stage(w)[self.states :], self.guess)
        return fixed_rows.without_fixed_rows(self, inputs, tolerance)

    def users_units(self) -> Units | None:
        states, inputs, limits = self.states, self.inputs, len(self.penalty)
        ones = Units(jnp.ones(states + inputs), jnp.ones(states + limits), jnp.ones(()))
        return None if self.well_scaled else ones

    def expanded(self, units: Units) -> Units:
        """All stages share their units, and a row of the dynamics has the unit of its state."""
        of_x, of_bounds = units.variables[: self.states], units.variables[-self.bounded :]
        rows = jnp.concatenate([of_x, of_bounds, of_bounds, units.rows[self.states :]])
        variables, rows = (
            shared(jnp.repeat(unit, self.horizon)) for unit in (units.variables, rows)
        )
        return Units(variables, rows, units.objective)

    def in_units(self, units: Units | None) -> "ShootingProgram":
        if units is None:
            return self
        (of_x, of_u), of_cost = jnp.split(units.variables, [self.states]), units.objective
        of_bounds, of_limits = units.variables[-self.bounded :, None], units.rows[self.states :]
        limits = zip(self.limits, self._per_limit(of_limits), strict=True)
        return dataclasses.replace(
            self,
            step=self.step.in_units(units.variables, of_x),
            costs=tuple(term.in_units(units.variables, of_cost) for term in self.costs),
            limits=tuple(term.in_units(units.variables, unit) for term, unit in limits),
            terminal_cost=InUnits(self.terminal_cost, of_x, of_cost),
            first_state=self.first_state / of_x,
            previous_input=self.previous_input / of_u,
            guess=self.guess / of_u[:, None],
            state_guess=None if self.state_guess is None else self.state_guess / of_x[:, None],
            stiffness=None,
            lower=self.lower / of_bounds,
            upper=self.upper / of_bounds,
            penalty=self.penalty * of_limits[:, None] / of_cost,
        )

    def magnitudes(self, point: Linearization, w: Variables, y: PerRow) -> Magnitudes:
        """Take the largest magnitudes over the stages. x_k and x_{k+1} count as one variable."""
        nx, size, blocks = self.states, self.states + self.inputs, point.blocks
        costates, at_lower, at_upper, at_limits = self.split(jnp.abs(y))
        defects, _, _, values = self.split(point.rows)
        applies = self.penalty != 0
        limits = blocks.limits.map(
            lambda entries: entries * take(applies, blocks.limits.pattern.rows)
        )
        jacobian = Sparse.stacked([blocks.dynamics, limits]).map(jnp.abs).folded(size)
        hessian = blocks.hessian.map(jnp.abs).folded(size, symmetric=True).summed()
        terminal = jnp.pad(jnp.abs(blocks.terminal), (0, self.inputs))

        gradient = self.by_stage(jnp.abs(point.gradient))
        force = gradient + jacobian.T @ shared(jnp.concatenate([costates, at_limits]))
        force += self.padded(0.0, at_lower + at_upper) + jnp.pad(
            costates, ((0, self.inputs), (0, 0))
        )
        force = shared(force)
        variables = self.by_stage(w)
        first = jnp.concatenate([self.first_state, variables[nx:, 0]])
        travel = largest_along(variables - first[:, None], 1)
        # A heavy penalty may act at some stages only, so the weakest stage is recorded too.
        load = force + hessian.mirrored() @ jnp.broadcast_to(travel[:, None], force.shape)
        at_end = jnp.sum(terminal * travel[None], axis=1, keepdims=True)
        load = shared(
            load + jnp.where(np.arange(self.horizon)[None] == self.horizon - 1, at_end, 0)
        )
        shares = load / largest_along(load, 1)[:, None]
        curvature, bounds = hessian.largest(), (self.lower, self.upper)
        values = jnp.where(np.array(self.equality, bool)[:, None], jnp.abs(values), values)
        worst = jnp.max(jnp.where(applies, values, -jnp.inf), axis=1)
        return Magnitudes(
            point=largest_along(variables, 1),
            travel=travel,
            width=_least(self.padded(jnp.inf, self.upper - self.lower)),
            bound=_least(self.padded(0.0, farther_bound(variables[-self.bounded :], *bounds))),
            gradient=largest_along(gradient, 1),
            force=largest_along(force, 1),
            weakest=jnp.min(jnp.where(shares > 10 * ROUNDING(), shares, 1.0), axis=1),
            hessian=jnp.maximum(jnp.maximum(curvature, curvature.T), terminal),
            rows=jnp.append(largest_along(defects, 1), jnp.maximum(worst, 0.0)),
            slack=jnp.pad(jnp.maximum(-worst, 0.0), (nx, 0)),
            jacobian=jnp.maximum(
                jacobian.largest(), jnp.pad(jnp.eye(nx, size), ((0, len(values)), (0, 0)))
            ),
            objective=jnp.abs(point.objective),
        )

    def box(self) -> tuple[Variables, Variables]:
        lower, upper = self.input_bounds()
        return self.padded(-jnp.inf, lower).ravel(), self.padded(jnp.inf, upper).ravel()

    def input_bounds(self) -> tuple[Array, Array]:
        return self.lower[-self.inputs :], self.upper[-self.inputs :]

    def rows(self) -> Rows:
        has_lower, has_upper, pinned = bound_kinds(self.lower, self.upper)
        of_inputs = (np.arange(self.bounded) >= self.bounded - self.inputs)[:, None]
        applies = self.penalty != 0
        return Rows(
            present=self.join(True, has_lower, has_upper, applies),
            equality=self.join(True, pinned, False, np.array(self.equality, bool)[:, None]),
            penalty=self.join(jnp.inf, jnp.inf, jnp.inf, jnp.where(applies, self.penalty, jnp.inf)),
            bound=self.join(False, of_inputs, of_inputs, False, using=np),
            relaxable=self.join(False, ~of_inputs, ~of_inputs, True, using=np),
        )

    def inputs_within(self, share: np.ndarray | float) -> Float[Array, "inputs horizon"]:
        """Return the inputs that lie this `share` of the way from the lower to the upper bounds.

        A missing bound is replaced by a value near the guess.
        """
        lower, upper = self.input_bounds()
        guess = jnp.clip(self.guess, lower, upper)
        reach = jnp.maximum(1.0, jnp.abs(guess))
        lower = jnp.where(lower > -jnp.inf, lower, guess - reach / 2)
        return lower + share * (jnp.where(upper < jnp.inf, upper, guess + reach) - lower)

    def cold_start(self, trial: Int[Array, ""], inside: Flag) -> Variables:
        return cold_starts.cold_start(self, trial, inside)

    def integrates_stably(self, w: Variables, solved: Flag) -> Flag | bool:
        """Test the middle of each sample. After a failure, whose `w` is arbitrary, test x_0."""
        if self.stiffness is None:
            return True
        states, inputs = jnp.split(self.by_stage(w), [self.states])
        middle = (earlier(states, self.first_state) + states) / 2
        start = self.first_state[:, None], jnp.clip(self.guess, *self.input_bounds())
        return contracts(self.stiffness, *select(solved, (middle, inputs), start))

    def linear_start(self) -> Variables | None:
        return self.plain_start() if self._is_linear else None

    def plain_start(self) -> Variables:
        states = self.first_state[:, None] if self.state_guess is None else self.state_guess
        return self.padded(states, self.guess).ravel()

    def rows_from(self, variables: PerVariable, reached: Array, limits: list[Array]) -> PerRow:
        """Assemble all rows from the states that the steps `reached` and the limits' values."""
        bounds = bound_rows(variables[-self.bounded :], self.lower, self.upper)
        limited = jnp.concatenate([variables[:0], *limits])
        return self.join(reached - variables[: self.states], *bounds, limited)

    def cost_and_limits(self, variables: PerVariable) -> tuple[Scalar, list[Array]]:
        given = self._given, variables
        cost = sum((jnp.sum(term.values(*given)) for term in self.costs), jnp.zeros(()))
        cost += self._at_end(variables[: self.states, -1])
        return cost, [term.values(*given) for term in self.limits]

    def evaluate(self, w: Variables) -> tuple[Scalar, PerRow]:
        variables = self.by_stage(w)
        cost, limits = self.cost_and_limits(variables)
        return cost, self.rows_from(variables, self.step.values(self._given, variables), limits)

    @traced_once
    def linearize(self, w: Variables, y: PerRow, weight: Scalar) -> Linearization:
        variables, nx, nu = self.by_stage(w), self.states, self.inputs
        costates, at_lower, at_upper, at_limits = self.split(y)
        neighbours = _neighbours(variables, self._given)
        step = self.step.second_order(neighbours, costates)
        weights = jnp.full(self.horizon, weight)
        costs = [term.second_order(neighbours, weights) for term in self.costs]
        limits = [
            term.second_order(neighbours, multipliers)
            for term, multipliers in zip(self.limits, self._per_limit(at_limits), strict=True)
        ]

        def at_end(x: Array) -> tuple[Array, tuple[Scalar, Array]]:
            value, slope = jax.value_and_grad(self._at_end)(x)
            return weight * slope, (value, weight * slope)

        terminal, (objective, slope) = shared(jax.jacfwd(at_end, has_aux=True)(variables[:nx, -1]))
        parts, terms = (step, *costs, *limits), (self.step, *self.costs, *self.limits)
        gradients = shared(jnp.concatenate([part.gradient for part in parts]))
        columns = np.concatenate([term.columns for term in terms])
        gradient = _by_variable(
            combine(functools.partial(take, gradients), columns, len(neighbours))
        )
        is_last = (np.arange(self.horizon) == self.horizon - 1)[None]
        gradient += jnp.pad(jnp.where(is_last, slope[:, None], 0.0) - costates, ((0, nu), (0, 0)))
        gradient += self.padded(0.0, at_upper - at_lower)

        hessian = shared(Sparse.joined([part.hessian for part in parts]).summed())
        jacobian = Sparse.stacked(
            [Sparse.without_rows(len(neighbours)), *(limit.jacobian for limit in limits)]
        )
        dynamics = step.jacobian
        diagonal = _by_variable(hessian.diagonal())
        diagonal += jnp.where(is_last, jnp.pad(jnp.diagonal(terminal), (0, nu))[:, None], 0.0)
        inverse = shared(1 / jnp.maximum(jnp.abs(diagonal), 1.0))
        of_bounds, squares = inverse[-self.bounded :], jacobian.map(jnp.square)
        rounding = None
        if not self.well_scaled:
            load = _by_variable(hessian.map(jnp.abs).mirrored() @ jnp.abs(neighbours))
            last = jnp.sum(jnp.abs(terminal * variables[None, :nx, -1]), axis=1)
            load += jnp.where(is_last, jnp.pad(last, (0, nu))[:, None], 0.0)
            rounding = Rounding.at(w, load.ravel())
        return Linearization(
            objective + jnp.sum(sum(part.value for part in costs)),
            self.rows_from(variables, step.value, [part.value for part in limits]),
            shared(gradient).ravel(),
            self.join(jnp.maximum(dynamics.row_norms(), 1.0), 1.0, 1.0, jacobian.row_norms()),
            self.join(1.0, of_bounds, of_bounds, squares @ _neighbours(inverse)),
            jnp.maximum(largest(hessian.values), largest(terminal)),
            _Blocks(
                dynamics,
                jacobian,
                hessian,
                terminal,
                self._layout.transition(dynamics, self.horizon),
            ),
            rounding,
        )

    def rows_by_stage(self, blocks: _Blocks) -> tuple[Float[Array, "horizon rows q"], ...]:
        """Return the Jacobians of the bounds and the limits, in the form of `Layout.by_stage`."""
        size, count = 2 * self._given.size, self.bounded
        pattern = Pattern((count, size), np.arange(count), np.arange(size - count, size))
        bounds = [Sparse(jnp.full((count, 1), sign), pattern) for sign in (-1.0, 1.0)]
        return self._layout.by_stage(Sparse.stacked([*bounds, blocks.limits]), self.horizon)

    def model(
        self, blocks: _Blocks, shift: Variables, dual_shift: PerRow, hessian_weight: Scalar
    ) -> tuple[riccati.Structure, riccati.Stages, Float[Array, "s s"]]:
        """Build the linear-quadratic problem that the Riccati recursion factors.

        The bounds and the limits are eliminated, which adds Jᵀ J / dual_shift to the Hessian. The
        dynamics hold exactly, whatever their dual shift.
        """
        stiffness = shared(1 / dual_shift)
        _, at_lower, at_upper, at_limits = self.split(
            jnp.where(dual_shift < INACTIVE, stiffness, 0)
        )
        diagonal, size = (
            self.by_stage(shift) + self.padded(0.0, at_lower + at_upper),
            self._given.size,
        )
        parts = [
            blocks.hessian.map(lambda values: hessian_weight * values),
            Sparse.diagonal_of(diagonal, size + np.arange(size), 2 * size),
            *map(
                Sparse.gram,
                blocks.limits.split([term.rows for term in self.limits]),
                self._per_limit(at_limits),
            ),
        ]
        return self._layout.model(blocks.transition, parts, hessian_weight * blocks.terminal)

    @one_kernel
    def factor(
        self,
        blocks: _Blocks,
        shift: Variables,
        dual_shift: PerRow,
        hessian_weight: Scalar,
        known: _Factors | None = None,
    ) -> Factorization:
        structure, stages, terminal = model = self.model(blocks, shift, dual_shift, hessian_weight)
        factored = (
            blocks.dynamics,
            Sparse(stages.hessian.T, Pattern.of(structure.hessian >= 0)),
            terminal,
        )
        factored = factored if self.reuses_factors else (None, None, None)
        if known is None or not self.reuses_factors or not same_kind(factored, known[2:]):
            recursion = self._recursion.factor(*model)
        else:
            assert known.dynamics and known.hessian
            changed = jnp.any(stages.hessian != known.hessian.values.T, axis=1)
            changed |= jnp.any(blocks.dynamics.values != known.dynamics.values, axis=0)
            # Zeros in place of known factors are recognized by their zero pivots.
            changed |= jnp.any(terminal != known.terminal) | ~(known.recursion.root[:, -1, -1] > 0)
            recursion = riccati.refactor(*model, known.recursion, changed)
        factors = _Factors(recursion, shared(1 / dual_shift), *factored)
        return Factorization(factors, riccati.is_convex(recursion), jnp.asarray(False))

    def solve(
        self, blocks: _Blocks, factors: _Factors, dual: Variables, primal: PerRow
    ) -> tuple[Variables, PerRow, PerRow]:
        sweep = functools.partial(self._recursion.solve, blocks.transition, factors.recursion)
        return self.solve_by(sweep, blocks, factors.stiffness, dual, primal)

    @one_kernel
    def solve_by(
        self,
        sweep: Callable[..., Any],
        blocks: _Blocks,
        stiffness: PerRow,
        dual: Variables,
        primal: PerRow,
    ) -> tuple[Variables, PerRow, PerRow]:
        """Solve the Newton system by `sweep`, which is `riccati.solve` bound to its factors."""
        nx, primal = self.states, shared(primal)
        defects, (_, at_lower, at_upper, at_limits) = (
            self.split(primal)[0],
            self.split(primal * stiffness),
        )
        gradient = self.by_stage(dual) + self.padded(0.0, at_upper - at_lower)
        if self.limits:
            gradient += _by_variable(blocks.limits.T @ shared(at_limits))
        carried = (0, 0), (0, self._layout.carried.size)
        gradient = shared(gradient)
        given = gradient[nx:].T, jnp.pad(gradient[:nx].T, carried), jnp.pad(defects.T, carried)
        du, reached, costates = sweep(*shared(given))
        dv = shared(jnp.concatenate([reached[:, :nx].T, du.T]))
        moved = dv[-self.bounded :]
        change = self.join(-defects, -moved, moved, blocks.limits @ _neighbours(dv))
        others = ((change + primal) * stiffness)[defects.size :]
        return dv.ravel(), shared(jnp.concatenate([costates[:, :nx].T.ravel(), others])), change

    def multiply(self, blocks: _Blocks, dw: Variables, dy: PerRow) -> tuple[Variables, PerRow]:
        dv, nx = self.by_stage(dw), self.states
        (costates, at_lower, at_upper, at_limits), around = self.split(dy), _neighbours(dv)
        forces = blocks.hessian.mirrored() @ around + blocks.dynamics.T @ costates
        dual = _by_variable(forces + blocks.limits.T @ at_limits)
        at_end = jnp.sum(blocks.terminal * dv[None, :nx, -1], axis=1, keepdims=True)
        of_states = jnp.pad(at_end, ((0, 0), (self.horizon - 1, 0))) - costates
        dual += jnp.pad(of_states, ((0, self.inputs), (0, 0))) + self.padded(
            0.0, at_upper - at_lower
        )
        moved = dv[-self.bounded :]
        rows = blocks.dynamics @ around - dv[:nx], -moved, moved, blocks.limits @ around
        return dual.ravel(), self.join(*rows)
