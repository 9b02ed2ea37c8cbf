"""Help for a selection that found nothing because an instrument's name is mistyped."""

import difflib
from collections.abc import Iterable

from nsebus.bus.derived.markets import LATEST
from nsebus.bus.reader.messages import row_reader, selected
from nsebus.bus.reader.plan import make_plan
from nsebus.bus.reader.selection import Selection
from nsebus.bus.reader.stream import TopicStream, find_stream


def mistyped_instrument(stream: TopicStream, instruments: Iterable[str] | None) -> str | None:
    """Of the first name that has never been quoted under the stream's prefix."""
    if not instruments or stream.name_field != "instrument":
        return None
    latest = find_stream(stream.bus, stream.name.removesuffix(stream.topic.name) + LATEST.name)
    known = {
        name for (name,) in map(row_reader(latest, ["instrument"]), selected(make_plan(latest, Selection())))
    }
    if not known or not (unknown := set(instruments) - known):
        return None
    name, by_capitals = min(unknown), {each.upper(): each for each in known}
    near = (
        [name.upper()]
        if name.upper() in by_capitals
        else difflib.get_close_matches(name.upper(), by_capitals)
    )
    advice = f"did you mean {' or '.join(by_capitals[each] for each in near)}?"
    listing = f"nsebus tail {latest.name} --latest lists the instruments"
    return f"{stream.name} has nothing of {name}; {advice if near else listing}"
