"""Answers the routes for the markets' current values: quotes, instruments and option chains."""

import math
import struct
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from nsebus.base.clock import to_days
from nsebus.base.errors import SetupError
from nsebus.base.text import suggest
from nsebus.client import topics
from nsebus.client.answers import Reading
from nsebus.client.as_of import AsOf
from nsebus.client.chain import Current, NoChainError, OptionChain, build_chain, chain_as_of
from nsebus.gateway.encoding import encode
from nsebus.gateway.models import numeric_fields
from nsebus.gateway.parameters import ChainQuery, LatestQuery, SearchQuery
from nsebus.gateway.past import PastReads
from nsebus.gateway.records import Record, Refusal
from nsebus.gateway.replies import DECODED_A_TURN, Asker, by_key, caveats
from nsebus.gateway.topic import ServedTopic
from nsebus.reader.decoding import row_decoder
from nsebus.reader.stream import TopicStream
from nsebus.transfer.chain import as_fields

_CHAIN_TOPICS = (topics.INSTRUMENTS, topics.LATEST, topics.LATEST_OPEN_INTEREST)


async def instruments(asker: Asker, query: SearchQuery) -> str:
    topic = await asker.hub.caught_up(topics.INSTRUMENTS, partial=query.partial)
    wanted = asker.wants(topic, query.source, query.instrument, query.symbol)
    if query.q:
        page = await asker.scan(topic.select(wanted), partial(by_likeness, search=query.q), query)
    else:
        page = asker.first_keys(topic, wanted, query)
    return await asker.reply_with_records(topic, page, caveats(query, topic))


async def latest(asker: Asker, query: LatestQuery) -> str:
    topic = await asker.hub.caught_up(topics.LATEST, partial=query.partial)
    wanted = asker.wants(topic, query.source, query.instrument, query.symbol)
    by_field = _by_field(topic.stream, query.sort) if query.sort else None
    day = query.date and to_days(query.date)

    def place(records: list[Record]) -> Iterable[tuple[str, Record]]:
        records = [record for record in records if day in (None, record.trade_date)]
        placed = by_likeness(records, query.q) if query.q else by_key(records)
        return by_field([record for _, record in placed]) if by_field else placed

    if query.q or query.sort or query.date:
        page = await asker.scan(topic.select(wanted), place, query)
    else:
        page = asker.first_keys(topic, wanted, query)
    return await asker.reply_with_records(topic, page, caveats(query, topic))


async def chain(asker: Asker, symbol: str, query: ChainQuery) -> str:
    if query.as_of:
        past = PastReads(asker.hub.bus, asker.caller.may_see(query.source))
        stood = await asker.share.read(partial(_chain_as_it_stood, past, symbol, query.as_of, query))
        return encode(as_fields(stood) | caveats(query, incomplete=past.incomplete))
    served = [await asker.hub.caught_up(name, partial=query.partial) for name in _CHAIN_TOPICS]
    records = await _contracts(asker, served, symbol, query.source)
    newest = max((await asker.hub.identities()).of_symbol(symbol), key=lambda tenure: tenure.start).name
    if newest != symbol and not any(record.expiry_date for record in records):
        symbol = newest
        records = await _contracts(asker, served, symbol, query.source)
    try:
        return encode(as_fields(build_chain(symbol, records, query.expiry)) | caveats(query, *served))
    except NoChainError as error:
        raise Refusal(404, str(error)) from None
    except SetupError as error:
        sources = sorted({record.source for record in records if record.expiry_date})
        raise Refusal(409, str(error), sources=sources) from None


async def _contracts(
    asker: Asker, served: list[ServedTopic], symbol: str, source: str | None
) -> list[Current]:
    records: list[Current] = []
    for topic in served:
        held = topic.select(asker.wants(topic, source, symbols=[symbol]))
        async for part in asker.share.slices(held, DECODED_A_TURN):
            records += [topic.codec.typed(record.value or b"") for record in part]
    return records


def _chain_as_it_stood(past: PastReads, symbol: str, as_of: AsOf, query: ChainQuery) -> OptionChain:
    chains = []
    refusal = Refusal(404, f"no option had the symbol {symbol} on {as_of.day}; check the symbol and as_of")
    for source in past.sources_of(topics.FO_CONTRACT, topics.FO_OPEN_INTEREST, topics.FO_QUOTE):
        reading = Reading(past.catalogue, past.settings, query.partial, as_of=as_of)
        try:
            chains.append(chain_as_of(reading, symbol, query.expiry, source))
        except NoChainError as error:
            refusal = Refusal(404, str(error))
        past.note(reading.incomplete)
    if not chains:
        raise refusal
    sources = [each.source for each in chains if each.trade_date == max(other.trade_date for other in chains)]
    if len(sources) > 1:
        detail = f"{symbol} had contracts from {' and '.join(sources)}; choose one source"
        raise Refusal(409, detail, sources=sources)
    return next(each for each in chains if each.source in sources)


def by_likeness(records: Iterable[Record], search: str) -> Iterator[tuple[str, Record]]:
    """Those whose name or description has every word. Names that start with the first word come first,
    and shorter ones before longer, so that a share stands before its options."""
    words = search.upper().split() or [""]
    for record in records:
        name = (record.instrument or record.symbol or "").upper()
        text = f"{name} {record.description.upper()}" if record.description else name
        if words[0] in text and all(word in text for word in words):
            yield f"{not name.startswith(words[0]):d}{len(name):03}{record.key}", record


def place_of_number(number: float | None) -> str:
    """A text that sorts as the number does. No number sorts last."""
    if number is None or math.isnan(number):
        return "z"
    bits = int.from_bytes(struct.pack(">d", number + 0.0))  # the sum turns -0.0 into 0.0
    return f"{bits ^ (2**64 - 1 if number < 0 else 2**63):016x}"


def _by_field(stream: TopicStream, sort: str) -> Callable[[list[Record]], Iterator[tuple[str, Record]]]:
    field = sort.removeprefix("-")
    if field not in numeric_fields(stream):
        raise Refusal(422, f"sort cannot be {sort!r}; {suggest(field, numeric_fields(stream))}")
    sign = -1 if sort.startswith("-") else 1
    read = row_decoder(stream, [field], native=True)

    def place(records: list[Record]) -> Iterator[tuple[str, Record]]:
        for record in records:
            (number,) = read(record.value or b"")
            yield place_of_number(number and sign * number) + record.key, record

    return place
