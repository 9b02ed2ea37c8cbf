"""What the sections of the settings have in common."""

import os
import re
from datetime import time
from pathlib import Path
from typing import Annotated, Self, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator, model_validator

from nsebus.base.errors import SetupError
from nsebus.base.files import read_text

T = TypeVar("T")

_CREDENTIALS = re.compile(
    r"://[^/]*(@|:.*@)"  # a password may hold a slash
    r"|^[^/:]+:(?!//).*@"
    r"|://.*[?&;][\w-]*(key|secret|token|pass|signature|credential)[\w-]*=",
    re.IGNORECASE | re.DOTALL,
)
_MOVE_CREDENTIALS = (
    "it holds credentials, which messages and logs would show; move them to user and password_file "
    "or key_file, or for S3 to AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
)

Seconds = Annotated[float, Field(gt=0, le=86_400)]
Timeout = Annotated[float, Field(gt=0, le=3600)]


def without_credentials(value: T) -> T:
    """Raises ValueError, which does not quote it, for an address with a secret in it, or a list of them."""
    values = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(each, str | Path) and _CREDENTIALS.search(str(each)) for each in values):
        raise ValueError(_MOVE_CREDENTIALS)
    return value


def without_user(address: str) -> str:
    if "@" in address:
        raise ValueError(_MOVE_CREDENTIALS)
    return address


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        coerce_numbers_to_str=True,
        allow_inf_nan=False,
        hide_input_in_errors=True,
    )

    _holds_no_secret = field_validator("*", mode="before")(without_credentials)


def time_of_day(value: object) -> object:
    """Lets the hour have one digit."""
    if isinstance(value, int | float):  # it would be taken for seconds from midnight
        raise ValueError('write a time as "9:15", in quotes')
    return re.sub(r"^(\d):", r"0\1:", value.strip()) if isinstance(value, str) else value


class Hours(Section):
    open: time
    """IST."""
    close: time
    """IST."""

    @field_validator("open", "close", mode="before")
    @classmethod
    def _is_a_time_of_day(cls, value: object) -> object:
        return time_of_day(value)

    @model_validator(mode="after")
    def _opens_first(self) -> Self:
        if self.open.tzinfo or self.close.tzinfo:
            raise ValueError("times are IST; write them without a zone")
        if self.open >= self.close:
            raise ValueError("open must be earlier than close")
        return self


class WithPassword(Section):
    """A section that says where its password is, and never holds it."""

    password_env: str | None = None
    """The environment variable that holds the password."""
    password_file: Path | None = None
    """The file that holds the password. It wins over `password_env`."""

    def read_password(self, default_env: str) -> str:
        if self.password_file:
            return read_text(self.password_file, "password_file").strip("\n")
        password = os.environ.get(self.password_env or default_env)
        if not password:
            raise SetupError(
                f"no password in {self.password_place(default_env)}; export it, or set password_file"
            )
        return password

    def password_place(self, default_env: str) -> str:
        """For a message. `password_env` is never shown, since a password is easily put there by mistake."""
        return "the variable that password_env names" if self.password_env else default_env


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.strip().rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise ValueError(f"write {address!r} as host:port")
    return host.strip("[]"), int(port)


def _checked_address(address: str) -> str:
    split_address(without_user(address))
    return address.strip()


Address = Annotated[str, AfterValidator(_checked_address)]
