"""`history`: a topic's past as one table."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime
from os import PathLike, fspath
from typing import Any

from nsebus.base.clock import IST, start_of
from nsebus.base.errors import SetupError, UnavailableError
from nsebus.base.settings import Settings, load_settings
from nsebus.client.options import Options, bus_of, names_of
from nsebus.reader.days import DayCatalogue
from nsebus.reader.plan import make_plan
from nsebus.reader.selection import Selection
from nsebus.reader.spelling import unknown_names
from nsebus.reader.stream import find_stream

Moment = date | datetime | str


def history(
    topic: str,
    instruments: Iterable[str] | None = None,
    symbols: Iterable[str] | None = None,
    source: str | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    adjust: bool = False,
    exact: bool = False,
    *,
    follow: bool = True,
    interval: str | None = None,
    as_of: Moment | None = None,
    partial: bool = False,
    archive: str | PathLike[str] | None = None,
    servers: str | None = None,
    prefix: str | None = None,
    settings: Settings | None = None,
) -> Any:
    """A topic's past, from the archive and from Kafka, each record once.

        bars = history(topics.BARS_1D, instruments=["TCS-EQ"], start="2025-01-01", adjust=True).to_pandas()

    Args:
        topic: A name from `topics`, or the same as text.
        instruments, symbols, source: Filters, as in a subscription. `NIFTY-I` is a continuous future.
        start, end: Dates or times, in IST unless they have a zone. What stands at `end` is left out.
        adjust: Corrects earlier prices and volumes for bonuses, splits and consolidations.
        exact: Gives prices as decimals, and not as the nearest doubles.
        follow: Gives an instrument's rows under all its names. False takes each name literally.
        interval: Sums bars into longer ones, such as `3m`, `1w` or `1M`.
        as_of: Gives what was known at the end of this trade date, or at this time.
        partial: Takes what there is, where the answer would be refused.
        archive: A folder or an S3 URL to read alone, with no Kafka.
        servers, prefix, settings: Where the topics and the archive are, if not where the settings say.

    Returns:
        A `pyarrow.Table` of the topic's fields, in order of the exchange's time.

    Raises:
        IncompleteError: A day in the range is not whole, or an action to adjust for has no factor.
        UnavailableError: Kafka does not answer, so an archived day may have changed.
        SetupError: An argument or a setting is wrong.
    """
    # pyarrow is slow to import, and a subscriber may never need it.
    from nsebus.client.answers import answer
    from nsebus.client.as_of import AsOf
    from nsebus.reader.history import Query

    selection = Selection(
        instruments=names_of(instruments), symbols=names_of(symbols), source=source, partial=partial
    )
    query = Query(selection, _moment(start), _moment(end))
    settings = settings or load_settings()
    catalogue = catalogue_of(Options(servers=servers, prefix=prefix, settings=settings), archive, partial)
    moment = None if as_of is None else AsOf.parse(as_of)
    table = answer(
        catalogue,
        topic,
        query,
        settings,
        adjust=adjust,
        exact=exact,
        follow=follow,
        interval=interval,
        as_of=moment,
    ).table
    if selection.names and not len(table) and catalogue.bus:
        plan = make_plan(find_stream(catalogue.bus, topic), replace(selection, kafka_only=True))
        for warning in unknown_names([plan]):
            warnings.warn(warning, stacklevel=2)
    return table


def catalogue_of(options: Options, archive: str | PathLike[str] | None, is_partial: bool) -> DayCatalogue:
    if archive is not None:
        return DayCatalogue.of_archive(fspath(archive), options["settings"] or Settings())
    bus = bus_of(options)
    catalogue = DayCatalogue.of(bus)
    try:
        bus.metadata()
    except UnavailableError as error:
        if not (catalogue.store and catalogue.store.label()):
            raise
        if not is_partial:
            raise UnavailableError(
                f"{error}; or read the archive alone, with archive={catalogue.store.name!r}"
            ) from None
        return DayCatalogue(None, catalogue.store)
    return catalogue


def _moment(given: Moment | None) -> datetime | None:
    if isinstance(given, str):
        with suppress(ValueError):
            given = datetime.fromisoformat(given.strip())
    if isinstance(given, datetime):
        return given if given.tzinfo else given.replace(tzinfo=IST)
    if isinstance(given, date):
        return start_of(given)
    if given is not None:
        raise SetupError(f"{given!r} is no date or time; write it as 2025-11-14 or 2025-11-14 09:15")
    return None
