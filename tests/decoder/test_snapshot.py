"""The records here are packed by hand, so that they do not lean on the layouts."""

import gzip
import struct
from datetime import timedelta
from decimal import Decimal

import pytest

from nsebus.base.clock import DAY as DAY_MICROS
from nsebus.base.settings import Settings
from nsebus.bus.checkpoints import Checkpoint, Position
from nsebus.bus.raw import Raw, unpack_receipt
from nsebus.bus.schema_ids import Schemas
from nsebus.decoder.core import SourceDecoder
from nsebus.decoder.state import SourceState
from nsebus.decoder.task import SourceTask
from tests.support.feeds import DAY, TS_RECV, Decoded, file

BHAVCOPY = (
    "M&M       EQ    110.00     90.00    100.00    105.50     99.00  5000000000" + "525000000000.00".rjust(25)
)


def record(transcode, body):
    return struct.pack("<HIH", transcode, 1_731_296_760, len(body) + 8) + body


def master(symbol, tokens=(7,), day=DAY, **receipt):
    records = (record(7, struct.pack("<I10s2s95x", token, symbol.encode(), b"EQ")) for token in tokens)
    return file("Securities.dat", b"".join(records), day=day, **receipt)


def mkt(token=7, interval=(400, 100, 200, 300), traded=9):
    return record(
        5, struct.pack("<IiqiqiqiiiiiiiiiqI", token, 1, 2, 3, 4, 5, 6, *[0] * 5, *interval, traded, 8)
    )


@pytest.mark.parametrize("token", ["H", "I"], ids=["78 bytes", "80 bytes"])
def test_early_quotes_have_narrow_quantities_and_no_indicative_close(token):
    body = struct.pack(f"<{token}17I", 7, 150, 2, 3, 4, 5, 3_000_000_000, *[0] * 5, 400, 100, 200, 300, 9, 77)
    fields = ("instrument", "last_price", "total_quantity", "interval_open", "indicative_close_price")
    decoded = Decoded([*master("TCS"), *file("1.mkt", record(5, body))])
    assert decoded.of("snapshot.quote", *fields) == [("TCS-EQ", Decimal("1.5"), 3_000_000_000, 2, None)]


def test_an_early_index_and_india_vix():
    content = b"".join(
        record(8, struct.pack("<H10i", token, 0, 151_234, 0, 0, -33, *[0] * 5)) for token in (0, 11, 72)
    )
    assert Decoded(file("1.ind", content)).of(
        "snapshot.index", "instrument", "value", "change_pct", "indicative_close_value"
    ) == [
        ("NIFTY 50", Decimal("1512.34"), Decimal("-0.33"), None),
        ("INDIA VIX", Decimal("15.1234"), Decimal("-0.33"), None),
    ]


def test_each_file_shows_its_own_interval_order():
    idle = mkt(interval=(0, 99_999_999, 0, 0), traded=0)
    raws = [*file("1.mkt", mkt(interval=(200, 400, 100, 300)) + idle), *file("2.mkt", mkt())]
    prices = Decoded(raws).of(
        "snapshot.quote", "interval_open", "interval_high", "interval_low", "interval_close"
    )
    assert prices == [(2, 4, 1, 3), (None,) * 4, (2, 4, 1, 3)]


def test_a_date_uses_its_own_master_else_the_newest_earlier_one():
    days = [DAY + timedelta(n) for n in range(4)]
    raws = [*master("NEW", day=days[3]), *master("OLD", day=days[1])]
    raws += [r for day in days for r in file("1.mkt", mkt(), day=day)]
    assert Decoded(raws).of("snapshot.quote", "instrument") == ["#7", "OLD-EQ", "OLD-EQ", "NEW-EQ"]


def test_a_master_older_than_the_raw_topic_keeps_is_not_used():
    raws = [*master("OLD", ts_recv=TS_RECV - 31 * DAY_MICROS), *file("1.mkt", mkt())]
    assert Decoded(raws).of("snapshot.quote", "instrument") == ["#7"]


def test_each_kind_has_its_own_numbers_and_the_other_servers_copy_is_a_repeat():
    names = [
        ("1.mkt", mkt()),
        ("3.MKT.gz", mkt()),
        ("1.ca1", b""),
        ("3.mkt", mkt(traded=1)),
        ("2.mkt", mkt()),
    ]
    decoded = Decoded(r for name, content in names for r in file(name, content))
    assert decoded.of("snapshot.quote", "sequence", "late") == [(1, False), (3, False), (2, True)]
    assert decoded.of("gap", "stream", "state", "first") == [("mkt", "OPEN", 2), ("mkt", "FILLED", 2)]


