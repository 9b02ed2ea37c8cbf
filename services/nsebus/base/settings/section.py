"""What the sections of the settings have in common."""

import os
import re
from datetime import time
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, field_validator, model_validator

from nsebus.base.errors import SetupError
from nsebus.base.text import decode_document


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, use_attribute_docstrings=True, coerce_numbers_to_str=True
    )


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
            try:
                return decode_document(self.password_file.expanduser().read_bytes()).strip("\n")
            except OSError as error:
                raise SetupError(
                    f"cannot read {self.password_file} ({error.strerror}); correct password_file"
                ) from None
        variable = self.password_env or default_env
        if password := os.environ.get(variable):
            return password
        raise SetupError(f"no password in {variable}; export it, or set password_file")


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.strip().rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise ValueError(f"write {address!r} as host:port")
    return host.strip("[]"), int(port)


def _checked_address(address: str) -> str:
    split_address(address)
    return address.strip()


Address = Annotated[str, AfterValidator(_checked_address)]
