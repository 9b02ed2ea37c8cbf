"""One run of `nsebus archive`, over every topic that is archived."""

import fcntl
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import date
from pathlib import Path

from nsebus.base.errors import SetupError
from nsebus.base.settings.root import home
from nsebus.base.waiting import wait_for
from nsebus.bus.archive.columns import Columns, is_archived
from nsebus.bus.archive.formats import Label
from nsebus.bus.archive.kafka import TopicRead
from nsebus.bus.archive.store import OWN_FOLDER, Store
from nsebus.bus.catalogue import catalogue
from nsebus.bus.cluster import Bus
from nsebus.bus.groups import DECODERS, PROCESSORS, has_members, members
from nsebus.bus.manifest import check_manifest
from nsebus.bus.progress import wait_for_processors
from nsebus.bus.reader.selection import Selection
from nsebus.bus.reader.stream import find_stream
from nsebus.bus.reading import kept_ranges
from nsebus.transfer.archive.days import Days
from nsebus.transfer.archive.topic import Notice, Outcome, Run, TopicArchiver
from nsebus.transfer.waiting import wait_until_decoded


def archive(
    bus: Bus, store: Store, only: date | None = None, *, partial: bool = False, progress: Callable[[], None]
) -> Iterator[Outcome]:
    """`progress` is called often, and may raise."""
    check_manifest(bus)
    with _locked(store, progress):
        _claim(store, bus.settings.prefix)
        store.remove_abandoned_drafts()
        days = Days(bus)
        yield from _wait_for_services(bus, progress)
        run = Run(store, days.is_finished, days.is_whole, only, partial, progress)
        for name in _topics(bus, store):
            stream = find_stream(bus, name)
            columns = Columns(stream.topic)
            try:
                yield from TopicArchiver(
                    run, TopicRead(stream, columns, Selection(trade_date=only))
                ).archive()
            except SetupError as error:  # one damaged file must not cost the other topics their day
                yield Notice(str(error))


def _topics(bus: Bus, store: Store) -> list[str]:
    """Those that have ever had a record."""
    counts, known = bus.partition_counts(), catalogue(bus.settings)
    names = [name for name in counts if name in known and is_archived(known[name])]
    kept = kept_ranges(bus, [(bus.topic(name), n) for name in names for n in range(counts[name])])
    used = {topic for (topic, _), span in kept.items() if span.stop}
    return sorted(name for name in names if bus.topic(name) in used or store.read_checkpoint(name).days)


def _wait_for_services(bus: Bus, progress: Callable[[], None]) -> Iterator[Notice]:
    """So that a day which is still on its way through them is not archived in part."""

    def while_running(group: str) -> Callable[[], None]:
        def check() -> None:
            progress()
            if has_members(bus, group) is False and not members(bus, group):  # which names a missing right
                raise SetupError(f"the {group} are not running")

        return check

    raw = kept_ranges(bus, [(bus.raw_topic(source), 0) for source in bus.sources()])
    waits = [
        functools.partial(
            wait_until_decoded, bus, source, raw[bus.raw_topic(source), 0].stop, while_running(DECODERS)
        )
        for source in bus.sources()
    ]
    for wait in (*waits, functools.partial(wait_for_processors, bus, while_running(PROCESSORS))):
        try:
            wait()
        except SetupError as error:
            yield Notice(
                f"{error}; what has yet to be published will be archived next time", is_problem=False
            )


def _claim(store: Store, prefix: str) -> None:
    if (label := store.read_label()) is None:
        store.write_label(Label(prefix=prefix))
    elif label.prefix != prefix:
        raise SetupError(
            f"{store.name} archives the prefix {label.prefix}; give {prefix} its own archive.location"
        )


@contextmanager
def _locked(store: Store, progress: Callable[[], None]) -> Iterator[None]:
    """Waits for another run to end. S3 has no lock, so there only this NSEBUS_HOME's runs are seen."""
    path = Path(store.root, OWN_FOLDER, "lock") if store.is_local else home() / "run" / "archive.lock"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("a")
    except OSError as error:
        raise SetupError(
            f"cannot write in {path.parent} ({error.strerror}); check archive.location"
        ) from None

    def lock() -> bool:
        with suppress(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        return False

    with file:
        wait_for(lock, every=0.5, check=progress)
        yield