def test_a_half_written_file_is_not_taken_as_whole():
    whole = mkt(1) + mkt(2)
    copies = [gzip.compress(whole)[:-5], whole[:-5], gzip.compress(whole), whole]
    decoded = Decoded(r for copy in copies for r in file("1.mkt.gz", copy))
    assert (decoded.of("snapshot.quote", "token"), decoded.reasons) == ([1, 2], ["TRUNCATED", "TRUNCATED"])


def test_bad_records_are_dead_letters_and_the_rest_go_on():
    raws = file("1.mkt", record(4, b"news") + record(5, bytes(100)) + record(5, bytes(10)) + mkt())
    decoded = Decoded(raws)
    assert decoded.reasons == ["UNKNOWN_CODE", "TOO_LONG", "TRUNCATED"]
    assert decoded.of("snapshot.quote", "token") == [7]
    assert Decoded(raws, decode_longer=True).of("snapshot.quote", "token") == [0, 7]


@pytest.mark.parametrize(
    "content", [gzip.compress(bytes(3 << 20)), bytes(3 << 20)], ids=["inflated", "as it is"]
)
def test_a_file_past_the_limit_is_refused(content):
    decoded = Decoded(file("1.mkt.gz", content), {"decoder": {"max_file_bytes": 1 << 20}})
    assert decoded.reasons == ["TOO_LARGE"]


def test_two_senders_interleave_and_one_dies():
    a, b, dead = (master("S", range(5000), origin=origin) for origin in "abc")
    assert len(Decoded([dead[0], a[0], b[0], a[1], b[1]]).of("snapshot.security")) == 5000


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_the_bhavcopy_takes_other_encodings_and_line_ends(encoding, end):
    decoded = Decoded(
        file("CMBhavcopy_11112024.txt", end.join([BHAVCOPY, "", BHAVCOPY[:50], BHAVCOPY]).encode(encoding))
    )
    assert (
        decoded.of("snapshot.eod", "instrument", "close_price", "total_quantity")
        == [("M&M-EQ", 105.5, 5 * 10**9)] * 2
    )
    assert decoded.of("dead-letter", "reason", "line") == [("TRUNCATED", 3)]


def test_shards_that_stopped_at_different_slices_of_a_file_each_go_on_from_their_own():
    raws = [
        Raw(r.receipt, r.data, at) for at, r in enumerate([*master("S", range(9000)), *file("1.mkt", mkt())])
    ]
    settings = Settings(partitions=2)

    def run(saved):
        """Gives each shard's checkpoints, with how many of its records came before each, and its records."""
        earliest = min(saved.values())
        core = SourceDecoder(
            settings,
            "s",
            Schemas(settings),
            lambda at: [raws[n].data for n in at],
            SourceState.load(earliest.state),
        )
        task, marks = SourceTask(core, earliest, saved), {0: [], 1: []}
        task.take_checkpoints()
        for raw in raws[task.position.offset :]:
            for _ in task.decode(raw):
                for shard, taken in task.take_checkpoints().items():
                    done = sum(o[3] == shard for o in core.outlet.outputs)
                    marks[shard].append((Checkpoint.unpack(taken.pack()), done))
        return marks, {shard: [o for o in core.outlet.outputs if o[3] == shard] for shard in (0, 1)}

    marks, whole = run(dict.fromkeys((0, 1), Checkpoint(Position(), SourceState().dump())))
    for stops in ({0: marks[0][0], 1: marks[1][2]}, {0: marks[0][3], 1: marks[1][1]}):
        assert all(checkpoint.position.slices for checkpoint, _ in stops.values())
        _, rest = run({shard: checkpoint for shard, (checkpoint, _) in stops.items()})
        assert rest == {shard: whole[shard][done:] for shard, (_, done) in stops.items()}


def test_a_file_taken_early_is_completed_by_its_own_longer_copy_only():
    copies = [mkt(1), mkt(1, traded=2) + mkt(9), mkt(1) + mkt(2), mkt(1) + mkt(2)]
    raws = [*master("A", [1]), *master("A", [1, 2]), *(r for copy in copies for r in file("1.mkt", copy))]
    decoded = Decoded(raws)
    assert decoded.of("snapshot.security", "token") == decoded.of("snapshot.quote", "token") == [1, 2]


