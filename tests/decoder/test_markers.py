"""Repair and retraction in the decoder's pure logic, with a list for each topic."""

import gzip
from collections import defaultdict
from datetime import timedelta
from itertools import count

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nsebus.base.clock import to_days
from nsebus.base.settings import Settings, parse_settings
from nsebus.bus.checkpoints import Checkpoint
from nsebus.bus.raw import CHUNK_BYTES, Action, Raw, Receipt
from nsebus.bus.retractions import Retractions
from nsebus.bus.schema_ids import Schemas
from nsebus.codec.frames import BIG_ENDIAN
from nsebus.core.dead_letters import left_after
from nsebus.decoder.core import SourceDecoder
from nsebus.decoder.markers import apply_marker
from nsebus.decoder.resuming import NEVER_DECODED
from nsebus.decoder.state import SourceState
from nsebus.decoder.task import SourceTask
from nsebus.feeds import fo
from nsebus.simulator.days.corporate import V2_CODES, corporate_day
from nsebus.simulator.days.stockwise import stockwise_day
from tests.decoder.test_snapshot import master, mkt, record
from tests.support.feeds import DAY, TS_RECV, Decoded, batch, file, quote, raw

SCHEMAS = Schemas(Settings())
ARRIVAL = ("raw_offset", "late", "gaps")


class Topics:
    """One source's raw topic, and what two shards have committed from it."""

    def __init__(self, feed):
        self.feed, self.log, self.records = feed, [], defaultdict(list)
        self.saved, self.older = dict.fromkeys((0, 1), NEVER_DECODED), {0: {}, 1: {}}

    def add(self, raws):
        self.log += [each._replace(offset=offset) for offset, each in zip(count(len(self.log)), raws)]
        return self

    def mark(self, action, day=DAY):
        return self.add([Raw(Receipt(self.feed, day, TS_RECV, "test", action=action), b"")])

    def decode(self, stops=(), limits=None, **source):
        """Each of `stops` is a worker that has one shard, and is killed after so many commits."""
        chosen = parse_settings({"partitions": 2, "sources": {self.feed: source}} | (limits or {}))
        for shard, commits in stops:
            self._work(chosen, [shard], commits)
        for shard in (0, 1, 0):  # a repair waits for the other shard
            self._work(chosen, [shard], -1)
        assert {each.position.offset for each in self.saved.values()} == {len(self.log)}
        return self

    def _work(self, chosen, shards, commits):
        start = self.saved[shards[0]]
        recall = lambda offsets: [self.log[at].data for at in offsets]  # noqa: E731
        state, older = SourceState.load(start.state), self.older[shards[0]]
        decoder = SourceDecoder(chosen, self.feed, SCHEMAS, recall, state, older)
        task = SourceTask(decoder, start, {shard: self.saved[shard] for shard in shards})
        for each in self.log[task.position.offset :]:
            if each.receipt.action is Action.REPAIR and not self.is_published_before(each.offset):
                return
            marker = each.receipt.action and apply_marker(decoder, each, self)
            for _ in task.in_slices(each.offset, marker) if marker else task.decode(each):
                self._commit(task)
                if (commits := commits - 1) == 0:
                    return
            self._commit(task)

    def _commit(self, task):
        self.saved |= {n: Checkpoint.unpack(each.pack()) for n, each in task.take_checkpoints().items()}
        for topic, value, _, _ in task.decoder.outlet.outputs:
            self.records[topic.removeprefix("nse.")].append(SCHEMAS.read(value))
        task.decoder.outlet.outputs.clear()

    def is_published_before(self, offset):
        return all(each.position.offset >= offset for each in self.saved.values())

    def raws(self, offsets):
        return iter(self.log[offsets.start : offsets.stop])

    def dead_letters(self, day, before=10**9):
        letters = [
            (n, each) for n, each in enumerate(self.records["dead-letter"]) if each["raw_offset"] < before
        ]
        repairs = [each for each in self.records["repairs"] if each["raw_offset"] < before]
        return left_after(
            [each for each in letters if each[1]["trade_date"] == day], repairs, self.retractions
        )

    @property
    def retractions(self):
        found = Retractions()
        for each in self.records["retractions"]:
            found.add(each["source"], to_days(each["trade_date"]), each["raw_offset"])
        return found

    @property
    def reasons(self):
        return [letter["reason"] for _, letter in self.dead_letters(DAY)]

    def standing(self, topic):
        covers = self.retractions.covers
        return [
            r
            for r in self.records[topic]
            if not covers(r["source"], to_days(r["trade_date"]), r["raw_offset"])
        ]

    def of(self, topic, *fields):
        return sorted(tuple(each[name] for name in fields) for each in self.standing(topic))

    def assert_as_in(self, clean):
        def plain(records):
            return sorted(str({k: v for k, v in each.items() if k not in ARRIVAL}) for each in records)

        for topic in {topic for topic, _ in clean.records} - {"gap"}:
            assert plain(self.standing(topic)) == plain(clean.of(topic)), topic


