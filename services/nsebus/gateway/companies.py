"""Answers the routes for Corporate Data: announcements, filings and holders."""

from collections.abc import Iterable, Iterator
from datetime import date
from functools import partial
from itertools import chain
from typing import NamedTuple

from nsebus.client import topics
from nsebus.client.attachments import NoAttachmentError, read_attachment
from nsebus.derived.identity.names import MOVING_SERIES, Tenure
from nsebus.gateway.encoding import Fields, encode
from nsebus.gateway.markets import by_likeness
from nsebus.gateway.models import OF_THE_FILING
from nsebus.gateway.parameters import AnnouncementsQuery, FilingsQuery, HoldersQuery, NamesQuery
from nsebus.gateway.past import PastReads, rows_of
from nsebus.gateway.records import Filter, Record, Refusal
from nsebus.gateway.replies import SCANNED_A_TURN, Asker, Page, by_key, caveats, page_of
from nsebus.gateway.tables import Newest
from nsebus.gateway.topic import ServedTopic
from nsebus.reader.history import Query
from nsebus.reader.selection import Selection

_FILINGS_A_TURN = 20
_PERIOD_FIELDS = ("as_on_date", "period_from", "period_to", "consolidated", "cumulative")


class Companies(NamedTuple):
    """Those that a request names, under each symbol that they have had; or all."""

    wanted: Filter
    tenures: dict[str | None, list[Tenure]]

    def placed(self, records: Iterable[Record]) -> Iterable[tuple[str, Record]]:
        """Without the records of another company that had one of the symbols at another time."""
        return by_key(filter(self._has, records) if self.tenures else records)

    def _has(self, record: Record) -> bool:
        return any(each.start <= record.trade_date < each.stop for each in self.tenures[record.symbol])


async def announcements(asker: Asker, query: AnnouncementsQuery) -> str:
    topic = await asker.hub.caught_up(topics.CORPORATE_ANNOUNCEMENT)
    wanted = await _named(asker, topic, query)
    if query.q and query.q.strip():
        wanted = wanted._replace(symbols=await _search(asker, topic, wanted, query.q.strip().upper()))
        if not wanted.symbols:
            return await asker.reply_with_records(topic, Page([]), caveats(query, topic))
    companies = await _followed(asker, wanted)
    falling = query.order == "newest"
    page = await asker.scan(topic.select(companies.wanted), companies.placed, query, falling=falling)
    past = PastReads(asker.hub.bus, wanted.sources)
    if not _is_all_held(topic, page, query):
        selection = Selection(symbols=companies.wanted.symbols or None, partial=query.partial)
        placed = companies.placed(past.records(topic.stream.topic.name, topic.codec, selection))
        page = await asker.share.read(
            partial(page_of, placed, query.after, asker.limit(query), falling=falling)
        )
    return await asker.reply_with_records(topic, page, caveats(query, topic, incomplete=past.incomplete))


async def filings(asker: Asker, name: str, query: FilingsQuery) -> str:
    topic = await asker.hub.caught_up(name, partial=query.partial or bool(query.as_of))
    wanted = await _named(asker, topic, query)
    if query.as_of:
        past = PastReads(asker.hub.bus, wanted.sources)
        placed = _as_they_stood(past, topic, wanted, query)
        stood = await asker.share.read(partial(page_of, placed, query.after, asker.limit(query)))
        return await asker.reply(stood, encode, caveats(query, incomplete=past.incomplete))
    companies = await _followed(asker, wanted)
    page = await asker.scan(topic.select(companies.wanted, query.after or ""), companies.placed, query)
    return await asker.reply_with_records(topic, page, caveats(query, topic))


async def holders(asker: Asker, query: HoldersQuery) -> str:
    topic = await asker.hub.caught_up(topics.SHAREHOLDING, partial=query.partial)
    companies = await _followed(asker, await _named(asker, topic, query))
    identities = await asker.hub.identities()
    newest: dict[Tenure, Record] = {}
    async for part in asker.share.slices(
        companies.placed(topic.select(companies.wanted)), SCANNED_A_TURN // 2
    ):
        for _, filing in part:
            company = identities.of_symbol(filing.symbol or "", filing.trade_date)[0]
            newest[company] = max(filing, newest.get(company, filing), key=_age)
    place = partial(_matching_holders, topic, query.q.casefold().split())
    page = await asker.scan(newest.values(), place, query, a_turn=_FILINGS_A_TURN)
    return await asker.reply(page, encode, caveats(query, topic))


