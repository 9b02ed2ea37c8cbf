"""Each test pastes the settings that the summary prints, and decodes the same bytes with them."""

import struct
import tomllib
from datetime import date, timedelta
from decimal import Decimal

import pytest

from nsebus.base.settings import parse_settings
from nsebus.bus.raw import Raw
from nsebus.codec.encoding import encode, encode_snapshot
from nsebus.codec.frames import BIG_ENDIAN, LITTLE_ENDIAN
from nsebus.diagnostics.summary.report import summarise
from nsebus.feeds import corporate, corporate_v2, fo, snapshot
from nsebus.feeds.catalogue import FEEDS
from nsebus.simulator.days.catalogue import Size, make_day
from nsebus.simulator.days.corporate import V2_CODES
from tests.support.feeds import DAY, OPEN, Decoded, batch, file, quote, raw
from tests.support.packets import datagram_frames, pcap_of

CONTRACT = b"OPTSTKTCS       28-NOV-2024   4000.00CE"
STAMP = b"%11d" % OPEN.timestamp()
ROW = "CN,TCS,EQ,N,1731296760,1.50,7,1.60,8,1.55,500,,1.00,2.00,0.90,1.10,1.20,7,8,600.00,0.00"


class Summary:
    def __init__(self, raws, **source):
        self.raws, self.feed = raws, raws[0].receipt.feed
        settings = parse_settings({"sources": {self.feed: source}})
        self.text, self.toml, self.has_dead_letters = summarise(
            settings, self.feed, settings.source(self.feed), lambda _: raws
        )
        self.words = " ".join(self.text.split())
        self.proposed = tomllib.loads(self.toml).get("sources", {}).get(self.feed, {})
        _, _, rules = self.text.partition("  Contradicted:")
        self.contradicted, _, rules = rules.partition("  Confirmed:")
        self.confirmed, _, self.untold = rules.partition("  This capture cannot tell:")

    def pasted(self):
        assert self.toml and self.toml in self.text
        decoded = Decoded(self.raws, **self.proposed)
        assert not decoded.reasons
        return decoded


def fo_day(code, *data):
    return [batch(*(BIG_ENDIAN.pack_message(fo.code(code), n, each) for n, each in enumerate(data, 1)))]


def corporate_day(feed, *messages):
    packed = (LITTLE_ENDIAN.pack_message(code, number, data) for code, number, data in messages)
    return [batch(each, feed=feed) for each in packed]


def without_clock(raws):
    return [Raw(each.receipt._replace(ts_recv=2**52), each.data) for each in raws]


@pytest.mark.parametrize("feed", FEEDS)
def test_an_ordinary_day_needs_no_setting(feed):
    day = make_day(feed, DAY, 1, Size(contracts=10, quotes=50, securities=3, companies=2, minutes=5))
    raws = [raw(each.data, feed=feed) for each in day.batches]
    raws = raws or [part for each in day.files for part in file(each.path, each.data, feed=feed)]
    summary = Summary(without_clock(raws), **({"codes": V2_CODES} if feed == "corporate-v2" else {}))
    assert not summary.toml and not summary.has_dead_letters
    # The simulator makes up version 2's codes.
    contradicted = [line.split()[0] for line in summary.contradicted.strip().splitlines()]
    assert contradicted == (["1014", "The"] if feed == "corporate-v2" else ["none"])
    assert "length of one of its layouts" in summary.confirmed
    assert f"{sum(day.counts.values())} decoded" in summary.text


def test_codes_are_listed_with_counts_lengths_and_checksums():
    damaged = quote(3).replace(b"TCS", b"TCX")
    summary = Summary([batch(quote(1), quote(2), damaged, BIG_ENDIAN.pack_message(fo.HEARTBEAT_CODE, 0))])
    assert (
        "FN quote 3 204 204 1 with a wrong checksum" in summary.words and "FH heartbeat 1 11" in summary.words
    )
    assert "CRC-16/XMODEM of the data, in either byte order (2 for, 1 against" in summary.confirmed
    assert "FM is a modified contract" in summary.untold
    assert summary.has_dead_letters and not summary.toml


