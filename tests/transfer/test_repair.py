"""`nsebus repair`, `retract` and `reconcile` with the real services."""

from contextlib import contextmanager
from datetime import timedelta

import pytest
from confluent_kafka import TopicPartition

from nsebus.base.errors import SetupError
from nsebus.base.settings import parse_settings
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import Action
from nsebus.codec.frames import BIG_ENDIAN
from nsebus.diagnostics.reconcile.run import reconcile
from nsebus.simulator.days.fo import fo_day
from nsebus.transfer.ingest import ingest
from nsebus.transfer.repair import LoadedDay
from nsebus.transfer.waiting import wait_until_flushed
from tests.support.feeds import DAY, batch, raw

MADE = fo_day(DAY, contracts=12, quotes=300, minutes=8)
RAWS = [raw(each.data) for each in MADE.batches]


def with_longer_quotes(raws):
    """Every third batch has a new field at the end of each quote."""
    for number, each in enumerate(raws):
        messages = [
            BIG_ENDIAN.pack_message(m.code, m.sequence, m.data + b"new") if m.wire[:2] == b"FN" else m.wire
            for m in BIG_ENDIAN.messages(each.data)
        ]
        yield each if number % 3 else batch(*messages)


@contextmanager
def decoder(nsebus, bus):
    process = nsebus.start("decode", bus=bus)
    yield
    process.terminate()
    process.wait()


def load(bus, raws):
    wait_until_flushed(bus, "fo", ingest(bus, "fo", "fo", raws).stop)


def expire(bus, topic, offset=-1):
    ends = [TopicPartition(bus.topic(topic), n, offset) for n in range(bus.partition_counts()[topic])]
    for deleted in bus.admin.delete_records(ends).values():
        deleted.result()


def verdict(bus):
    [report] = reconcile(bus, DAY, "fo")
    return "\n".join(report.lines())


def test_a_day_is_complete_after_each_remedy_and_not_before(make_bus, nsebus):
    bus, which = make_bus(partitions=2), ("fo", "--date", DAY)
    mended = Bus(
        parse_settings(
            bus.settings.model_dump(exclude_unset=True) | {"sources": {"fo": {"decode_longer": True}}}
        )
    )
    nsebus.start("process", bus=bus)
    with decoder(nsebus, bus):
        load(bus, with_longer_quotes(RAWS))
        assert "TOO_LONG" in verdict(bus)
        done = nsebus.run("repair", *which, bus=mended)
        assert (done.returncode, "Restart them" in done.stdout) == (1, True), done.stdout + done.stderr
    with decoder(nsebus, mended):
        day = LoadedDay(mended, "fo", DAY)
        letters = day.letters["TOO_LONG"]
        assert day.try_out(Action.REPAIR).published == {"fo.quote": letters}
        changes = day.apply(Action.REPAIR)
        assert (changes.published, bool(changes.derived["bars.1m"])) == ({"fo.quote": letters}, True)
        assert "fo on 2024-11-11: complete" in verdict(bus)

        expire(bus, "fo.quote")
        done = nsebus.run("repair", *which, bus=mended)
        assert f"Published afresh: {MADE.counts['fo.quote']} fo.quote" in done.stdout, (
            done.stdout + done.stderr
        )
        assert "fo on 2024-11-11: complete" in verdict(bus)

        assert "Add --yes" in nsebus.run("retract", *which, bus=bus).stdout
        assert LoadedDay(bus, "fo", DAY).records() == MADE.counts
        assert LoadedDay(bus, "fo", DAY).apply(Action.RETRACT).tombstones["bars.1m"]
        assert "NOT COMPLETE" in verdict(bus)
        load(bus, RAWS[:20] + RAWS[24:])
        assert "open gap" in verdict(bus)
        load(bus, RAWS)
        assert "fo on 2024-11-11: complete" in verdict(bus)

        with pytest.raises(
            SetupError, match="has nothing of 2024-11-12; its recent trade dates are: 2024-11-11"
        ):
            LoadedDay(bus, "fo", DAY + timedelta(1))
        expire(bus, "raw.fo", len(RAWS) + 10)
        with pytest.raises(SetupError, match=r"no longer holds all.*retract"):
            LoadedDay(bus, "fo", DAY).check_raw_is_whole()