async def attachment(asker: Asker, source: str, day: date, sequence: int, name: str) -> bytes:
    past = PastReads(asker.hub.bus, asker.caller.may_see(source))

    def read() -> bytes:
        try:
            return read_attachment(past.catalogue, source, day, name, sequence or None)
        except NoAttachmentError as error:
            raise Refusal(404, str(error)) from None

    return await asker.share.read(read)


def _is_all_held(topic: ServedTopic, page: Page[Record], query: AnnouncementsQuery) -> bool:
    """Whether no announcement that memory lacks could belong on this page."""
    if topic.days_elsewhere != set() or not isinstance(topic.store, Newest):
        return False
    if query.order == "newest":
        return page.has_more or not topic.store.dropped_through
    return (query.after or "") >= topic.store.dropped_through


def _as_they_stood(
    past: PastReads, topic: ServedTopic, wanted: Filter, query: FilingsQuery
) -> Iterator[tuple[str, Fields]]:
    asked = Query(Selection(symbols=wanted.symbols or None, partial=query.partial))
    for table in past.tables(topic.stream.topic.name, asked, as_of=query.as_of):
        for row in rows_of(table, topic.codec):
            yield "|".join(str(row[name]) for name in ("symbol", *_PERIOD_FIELDS) if name in row), row


def _age(filing: Record) -> tuple[str, int]:
    """A shareholding's key ends with the date that it is as on."""
    return filing.key.rpartition("|")[2], filing.trade_date


def _matching_holders(
    topic: ServedTopic, words: list[str], records: Iterable[Record]
) -> Iterator[tuple[str, Fields]]:
    for record in records:
        filing = topic.codec.fields(record.value)
        for number, holder in enumerate(filing["holders"]):
            name = (holder["name"] or "").casefold()
            if all(word in name for word in words):
                row = holder | {field: filing.get(field) for field in OF_THE_FILING}
                yield f"{name[:200]}|{record.symbol}|{number:06}", row


async def _followed(asker: Asker, wanted: Filter) -> Companies:
    identities = await asker.hub.identities()
    tenures: dict[str | None, list[Tenure]] = {}
    for tenure in chain.from_iterable(map(identities.of_symbol, wanted.symbols)):
        tenures.setdefault(tenure.name, []).append(tenure)
    return Companies(wanted._replace(symbols=frozenset(filter(None, tenures))), tenures)


async def _named(asker: Asker, topic: ServedTopic, query: NamesQuery) -> Filter:
    wanted = asker.wants(topic, query.source, query.instrument, query.symbol)
    return wanted._replace(symbols=await _symbols_of(asker, wanted.symbols))


async def _symbols_of(asker: Asker, names: Iterable[str]) -> frozenset[str]:
    """A company may be named in any case, or by one of its instruments."""
    spellings = frozenset(chain.from_iterable((name, name.upper()) for name in names))
    listed = await asker.hub.caught_up(topics.INSTRUMENTS, partial=True)
    records = listed.select(Filter(spellings, sources=asker.caller.sources)) if spellings else ()
    shares = (name.rpartition("-") for name in spellings)
    symbols = {symbol for symbol, _, series in shares if series in MOVING_SERIES}
    return spellings.union(filter(None, symbols | {record.symbol for record in records}))


async def _search(asker: Asker, topic: ServedTopic, wanted: Filter, text: str) -> frozenset[str]:
    """The company that has this very name, or else all that have its words."""
    found = set(await _symbols_of(asker, [text]))
    if not any(topic.select(wanted._replace(symbols=frozenset(found)))):
        listed = await asker.hub.caught_up(topics.INSTRUMENTS, partial=True)
        records = chain(topic.select(wanted), listed.select(Filter(sources=asker.caller.sources)))
        async for part in asker.share.slices(records, SCANNED_A_TURN):
            found |= {record.symbol for _, record in by_likeness(part, text) if record.symbol}
    return wanted.symbols & found if wanted.symbols else frozenset(found)
