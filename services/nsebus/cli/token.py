import re
from datetime import timedelta
from typing import Annotated

import typer

from nsebus.base.errors import SetupError
from nsebus.base.settings import load_settings
from nsebus.base.settings.root import home
from nsebus.localstack.options import require_gateway

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}


def command(
    name: Annotated[str, typer.Argument(help="The client's name. Limits and revocation go by it.")],
    source: Annotated[
        list[str] | None, typer.Option(help="A source that it may see. Repeat it for several.")
    ] = None,
    expires: Annotated[str, typer.Option(help="How long it is good for, such as 90s, 15m, 1h or 7d.")] = "1h",
    revoke: Annotated[
        bool, typer.Option("--revoke", help="Refuse every token of this name instead.")
    ] = False,
) -> None:
    """Print a token for one client of the gateway, or revoke a client's name."""
    require_gateway()
    from nsebus.gateway import tokens

    settings = load_settings().gateway
    file = settings.revoked_path(home())
    if revoke and source:
        raise SetupError("a name is revoked for every source; leave out --source")
    if revoke:
        tokens.revoke(file, name)
        print(f"{name} is revoked on every gateway that reads {file}")
    elif not source:
        raise SetupError("a token sees only the sources that it names; add --source")
    elif name and name in tokens.revoked_names(file):
        raise SetupError(f"{name} has been revoked; use another name, or delete its line in {file}")
    else:
        print(tokens.issue(settings.token(), name, source, _duration(expires)))


def _duration(text: str) -> timedelta:
    found = re.fullmatch(r"([1-9][0-9]{0,5})([smhd])", text)
    if not found:
        raise SetupError(f"{text!r} is no length of time; write --expires as 90s, 15m, 1h or 7d")
    return timedelta(seconds=int(found[1]) * _SECONDS[found[2]])