def longer(number):
    data = BIG_ENDIAN.message_at(quote(number, symbol=f"S{number}"), 0).data
    return BIG_ENDIAN.pack_message(fo.code("FN"), number, data + b"new")


def badly_summed(number):
    return quote(number, symbol=f"S{number}")[:-3] + b"??\r"


def test_what_now_decodes_is_published_late_and_once():
    topics = Topics("fo").add([batch(quote(1), longer(2), badly_summed(3), badly_summed(4), quote(5))])
    topics.add([batch(quote(4, symbol="S4"))]).decode()
    assert topics.mark(Action.REPAIR).decode().reasons == ["TOO_LONG", "CHECKSUM", "CHECKSUM"]
    topics.mark(Action.REPAIR).decode(decode_longer=True, checksum="warn")
    topics.mark(Action.REPAIR).decode(decode_longer=True, checksum="warn")
    assert topics.of("fo.quote", "sequence", "late", "raw_offset") == [
        *((1, False, 0), (2, True, 3), (3, True, 3), (4, True, 1), (5, False, 0))
    ]
    assert (topics.reasons, len(topics.records["dead-letter"])) == ([], 3)
    assert topics.of("gap", "state", "first") == [("FILLED", 3), ("FILLED", 4), ("OPEN", 3)]


def test_a_message_that_fails_in_a_new_way_gets_a_new_letter_which_a_later_repair_takes():
    topics = Topics("fo").add([batch(quote(1), longer(2)[:-3] + b"??\r", quote(3))]).decode()
    assert topics.mark(Action.REPAIR).decode(checksum="warn").reasons == ["TOO_LONG"]
    assert topics.mark(Action.REPAIR).decode(checksum="warn", decode_longer=True).reasons == []
    assert topics.of("fo.quote", "sequence") == [(1,), (2,), (3,)]


def test_corporate_messages_whose_codes_are_named_afterwards():
    day = corporate_day("corporate-v2", DAY, companies=2)
    raws = [raw(each.data, feed="corporate-v2") for each in day.batches]
    topics = Topics("corporate-v2").add(raws).decode()
    assert set(topics.reasons) == {"UNKNOWN_CODE"}
    topics.mark(Action.REPAIR).decode(stops=[(0, 2), (1, 5), (0, 4)], codes=V2_CODES)
    topics.assert_as_in(Decoded(raws, codes=V2_CODES))
    assert topics.reasons == []


