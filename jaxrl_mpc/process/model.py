"""The part of a process that a controller may know: its equations, economics and limits."""

import numbers
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxrl_mpc.process.integration.algebraic import consistent, typical_sizes
from jaxrl_mpc.process.integration.integrators import Explicit, Implicit, Integrator
from jaxrl_mpc.process.integration.roots import FiniteRoots, as_written
from jaxrl_mpc.process.limits import InputLimits, SoftLimits
from jaxrl_mpc.process.model_parameters import ModelParameters, ModelValues
from jaxrl_mpc.process.signals import Disturbance, Input, Output, Parameter, SharedLimit, State
from jaxrl_mpc.solver.integration import RK4, Solver, is_implicit, solver_fault

States = Float[Array, " states"]
Inputs = Float[Array, " inputs"]
Disturbances = Float[Array, " disturbances"]
Outputs = Float[Array, " outputs"]
Equations = Callable[[States, Inputs, Disturbances, dict[str, PyTree]], PyTree[ArrayLike]]

PLAIN_STEPS = 4  # RK4 steps per sample, used wherever they are stable
_LONGEST_DELAY = 500  # samples; each sample of delay adds a state


class _NotGiven(int):
    """Marks the default of `substeps`. It is an int, so `2 * case.substeps` works on any case."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A `Case` without its simulated plant. The other fields are the same as those of `Case`.

    Rules, estimators and exploration schemes receive a `Model`, so they cannot see the true plant.
    """

    design: ClassVar[Any] = None
    """The controller's defaults for this model. They are set before a rule receives the model."""

    name: str
    sample_time: float
    states: Sequence[State]
    inputs: Sequence[Input]
    outputs: Sequence[Output]
    dynamics: Equations | None = None
    step: Equations | None = None
    measure: Equations
    profit: Callable[[Outputs, Inputs, Disturbances], Float[Array, ""]]
    disturbances: Sequence[Disturbance] = ()
    parameters: Mapping[str, Parameter | eqx.Module] = field(default_factory=dict)
    shared_limits: Sequence[SharedLimit] = ()
    terminal_cost: Callable[[States, Disturbances, dict[str, PyTree]], PyTree[ArrayLike]] | None = (
        None
    )
    stage_cost: Equations | None = None
    substeps: int | None = _NotGiven(PLAIN_STEPS)
    solver: Solver | None = None
    before_calibration: Mapping[str, float | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        kinds = {
            "states": State,
            "inputs": Input,
            "outputs": Output,
            "disturbances": Disturbance,
            "shared_limits": SharedLimit,
        }
        for name, kind in kinds.items():
            signals = getattr(self, name)
            if not isinstance(signals, Sequence) or not all(isinstance(s, kind) for s in signals):
                raise ValueError(f"{self.name}: {name} must be a list of {kind.__name__}(...)")
            object.__setattr__(self, name, tuple(signals))
        for problem in self._problems():
            raise ValueError(f"{self.name}: {problem}")
        for name in ("profit", "terminal_cost", "stage_cost"):
            if callable(function := getattr(self, name)):
                object.__setattr__(self, name, FiniteRoots(as_written(function)))
        # Build these now, so that a faulty description raises its error where it is written.
        _ = self.model_parameters, self.input_limits

    def _problems(self) -> list[str]:
        found = [
            f"{kind} must have at least one entry"
            for kind in ("states", "inputs", "outputs")
            if not getattr(self, kind)
        ]
        if not 0 < self.sample_time < np.inf:
            found.append("sample_time must be a positive number of seconds")
        if self.substeps is not None and (not isinstance(self.substeps, int) or self.substeps < 1):
            found.append("substeps must be a whole number from 1")
        if (self.dynamics is None) == (self.step is None):
            found.append("give either dynamics, for dx/dt, or step, for the next sample's state")
        if self.solver is not None and (fault := solver_fault(self.solver)):
            found.append(fault)
        found += self._timing_problems()
        logged = [s.name for s in (*self.inputs, *self.disturbances, *self.outputs)]
        for names in (["time", *logged], [s.name for s in self.states]):
            found += [f"the name {n!r} is taken twice" for n, k in Counter(names).items() if k > 1]
        for signal in self.inputs:
            if not -np.inf < signal.lower < signal.upper < np.inf:
                found.append(f"input {signal.name} needs finite limits with lower < upper")
            elif not signal.lower <= signal.start <= signal.upper:
                found.append(f"input {signal.name} starts outside its limits: change its start")
            move = signal.max_move
            if move is not None and not (isinstance(move, numbers.Real) and 0 < move < np.inf):
                found.append(f"input {signal.name} needs a finite max_move above 0, not {move!r}")
        for signal in (*self.states, *self.outputs):
            if not signal.lower < signal.upper:
                found.append(f"{signal.name} needs lower < upper")
        for signal in self.disturbances:
            if not signal.span[0] <= signal.span[1]:
                found.append(f"disturbance {signal.name} needs lower <= upper")
            if not isinstance(signal.forecast, int | np.bool_):
                found.append(
                    f"disturbance {signal.name}: forecast is True or False, not its values"
                )
            elif signal.forecast and not signal.measured:
                found.append(f"disturbance {signal.name} has a forecast, so it must be measured")
            if signal.drift is not None and (signal.measured or not 0 < signal.drift < np.inf):
                found.append(f"the drift of {signal.name} must be above 0, with measured=False")
        for signal in self.outputs:
            if not 0 <= signal.noise < np.inf:
                found.append(f"output {signal.name} needs a finite noise, or 0 if it is exact")
        starts = {signal.name: signal.start for signal in self.inputs}
        for limit in self.shared_limits:
            if unknown := sorted(set(limit.weights) - set(starts)):
                found.append(f"limit {limit.name} names {unknown[0]!r}, which is not an input")
                continue
            total = sum(weight * starts[name] for name, weight in limit.weights.items())
            if not (limit.lower < limit.upper and np.isfinite([limit.lower, limit.upper]).any()):
                found.append(f"limit {limit.name} needs a lower or an upper, with lower < upper")
            elif not limit.lower - 1e-9 <= total <= limit.upper + 1e-9:
                found.append(f"the starting inputs break the limit {limit.name}: change a start")
        return found

    def _timing_problems(self) -> list[str]:
        found = []
        for signal in (*self.inputs, *self.outputs):
            if not isinstance(signal.delay, numbers.Real) or not signal.delay >= 0:
                found.append(f"the delay of {signal.name} must be 0 or more seconds")
            elif signal.delay > _LONGEST_DELAY * self.sample_time:
                found.append(
                    f"the delay of {signal.name} is more than {_LONGEST_DELAY} samples: "
                    "give it in seconds, or lengthen sample_time"
                )
        for signal in self.outputs:
            every = signal.every
            if every is not None and not (
                isinstance(every, numbers.Real) and 0 < float(every) < np.inf
            ):
                found.append(f"`every` of {signal.name} must be a positive number of seconds")
        return found

    @property
    def model(self) -> "Model":
        """The part of a case that a controller may know."""
        return self

    @cached_property
    def model_parameters(self) -> ModelParameters:
        return ModelParameters(self.parameters)

    @cached_property
    def input_limits(self) -> InputLimits:
        return InputLimits.of(self.inputs, self.shared_limits)

    @cached_property
    def soft_limits(self) -> SoftLimits:
        return SoftLimits.of([*self.states, *self.outputs])

    @property
    def start_state(self) -> Float[np.ndarray, " states"]:
        return np.array([signal.start for signal in self.states], float)

    @property
    def start_inputs(self) -> Float[np.ndarray, " inputs"]:
        return np.array([signal.start for signal in self.inputs], float)

    @property
    def start_disturbances(self) -> Float[np.ndarray, " disturbances"]:
        return np.array([signal.start for signal in self.disturbances], float)

    @property
    def disturbance_ranges(self) -> Float[np.ndarray, "2 disturbances"]:
        """The lower ends and the upper ends of the disturbances' ranges in training."""
        return np.reshape([signal.span for signal in self.disturbances], (-1, 2)).T

    @property
    def declared_states(self) -> int:
        """The number of states that the user declared. They precede any that hold past inputs."""
        return len(self.states)

    @property
    def dynamic(self) -> Bool[np.ndarray, " states"]:
        """A mask of the states that have a balance equation, which the model may have wrong."""
        is_declared = np.arange(len(self.states)) < self.declared_states
        return is_declared & np.array([not signal.algebraic for signal in self.states])

    @property
    def given_steps(self) -> int | None:
        """The user's `substeps`, or None if the integrator is free to choose."""
        return None if isinstance(self.substeps, _NotGiven) else self.substeps

    @property
    def integrator(self) -> Integrator:
        kind = Implicit if is_implicit(self.solver) else Explicit
        return kind(self.substeps or PLAIN_STEPS, self.solver or RK4())

    def with_past(self, x: States, u: Inputs) -> States:
        """Returns the declared states of `x`, then any past inputs, all of which are set to `u`."""
        return x

    def inputs_before(self, x: States, u: Inputs) -> Inputs:
        """Returns the inputs that acted just before state `x`, if the last command was `u`."""
        return u

    def inputs_after(self, x: States, u: Inputs) -> Inputs:
        """Returns the mean inputs that act in the sample after state `x`, if `u` is commanded."""
        return u

    def equations(self, x: States, u: Inputs, d: Disturbances, model: ModelValues) -> States:
        """Evaluates the user's `dynamics` or `step`."""
        written = self.dynamics or self.step
        assert written is not None
        equations = FiniteRoots(written, integrated=True)
        return jnp.asarray(equations(x, u, d, self.model_parameters.build(model)))

    def _consistent(self, x: States, u: Inputs, d: Disturbances, model: ModelValues) -> States:
        """Returns `x` with its algebraic states solved for."""
        return consistent(self.states, lambda x: self.equations(x, u, d, model), x)

    def derivative(self, x: States, u: Inputs, d: Disturbances, model: ModelValues) -> States:
        """Returns dx/dt.

        For a discrete-time or algebraic state, this is the distance to its next or consistent
        value, divided by the sample time.
        """
        solved = self._consistent(x, u, d, model)
        rate = self.equations(solved, u, d, model)
        if self.step is not None:
            rate = (rate - x) / self.sample_time
        if solved is x:
            return rate
        return jnp.where(self.dynamic, rate, (solved - x) / self.sample_time)

    def predict_outputs(self, x: States, u: Inputs, d: Disturbances, model: ModelValues) -> Outputs:
        x, p = self._consistent(x, u, d, model), self.model_parameters.build(model)
        return jnp.asarray(FiniteRoots(self.measure)(x, u, d, p))

    def drift(self, x: States, u: Inputs, d: Disturbances, model: ModelValues) -> States:
        """Returns the state's rate of change per sample, which is zero in a steady state."""
        return self.sample_time * self.derivative(x, u, d, model)

    @property
    def costate_lag(self) -> Float[np.ndarray, " states"]:
        """The time from the instant that `drift` represents to the sample's end, in samples."""
        return np.where(self.dynamic & (self.step is None), 0.5, 1.0)

    def predict_state(
        self,
        x: States,
        u: Inputs,
        d: Disturbances,
        model: ModelValues,
        bias: States | None = None,
        share: float = 1.0,
    ) -> States:
        """Returns the state after a `share` of one sample, with `bias` added to the drift."""

        added = None if bias is None else bias / self.sample_time

        def rate(state: States) -> States:
            rate = self.derivative(state, u, d, model)
            return rate if added is None else rate + added

        seconds = share * self.sample_time
        if self.step is not None:
            x = x + seconds * rate(x)
        else:
            x = self.integrator(rate, jnp.asarray(x), seconds, share, typical_sizes(self.states))
        return self._consistent(x, u, d, model)


@dataclass(frozen=True, eq=False, kw_only=True)
class IntegratedModel(Model):
    """A model whose integrator is chosen when it is first needed."""

    choose: Callable[[], Integrator]

    @staticmethod
    def of(model: Model, choose: Callable[[], Integrator]) -> "IntegratedModel":
        same = {field.name: getattr(model, field.name) for field in fields(Model)}
        return IntegratedModel(**same, choose=choose)

    @property
    def integrator(self) -> Integrator:
        return self.choose()
