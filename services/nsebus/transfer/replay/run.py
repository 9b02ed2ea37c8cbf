"""Copies the range to the new prefix's raw topic, with a decoder and a processor running there."""

from typing import NamedTuple

from nsebus.base.errors import SetupError
from nsebus.base.settings import Settings, parse_settings
from nsebus.base.text import suggest
from nsebus.bus.catalogue import RAW
from nsebus.bus.cluster import Bus
from nsebus.bus.groups import decoder_shards
from nsebus.bus.notices import DEAD_LETTER
from nsebus.bus.provision import ensure_raw_topic, provision
from nsebus.bus.reader.kept import describe_dates, describe_offsets, kept_offsets
from nsebus.bus.reader.messages import Advance, rows
from nsebus.bus.reader.plan import ReadPlan, make_plan
from nsebus.bus.reader.selection import Selection
from nsebus.bus.reader.stream import TopicStream, find_stream
from nsebus.localstack.supervisor import running_services
from nsebus.transfer.ingest import ingest
from nsebus.transfer.replay.history import first_raw, history
from nsebus.transfer.replay.pace import paced
from nsebus.transfer.waiting import wait_until_flushed


class Replayed(NamedTuple):
    raw_records: int
    dead_letters: int


def raw_stream(bus: Bus, source: str) -> TopicStream:
    sources = bus.sources()
    if source not in sources:
        remedy = suggest(source, sources) if sources else "check the prefix in the settings"
        raise SetupError(f"{bus.settings.prefix} has no raw history of {source!r}; {remedy}")
    return find_stream(bus, RAW + source)


def target_settings(live: Settings, prefix: str, partitions: int | None) -> Settings:
    new = parse_settings(
        {"prefix": prefix, "partitions": live.partitions if partitions is None else partitions}
    )
    # Under PREFIX.raw, the live decoders would take the new topics for sources.
    if new.prefix == live.prefix or f"{new.prefix}.".startswith(f"{live.prefix}.{RAW}"):
        raise SetupError(f"the prefix {new.prefix} belongs to the live topics; give another with --prefix")
    return live.model_copy(update={"prefix": new.prefix, "partitions": new.partitions})


def replay(plan: ReadPlan, target: Bus, *, speed: float | None, append: bool, advance: Advance) -> Replayed:
    stream = plan.stream
    source, first = stream.topic.name.removeprefix(RAW), first_raw(stream, plan.selection)
    if first is None:
        held = describe_dates(stream) if plan.selection.trade_date else describe_offsets(stream, plan.kept)
        raise SetupError(f"{stream.name} has nothing in that range: {held}; choose within that")
    if not append:
        _refuse_if_used(target, source)
    provision(target)
    ensure_raw_topic(target, source, first.receipt.feed)
    with running_services(target.settings, ["decode"], ["process"]) as services:

        def tend(done: int, total: int) -> None:
            services.check()
            advance(done, total)

        raws = history(plan, tend)
        if speed:
            services.wait_until_healthy(services.children)
            raws = paced(raws, speed, first.offset)
        written = ingest(target, source, first.receipt.feed, raws)
        wait_until_flushed(target, source, written.stop, services.check)
    letters = make_plan(find_stream(target, DEAD_LETTER.name), Selection(source=source))
    return Replayed(len(written), sum(1 for _ in rows(letters, ())))


def _refuse_if_used(target: Bus, source: str) -> None:
    """Its decoder would drop what it had seen as repeats, whatever the settings say now."""
    has_records = source in target.sources() and kept_offsets(raw_stream(target, source))[0].stop > 0
    if has_records or decoder_shards(target):
        state = f"already holds {source}" if has_records else "has decoders running"
        raise SetupError(f"the prefix {target.settings.prefix} {state}; give a new one, or add --append")
