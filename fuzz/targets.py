"""Each target takes arbitrary bytes, and raises only if it has found a fault."""

import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from nsebus.avro._compact import WIDEST, CompactReader, shape_of
from nsebus.avro.rows import Planner, RowReader, field_names
from nsebus.base.errors import DataError, SetupError
from nsebus.base.settings import Feed, Settings, Source, load_settings
from nsebus.bus.raw import Raw, Receipt, unpack_receipt
from nsebus.bus.schema_files import bundled
from nsebus.bus.schema_ids import Schemas
from nsebus.codec.captures import Splitter
from nsebus.codec.frames import BIG_ENDIAN, OVERHEAD, framing_of
from nsebus.codec.sequences import Run
from nsebus.decoder.outlet import Outlet
from nsebus.feeds.catalogue import FEEDS
from nsebus.feeds.files import parse_name
from nsebus.feeds.fo import MESSAGES as FO_MESSAGES
from nsebus.feeds.layout import Naming
from nsebus.feeds.snapshot import EOD, records
from nsebus.feeds.stockwise import MESSAGES as ROWS
from nsebus.receiver.spool.queue import Spool
from nsebus.transfer.inputs.captures import read_capture
from tests.support.changed import CHOICE_BYTES, changed_input
from tests.support.equality import assert_paths_agree
from tests.support.feeds import DAY, batch, file, quote, raw

SNAPSHOT_NAMES = ("Securities.dat", "1.mkt", "1.ind", "1.ca2", "CMBhavcopy_11112024.txt")
FILE_BREAK = b"\xfe\xfd\xfc"
SCHEMAS = [file for files in bundled().values() for file in files]
_READERS = [
    [RowReader(file.schema, field_names(file.schema), native) for native in (True, False)] for file in SCHEMAS
]
_COMPACT_READERS = [
    CompactReader(Planner().record(file.schema, names), shape_of(names)).read
    for file in SCHEMAS
    for names in [field_names(file.schema)[:WIDEST]]
]
_WARM_UP = batch(*(quote(number) for number in (1, 17)))
_OUTLET = Outlet(Settings(), "fuzz", Source(feed="fo"), Schemas(Settings()))
_FO_PROGRAMS = {
    code << 16 | layout.size + OVERHEAD: _OUTLET.compile("", layout)
    for code, layout in FO_MESSAGES.items()
    if layout.naming is not Naming.NONE
}
_SNAPSHOT_PROGRAMS = {
    code << 16 | size: _OUTLET.compile("", layout) for (code, size), layout in records("C").items()
}
_STOCKWISE_PROGRAMS = {
    int.from_bytes(code.encode()): _OUTLET.compile("", layout) for code, layout in ROWS.items()
}
_BHAVCOPY = {EOD.size: _OUTLET.compile("", EOD)}


def _source(choice: int) -> dict[str, object]:
    return {"keep_test_symbols": bool(choice & 1), "decode_longer": bool(choice & 2)}


def _with_checksums(feed: Feed, payload: bytes) -> Raw:
    """A fuzzer cannot guess a checksum, so each message is given its right one."""
    framing, messages, start = framing_of(feed), [], 0
    with suppress(DataError):
        while len(payload) - start >= OVERHEAD:
            message = framing.message_at(payload, start)
            messages.append(framing.pack_message(message.code, message.sequence, message.data))
            start += len(message.wire)
    return Raw(Receipt(feed, DAY, 1, "a"), framing.pack_batch([*messages, payload[start:]], compress=False))


def fo(data: bytes) -> None:
    whole = raw(data[1:]) if data[0] & 4 else _with_checksums("fo", data[1:])
    assert_paths_agree([_WARM_UP, whole, whole], _source(data[0]))


def corporate(data: bytes) -> None:
    feed: Feed = "corporate-v2" if data[0] & 4 else "corporate-v1"
    assert_paths_agree([_with_checksums(feed, data[1:])], _source(data[0]))


def snapshot(data: bytes) -> None:
    contents = filter(None, data[1:].split(FILE_BREAK)[:3])
    raws = [r for content in contents for r in file(SNAPSHOT_NAMES[content[0] % 5], content[1:])]
    if raws:
        assert_paths_agree(raws, _source(data[0]))


def stockwise(data: bytes) -> None:
    assert_paths_agree(file("U_11112024_100000.csv", data[1:], feed="stockwise"), _source(data[0]))


def _changed_layout(feed: Feed, data: bytes) -> None:
    """The first bytes choose a message and settings that change it."""
    if found := changed_input(feed, data[:CHOICE_BYTES].ljust(CHOICE_BYTES, b"\0"), data[CHOICE_BYTES:]):
        assert_paths_agree(*found)


def transcoder(data: bytes) -> None:
    """The compiled code alone, many times faster than the targets that compare it with the plain path."""
    run, compiled = Run(high=17), _OUTLET.transcoder
    compiled.run_batch(_FO_PROGRAMS, data, 0, run, 0, {})
    compiled.one(_FO_PROGRAMS.get(int.from_bytes(data[:4]), _BHAVCOPY[EOD.size]), data[8:])
    compiled.run_records(_SNAPSHOT_PROGRAMS, {1: data[-12:]}, {0: data[-20:]}, data, 0, len(data))
    compiled.run_lines(_STOCKWISE_PROGRAMS, ord(","), data, 0, len(data))
    compiled.run_lines(_BHAVCOPY, 0, data, 0, len(data))
    _OUTLET.outputs.clear()


def captures(data: bytes) -> None:
    """Plain, gzipped, pcap and pcapng."""
    splitter = Splitter(BIG_ENDIAN)
    assert b"".join([*splitter.feed(data[:99]), *splitter.feed(data[99:]), *splitter.finish()]) == data
    with tempfile.NamedTemporaryFile() as capture, suppress(DataError):
        capture.write(data)
        capture.flush()
        list(read_capture(Path(capture.name), BIG_ENDIAN))


def avro(data: bytes) -> None:
    for reader in _READERS[data[0] % len(_READERS)]:
        with suppress(DataError):
            reader.read(data[1:])
    with suppress(DataError):
        _COMPACT_READERS[data[0] % len(_READERS)](data[1:])


def spool(data: bytes) -> None:
    with tempfile.TemporaryDirectory() as folder, suppress(SetupError):
        (Path(folder) / "000000000001.spool").write_bytes(data)
        opened = Spool(Path(folder))
        position = opened.start
        while found := opened.read(position):
            assert found[1] > position
            position = found[1]
        opened.acknowledge(position)
        opened.close()


def metadata(data: bytes) -> None:
    """Settings files, raw records' headers and file names."""
    parse_name(data.decode(errors="replace"))
    with suppress(DataError, SetupError):
        unpack_receipt(data)
    with tempfile.NamedTemporaryFile() as settings, suppress(SetupError):
        settings.write(data)
        settings.flush()
        load_settings(settings.name)


TARGETS: dict[str, Callable[[bytes], None]] = {
    target.__name__: target
    for target in (fo, corporate, snapshot, stockwise, transcoder, captures, avro, spool, metadata)
} | {f"changed-{feed}": partial(_changed_layout, feed) for feed in FEEDS}
