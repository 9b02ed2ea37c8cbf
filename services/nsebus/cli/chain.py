import sys
from typing import Annotated

import typer

from nsebus.cli import selecting
from nsebus.client import option_chain
from nsebus.transfer.chain import as_json, as_lines


def command(
    symbol: Annotated[str, typer.Argument(help="The underlying, such as NIFTY.")],
    expiry: Annotated[str | None, typer.Option(metavar="YYYY-MM-DD", help="Default: the nearest.")] = None,
    source: selecting.SourceOption = None,
    as_of: selecting.AsOfOption = None,
    partial: selecting.PartialOption = False,
    json: Annotated[bool, typer.Option("--json", help="One JSON object, with every field.")] = False,
) -> None:
    """Print a symbol's option chain: each strike's open interest, volume and prices."""
    chain = option_chain(symbol, expiry, source=source, as_of=as_of, partial=partial)
    sys.stdout.writelines(f"{line}\n" for line in ([as_json(chain)] if json else as_lines(chain)))
    selecting.tell_left_out([])
