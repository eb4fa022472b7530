"""The live controller's settings, which are the `[serve]` table of a settings file."""

import ipaddress
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator, model_validator

from jaxrl_mpc.logs.settings import Tag

PASSWORD_VARIABLE = "JAXRL_MPC_PASSWORD"
KEY_PASSWORD_VARIABLE = "JAXRL_MPC_KEY_PASSWORD"
REHEARSAL_PORT = 4840

Samples = Annotated[int, Field(ge=1, strict=True)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


def rehearsal_node(name: str) -> str:
    """The node id of a signal on the rehearsal server, which is also the signal's default tag."""
    return f"ns=2;s={name}"


def check_url(url: str) -> str:
    """Return `url` if it is a server's address without a login, or else raise `ValueError`.

    The message does not quote the URL, which may contain a password.
    """
    if "@" in url:
        raise ValueError(
            f"a login does not belong in the URL: set serve.user, and {PASSWORD_VARIABLE}"
        )
    try:
        parts = urlsplit(url)
        if parts.scheme == "opc.tcp" and parts.hostname and parts.port:
            return url
    except ValueError:
        pass
    raise ValueError("the URL must have the form opc.tcp://HOST:PORT")


def _is_loopback(host: str) -> bool:
    """Whether `host` is a loopback address or `localhost`.

    No other host name counts, since it may resolve to another address at the next connection.
    """
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class FaultSettings(BaseModel):
    """When a reading counts as faulty.

    Attributes:
        max_age: Seconds after which a reading is stale; by default two sample times.
        frozen_samples: How many exact repeats in a row make an output frozen.
        may_repeat: The outputs that never count as frozen, such as slow or coarse sensors.
        plausible: (lowest, highest) by signal name, in the case's units. By default a signal has
            the same range as in the checks of a log.
        gate: How many standard deviations from its prediction make an output an outlier.
        confirm_samples: For how many samples a jump is an outlier before it is accepted as real.
        hold_samples: For how many samples control goes on without any output, or without one of
            the disturbances, before the inputs are held.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    max_age: float | None = Field(default=None, gt=0, description="Seconds; by default 2 samples.")
    frozen_samples: Samples = 10
    may_repeat: tuple[str, ...] = Field(default=(), description="Slow or coarse sensors.")
    plausible: dict[str, tuple[float, float]] = {}
    gate: float = Field(default=8.0, gt=0, description="In standard deviations.")
    confirm_samples: Samples = 3
    hold_samples: Samples = 10

    @model_validator(mode="after")
    def _check_ranges(self) -> Self:
        for name, (low, high) in self.plausible.items():
            if not low < high:
                raise ValueError(f"plausible.{name} must be [lowest, highest]")
        return self

    def oldest(self, sample_time: float) -> float:
        """The age in seconds at which a reading goes stale: `max_age`, or twice `sample_time`."""
        return self.max_age or 2 * sample_time


class LiveTag(Tag):
    """Where a signal is on an OPC UA server.

    `name` is the signal's node id. For an input, it is the node id of the setpoint.
    """

    readback: str | None = Field(default=None, description="The node of an input's real value.")
    forecast: str | None = Field(default=None, description="The node of the forecast's array.")
    check_age: bool = True
    every: Positive | None = Field(
        default=None, description="Seconds between an analyser's reports."
    )
    enable: str | None = Field(default=None, description="True while this input may be written.")
    mode: str | None = Field(default=None, description="The node of the loop's mode.")
    remote: tuple[bool | int | str, ...] = Field(
        default=(), description="The modes in which the loop uses the controller's setpoint."
    )
    track: bool = Field(
        default=False,
        description="Make the setpoint track the readback while in manual or disabled.",
    )
    tolerance: Positive | None = Field(
        default=None, description="How far the readback may be from the setpoint."
    )

    @field_validator("remote", mode="before")
    @classmethod
    def _one_or_many(cls, modes: Any) -> Any:
        return modes if isinstance(modes, list | tuple) else (modes,)

    @model_validator(mode="after")
    def _check_loop(self) -> Self:
        if self.remote and not self.mode:
            raise ValueError("`remote` needs a `mode` tag")
        if self.track and not self.readback:
            raise ValueError("`track` needs a `readback` tag")
        return self


class ServeSettings(BaseModel):
    """How to connect to the plant. The defaults suit the rehearsal server."""

    # An error must not repeat a password that was typed in the wrong place.
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    url: Annotated[str, AfterValidator(check_url)] = f"opc.tcp://127.0.0.1:{REHEARSAL_PORT}"
    tags: dict[str, LiveTag] = Field(default={}, description="By signal name.")
    heartbeat: str = Field(default=rehearsal_node("heartbeat"), description='"" for none.')
    enable: str | None = Field(default=None, description="True while inputs may be written.")
    follow_samples: Samples = Field(
        default=5, description="Samples for which a readback may not respond to its setpoint."
    )
    timeout: float = Field(default=4.0, gt=0, lt=3600, description="Seconds for each request.")
    start_timeout: float = Field(default=60.0, ge=0, description="Seconds to find the server.")
    certificate: Path | None = None
    private_key: Path | None = None
    server_certificate: Path | None = None
    security_policy: Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] = (
        "Basic256Sha256"
    )
    user: str | None = Field(default=None, min_length=1)
    password_file: Path | None = None
    allow_unencrypted_login: bool = False
    allow_unencrypted_write: bool = False
    faults: FaultSettings = FaultSettings()

    @model_validator(mode="before")
    @classmethod
    def _refuse_password(cls, given: Any) -> Any:
        if isinstance(given, dict) and "password" in given:
            raise ValueError(
                f"a password does not belong in the settings: put it in {PASSWORD_VARIABLE}, "
                "or name a password_file"
            )
        return given

    @model_validator(mode="after")
    def _check_security(self) -> Self:
        files = (self.certificate, self.private_key, self.server_certificate)
        if any(files) and not all(files):
            raise ValueError("give all of certificate, private_key and server_certificate, or none")
        if self.password_file and not self.user:
            raise ValueError("password_file needs a user")
        if self.user and not self.certificate and not self.allow_unencrypted_login:
            raise ValueError(
                "without certificates the password could be read on the network: give "
                "certificate, private_key and server_certificate, or set allow_unencrypted_login"
            )
        return self

    def check_writing(self) -> None:
        """Raise `ValueError` if setpoints would cross a network unencrypted without permission."""
        host = urlsplit(self.url).hostname or ""
        if not (self.certificate or self.allow_unencrypted_write or _is_loopback(host)):
            raise ValueError(
                f"without encryption, anyone on the network path to {host} could forge readings "
                "and setpoints: give certificate, private_key and server_certificate under "
                "[serve], or set allow_unencrypted_write"
            )

    @property
    def fault_settings(self) -> FaultSettings:
        """The settings in `faults`, together with the plausible ranges that the tags give."""
        ranges = {name: tag.plausible for name, tag in self.tags.items() if tag.plausible}
        return self.faults.model_copy(update={"plausible": self.faults.plausible | ranges})

    def relative_to(self, folder: Path) -> Self:
        """A copy of these settings in which relative paths start from `folder`."""
        files = {name: folder / file.expanduser() for name, file in self if isinstance(file, Path)}
        return self.model_copy(update=files)
