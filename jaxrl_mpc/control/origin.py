"""A record of the case that a policy was made for, in plain data.

The record holds everything that gives the policy's numbers their meaning. `edits` compares it with
the case that the policy is used on.
"""

import functools
import json
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrl_mpc.process.analysis.response import find_rest
from jaxrl_mpc.process.analysis.scales import limit_spreads, measure_scales
from jaxrl_mpc.process.integration.integrators import Explicit
from jaxrl_mpc.process.model import Model
from jaxrl_mpc.xla.cache_key import ComparedByFields

if TYPE_CHECKING:
    from jaxrl_mpc.control.estimators.estimator import Estimator

Record = dict[str, Any]

KINDS = ("states", "inputs", "disturbances", "outputs")
WEIGHTS = ("move_weight", "target_weight")
TUNED = ("terminal_weight", "back_off", "model_error", "model_margin")
_PROBES = 6
_PROBE_REACH = 0.3  # of each state's spread, above its steady value so that roots are defined


@dataclass(frozen=True, eq=False, repr=False)
class Origin(ComparedByFields):
    """The case and the estimator that a policy was made for.

    Attributes:
        text: The record as JSON text. An origin is a static field of a policy, so it must be
            hashable.
        estimator: None for the EKF. For a user's own class that was read from a file, only its
            name.
    """

    text: str
    estimator: "Estimator | str | None" = None

    @staticmethod
    def of(record: Record, estimator: "Estimator | str | None" = None) -> "Origin":
        text = json.dumps(record, default=lambda array: np.asarray(array).tolist())
        # The text must be the same after a round trip through a file, which cannot hold infinity
        # and may write 1.0 as 1.
        uniform = json.loads(text, parse_constant=lambda _: None, parse_int=float)
        return Origin(json.dumps(uniform, sort_keys=True), estimator)

    @property
    def record(self) -> Record:
        return json.loads(self.text)

    def __repr__(self) -> str:
        return f"Origin(case={self.record['signature']['name']!r})"


def undelayed_model(model: Model) -> Model:
    """Returns the model without the states that hold its past inputs."""
    return getattr(model.model, "undelayed", model.model)


def signature(model: Model) -> Record:
    """Returns what identifies a case: its name, sample time, signals, soft limits and ranges."""
    model = undelayed_model(model)
    signals = {
        kind: [f"{s.name} [{s.unit}]" if s.unit else s.name for s in getattr(model, kind)]
        for kind in KINDS
    }
    # The schedules are polynomials over these ranges.
    ranges = [
        f"{s.name} {s.span[0]:.12g} to {s.span[1]:.12g}"
        for s in model.disturbances
        if s.span[0] < s.span[1]
    ]
    lists = signals | {"soft_limits": model.soft_limits.names, "disturbance_ranges": ranges}
    return {"name": model.name, "sample_time": float(model.sample_time)} | lists


def settings(model: Model) -> Record:
    """Returns each signal's settings, under keys such as `inputs.flow.upper`."""
    return {
        f"{kind}.{signal.name}.{field.name}": getattr(signal, field.name)
        for kind in (*KINDS, "shared_limits")
        for signal in getattr(undelayed_model(model), kind)
        for field in fields(signal)
        if field.name not in ("name", "unit", "plausible")
    }


def parameters(model: Model) -> Record:
    known = model.model_parameters
    return {
        name: {"start": start, "lower": known.lower[name], "upper": known.upper[name]}
        if name not in known.modules
        else {"start": start, "lower": None, "upper": None}
        for name, start in known.start.items()
    }


def basis(model: Model) -> Record:
    """Returns the point about which the model's modifiers are defined, and the signals' sizes."""
    scales = measure_scales(model)
    return {
        "inputs": model.start_inputs,
        "widths": model.input_limits.width,
        "rest": find_rest(model).state,
        "states": scales.states,
        "limits": limit_spreads(model),
        "time_constant": scales.time_constant,
        "outputs": scales.outputs,
        "profit": scales.profit,
    }


def explicit_steps(model: Model) -> float:
    """Returns the integrator's steps per sample, or infinity if the integrator is implicit."""
    return model.integrator.steps if isinstance(model.integrator, Explicit) else np.inf


def probe_points(model: Model) -> Record:
    """Returns a fixed Latin hypercube of points, at which two models are compared."""

    def between(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        shares = generator.random((_PROBES, len(lower))).argsort(axis=0) + 0.5
        return lower[None] + shares / _PROBES * (upper - lower)[None]

    generator, rest, limits = np.random.default_rng(0), find_rest(model).state, model.input_limits
    return {
        "states": between(rest, rest + _PROBE_REACH * measure_scales(model).states),
        "inputs": between(limits.lower, limits.upper),
        "disturbances": between(*model.disturbance_ranges),
    }


def probed(model: Model, points: Record, values: Record, outputs: Any = None) -> Record:
    """Evaluates the model's functions at `points`. The profit uses `outputs` if they are given."""
    given = [np.array(points[name], float) for name in ("states", "inputs", "disturbances")]
    given.append(np.full((_PROBES, len(model.outputs)), np.nan) if outputs is None else outputs)
    values = {name: np.array(value, float) for name, value in values.items()}
    return jax.tree.map(np.asarray, _probing(model)(given, values))


@functools.lru_cache(maxsize=32)
def _probing(model: Model) -> Any:
    def at(values: Record, x: Array, u: Array, d: Array, y: Array) -> Record:
        outputs = model.predict_outputs(x, u, d, values)
        y = jnp.where(jnp.isnan(y), outputs, y)
        profit, slopes = jax.value_and_grad(lambda y: 1.0 * jnp.sum(model.profit(y, u, d)))(y)
        drift = model.drift(x, u, d, values)
        return {"dynamics": drift, "measure": outputs, "profit": profit, "prices": slopes}

    def every(points: list[Array], values: Record) -> Record:
        return jax.lax.map(lambda point: at(values, *point), points)

    sizes = (len(getattr(model, kind)) for kind in KINDS)
    like = [np.zeros((_PROBES, size)) for size in sizes], model.model_parameters.start
    return jax.jit(every).lower(*like).compile()
