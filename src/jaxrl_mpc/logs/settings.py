"""How a user's files name and measure a case's signals: the `[log]` table of the settings."""

import codecs
import difflib
import zoneinfo
from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, field_validator, model_validator

from jaxrl_mpc.logs.units import Conversion, conversion
from jaxrl_mpc.process.signals import Signal


class Tag(BaseModel):
    """Where a signal is recorded, and in what unit. A plain string stands for the `name`.

    A recorded number `x` means `scale · x + offset` in `unit`.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    name: str | None = Field(
        default=None, description="The column or tag; by default the signal's name."
    )
    unit: str | None = Field(
        default=None, description="By default the header's unit, else the signal's."
    )
    scale: FiniteFloat = 1.0
    offset: FiniteFloat = 0.0
    plausible: tuple[float, float] | None = Field(
        default=None, description="The lowest and highest believable value, in the signal's unit."
    )
    constant: FiniteFloat | None = Field(
        default=None, description="The value of a signal not recorded."
    )

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale must not be zero")
        if self.plausible and not self.plausible[0] < self.plausible[1]:
            raise ValueError("plausible must be [lowest, highest]")
        if self.name is not None and self.constant is not None:
            raise ValueError("give a name or a constant, not both")
        return self

    def recorded_unit(self, signal: Signal, stated: str | None = None) -> str:
        """The unit after scale and offset, where the source itself says `stated`."""
        if self.unit is not None:
            return self.unit
        rescaled = (self.scale, self.offset) != (1.0, 0.0)
        return signal.unit if stated is None or rescaled else stated

    def conversion(self, signal: Signal, stated: str | None = None) -> Conversion:
        """The conversion between this tag and `signal`. Raises `ValueError` if there is none."""
        units = conversion(self.recorded_unit(signal, stated), signal.unit)
        return Conversion(units.scale * self.scale, units.to_signal(self.offset))


class LogSettings(BaseModel):
    """What the reader cannot tell from a file. The defaults suit most files."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    tags: dict[str, Tag] = Field(default={}, description="By signal name, or `time`.")
    encoding: str | None = Field(default=None, description="Of text without a byte-order mark.")
    sheet: str | None = Field(default=None, description="The name of a workbook's sheet.")
    decimal: Literal[".", ","] | None = Field(default=None, description="The decimal mark.")
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    time_format: str | None = Field(default=None, description="A `strptime` format.")
    timezone: str | None = Field(default=None, description='Of local times: "Europe/Oslo".')
    missing: tuple[str | float, ...] = Field(default=(), description="Cells that mean no value.")
    implausible: Literal["refuse", "drop"] = "refuse"
    max_gap: float | None = Field(default=None, gt=0, description="Seconds that a value may hold.")
    frozen_after: float | None = Field(
        default=None, gt=0, description="Seconds without change after which a sensor is dead."
    )

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            "".encode(name)
        except LookupError:
            raise ValueError(f"{name!r} is no text encoding; try 'cp1252' or 'utf-8'") from None
        return codecs.lookup(name).name

    @field_validator("timezone")
    @classmethod
    def _known_timezone(cls, name: str | None) -> str | None:
        try:
            return name if name is None else zoneinfo.ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is no time zone; write it like 'Europe/Oslo'") from None

    def tag(self, signal_name: str) -> Tag:
        """The tag of a signal, which by default has the signal's own name and unit."""
        return self.tags.get(signal_name, Tag())


def check_tag_names(tags: Mapping[str, Tag], signal_names: Iterable[str]) -> None:
    """Raise `ValueError` if a tag is filed under a name that is no signal."""
    names = list(signal_names)
    for name in tags:
        if name not in names:
            close = difflib.get_close_matches(name, names, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(names)}"
            raise ValueError(f"tags.{name}: the case has no such signal; {hint}")
