"""Dead time. The past values of a delayed signal become states of an ordinary state-space model."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrl_mpc.process.integration.integrators import Integrator
from jaxrl_mpc.process.model import Disturbances, Inputs, Model, Outputs, States
from jaxrl_mpc.process.model_parameters import ModelValues
from jaxrl_mpc.process.signals import Input, Output, State

Past = Float[Array, " past"]
Values = Float[Array, " signals"]

_PAST_INPUT_NOISE = 1e-6  # of an input's range; a stored past input is almost exact


class DelayLines:
    """Shift registers that hold the past values of delayed signals.

    The line of a delayed signal holds its newest value, and one more for each whole sample of
    delay.

    Attributes:
        wholes: The number of whole samples in each signal's delay.
        fractions: The rest of each signal's delay, as a share of a sample.
        owners: For each stored value, the index of the signal that it belongs to.
    """

    def __init__(self, signals: Sequence[Input | Output], sample_time: float) -> None:
        delays = [round(signal.delay / sample_time, 9) for signal in signals]
        self.wholes = [math.floor(delay) for delay in delays]
        self.fractions = [round(delay % 1, 9) for delay in delays]
        lengths = [math.floor(delay) + 1 if delay else 0 for delay in delays]
        self.owners = np.repeat(np.arange(len(signals)), lengths)
        self._ends = np.cumsum([0, *lengths]).tolist()

    def __len__(self) -> int:
        return len(self.owners)

    def _lines(self, past: Past) -> list[Past]:
        return [past[start:end] for start, end in itertools.pairwise(self._ends)]

    def at_rest(self, values: Float[ArrayLike, " signals"]) -> Past:
        """Returns the lines of signals that have been constant at `values`."""
        values, lengths = jnp.asarray(values), np.diff(self._ends)
        return jnp.concatenate([jnp.full(n, values[i]) for i, n in enumerate(lengths)])

    def shifted(self, past: Past, newest: Values, share: float = 1.0) -> Past:
        """Returns the lines after a `share` of a sample. Each shifts once its fraction is past."""
        lines = enumerate(zip(self._lines(past), self.fractions, strict=True))
        return jnp.concatenate(
            [
                jnp.append(newest[i], line)[:-1] if share > fraction else line
                for i, (line, fraction) in lines
            ]
        )

    def oldest(self, past: Past, undelayed: Values) -> Values:
        """Returns each signal's delayed value, or its `undelayed` value if it has no delay."""
        lines = enumerate(self._lines(past))
        return jnp.stack([line[-1] if line.size else undelayed[i] for i, line in lines])


@dataclass(frozen=True, eq=False, kw_only=True)
class DelayedModel(Model):
    """A model whose states are those of `undelayed`, followed by the past values of its inputs."""

    undelayed: Model

    @cached_property
    def lines(self) -> DelayLines:
        return DelayLines(self.inputs, self.sample_time)

    @property
    def integrator(self) -> Integrator:
        return self.undelayed.integrator

    @property
    def declared_states(self) -> int:
        return len(self.undelayed.states)

    @property
    def costate_lag(self) -> Float[np.ndarray, " states"]:
        return np.append(self.undelayed.costate_lag, np.ones(len(self.lines)))

    def _split(self, x: States) -> tuple[States, Past]:
        return x[: self.declared_states], x[self.declared_states :]

    def with_past(self, x: States, u: Inputs) -> States:
        return jnp.concatenate([x[: self.declared_states], self.lines.at_rest(u)])

    def inputs_before(self, x: States, u: Inputs) -> Inputs:
        return self.lines.oldest(self._split(x)[1], u)

    def _inputs_at(self, x: States, u: Inputs, share: float) -> Inputs:
        return self.lines.oldest(self.lines.shifted(self._split(x)[1], u, share), u)

    def inputs_after(self, x: States, u: Inputs) -> Inputs:
        early, late = self.inputs_before(x, u), self._inputs_at(x, u, 1.0)
        return late + np.array(self.lines.fractions) * (early - late)

    def drift(self, x: States, u: Inputs, d: Disturbances, model: ModelValues) -> States:
        undelayed_state, past = self._split(x)
        drift = self.undelayed.drift(undelayed_state, self.inputs_after(x, u), d, model)
        return jnp.concatenate([drift, self.lines.shifted(past, u) - past])

    def derivative(self, x: States, u: Inputs, d: Disturbances, model: ModelValues) -> States:
        return self.drift(x, u, d, model) / self.sample_time

    def predict_outputs(self, x: States, u: Inputs, d: Disturbances, model: ModelValues) -> Outputs:
        return self.undelayed.predict_outputs(self._split(x)[0], self.inputs_before(x, u), d, model)

    def predict_state(
        self,
        x: States,
        u: Inputs,
        d: Disturbances,
        model: ModelValues,
        bias: States | None = None,
        share: float = 1.0,
    ) -> States:
        (undelayed_state, past), advance = self._split(x), self.undelayed.predict_state
        bias = None if bias is None else bias[: self.declared_states]
        if self.step is not None:
            undelayed_state = advance(
                undelayed_state, self.inputs_after(x, u), d, model, bias, share
            )
        else:
            changes = sorted({0.0, share, *(f for f in self.lines.fractions if f < share)})
            for start, end in itertools.pairwise(changes):
                undelayed_state = advance(
                    undelayed_state, self._inputs_at(x, u, end), d, model, bias, end - start
                )
        return jnp.concatenate([undelayed_state, self.lines.shifted(past, u, share)])


def with_input_delays(model: Model) -> Model:
    """Adds states for the inputs' dead times. A model without any is returned unchanged."""
    owners = DelayLines(model.inputs, model.sample_time).owners
    if not owners.size:
        return model
    past = [
        State(
            f"{signal.name} {place - np.searchsorted(owners, owner) + 1} samples ago",
            signal.unit,
            start=signal.start,
            noise=_PAST_INPUT_NOISE * (signal.upper - signal.lower),
            block=signal.block,
        )
        for place, owner in enumerate(owners.tolist())
        for signal in [model.inputs[owner]]
    ]
    same = {field.name: getattr(model, field.name) for field in fields(Model)}
    same["states"] = (*model.states, *past)
    if (terminal_cost := model.terminal_cost) is not None:
        same["terminal_cost"] = lambda x, d, p: terminal_cost(x[: len(model.states)], d, p)
    if (stage_cost := model.stage_cost) is not None:
        same["stage_cost"] = lambda x, u, d, p: stage_cost(x[: len(model.states)], u, d, p)
    return DelayedModel(**same, undelayed=model)
