"""Tells the day index what a decoder has read and published, and what it has done at markers."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import date

from nsebus.base.clock import to_days
from nsebus.bus.catalogue import RAW
from nsebus.bus.cluster import Bus
from nsebus.bus.day_index import SourceDay
from nsebus.bus.raw import Action, Raw, RestoredDay
from nsebus.core.day_index_writer import DayIndexWriter
from nsebus.core.first_writes import Output
from nsebus.decoder.task import SourceTask


class DecoderIndex:
    """For one assignment of shards. What concerns all of them is in shard 0's entries."""

    def __init__(self, bus: Bus, shards: Sequence[int]) -> None:
        self.writer = DayIndexWriter(bus, "decoder", shards)
        self._bus = bus
        self._shards = shards
        self._read: defaultdict[str, dict[date | None, range]] = defaultdict(dict)
        """By source and trade date, the raw offsets of this transaction. None stands for all but data."""

    def before(self, source: str, task: SourceTask, raw: Raw | None) -> None:
        """Call it before a raw record is decoded. None is one that cannot be read."""
        read = self._read[source]
        if raw is None or raw.receipt.action:
            read[None] = range(0)
            if raw:
                self._before_marker(source, task, raw)
            return
        trade_date = raw.receipt.trade_date
        known = read.get(trade_date)
        read[trade_date] = range(known.start if known else raw.offset, raw.offset + 1)
        day = SourceDay(source, to_days(trade_date))
        if not known and _is_new_to_shard_0(task, trade_date) and not self.writer.entry(day, 0).load:
            self.writer.change(day, 0).load = f"{task.start.topic_id}:{raw.offset}"

    def after_marker(self, source: str, task: SourceTask, marker: Raw) -> None:
        day = SourceDay(source, to_days(marker.receipt.trade_date))
        for shard in self._shards:
            if self.writer.entry(day, shard).retraction == task.decoder.raw_offset_base + marker.offset:
                self.writer.change(day, shard).is_republishing = False

    def take(self, tasks: Mapping[str, SourceTask]) -> list[Output]:
        """For the transaction that holds what these tasks have decoded."""
        for source, task in tasks.items():
            read = self._read.pop(source, {})
            self.writer.note_records(task.decoder.outlet.outputs, may_be_one_day=len(read) < 2)
            for trade_date, offsets in read.items() if 0 in task.shards_not_ahead() else ():
                if trade_date:
                    day = SourceDay(source, to_days(trade_date))
                    self.writer.note_input(day, RAW + source, task.start.topic_id, offsets)
        return self.writer.take()

    def _before_marker(self, source: str, task: SourceTask, marker: Raw) -> None:
        action = marker.receipt.action
        day = SourceDay(source, to_days(marker.receipt.trade_date))
        raw_offset = task.decoder.raw_offset_base + marker.offset
        for shard in task.shards_not_ahead() if action in (Action.RETRACT, Action.REPUBLISH) else ():
            if self.writer.entry(day, shard).retraction != raw_offset:
                entry = self.writer.withdraw(day, shard, [RAW + source] if action is Action.REPUBLISH else [])
                entry.retraction = raw_offset
                entry.is_republishing = True
        if action is Action.RESTORE and 0 in task.shards_not_ahead():
            restored = RestoredDay.unpack(marker.data)
            if restored.includes is not None:
                self.writer.change(day, 0).includes = restored.includes
                self.writer.change(day, 0).restored = []
            elif _is_new_to_shard_0(task, marker.receipt.trade_date):
                self.writer.change(day, 0).restored = restored.topics


def _is_new_to_shard_0(task: SourceTask, trade_date: date) -> bool:
    return not task.decoder.state.knows(trade_date) and 0 in task.shards_not_ahead()
