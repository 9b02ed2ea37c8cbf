"""What a release stored must always open. Never edit these fixtures; add a folder for a new version."""

from decimal import Decimal
from pathlib import Path

import pytest
from confluent_kafka.cimpl import NewTopic

from nsebus.base.errors import DataError, SetupError
from nsebus.base.settings import Settings, Source, parse_settings
from nsebus.bus.checkpoints import Checkpoint
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import unpack_receipt
from nsebus.bus.schema_ids import Schemas
from nsebus.codec.frames import LITTLE_ENDIAN
from nsebus.core.manifest import check_manifest
from nsebus.decoder.core import SourceDecoder
from nsebus.decoder.state import SourceState
from nsebus.transfer.inputs.reader import InputReader
from tests.decoder.test_snapshot import master, mkt
from tests.support.feeds import DAY, TS_RECV, Decoded, batch, file, quote

V1 = Path(__file__).parents[1] / "fixtures" / "decoder-v1"
SCHEMAS = Schemas(Settings())


def resume(version, source, raws, topic="quote"):
    checkpoint = Checkpoint.unpack(
        (V1.with_name(f"decoder-v{version}") / f"{source}.checkpoint").read_bytes()
    )
    assert checkpoint.position == (2, 0)
    core = SourceDecoder(
        Settings(), source, SCHEMAS, lambda _: [master("TCS")[0].data], SourceState.load(checkpoint.state)
    )
    for raw in raws:
        list(core.decode(raw))
    return [SCHEMAS.read(value) for name, value, _, _ in core.outlet.outputs if name.endswith(topic)]


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_remembers_its_numbers(version):
    quotes = resume(version, "fo", [batch(*map(quote, range(1, 7)))])
    assert [(q["sequence"], q["late"], q["gaps"]) for q in quotes] == [
        (3, True, 1),
        (4, True, 1),
        (6, False, 1),
    ]


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_remembers_its_master(version):
    quotes = resume(version, "snapshot", [*file("1.mkt", mkt()), *file("2.mkt", mkt())])
    assert [(q["sequence"], q["instrument"]) for q in quotes] == [(2, "TCS-EQ")]


def test_a_checkpoint_remembers_its_stock_wise_files():
    seen = file("U_11112024_091700.csv", b"CC,N\n", feed="stockwise")
    new = file("U_11112024_091800.csv", b"CO,N\n", feed="stockwise")
    assert [each["status"] for each in resume(2, "stockwise", [*seen, *new], "market-status")] == ["OPEN"]


def test_a_checkpoint_remembers_a_corporate_streams_gap():
    messages = [LITTLE_ENDIAN.pack_message(1004, n, b"INFY".ljust(2137, b"\0")) for n in (1, 2, 3, 4)]
    records = resume(2, "corporate-v1", [batch(*messages, feed="corporate-v1")], "announcement")
    assert [(each["sequence"], each["late"]) for each in records] == [(2, True), (4, False)]


def test_a_raw_header_a_record_and_a_capture():
    receipt = unpack_receipt((V1 / "raw-header.json").read_bytes())
    assert (*receipt[:4], receipt.chunk.name, receipt.chunk.total) == (
        "snapshot",
        DAY,
        TS_RECV,
        "a",
        "1.mkt",
        1,
    )
    record = SCHEMAS.read((V1 / "quote.avro-record").read_bytes())
    assert (record["instrument"], record["last_price"]) == ("TCS-EQ", Decimal("0.01"))
    capture = InputReader([V1 / "capture.bin"], Source(feed="fo"), None, 1 << 20, print)
    assert Decoded(capture.raws()).of("fo.quote", "sequence", "trade_date") == [(1, DAY), (2, DAY)]


def test_a_manifest(bus):
    other = Bus(parse_settings({"prefix": bus.topic("old"), "partitions": 8, "kafka": bus.settings.kafka}))
    topic = other.topic("internal.manifest")
    bus.admin.create_topics([NewTopic(topic, 1)])[topic].result()
    producer = bus.producer()
    producer.produce(topic, (V1 / "manifest.json").read_bytes())
    producer.flush()
    with pytest.raises(SetupError, match=r"partitions = 3, not 8.*restore --from"):
        check_manifest(other)


def test_newer_formats_are_refused():
    with pytest.raises(SetupError, match="upgrade"):
        Checkpoint.unpack(b"\x03" + (V1 / "fo.checkpoint").read_bytes()[1:])
    with pytest.raises(SetupError, match="upgrade"):
        unpack_receipt(b'{"version": 2}')


@pytest.mark.parametrize("junk", [b"", b"\x02", b"junk" * 9, b"\0junk", b"\x01" + bytes(40)])
def test_junk_is_not_taken_for_a_newer_checkpoint(junk):
    with pytest.raises(DataError):
        Checkpoint.unpack(junk)
