"""Reads the simulator's output back with the plain path, and no decoder."""

from datetime import date

from nsebus.base.times import epoch_pivot
from nsebus.codec.cells import CellReading, cut, read_record
from nsebus.codec.frames import framing_of

FRIDAY = date(2025, 11, 14)


def messages_of(feed, batches):
    return [message for batch in batches for message in framing_of(feed).messages(batch.data)]


def read(layout, data):
    given = [b""] * (len(layout.cells) - len(layout.widths))
    return read_record(layout, [*cut(layout, data), *given], CellReading(epoch_pivot(FRIDAY), keep_pan=True))
