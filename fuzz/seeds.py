"""Valid inputs for each target to start from."""

import gzip
import tempfile
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path

from fuzz.targets import FILE_BREAK, SCHEMAS, SNAPSHOT_NAMES
from nsebus.avro.framing import schema_id_of
from nsebus.base.settings import Feed, Settings
from nsebus.bus.raw import Chunk, Receipt
from nsebus.codec.encoding import encode
from nsebus.codec.frames import framing_of
from nsebus.decoder.offline import OfflineDecoder
from nsebus.feeds.catalogue import SPECS
from nsebus.receiver.spool.queue import Spool
from nsebus.receiver.spool.segment import Entry
from nsebus.simulator.days.catalogue import Size, make_day
from nsebus.simulator.days.day import SimulatedDay
from tests.support.feeds import DAY, batch, quote, raw
from tests.support.packets import datagram_frames, pcap_of, tcp_frames

_SETTINGS = b"""prefix = "nse"
[kafka.options]
"linger.ms" = 1
[sources.fo]
addresses = ["localhost:1"]
hours = {open = 09:15:00, close = "15:30"}
date_formats = ["%d/%m/%Y"]
messages.FP = {widths = {leg1.symbol = 12}, skip_after = {header = 2, leg2 = 1}}
messages.XN = {like = "FN"}
messages.XA = {ignore = true}
[[calendar.sessions]]
date = 2024-11-01
open = 18:00:00
close = 19:00:00
"""


def _day(feed: Feed) -> SimulatedDay:
    return make_day(
        feed, DAY, 1, Size(contracts=20, quotes=60, securities=3, companies=2, minutes=2, fo_version="1.11")
    )


def _one_of_each_code(feed: Feed) -> list[bytes]:
    framing = framing_of(feed)
    messages = {
        message.code: message for sent in _day(feed).batches for message in framing.messages(sent.data)
    }
    return [framing.pack_message(code, 18, message.data) for code, message in messages.items()]


def seeds() -> Iterator[tuple[str, bytes]]:
    yield from (("fo", b"\0" + message) for message in _one_of_each_code("fo"))
    yield "fo", b"\4" + batch(quote(18), quote(19)).data
    yield from (("corporate", b"\0" + message) for message in _one_of_each_code("corporate-v1"))
    yield from (("corporate", b"\4" + message) for message in _one_of_each_code("corporate-v2"))
    contents = [gzip.decompress(f.data) if f.path.endswith(".gz") else f.data for f in _day("snapshot").files]
    for content in contents:
        for name in range(len(SNAPSHOT_NAMES)):
            yield "snapshot", b"\0\0" + contents[0][:238] + FILE_BREAK + bytes([name]) + content[:303]
    rows = {line[:2]: line for file in _day("stockwise").files for line in file.data.splitlines()}
    for row in rows.values():
        yield "stockwise", b"\0" + row
        yield "stockwise", b"\0Title\n" + row.replace(b",", b";").replace(b".", b",").replace(b"-", b"/")
    whole = [
        *_one_of_each_code("fo"),
        *(data[:303] for data in contents),
        *(row + b"\n" for row in rows.values()),
    ]
    yield from (("transcoder", data) for data in (*whole, contents[-1].replace(b"\r", b"")[:300]))
    sent = [batch(quote(number)).data for number in (1, 2, 3)]
    yield from (("captures", data) for data in (b"".join(sent), gzip.compress(b"".join(sent))))
    for frames in (tcp_frames(b"".join(sent), 70), [f for data in sent for f in datagram_frames(data, 48)]):
        yield from (("captures", pcap_of(frames, ng=ng)) for ng in (False, True))
    yield from (("avro", value) for value in _avro_values())
    yield from _changed_layouts()
    yield "spool", _spool_segment(sent)
    yield "metadata", _SETTINGS
    yield "metadata", Receipt("snapshot", DAY, 1, "a", Chunk("1.mkt", "00", 0, 1)).pack()
    yield "metadata", b"CM01/BHAVCOPY/November112024/CMBhavcopy_11112024.txt"


def _changed_layouts() -> Iterator[tuple[str, bytes]]:
    """Each message, unchanged, and with a wider field, new bytes and a date format."""
    record = {
        "symbol": "TCS",
        "option_type": "CE",
        "strike_price": Decimal(1),
        "expiry_date": DAY,
        "ex_date": DAY,
        "token": 1,
    }
    for feed, spec in SPECS.items():
        for message, layout in enumerate(spec.messages.values()):
            for change in (bytes(15), b"\1\1\2" + b"\2\x08" * 3 + b"\3\2" * 3):
                yield f"changed-{feed}", bytes([message]) + change + encode(layout, record)


def _avro_values() -> Iterator[bytes]:
    places = {file.id: bytes([place]) for place, file in enumerate(SCHEMAS)}
    for feed in ("fo", "corporate-v1"):
        raws = [raw(sent.data, feed=feed) for sent in _day(feed).batches]
        values = {topic: value for topic, value, _, _ in OfflineDecoder(Settings(), feed).outputs(raws)}
        yield from (places[schema_id_of(value)] + value for value in values.values())


def _spool_segment(frames: list[bytes]) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        spool = Spool(Path(folder))
        for frame in frames:
            spool.append(Entry(b"{}", [frame, frame]))
        spool.close()
        return next(Path(folder).glob("*.spool")).read_bytes()
