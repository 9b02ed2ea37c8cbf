import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from nsebus.base.errors import SetupError
from nsebus.base.files import read_text
from nsebus.base.settings import load_settings
from nsebus.receiver.password import PasswordChange


def command(
    source: Annotated[str, typer.Argument(help="A source that comes by TCP.")],
    new_password_file: Annotated[
        Path | None, typer.Option(help="Holds the new password. Default: NSEBUS_NEW_PASSWORD, else it asks.")
    ] = None,
) -> None:
    """Change a TCP feed's password at NSE, checking NSE's rules first."""
    change = PasswordChange(load_settings(), source)
    print(change.to(_new_password(new_password_file)))


def _new_password(file: Path | None) -> str:
    if file:
        return read_text(file, "--new-password-file").strip("\n")
    if password := os.environ.get("NSEBUS_NEW_PASSWORD"):
        return password
    if sys.stdin.isatty():
        return str(typer.prompt("New password", hide_input=True, confirmation_prompt=True))
    if password := sys.stdin.readline().strip("\r\n"):
        return password
    raise SetupError("no new password was given; use --new-password-file, NSEBUS_NEW_PASSWORD or a terminal")