@pytest.mark.parametrize(
    ("data", "change", "interest"),
    [
        (CONTRACT + b"%14dN" % 123456789012 + STAMP, {"widths": {"open_interest": 14}}, 123456789012),
        (CONTRACT + b"%14dN" % 12 + STAMP, {"widths": {"open_interest": 14}}, 12),
        (CONTRACT + b"%10dNextra!" % 12 + STAMP, {"skip_after": {"market_type": 6}}, 12),
        (CONTRACT + b"%10dN" % 12 + STAMP + b"more", {"skip_after": {"ts_event": 4}}, 12),
        (CONTRACT + b"%8dN" % 12 + STAMP, {"widths": {"open_interest": 8}}, 12),
    ],
    ids=["wider", "wider with a small value", "inserted", "appended", "narrower"],
)
def test_a_changed_length_gets_the_setting_that_reads_well(data, change, interest):
    summary = Summary(fo_day("FI", data))
    assert summary.proposed == {"messages": {"FI": change}}
    assert summary.pasted().of("fo.open-interest", "open_interest", "ts_event") == [(interest, OPEN)]
    assert "length of one of its layouts" in summary.contradicted
    assert "Decoded with those settings 1 decoded" in summary.words


def test_bytes_that_could_be_in_several_places_are_said_to_be():
    data = BIG_ENDIAN.message_at(quote(1, **dict.fromkeys(("open_price", "high_price"), Decimal(5))), 0).data
    at = fo.QUOTE.span("high_price").start
    assert "These read as well" in Summary(fo_day("FN", data[:at] + b"      7.00" + data[at:])).toml


def test_two_changes_at_once_are_not_guessed_at():
    summary = Summary(fo_day("FI", CONTRACT + b"%14dNextra!" % 123456789012 + STAMP))
    assert not summary.proposed and "No single change" in summary.toml


def test_a_new_code_is_like_a_known_one_only_if_it_reads_as_one():
    data = BIG_ENDIAN.message_at(quote(1), 0).data
    junk = BIG_ENDIAN.pack_message(fo.code("XA"), 2, b"?" * len(data))
    summary = Summary([*fo_day("XN", data), batch(junk)])
    assert summary.proposed == {"messages": {"XN": {"like": "FN"}, "XA": {"ignore": True}}}
    assert summary.pasted().of("fo.quote", "sequence") == [1]


def test_codes_in_the_other_order_contradict_the_rule():
    assert "reading order" in Summary(fo_day("NF", BIG_ENDIAN.message_at(quote(1), 0).data)).contradicted


def test_another_checksum_and_another_date_format():
    messages = [quote(n).replace(b"28-NOV-2024", b"20241128   ") for n in (1, 2)]
    summary = Summary([batch(*messages)])
    assert summary.proposed == {"checksum": "warn", "date_formats": ["%Y%m%d"]}
    assert summary.pasted().of("fo.quote", "expiry_date") == [date(2024, 11, 28)] * 2
    assert "CRC-16" in summary.contradicted and "expiry_date '20241128'" in summary.contradicted


def test_prices_without_a_point_contradict_the_rule():
    data = BIG_ENDIAN.message_at(quote(1), 0).data.replace(b"100.00", b" 10000")
    assert "decimal point" in Summary(fo_day("FN", data)).contradicted


@pytest.mark.parametrize(("has_clock", "seconds"), [(True, 19_800), (True, -3600), (False, -19_800)])
def test_stamps_that_are_off_by_a_constant(has_clock, seconds):
    raws = [batch(quote(1, ts_event=OPEN + timedelta(seconds=seconds)))]
    summary = Summary(raws if has_clock else without_clock(raws))
    assert summary.pasted().of("fo.quote", "ts_event") == [OPEN]
    assert "Counts of seconds" in summary.contradicted
    assert ("median" in summary.text) == has_clock
    assert not Summary(summary.raws, **summary.proposed).toml


def test_a_size_before_compression_contradicts_the_header_rule():
    message = LITTLE_ENDIAN.pack_message(1004, 1, encode(corporate.ANNOUNCEMENT, {"symbol": "A"}))
    sent = LITTLE_ENDIAN.pack_batch([message])
    summary = Summary([raw(sent[:1] + struct.pack("<H", len(message)) + sent[3:], feed="corporate-v2")])
    assert "the size is that before compression" in summary.contradicted and not summary.has_dead_letters


