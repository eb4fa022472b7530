"""Checks for faults in a case that would otherwise appear as failed solves during training."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

from jaxrl_mpc.process.analysis.response import find_rest, response_of
from jaxrl_mpc.process.analysis.stiffness import advised_steps, excursions, rates_at, steady_points
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.integration.integrators import Explicit
from jaxrl_mpc.process.integration.roots import as_written
from jaxrl_mpc.process.model import Model
from jaxrl_mpc.process.scenarios import evaluation_scenario
from jaxrl_mpc.process.unmeasured import disturbance_prior
from jaxrl_mpc.solver.precision import require_float64
from jaxrl_mpc.solver.stability import stability_limit
from jaxrl_mpc.xla.devices import on_cpu

_BALANCED = 1e-5


@functools.lru_cache(maxsize=32)
@on_cpu
def check_case(case: Case) -> None:
    """Raises a `ValueError` that says what to change if the case cannot be trained or run."""
    require_float64()
    _check_shapes(case, "")
    if case.plant is not None:
        _check_shapes(case.truth, "the plant's ")
        _check_shapes(case.oracle, "the plant's oracle_")
        _check_process_noise(case)
    _NumericChecks(case.undelayed, "the model").check()
    disturbance_prior(case.model)
    if case.scenario is not None:
        evaluation_scenario(case)
    if case.plant is not None:
        _check_plant_parameters(case)
        _NumericChecks(case.oracle.undelayed, "the plant").check()


def _check_shapes(case: Case, owner: str) -> None:
    x, u, d = case.start_state, case.start_inputs, case.start_disturbances
    y, values = np.ones(len(case.outputs)), case.model_parameters.start
    build, profit = case.model_parameters.build, as_written(case.profit)
    kind = "step" if case.step else "dynamics"
    calls: list[tuple[str, Callable[..., Any], tuple[int, ...], str]] = [
        (kind, lambda x, y, u, d, p: getattr(case, kind)(x, u, d, p), x.shape, "one per state"),
        ("measure", lambda x, y, u, d, p: case.measure(x, u, d, p), y.shape, "one per output"),
        ("profit", lambda x, y, u, d, p: profit(y, u, d), (), "a single number"),
    ]
    if case.terminal_cost is not None:
        terminal = as_written(case.terminal_cost)
        calls.append(("terminal_cost", lambda x, y, u, d, p: terminal(x, d, p), (), "one number"))
    if case.stage_cost is not None:
        stage = as_written(case.stage_cost)
        calls.append(("stage_cost", lambda x, y, u, d, p: stage(x, u, d, p), (), "one number"))
    for name, function, shape, meaning in calls:
        where = f"{case.name}: {owner}{name}"
        arguments = {"profit": "y, u, d", "terminal_cost": "x, d, p"}.get(name, "x, u, d, p")
        try:
            found = jax.eval_shape(
                lambda *a, f=function: jnp.asarray(f(*a[:4], build(a[4]))), x, y, u, d, values
            )
            _check_indices(function, x, y, u, d, build(values))
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                f"{where} cannot be traced by JAX: use jax.numpy in place of NumPy and math, "
                "and jnp.where for `if`"
            ) from error
        except KeyError as error:
            known = ", ".join(values) or "none"
            raise ValueError(f"{where} reads the parameter {error}; declared: {known}") from error
        except Exception as error:
            sizes = (
                f"it gets {arguments}; x has {x.size} entries, u {u.size}, d {d.size}, y {y.size}"
            )
            reason = str(error).partition("\n")[0]
            raise ValueError(
                f"{where} raised {type(error).__name__}: {reason} ({sizes})"
            ) from error
        if found.shape != shape:
            raise ValueError(f"{where} returns the shape {found.shape}, not {shape}: {meaning}")


def _check_process_noise(case: Case) -> None:
    if (noise := case.process_noise) is None:
        return
    where, states = f"{case.name}: the plant's process_noise", len(case.truth.states)
    try:
        draw = jax.jit(lambda key: jnp.asarray(noise(key)))(jax.random.key(0))
    except Exception as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(
            f"{where} must be a function of a key that draws with jax.random: {reason}"
        ) from error
    if draw.shape != (states,) or not np.isfinite(draw).all():
        raise ValueError(f"{where} must return {states} finite numbers, one per state, not {draw}")


def _check_plant_parameters(case: Case) -> None:
    """Refuses a true value that nothing reads, since a misspelt name would otherwise be ignored."""
    truth = case.truth
    point = (truth.start_state, truth.start_inputs, truth.start_disturbances)
    for name in truth.parameters.keys() - case.parameters.keys():
        others = {key: value for key, value in truth.model_parameters.start.items() if key != name}
        try:
            for equations in (truth.derivative, truth.predict_outputs):
                jax.eval_shape(equations, *point, others)
        except KeyError:
            continue
        raise ValueError(
            f"{case.name}: the plant's equations never read its parameter {name!r}; "
            f"the model's are: {', '.join(case.parameters) or 'none'}"
        )


def _check_indices(function: Callable[..., Any], *arguments: Any) -> None:
    """Calls `function` on NumPy arrays, which refuse an index out of range. JAX would clamp it."""
    # Code that needs JAX arrays, such as `x.at[0]`, cannot be checked this way.
    with contextlib.suppress(AttributeError, TypeError), np.errstate(all="ignore"):
        jax.eval_shape(lambda: jnp.asarray(function(*arguments)))


class _NumericChecks:
    """The checks that evaluate a model."""

    def __init__(self, case: Model, label: str) -> None:
        self.case, self.label, self.states = case, label, len(case.states)
        self.response = response_of(case)

        def written(x: jax.Array, u: jax.Array, d: jax.Array) -> jax.Array:
            p = case.model_parameters.build(jax.tree.map(jnp.asarray, case.model_parameters.start))
            equations: Any = case.dynamics or case.step
            rates, y = jnp.asarray(equations(x, u, d, p)), jnp.asarray(case.measure(x, u, d, p))
            return jnp.concatenate([rates, y, jnp.reshape(as_written(case.profit)(y, u, d), 1)])

        self._as_written = jax.jit(written)

    def at(self, x: np.ndarray, u: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.response.signals(x, u, d), self.response.jacobian(x, u, d)

    def fault(self, message: str) -> ValueError:
        return ValueError(f"{self.case.name}: {message}")

    def check_finite(self, x: np.ndarray, u: np.ndarray, d: np.ndarray, remedy: str) -> None:
        case, (values, jacobian) = self.case, self.at(x, u, d)
        if np.array_equal(x, case.start_state):
            # At the start no integration step has overshot yet, so a negative number under a root
            # is a real fault. Evaluate the equations without their guards.
            values = np.asarray(self._as_written(x, u, d))
        change = "next value" if case.step else "slope"
        names = [f"the {'solution' if s.algebraic else change} of {s.name}" for s in case.states]
        names += [*(f"the output {s.name}" for s in case.outputs), "the profit"]
        # Name an algebraic state first, since a failed solve makes all other values NaN.
        solved = [row for row, signal in enumerate(case.states) if signal.algebraic]
        for kind, finite in (
            ("", np.isfinite(values)),
            ("derivative of ", np.isfinite(jacobian).all(1)),
        ):
            if not finite.all():
                row = next(
                    (row for row in solved if not np.ravel(finite)[row]), int(np.argmin(finite))
                )
                what = f"{'the ' if kind else ''}{kind}{names[row]}"
                raise self.fault(
                    f"in {self.label}, {what} is not finite at {self.point(u, d)}: {remedy}"
                )

    def point(self, u: np.ndarray, d: np.ndarray) -> str:
        signals = zip((*self.case.inputs, *self.case.disturbances), (*u, *d), strict=True)
        return ", ".join(f"{signal.name} = {value:g}" for signal, value in signals)

    def check(self) -> None:
        x, u, d = self.case.start_state, self.case.start_inputs, self.case.start_disturbances
        self.check_finite(x, u, d, "change the states' start or the equations")
        rest = find_rest(self.case)
        if not rest.attracts:
            self.check_balance(rest.state, u, d)
        self.check_range(rest.state)

    def check_balance(self, x: np.ndarray, u: np.ndarray, d: np.ndarray) -> None:
        """Checks that some allowed inputs hold an integrating or unstable model steady."""
        n, limits = self.states, self.case.input_limits
        unit = np.append(np.where(x == 0, 1.0, np.abs(x)), limits.width)
        drift, jacobian = (part[:n] for part in self.at(x, u, d))
        size = np.maximum(np.abs(jacobian) @ unit + np.abs(drift), 1e-300)
        free = np.full(n, np.inf)
        with warnings.catch_warnings(action="ignore"):
            found = least_squares(
                lambda z: self.response.signals(z[:n], z[n:], d)[:n] / size,
                np.append(x, u),
                lambda z: self.response.jacobian(z[:n], z[n:], d)[:n] / size[:, None],  # pyright: ignore
                (np.append(-free, limits.lower), np.append(free, limits.upper)),
                x_scale=unit,  # pyright: ignore[reportArgumentType]
            )
        if np.abs(found.fun).max() > _BALANCED:
            name = self.case.states[int(np.argmax(np.abs(found.fun)))].name
            raise self.fault(
                f"{self.label} does not settle at {self.point(u, d)}, and no inputs within their "
                f"limits hold {name} steady: widen those limits, or move the states' start "
                "nearer to a steady state"
            )

    def check_range(self, rest: np.ndarray) -> None:
        for u, d, _ in excursions(self.case):
            self.check_finite(rest, u, d, "narrow the inputs' limits or change the equations")
            self.check_blocks(rest, u, d)
        if (self.case.given_steps or self.case.solver) and self.case.dynamics:
            self.check_steps()

    def check_steps(self) -> None:
        case, (points, centre) = self.case, steady_points(self.case)
        if not isinstance(case.integrator, Explicit):
            return
        steps, solver = case.integrator.steps, case.integrator.solver
        for x, u, d in points:
            fastest = np.abs(rates_at(case, x, u, d, centre)).max(initial=0.0)
            if fastest > stability_limit(solver) * steps:
                raise self.fault(
                    f"the {type(solver).__name__} step of {case.sample_time / steps:g} s is too "
                    f"long for {self.label}'s time constant of {case.sample_time / fastest:.3g} s "
                    f"at {self.point(u, d)}: set substeps={advised_steps(fastest, solver)}, "
                    "or leave substeps out"
                )

    def check_blocks(self, x: np.ndarray, u: np.ndarray, d: np.ndarray) -> None:
        signals, n = (*self.case.states, *self.case.inputs), self.states
        blocks = np.array([signal.block for signal in signals])
        if len(set(blocks)) == 1:
            return
        apart = blocks[:, None] != blocks[None]
        jacobian = self.at(x, u, d)[1]
        coupled = np.zeros_like(apart)
        coupled[:n] = jacobian[:n] != 0
        # The profit is separable if a move in one block leaves its gradient in the others
        # unchanged.
        for block in set(blocks):
            moved = np.append(x, u) * np.where(blocks == block, 1 + 1e-3, 1)
            gradient = self.at(moved[:n], moved[n:], d)[1][-1]
            changed = ~np.isclose(gradient, jacobian[-1], rtol=1e-10, atol=0)
            coupled[changed, np.argmax(blocks == block)] = True
        for affected, cause in np.argwhere(coupled & apart)[:1]:
            raise self.fault(
                f"{signals[affected].name} (block {blocks[affected]}) interacts with block "
                f"{blocks[cause]} in {self.label}'s dynamics or profit: give them one block"
            )
