from typing import NamedTuple

from nsebus.processors.merge import READ_AHEAD, InputPartition, Merge
from nsebus.processors.topology import Block, interleaved


class Row(NamedTuple):
    raw_offset: int
    source: str = "a"
    trade_date: int = 0


def merge():
    return Merge(
        {
            "master": InputPartition(0, {}),
            "quote": InputPartition(0, {}),
            "status": InputPartition(0, {}, ordered=False),
        }
    )


def deliver(merged, topic, *rows, **ends):
    start = merged.partitions[topic].position
    block = Block(topic, list(rows), range(start, start + len(rows)))
    merged.add(block, start + len(rows), {"master": 10**6, "quote": 10**6} | ends)


def released(merged):
    runs = (run for blocks in merged.release() for run in interleaved(blocks))
    return [(topic, row.raw_offset) for topic, rows in runs for row in rows]


def test_a_row_waits_for_the_ends_looked_up_after_it():
    merged = merge()
    deliver(merged, "quote", Row(5), master=1, quote=1)
    assert released(merged) == []
    assert merged.partitions["quote"].resume_at == 0
    deliver(merged, "master", Row(5))
    assert released(merged) == [("master", 5), ("quote", 5)]
    assert merged.partitions["quote"].resume_at == 1


def test_a_later_row_of_the_same_source_shows_that_nothing_earlier_comes():
    merged = merge()
    deliver(merged, "quote", Row(1), Row(3), Row(9))
    deliver(merged, "master", Row(50, "b"))
    assert released(merged) == []
    deliver(merged, "master", Row(2), Row(4))
    assert released(merged) == [("quote", 1), ("master", 2), ("quote", 3)]


def test_a_notice_from_a_shard_that_is_ahead_vouches_for_nothing():
    merged = merge()
    deliver(merged, "status", Row(100), master=0, quote=0)
    assert released(merged) == [("status", 100)]
    deliver(merged, "quote", Row(5))
    assert released(merged) == []


def test_rows_that_were_applied_before_a_restart_are_skipped():
    merged = Merge({"quote": InputPartition(0, {"a": 2})})
    deliver(merged, "quote", Row(1), Row(7, "b"), Row(2), Row(3), quote=4)
    assert released(merged) == [("quote", 3), ("quote", 7)]


def test_a_topic_that_is_far_ahead_rests_unless_others_wait_for_it():
    merged = merge()
    deliver(merged, "master", *[Row(10)] * READ_AHEAD)
    deliver(merged, "quote", Row(1))
    assert merged.resting() == {"master"}
    deliver(merged, "quote", Row(1, "b"))
    assert not merged.resting()
