"""Finds the names in a filter that no known instrument has, and the nearest ones that some has."""

import difflib
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress

from confluent_kafka import KafkaException

from nsebus.base.errors import NsebusError
from nsebus.derived.instruments import INSTRUMENTS
from nsebus.derived.latest import LATEST
from nsebus.reader.messages import rows
from nsebus.reader.plan import ReadPlan, make_plan
from nsebus.reader.selection import Selection
from nsebus.reader.stream import TopicStream, find_stream

_COMPARED = 5000
_ADVISED = 5
"""Finding the names that are nearest to one takes a twentieth of a second."""
_STOP_SECONDS = 2


class NameCheck:
    """Warns of unknown names once a read has caught up. A live read would otherwise wait for ever."""

    def __init__(self, plans: Sequence[ReadPlan], warn: Callable[[str], None]) -> None:
        self._plans = plans
        self._warn = warn
        self._is_due = any(plan.selection.names for plan in plans)
        self._thread: threading.Thread | None = None
        self._is_wanted = True

    def start(self, *, wait: bool) -> None:
        """Only the first call counts. Without `wait` it works on a thread, and holds up no live record."""
        if self._is_due:
            self._is_due = False
            if wait:
                self._check()
            else:
                self._thread = threading.Thread(target=self._check, name="nsebus-names", daemon=True)
                self._thread.start()

    def stop(self) -> None:
        self._is_wanted = False
        if self._thread:
            self._thread.join(_STOP_SECONDS)

    def _check(self) -> None:
        with suppress(NsebusError, KafkaException):  # it is only advice, and this user may lack the rights
            for warning in unknown_names(self._plans, lambda: self._is_wanted):
                self._warn(warning)


def unknown_names(plans: Sequence[ReadPlan], is_wanted: Callable[[], bool] = lambda: True) -> list[str]:
    """A warning for each. `is_wanted` is asked now and then, and False ends the search."""
    named = [plan for plan in plans if plan.selection.names]
    instruments = {name for plan in named for name in plan.selection.instruments or ()}
    symbols = {name for plan in named for name in plan.selection.symbols or ()}
    if any(plan.stream.name_field == "symbol" for plan in named):  # there, an instrument is a symbol
        symbols |= instruments
    unknown = (instruments | symbols).difference(*(plan.filter.matched for plan in named))
    others = {name for plan in named for name in plan.selection.other_names}
    unknown = set() if others - unknown else unknown - others  # what was asked for came under another name
    known: dict[str, bool] = {}  # whether each name is a symbol
    for instrument, symbol in _known_names([plan.stream for plan in named]) if unknown else ():
        known.setdefault(instrument, False)
        known[symbol] = True
        if instrument in instruments:
            unknown.discard(instrument)
        if symbol in symbols:
            unknown.discard(symbol)
        if not (unknown and is_wanted()):
            return []
    if not known:  # before the first master, any name may be right
        return []
    known_symbols = [name for name, is_symbol in known.items() if name and is_symbol]
    warnings = []
    for name in sorted(unknown)[:_ADVISED]:
        if name in known:
            is_symbol = known[name]
            advice = "it is a symbol, so select it as one" if is_symbol else "select it as an instrument"
        else:
            advice = nearest(name, [each for each in known if each] if name in instruments else known_symbols)
        what = "instrument is named" if name in instruments else "instrument has the symbol"
        warnings.append(f"no known {what} {name}; {advice}")
    if len(unknown) > _ADVISED:
        warnings.append(f"nor are {len(unknown) - _ADVISED:,} more of the names known")
    return warnings


def nearest(name: str, known: Collection[str]) -> str:
    """The end of a message about a name that is not known."""
    by_capitals = {each.upper(): each for each in known}
    name = name.upper()
    candidates = list(by_capitals)
    for length in range(1, len(name)):  # comparing with every contract would take seconds
        alike = [each for each in candidates if each.startswith(name[:length])]
        if len(candidates) <= _COMPARED or not alike:
            break
        candidates = alike
    near = [name] if name in by_capitals else difflib.get_close_matches(name, candidates)
    if not near:
        return f"nsebus tail {INSTRUMENTS.name} --latest lists the instruments"
    return f"did you mean {' or '.join(by_capitals[each] for each in near)}?"


def _known_names(streams: Sequence[TopicStream]) -> Iterator[tuple[str, str]]:
    """A company that files reports need not be quoted, so a Corporate topic speaks for itself."""
    bus = streams[0].bus
    existing = streams[0].bus.metadata().topics
    lists = {f"{stream.prefix}.{topic.name}": None for stream in streams for topic in (INSTRUMENTS, LATEST)}
    own = [stream for stream in streams if stream.name_field == "symbol"]
    for stream in (*(find_stream(bus, name) for name in lists if name in existing), *own):
        yield from rows(
            make_plan(stream, Selection(versions=True, kafka_only=True)), ("instrument", "symbol")
        )
