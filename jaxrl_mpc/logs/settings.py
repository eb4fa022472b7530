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

    Attributes:
        name: The column's heading or the tag. By default the signal's name.
        unit: The unit after scale and offset. By default it is the unit that the file states. If
            the file states none, or a scale or offset is given, it is the signal's unit.
        scale: The factor on the recorded number. It must not be zero.
        offset: The amount that is added after scaling.
        plausible: The lowest and highest believable value, in the signal's unit.
        constant: The value, in `unit`, of a signal that was not recorded.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    name: str | None = None
    unit: str | None = None
    scale: FiniteFloat = 1.0
    offset: FiniteFloat = 0.0
    plausible: tuple[float, float] | None = None
    constant: FiniteFloat | None = None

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

    @property
    def rescales(self) -> bool:
        """Whether a scale or an offset is given."""
        return (self.scale, self.offset) != (1.0, 0.0)

    def recorded_unit(self, signal: Signal, stated: str | None = None) -> str:
        """Return the unit after scale and offset. `stated` is the unit that the source gives."""
        if self.unit is not None:
            return self.unit
        return signal.unit if stated is None or self.rescales else stated

    def conversion(self, signal: Signal, stated: str | None = None) -> Conversion:
        """Return the conversion between this tag and `signal`, or raise `ValueError`."""
        units = conversion(self.recorded_unit(signal, stated), signal.unit)
        return Conversion(units.scale * self.scale, units.to_signal(self.offset))


class LogSettings(BaseModel):
    """Facts about a log that the reader cannot tell from its file. The defaults suit most files.

    Attributes:
        tags: A `Tag`, or just a heading, by signal name or `"time"`.
        columns: The headings, in order, of a file that has none. `""` leaves a column out.
        row_spacing: Seconds from row to row, in a file without a time column.
        encoding: The encoding of text that has no byte-order mark, such as `"cp1252"`. By default
            UTF-8.
        sheet: The name of a workbook's sheet. By default the one that names the most signals.
        decimal: The decimal mark, `"."` or `","`. By default the one that the numbers prove.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`. By default the order that fits all the dates.
        time_format: A `strptime` format, for times that are not recognized.
        timezone: The zone of local times, such as `"Europe/Oslo"`. With it, the reader corrects
            for the start and end of summer time.
        missing: Further words or numbers that mark a missing value.
        words: The numbers that words stand for, beyond ON, OFF and the like.
        good_quality: The entries of a quality column that mean a good value. All others are bad.
        implausible: Whether to `"refuse"` the file or `"drop"` a value that cannot be right.
        max_gap: The seconds for which a value may be held. By default 3.5 times the rows' usual
            spacing or the sample time, whichever is longer.
        frozen_after: Seconds without change after which a sensor is dead, or `inf` for never. By
            default the sensor's noise and resolution decide.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    tags: dict[str, Tag] = {}
    columns: tuple[str, ...] = ()
    row_spacing: FiniteFloat | None = Field(default=None, gt=0)
    encoding: str | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    time_format: str | None = None
    timezone: str | None = None
    missing: tuple[str | float, ...] = ()
    words: dict[str, FiniteFloat] = {}
    good_quality: tuple[str | int, ...] = ()
    implausible: Literal["refuse", "drop"] = "refuse"
    max_gap: float | None = Field(default=None, gt=0)
    frozen_after: float | None = Field(default=None, gt=0)

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            "".encode(name)
        except LookupError:
            raise ValueError(f"{name!r} is not a text encoding; try 'cp1252' or 'utf-8'") from None
        return codecs.lookup(name).name

    @field_validator("timezone")
    @classmethod
    def _known_timezone(cls, name: str | None) -> str | None:
        try:
            return name if name is None else zoneinfo.ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is not a time zone; write it like 'Europe/Oslo'") from None

    def tag(self, signal_name: str) -> Tag:
        """Return the tag of `signal_name`. By default it has the signal's name and unit."""
        return self.tags.get(signal_name, Tag())


def check_tag_names(tags: Mapping[str, Tag], signal_names: Iterable[str]) -> None:
    """Raise `ValueError` if a key of `tags` is not the name of a signal."""
    names = list(signal_names)
    for name in tags:
        if name not in names:
            close = difflib.get_close_matches(name, names, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(names)}"
            raise ValueError(f"tags.{name}: the case has no such signal; {hint}")