def test_an_empty_copy_does_not_make_the_written_file_a_repeat():
    copies = [b"", b"", (mkt(1) + mkt(2))[:-5], mkt(1, traded=2) + mkt(2), mkt(1) + mkt(2), b""]
    decoded = Decoded(r for copy in copies for r in file("1.mkt", copy))
    assert decoded.of("snapshot.quote", "token") == [1, 2]
    assert decoded.tally["set aside", "repeat"] == 3


def test_the_other_servers_copy_goes_on_from_a_cut_one_that_held_an_unknown_record():
    ours, theirs = (record(4, news) + mkt(1) + mkt(2) + mkt(3) for news in (b"a", b"b"))
    decoded = Decoded([*file("1.mkt", ours[:-5]), *file("1.mkt", theirs)])
    assert decoded.of("snapshot.quote", "token") == [1, 2, 3]


def test_a_master_that_was_only_packed_again_is_counted_as_a_repeat():
    [first] = master("TCS")
    decoded = Decoded([first, *file("Securities.dat", gzip.compress(first.data))])
    assert len(decoded.records) == decoded.tally["set aside", "repeat"] == 1


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(
    ("in_header", "source", "expected"),
    [
        (None, {}, None),
        (300, {}, 300),
        (300, {"file_interval_seconds": 30}, 30),
        (None, {"root": "/CM02"}, 120),
    ],
)
def test_the_file_interval_is_the_settings_else_the_headers(in_header, source, expected, compiled):
    index = record(8, struct.pack("<I10i", 0, *[0] * 10))
    raws = [*master("TCS"), *file("1.mkt", mkt()), *file("1.ind", index)]
    headers = [raw.receipt._replace(file_interval=in_header).pack() for raw in raws]
    raws = [raw._replace(receipt=unpack_receipt(header)) for raw, header in zip(raws, headers, strict=True)]
    decoded = Decoded(raws, {"decoder": {"compiled": compiled}}, **source)
    assert decoded.of("snapshot.quote", "instrument", "file_interval") == [("TCS-EQ", expected)]
    assert decoded.of("snapshot.index", "instrument", "file_interval") == [("NIFTY 50", expected)]


def security(symbol):
    return record(7, struct.pack("<I10s2s95x", 7, symbol.encode(), b"EQ"))


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(
    ("copies", "expected"),
    [
        ([security("A") + security("XNSETEST") + security("B")], [2, 2]),
        ([security("A") + security("B")[:50]], [None]),
        ([security("A") + security("") + security("B")], [None, None]),
        ([security("A") + security("B")[:50], security("A") + security("B") + security("C")], [None] * 3),
    ],
    ids=["whole", "cut", "a dead letter", "completed later"],
)
def test_only_a_whole_master_says_how_many_rows_it_has(copies, expected, compiled):
    raws = [raw for content in copies for raw in file("Securities.dat", content)]
    decoded = Decoded(raws, {"decoder": {"compiled": compiled}})
    assert decoded.of("snapshot.security", "master_rows") == expected


@pytest.mark.parametrize("length", [5, 247], ids=["the text's length", "the record's length"])
@pytest.mark.parametrize("compiled", [True, False])
def test_a_broadcast_always_has_room_for_239_bytes_of_text(length, compiled):
    text = b"Hello stale" if length == 5 else b"Hello"
    broadcast = struct.pack("<HIH239s", 6, 1_731_296_760, length, text)
    decoded = Decoded(file("1.mkt", broadcast + mkt() + broadcast), {"decoder": {"compiled": compiled}})
    assert (decoded.of("snapshot.broadcast", "text"), decoded.reasons) == (["Hello", "Hello"], [])
    assert decoded.of("snapshot.quote", "token") == [7]


@pytest.mark.parametrize(
    ("added", "expected"),
    [(b"", (None, None)), (b"\3\0", (3, None)), (b"\3\0\2", (3, 2)), (b"\3\0\1\0", (3, 1))],
)
def test_a_longer_master_has_a_class_and_a_permission(added, expected):
    content = record(7, struct.pack("<I10s2s95x", 7, b"TCS", b"EQ") + added)
    decoded = Decoded(file("Securities.dat", content))
    assert decoded.of("snapshot.security", "security_class", "permitted_to_trade") == [expected]


def test_indices_beyond_the_specifications_list_have_names():
    content = b"".join(record(8, struct.pack("<I40x", token)) for token in (92, 126, 127))
    names = Decoded(file("1.ind", content)).of("snapshot.index", "instrument")
    assert names == ["NIFTY AQL 30", "NIFTY500 MQVLV50", "#127"]