def test_snapshot_records_of_a_file_in_several_chunks_are_named_by_their_master():
    grown = record(5, mkt(1)[8:] + b"new")
    content = grown + mkt(2) * (CHUNK_BYTES // len(mkt(2)) + 1)
    topics = Topics("snapshot").add([*master("TCS", [1, 2]), *file("1.mkt", content)]).decode()
    before = len(topics.records["snapshot.quote"])
    topics.mark(Action.REPAIR).decode(stops=[(1, 2), (0, 2)], decode_longer=True)
    recovered = topics.records["snapshot.quote"][before:]
    assert [(each["symbol"], each["sequence"], each["late"]) for each in recovered] == [("TCS", 1, True)]
    assert topics.reasons == []


def test_a_file_that_was_too_large_is_published_once_the_limit_is_raised():
    raws = file("1.mkt.gz", gzip.compress(mkt(1) * 12_000))
    topics = Topics("snapshot").add(raws).decode(limits={"decoder": {"max_file_bytes": 1 << 20}})
    assert topics.reasons == ["TOO_LARGE"]
    topics.mark(Action.REPAIR).decode().mark(Action.REPAIR).decode()
    assert (len(topics.records["snapshot.quote"]), topics.reasons) == (12_000, [])


def test_stock_wise_rows_with_a_new_cell():
    made = max(stockwise_day(DAY, securities=4, minutes=3).files, key=lambda each: each.data.count(b"CN,"))
    lines = made.data.splitlines()
    at = next(n for n, line in enumerate(lines) if line.startswith(b"CN"))
    lines[at] += b",1,2"
    raws = file(made.path.rpartition("/")[2], b"\n".join(lines), feed="stockwise")
    topics = Topics("stockwise").add(raws).decode()
    assert topics.reasons == ["TOO_LONG"]
    topics.mark(Action.REPAIR).decode(decode_longer=True).assert_as_in(Decoded(raws, decode_longer=True))
    assert topics.reasons == []


def test_a_retracted_day_is_loaded_afresh_and_other_days_stand():
    other = batch(quote(1), day=DAY + timedelta(1))
    topics = Topics("fo").add([batch(quote(1), longer(2), quote(4)), other]).mark(Action.RETRACT)
    topics.add([batch(quote(1, symbol="RIGHT"), quote(2, symbol="RIGHT")), other]).decode()
    assert topics.of("fo.quote", "symbol", "sequence") == [("RIGHT", 1), ("RIGHT", 2), ("TCS", 1)]
    assert (topics.reasons, topics.standing("gap")) == ([], [])


@pytest.mark.parametrize("forgotten", [False, True])
def test_a_day_is_published_afresh_without_what_was_retracted(forgotten):
    topics = Topics("fo").add([batch(quote(1, symbol="WRONG"))]).mark(Action.RETRACT)
    topics.add([batch(quote(1), longer(2)), *(batch(quote(1), day=DAY + timedelta(n)) for n in range(1, 9))])
    topics.decode()
    for older in topics.older.values() if forgotten else ():  # as version 1 did
        older.clear()
    topics.add([batch(quote(3))]).decode()
    assert topics.reasons == ["TOO_LONG"] + ["STALE_DATE"] * forgotten
    topics.mark(Action.REPUBLISH).decode(stops=[(0, 2)]).mark(Action.REPAIR).decode(decode_longer=True)
    quotes = [
        each for each in topics.of("fo.quote", "trade_date", "sequence", "raw_offset") if each[0] == DAY
    ]
    assert [(number, len(topics.log) - at) for _, number, at in quotes] == [(1, 2), (2, 1), (3, 2)]
    assert topics.reasons == []


def test_a_retracted_day_does_not_come_back_when_it_is_published_afresh():
    topics = Topics("fo").add([batch(quote(1))]).mark(Action.RETRACT).mark(Action.REPUBLISH)
    assert topics.decode(stops=[(0, 3)]).standing("fo.quote") == []


@settings(max_examples=40)
@given(
    st.lists(st.sampled_from([longer, badly_summed, None, None]), min_size=1, max_size=30),
    st.lists(st.tuples(st.integers(0, 1), st.integers(1, 12)), max_size=5),
    st.lists(st.sampled_from([Action.REPAIR, Action.REPUBLISH, None]), min_size=1, max_size=3),
)
def test_any_faults_repairs_and_kills_end_as_one_clean_load(faults, stops, steps):
    messages = [fault(n) if fault else quote(n, symbol=f"S{n}") for n, fault in enumerate(faults, 1)]
    raws = [batch(*messages[at : at + 3]) for at in range(0, len(messages), 3)]
    topics, mended = Topics("fo").add(raws).decode(), {"decode_longer": True, "checksum": "warn"}
    for action in (*steps, Action.REPAIR):
        (topics.mark(action) if action else topics.add(raws)).decode(stops, **mended)
    topics.assert_as_in(Decoded(raws, **mended))
    assert topics.reasons == []
