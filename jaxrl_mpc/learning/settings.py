"""The settings of a training run."""

from typing import Annotated, Literal

import pydantic

from jaxrl_mpc.control.design import PAYBACK
from jaxrl_mpc.control.estimators.ekf import EKF
from jaxrl_mpc.control.estimators.estimator import Estimator
from jaxrl_mpc.control.estimators.moving_horizon import MovingHorizon
from jaxrl_mpc.control.policy import DISCOUNT, GROUPS, HORIZON, LONGEST_HORIZON

Ingredient = Literal[
    "coupling",
    "same-disturbance",
    "residual-gradient",
    "gauss-newton",
    "output-residuals",
    "memory",
    "held-exploration",
    "shrinkage",
    "td-errors",
]
# Removing the ingredient on the left already removes those on the right.
_PARTS = {
    "output-residuals": ("gauss-newton", "shrinkage", "td-errors"),
    "td-errors": ("same-disturbance", "residual-gradient"),
}


def _check_name(name: str) -> str:
    if name not in GROUPS and not name.startswith("model."):
        raise ValueError(f"unknown parameter group {name!r}: use {', '.join(GROUPS)} or model.NAME")
    return name


Count = Annotated[int, pydantic.Field(ge=1, strict=True)]
# These are far above real use. Beyond them, the compiler or an episode would run out of memory.
MOST_STEPS, MOST_RUNS, MOST_SAMPLES = 10_000_000, 10_000, 200_000_000
Steps = Annotated[Count, pydantic.Field(le=MOST_STEPS)]
Runs = Annotated[Count, pydantic.Field(le=MOST_RUNS)]
Size = Annotated[float, pydantic.Field(ge=0, allow_inf_nan=False)]


class TrainingSettings(pydantic.BaseModel):
    """The settings of a training.

    If `steps`, `horizon` or `discount` is not given, the default preset derives it from the model.

    Attributes:
        preset: "paper" is the algorithm as published, and "default" our variant.
        rule: The default preset's update rule.
        estimator: The state estimator, which is used with its default settings.
        episodes: The largest number of episodes.
        steps: The number of samples in an episode.
        seed: The first seed.
        seeds: The number of independent learners.
        parallel_episodes: The number of episodes that feed each learner at the same time.
        horizon: The horizon N, in samples.
        discount: The discount factor γ.
        hold: The number of samples for which a probe is held. The default follows from the model.
        back_off: How far to stay inside a signal's soft limits, by its name and in its unit.
        exploration: A factor on the size of the rule's exploration.
        payback: The number of samples within which the default rule's probing has to pay for
            itself.
        early_stopping: Whether to stop once learning has settled.
        keep_best: Whether the result is the best policy seen, and not the last. By default it is,
            except under "paper".
        frozen: The parameter groups, or single parameters of the model, that keep their starting
            values. Freezing `state_modifier` or `output_modifier` also freezes its gain.
        step_sizes: Step sizes by group, or by "model.NAME" for one parameter. Except under "paper",
            1 is a full Gauss–Newton step.
        without: The ingredients to remove from the default rule, for an ablation.
        batching: Whether a device runs its episodes under "vmap" or in a "loop". "auto" loops on a
            CPU.
    """

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True)

    preset: Literal["default", "paper"] = "default"
    rule: Literal["least-squares", "q-learning", "policy-gradient"] = "least-squares"
    estimator: Literal["ekf", "moving-horizon"] = "ekf"
    episodes: Count = 200
    steps: Steps = 1200
    seed: Annotated[int, pydantic.Field(ge=0, lt=2**31, strict=True)] = 0
    seeds: Runs = 1
    parallel_episodes: Runs = 1
    horizon: Annotated[Count, pydantic.Field(le=LONGEST_HORIZON)] = HORIZON
    discount: Annotated[float, pydantic.Field(gt=0, lt=1)] = DISCOUNT
    hold: Steps | None = None
    back_off: dict[str, Size] = {}
    exploration: Size = 1.0
    payback: Annotated[Size, pydantic.Field(gt=0)] = PAYBACK
    early_stopping: bool = True
    keep_best: bool | None = None
    frozen: tuple[str, ...] = ()
    step_sizes: dict[Annotated[str, pydantic.AfterValidator(_check_name)], Size] = {}
    without: tuple[Ingredient, ...] = ()
    batching: Literal["auto", "vmap", "loop"] = "auto"

    @pydantic.model_validator(mode="after")
    def _ablate_default_only(self) -> "TrainingSettings":
        if self.preset != "default" and self.rule != "least-squares":
            raise ValueError("the preset paper has its own rule: give one of the two")
        if self.without and (self.preset, self.rule) != ("default", "least-squares"):
            raise ValueError("`without` applies to the default preset only, with its default rule")
        for whole, parts in _PARTS.items():
            if whole in self.without and (clash := sorted(set(parts) & set(self.without))):
                raise ValueError(f"without {whole}, the rule cannot also do without {clash[0]}")
        return self

    @pydantic.model_validator(mode="after")
    def _check_size(self) -> "TrainingSettings":
        runs = self.seeds * self.parallel_episodes
        for name, size, most in (
            ("seeds × parallel_episodes", runs, MOST_RUNS),
            ("steps × seeds × parallel_episodes", runs * self.steps, MOST_SAMPLES),
            ("horizon × seeds × parallel_episodes", runs * self.horizon, 100 * MOST_RUNS),
        ):
            if size > most:
                raise ValueError(f"{name} is {size:,}, and the limit is {most:,}")
        return self

    @property
    def chosen_estimator(self) -> Estimator | None:
        """The estimator that `estimator` names, or None if that setting was not given."""
        if "estimator" not in self.model_fields_set:
            return None
        return EKF() if self.estimator == "ekf" else MovingHorizon()

    @property
    def seed_values(self) -> range:
        """The seed of each learner."""
        return range(self.seed, self.seed + self.seeds)
