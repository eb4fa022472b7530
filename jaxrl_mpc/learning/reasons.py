"""Explains to the user which settings were derived from the model, and why."""

import numpy as np

from jaxrl_mpc.control.design import default_horizon, design_of
from jaxrl_mpc.control.policy import Policy, back_off
from jaxrl_mpc.learning.settings import TrainingSettings
from jaxrl_mpc.process.analysis.response import is_unstable
from jaxrl_mpc.process.integration.integrators import Explicit
from jaxrl_mpc.process.model import PLAIN_STEPS, Model


def explain_choices(model: Model, settings: TrainingSettings, policy: Policy) -> list[str]:
    """Returns a line for each derived setting, with the name by which it can be overridden."""
    if policy.tuning is None:
        return []
    design, limits = design_of(model), model.soft_limits
    slowest, seconds = design.time_constant, design.time_constant * model.sample_time
    rates = np.linalg.eigvals(np.nan_to_num(design.optimum.drift[:, : len(model.model.states)]))
    unstable = ", and it is unstable at its optimum" * is_unstable(model, rates)

    def why(name: str, value: float, reason: str) -> str:
        return f"{name} = {value:.10g}: {reason if value == getattr(design, name) else 'as given'}"

    horizon, reason = default_horizon(model)
    lines = [
        f"the model's slowest time constant is {slowest:.3g} samples ({seconds:.4g} s){unstable}",
        f"horizon = {policy.horizon}: {reason if policy.horizon == horizon else 'as given'}",
        why("discount", float(policy.discount), "near enough to 1 not to move the steady state"),
        why("steps", settings.steps, "an episode has room for every probe"),
    ]
    if (
        model.dynamics
        and not model.solver
        and model.integrator != Explicit(model.substeps or PLAIN_STEPS)
    ):
        lines.append(f"the model is stiff, so it takes {model.integrator} (substeps, in the case)")
    if settings.hold:
        lines.append(why("hold", settings.hold, "the plant settles after each probe"))
    if design.weight_factor > 1:
        lines.append(
            f"move_weight and target_weight stay {design.weight_factor:g} times above the usual "
            "least: with less, the model would earn more by oscillating"
        )
    margins = np.asarray(back_off(policy.with_tuning(uncertainty=0.0)))
    # A limit that is far from binding is of no interest, unless there are few.
    for row in np.flatnonzero((design.limit_multiplier > 0) | (len(limits) <= 4)):
        signal, multiplier = limits.signals[row], design.limit_multiplier[row]
        penalty = (
            "as given" if signal.penalty is not None else f"its multiplier is {multiplier:.3g}"
        )
        margin = f"noise moves it by {design.limit_scatter[row]:.2g}"
        margin = "as given" if signal.name in settings.back_off else margin
        lines.append(
            f"{limits.names[row]} limit: penalty = {policy.limit_penalty[row]:.3g} ({penalty}), "
            f"back_off = {margins[row]:.2g} ({margin})"
        )
    if not design.optimum.found:
        lines.append("the RTO found no optimum of the model, so these are for its starting point")
    return lines
