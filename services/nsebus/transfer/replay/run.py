"""Copies the range to the new prefix's raw topic, with a decoder and a processor running there."""

from typing import NamedTuple

from nsebus.base.errors import SetupError
from nsebus.base.settings import Settings, parse_settings
from nsebus.base.text import suggest
from nsebus.bus.catalogue import RAW
from nsebus.bus.cluster import Bus
from nsebus.bus.notices import DEAD_LETTER
from nsebus.core.groups import decoder_shards
from nsebus.core.provision import ensure_raw_topic, provision
from nsebus.localstack.supervisor import running_services
from nsebus.reader.kept import describe_dates, describe_offsets, kept_offsets
from nsebus.reader.messages import Advance, rows
from nsebus.reader.plan import ReadPlan, make_plan
from nsebus.reader.selection import Selection
from nsebus.reader.stream import TopicStream, find_stream
from nsebus.transfer.ingest import ingest
from nsebus.transfer.replay.history import BEFORE_THE_RANGE, first_raw, history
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
    check_outside(live.prefix, live.model_copy(update={"prefix": new.prefix}))
    return live.model_copy(update={"prefix": new.prefix, "partitions": new.partitions})


def check_outside(live_prefix: str, target: Settings) -> None:
    """The subscribers' grant covers every topic under the live prefix but its own raw ones."""
    has_logins = target.kafka.sasl_mechanism or target.kafka.certificate_file
    if has_logins and target.prefix.startswith(f"{live_prefix}."):
        raise SetupError(
            f"subscribers of {live_prefix} could read the raw topics of {target.prefix}, and their PANs; "
            "use a prefix outside it"
        )


def replay(plan: ReadPlan, target: Bus, *, speed: float | None, append: bool, advance: Advance) -> Replayed:
    stream = plan.stream
    source = stream.topic.name.removeprefix(RAW)
    first = first_raw(stream, plan.selection)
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
            raws = paced(raws, speed, BEFORE_THE_RANGE + 1)
        written = ingest(target, source, first.receipt.feed, raws)
        wait_until_flushed(target, source, written.stop, services.check)
    letters = make_plan(find_stream(target, DEAD_LETTER.name), Selection(source=source, kafka_only=True))
    return Replayed(len(written), sum(1 for _ in rows(letters, ())))


def _refuse_if_used(target: Bus, source: str) -> None:
    """Its decoder would drop what it had seen as repeats, whatever the settings say now."""
    has_records = source in target.sources() and kept_offsets(raw_stream(target, source))[0].stop > 0
    if has_records or decoder_shards(target):
        state = f"already holds {source}" if has_records else "has decoders running"
        raise SetupError(f"the prefix {target.settings.prefix} {state}; give a new one, or add --append")
