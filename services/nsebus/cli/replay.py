from typing import Annotated

import typer

from nsebus.base.errors import SetupError
from nsebus.base.settings import load_settings
from nsebus.bus.cluster import Bus
from nsebus.cli import selecting
from nsebus.cli.progress import working
from nsebus.reader.plan import make_plan
from nsebus.reader.selection import END, START, Selection
from nsebus.transfer.replay.run import raw_stream, replay, target_settings


def command(
    source: Annotated[str, typer.Argument(help="The source whose raw history to replay, such as fo.")],
    prefix: Annotated[str, typer.Option(help="The prefix of the topics to fill. Not the live one.")],
    start: selecting.FromOption = None,
    end: selecting.ToOption = None,
    date: selecting.TradeDateOption = None,
    speed: Annotated[
        float | None, typer.Option(help="This many times as fast as it was received. Default: full speed.")
    ] = None,
    partitions: Annotated[int | None, typer.Option(help="For the new topics. Default: as live.")] = None,
    append: Annotated[bool, typer.Option("--append", help="Add to a prefix that is already in use.")] = False,
    partial: selecting.PartialOption = False,
) -> None:
    """Decode and process raw history again, with today's settings, under another prefix."""
    if speed is not None and not speed > 0:
        raise SetupError(f"{speed:g} is no speed; give a number above 0, or leave --speed out for full speed")
    settings = load_settings()
    target = Bus(target_settings(settings, prefix, partitions))
    selection = Selection(start or START, end or END, selecting.parse_trade_date(date), partial=partial)
    plan = make_plan(raw_stream(Bus(settings), source), selection)
    selecting.tell(plan.notices)
    with working("Replaying") as advance:
        done = replay(plan, target, speed=speed, append=append, advance=advance)
    selecting.tell_left_out([plan])
    print(
        f"Replayed {done.raw_records:,} raw records of {source} under {target.settings.prefix}, "
        f"with {done.dead_letters:,} dead letters."
    )
