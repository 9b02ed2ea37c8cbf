"""`nsebus repair`, `retract` and `reconcile` with the real services."""

import signal
from contextlib import contextmanager
from datetime import timedelta

import pytest
from confluent_kafka import TopicPartition

from nsebus.base.errors import IncompleteError, SetupError
from nsebus.base.settings import parse_settings
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import Action
from nsebus.codec.frames import BIG_ENDIAN
from nsebus.diagnostics.reconcile.run import reconcile
from nsebus.simulator.days.fo import fo_day
from nsebus.transfer.ingest import ingest
from nsebus.transfer.repair import LoadedDay
from nsebus.transfer.waiting import wait_until_flushed
from tests.processors.support import raws_of
from tests.support.feeds import DAY, batch, raw
from tests.support.processes import wait_until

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
        with pytest.raises(IncompleteError, match=r"raw.fo of fo on 2024-11-11 is not whole.*retract"):
            LoadedDay(bus, "fo", DAY).apply(Action.REPUBLISH)


def test_commands_take_turns_say_what_they_wait_for_and_report_their_own_changes(make_bus, nsebus):
    bus = make_bus(partitions=1)
    later = fo_day(DAY + timedelta(1), contracts=12, quotes=100, minutes=3)
    which = ("fo", "--date", later.date)
    nsebus.start("process", bus=bus)
    decoding = nsebus.start("decode", bus=bus)
    load(bus, [*RAWS, *raws_of(later)])

    decoding.send_signal(signal.SIGSTOP)
    retract = nsebus.start("retract", *which, "--yes", bus=bus)
    wait_until(lambda: "waiting for the decoders to retract the day" in retract.log.read_text())
    afresh = nsebus.start("repair", *which, "--afresh", bus=bus)
    plain = nsebus.start("repair", "fo", "--date", DAY, bus=bus)
    wait_until(lambda: all("waiting for its turn" in each.log.read_text() for each in (afresh, plain)))
    decoding.send_signal(signal.SIGCONT)

    assert [each.wait(60) for each in (retract, afresh, plain)] == [0, 0, 0]
    changed, removed = retract.log.read_text().splitlines()[-2:]
    assert "latest" in changed, "each went back to the earlier day's quote"
    assert "bars.1m" in removed
    assert "is retracted, so there is nothing to repair" in afresh.log.read_text()
    assert "Derived records changed: none.\nDead letters left" in plain.log.read_text()
    assert not LoadedDay(bus, "fo", later.date).records()
