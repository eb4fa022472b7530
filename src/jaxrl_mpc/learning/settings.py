"""The settings of a training run."""

from typing import Annotated, Literal

import pydantic

from jaxrl_mpc.control.policy import DISCOUNT, GROUPS, HORIZON

Ingredient = Literal[
    "coupling",
    "same-disturbance",
    "residual-gradient",
    "gauss-newton",
    "output-residuals",
    "memory",
    "held-exploration",
    "shrinkage",
    "true-limits",
]


def check_group(name: str) -> str:
    if name not in GROUPS:
        raise ValueError(f"unknown parameter group {name!r}: use {', '.join(GROUPS)}")
    return name


Group = Annotated[str, pydantic.AfterValidator(check_group)]
Count = Annotated[int, pydantic.Field(ge=1, strict=True)]
Size = Annotated[float, pydantic.Field(ge=0, allow_inf_nan=False)]


class TrainingSettings(pydantic.BaseModel):
    """How to train. docs/learning.md explains each setting."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True)

    preset: Literal["default", "paper"] = "default"
    episodes: Count = 200
    steps: Count = 1200
    seed: Annotated[int, pydantic.Field(ge=0, lt=2**31, strict=True)] = 0
    seeds: Count = 1
    parallel_episodes: Count = 1
    horizon: Count = HORIZON
    discount: Annotated[float, pydantic.Field(gt=0, lt=1)] = DISCOUNT
    exploration: Size = 1.0
    early_stopping: bool = True
    frozen: tuple[Group, ...] = ()
    step_sizes: dict[Group, Size] = {}
    without: tuple[Ingredient, ...] = ()
    batching: Literal["auto", "vmap", "loop"] = "auto"

    @pydantic.model_validator(mode="after")
    def _ablate_default_only(self) -> "TrainingSettings":
        if self.without and self.preset != "default":
            raise ValueError("`without` applies to the default preset only")
        return self

    @property
    def seed_values(self) -> range:
        return range(self.seed, self.seed + self.seeds)
