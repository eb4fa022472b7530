"""The parameters that only a case's own costs read, which prediction errors cannot identify."""

import functools
from typing import Any, NamedTuple

import jax

from jaxrl_mpc.process.model import Model


class CostParameters(NamedTuple):
    """The names of those parameters. One that both costs read is listed under `stage`."""

    stage: tuple[str, ...] = ()
    terminal: tuple[str, ...] = ()


@functools.lru_cache(maxsize=32)
def cost_parameters(model: Model) -> CostParameters:
    known = model.model_parameters
    x, u, d = model.start_state, model.start_inputs, model.start_disturbances

    def read_by(function: Any, *point: Any) -> set[str]:
        """Returns the parameters that `function` reads, by leaving out one at a time."""
        found = set()
        for name in known.start if function else ():
            others = {other: value for other, value in known.start.items() if other != name}
            try:
                jax.eval_shape(
                    lambda point, values: function(*point, known.build(values)), point, others
                )
            except (KeyError, TypeError):
                found.add(name)
        return found

    stage, terminal = read_by(model.stage_cost, x, u, d), read_by(model.terminal_cost, x, d)
    if not stage | terminal:
        return CostParameters()
    in_equations = read_by(model.derivative, x, u, d) | read_by(model.predict_outputs, x, u, d)
    return CostParameters(
        *(tuple(sorted(names - in_equations)) for names in (stage, terminal - stage))
    )