def test_segments_that_are_numbered_with_announcements():
    announcement, segment = encode(corporate.V1_ANNOUNCEMENT, {}), encode(corporate.SEGMENT, {})
    messages = (1004, 1, announcement), (1005, 1, encode(corporate.RESULT, {})), (1006, 2, segment)
    summary = Summary(corporate_day("corporate-v1", *messages, (1004, 3, announcement)))
    assert summary.proposed == {"segment_stream": "announcements"}
    assert not summary.pasted().gaps and "Segments are numbered" in summary.contradicted


def v2_day(names, **categories):
    rows = {
        code: encode(corporate_v2.MESSAGES[name], {"category": categories.get(name)})
        for code, name in names.items()
    }
    return corporate_day("corporate-v2", *((code, n, rows[code]) for n, code in enumerate(rows, 1)))


def test_an_unknown_code_is_shown_with_its_text_but_no_pan():
    message = LITTLE_ENDIAN.pack_message(1009, 1, b"ACME\0A Promoter\0AQXPK7315Z".ljust(635, b"\0"))
    assert "1009 ACME | A Promoter | **********" in Summary([batch(message, feed="corporate-v2")]).words


def test_version_2s_codes_are_guessed_where_the_lengths_agree():
    summary = Summary(v2_day(corporate_v2.GUESSED_CODES))
    shared = {"promoter": 1009, "public": 1010, "non-public": 1011}
    assert summary.proposed == {"codes": shared | {"promoter-unclaimed": 1012, "public-unclaimed": 1016}}
    assert summary.toml.count("a guess") == 5 and "shareholding codes" in summary.confirmed
    assert len(summary.pasted().records) == 8


def test_the_categories_in_a_table_outrank_the_guess():
    names = {1009: "public", 1010: "promoter", 1011: "public-unclaimed"}
    summary = Summary(v2_day(names, public="26", promoter="12"))
    assert summary.proposed == {"codes": {"public": 1009, "promoter": 1010}}
    assert "# NAME = 1011" in summary.toml and "shareholding codes" in summary.contradicted


def test_a_longer_snapshot_record_and_an_unknown_transcode():
    record = encode_snapshot(5, snapshot.QUOTE, {"token": 7, "ts_event": OPEN, "last_price": Decimal(3)})
    longer = record[:6] + struct.pack("<H", 100) + record[8:] + b"more"
    summary = Summary(file("1.mkt", longer + struct.pack("<HIH", 4, 0, 12) + b"news"))
    assert "5 quote 1 100 78 or 80 or 96 other length" in summary.words
    assert "These read as well" in summary.toml
    assert summary.pasted().of("snapshot.quote", "last_price") == [3]


@pytest.mark.parametrize(
    ("row", "change"),
    [
        (f"{ROW},9", {"CN": {"skip_after": {"indicative_close_price": 1}}}),
        (ROW.replace(",N,", ",N,new,"), {"CN": {"skip_after": {"market_type": 1}}}),
        (ROW.replace("CN", "XN"), {"XN": {"like": "CN"}}),
    ],
)
def test_a_changed_stock_wise_row(row, change):
    summary = Summary(file("U_11112024_091700.csv", row.encode(), feed="stockwise"))
    assert summary.proposed == {"messages": change}
    assert summary.pasted().of("stockwise.quote", "total_turnover") == [600]


def test_the_command_proposes_settings_that_work_for_a_new_source(nsebus, tmp_path):
    (datagram,) = fo_day("FI", CONTRACT + b"%14dN" % 123456789012 + STAMP)
    (tmp_path / "day.pcap").write_bytes(pcap_of(datagram_frames(datagram.data)))
    arguments = ("inspect", "day.pcap", "--feed", "fo", "--source", "line-2")
    done = nsebus.run(*arguments, "--summary")
    assert done.returncode == 1, done.stderr

    _, _, rest = done.stdout.partition("Settings that would fit")
    (tmp_path / "nsebus.toml").write_text(rest.partition("Decoded with those")[0])
    assert [record["open_interest"] for record in nsebus.records(*arguments)] == [123456789012]
