"""Hand-made feed bytes, and the decoder's answer to them."""

from datetime import date, datetime, timedelta
from decimal import Decimal

from nsebus.base.clock import IST
from nsebus.base.settings import parse_settings
from nsebus.bus.raw import Raw, Receipt, file_records
from nsebus.codec.encoding import encode
from nsebus.codec.frames import BIG_ENDIAN, framing_of
from nsebus.decoder.offline import OfflineDecoder
from nsebus.feeds import fo

DAY = date(2024, 11, 11)
OPEN = datetime(2024, 11, 11, 9, 15, tzinfo=IST)
TS_RECV = 1_731_296_700_000_000


def quote(sequence, *, second=None, **fields):
    record = {
        "instrument_type": "FUTSTK",
        "symbol": "TCS",
        "expiry_date": date(2024, 11, 28),
        "market_type": "N",
        "ts_event": OPEN + timedelta(seconds=sequence if second is None else second),
        "last_price": Decimal(100),
        "total_quantity": sequence,
    }
    return BIG_ENDIAN.pack_message(fo.code("FN"), sequence, encode(fo.QUOTE, record | fields))


def batch(*messages, feed="fo", day=DAY, origin="a"):
    return raw(framing_of(feed).pack_batch(messages), feed=feed, day=day, origin=origin)


def raw(data, *, feed="fo", day=DAY, origin="a"):
    return Raw(Receipt(feed, day, TS_RECV, origin), data)


def file(name, content, *, feed="snapshot", day=DAY, origin="a", ts_recv=TS_RECV):
    return list(file_records(Receipt(feed, day, ts_recv, origin), name, content))


class Decoded:
    """What one decoder that owns every shard makes of these raw records."""

    def __init__(self, raws, settings=None, **source):
        raws = list(raws)
        feed = raws[0].receipt.feed
        decoder = OfflineDecoder(parse_settings({"sources": {feed: source}} | (settings or {})), feed)
        self.records = list(decoder.records(raws))
        self.tally = decoder.tally

    def of(self, topic, *fields):
        found = [record for name, record in self.records if name == topic]
        if not fields:
            return found
        return [record[fields[0]] if len(fields) == 1 else tuple(map(record.get, fields)) for record in found]

    @property
    def gaps(self):
        return self.of("gap", "state", "first", "last")

    @property
    def reasons(self):
        return self.of("dead-letter", "reason")
