"""Modifier adaptation on top of parameter estimation."""

import equinox as eqx
from jaxtyping import Array, PyTree

from jaxrl_mpc.control.exploration import Exploration
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.evaluation.baselines.baseline import Baseline, Sample
from jaxrl_mpc.evaluation.baselines.modifier_adaptation import ModifierAdaptation, hold_for
from jaxrl_mpc.evaluation.baselines.parameter_estimation import ParameterEstimation
from jaxrl_mpc.process.model import Disturbances, Model, States
from jaxrl_mpc.solver import select


class Combined(Baseline):
    """Estimate the model's parameters, and correct the remaining mismatch with modifiers.

    Attributes:
        modifiers: The modifier adaptation.
        parameters: The parameter estimation.
        follows: Whether the RTO gets new parameters at every sample. They then track disturbances,
            but also absorb part of a probe's effect. If false, they change between rounds of
            probing.
    """

    modifiers: ModifierAdaptation = eqx.field(default_factory=ModifierAdaptation)
    parameters: ParameterEstimation = eqx.field(default_factory=ParameterEstimation)
    follows: bool = True

    def exploration(self) -> Exploration:
        return self.modifiers.exploration()

    def start(self, model: Model, policy: Policy) -> PyTree[Array]:
        return self.modifiers.start(model, policy), self.parameters.start(model, policy)

    def restart(
        self, model: Model, policy: Policy, memory: PyTree[Array], d: Disturbances
    ) -> PyTree[Array]:
        return (
            self.modifiers.restart(model, policy, memory[0], d),
            self.parameters.restart(model, policy, memory[1], d),
        )

    def state(self, memory: PyTree[Array]) -> States | None:
        return self.parameters.state(memory[1])

    def update(
        self, model: Model, policy: Policy, memory: PyTree[Array], sample: Sample
    ) -> tuple[Policy, PyTree[Array]]:
        policy, probing = self.modifiers.update(model, policy, memory[0], sample)
        fitted, estimate = self.parameters.update(model, policy, memory[1], sample)
        round_samples = hold_for(model, self.modifiers.hold) * len(probing.offsets)
        due = self.follows | ((sample.step + 1) % round_samples == 0)
        return select(due, fitted, policy), (probing, estimate)
