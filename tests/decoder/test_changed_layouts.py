"""Layouts by settings. The changed bytes are spliced by hand, so that they owe nothing to the settings."""

import re
import struct
import tomllib
from datetime import date, timedelta
from decimal import Decimal

import pytest

from nsebus.base.errors import SetupError
from nsebus.base.settings import load_settings, parse_settings
from nsebus.codec.advice import suggest_setting
from nsebus.codec.encoding import encode, encode_row, encode_snapshot
from nsebus.codec.frames import BIG_ENDIAN, LITTLE_ENDIAN
from nsebus.decoder.outlet import Outlet
from nsebus.feeds import corporate, corporate_v2, fo, snapshot, stockwise
from tests.support.equality import assert_paths_agree
from tests.support.feeds import DAY, OPEN, Decoded, batch, file, quote

QUOTE = BIG_ENDIAN.message_at(quote(1, total_quantity=7), 0).data
ROW = encode_row("CN", stockwise.QUOTE, {"symbol": "TCS", "series": "EQ", "total_turnover": Decimal(9)})
EOD_LINE = encode(snapshot.EOD, {"symbol": "TCS", "series": "EQ", "total_quantity": 7})


def after(layout, field, data, new):
    end = layout.span(field).stop
    return data[:end] + new + data[end:]


def instead(layout, field, data, new):
    return data[: layout.span(field).start] + new + data[layout.span(field).stop :]


def fo_day(*messages):
    """Each message twenty times, so that the compiled path takes over."""
    numbered = enumerate(messages * 20, 1)
    return [batch(*(BIG_ENDIAN.pack_message(fo.code(code), n, data) for n, (code, data) in numbered))]


def corporate_day(*messages, feed="corporate-v1"):
    return [batch(LITTLE_ENDIAN.pack_message(*message), feed=feed) for message in messages]


def record(transcode, data):
    return struct.pack("<HIH", transcode, 0, len(data)) + data[8:]


def rows(*lines):
    return file("U_11112024_100000.csv", b"\n".join(lines), feed="stockwise")


@pytest.fixture
def decode(monkeypatch):
    """Decodes on both paths, and checks that the compiled one left nothing to the plain one."""

    def decoded(raws, **source):
        assert_paths_agree(raws, source)
        monkeypatch.setattr(Outlet, "publish", lambda _, label, *__: pytest.fail(f"{label} was not compiled"))
        result = Decoded(raws, **source)
        assert not result.reasons and not result.gaps
        return result

    return decoded


def test_a_field_may_grow_and_new_bytes_may_stand_anywhere(decode):
    data = instead(fo.QUOTE, "total_quantity", QUOTE, b"123456789012345")
    data = b"##" + instead(fo.QUOTE, "symbol", data, b"LONGERTHANTEN" + b"???") + b"!"
    change = {
        "widths": {"symbol": 13, "total_quantity": 15},
        "skip_after": {"header": 2, "symbol": 3, "total_turnover": 1},
    }
    quotes = decode(fo_day(("FN", data), ("FN", QUOTE)), messages={"FN": change})
    assert quotes.of("fo.quote", "instrument", "total_quantity") == 20 * [
        ("LONGERTHANTEN28NOV24FUT", 123456789012345),
        ("TCS28NOV24FUT", 7),  # the specified length still decodes
    ]


def test_a_field_may_go(decode):
    data = instead(fo.QUOTE, "last_price", QUOTE, b"")
    quotes = decode(fo_day(("FN", data)), messages={"FN": {"widths": {"last_price": 0}}})
    assert set(quotes.of("fo.quote", "last_price", "total_quantity")) == {(None, 7)}


def test_a_topics_name_changes_all_its_codes_and_a_new_code_follows_the_change(decode):
    messages = {"xn": {"like": "pn"}, "quote": {"skip_after": {"total_turnover": 4}}}
    quotes = decode(fo_day(*((code, QUOTE + b"more") for code in ("FN", "PN", "XN"))), messages=messages)
    assert quotes.of("fo.quote", "pre_open") == 20 * [False, True, True]


def test_a_list_changes_in_each_row_and_both_masters_follow(decode):
    future = {"instrument_type": "FUTSTK", "symbol": "TCS", "expiry_date": DAY}
    short = encode(fo.CONTRACT_1_1, future)[:-12] + b"N11.O01.S00.A10."
    longer = short + b" " * 25 + b"%10d" % 175 + b" " * 20
    change = {"skip_after": {"markets": {"open": 1}}}  # as TOML reads `markets.open = 1`
    first, second, *_ = decode(fo_day(("FT", short), ("FT", longer)), messages={"FT": change}).of(
        "fo.contract"
    )
    assert [market["market_type"] for market in first["markets"]] == list("NOSA")
    assert (first["lot_size"], second["lot_size"], second["markets"]) == (None, 175, first["markets"])


def test_an_ignored_code_is_counted(decode):
    ignored = {"ignore": True}
    day = decode(
        fo_day(("XA", b"any"), ("PN", QUOTE), ("FN", QUOTE)), messages={"XA": ignored, "PN": ignored}
    )
    assert len(day.records) == 20 and day.tally["set aside", "ignored"] == 40


def test_a_code_like_a_status_needs_no_checksum_and_fr_can_be_given_a_layout():
    messages = [("XO", 1, b"N", False), ("FR", 0, bytes(54), True), ("FR", 2, QUOTE, True)]
    raws = [batch(*(BIG_ENDIAN.pack_message(fo.code(c), n, d, checked=k) for c, n, d, k in messages))]
    decoded = Decoded(raws, messages={"XO": {"like": "FO"}, "FR": {"like": "PN"}})
    assert [topic for topic, _ in decoded.records] == ["fo.market-status", "fo.quote"]


def test_a_broadcast_keeps_its_text():
    shorter = Decoded(fo_day(("FB", b"N005Hello")), messages={"FB": {"widths": {"message_code": 1}}})
    assert set(shorter.of("fo.broadcast", "text")) == {"Hello"}
    change = {"widths": {"text_length": 4}, "skip_after": {"message_code": 1}}
    assert set(
        Decoded(fo_day(("FB", b"NSE?0005Hello")), messages={"FB": change}).of("fo.broadcast", "text")
    ) == {"Hello"}


@pytest.mark.parametrize(
    ("spelling", "text"),
    [
        ("%m-%d-%Y", b"02-03-2025"),
        ("%Y%m%d", b"20250203"),
        ("%b %d,%y", b"Feb 03,25"),
        ("%d%m%y%H%M", b"0302251530"),
    ],
)
def test_a_date_format_comes_before_the_built_in_ones(decode, spelling, text):
    data = instead(fo.QUOTE, "expiry_date", QUOTE, text.ljust(11))
    quotes = decode(fo_day(("FN", data), ("FN", QUOTE)), date_formats=[spelling])
    assert quotes.of("fo.quote", "instrument", "expiry_date")[-2:] == [
        ("TCS03FEB25FUT", date(2025, 2, 3)),
        ("TCS28NOV24FUT", date(2024, 11, 28)),
    ]


def test_a_date_format_reaches_announcements_and_rows():
    layout = corporate.V1_ANNOUNCEMENT
    raws = corporate_day((1004, 1, instead(layout, "announced_on", encode(layout, {}), b"202411110915\0")))
    assert "date_formats" in Decoded(raws).of("dead-letter", "explanation")[0]
    assert Decoded(raws, date_formats=["%Y%m%d%H%M"]).of(layout.topic, "announced_on", "ts_event") == [
        (DAY, OPEN)
    ]
    action = encode_row("CU", stockwise.CORPORATE_ACTION, {"symbol": "TCS", "ex_date": DAY + timedelta(1)})
    raws = rows(action.replace(b"2024-11-12", b"11/12/24"))
    assert_paths_agree(raws, {"date_formats": ["%m/%d/%y"]})
    assert Decoded(raws, date_formats=["%m/%d/%y"]).of("stockwise.corporate-action", "ex_date") == [
        date(2024, 11, 12)
    ]


def test_snapshot_records_and_their_master_follow(decode):
    security = encode(snapshot.SECURITY, {"token": 5, "symbol": "TCS", "series": "EQ"})
    security = instead(snapshot.SECURITY, "symbol", security, b"A-NAME-OF-TWENTY".ljust(20))
    prices = dict(zip(snapshot.INTERVAL, map(Decimal, (2, 4, 1, 3)), strict=True))  # sent open first
    mkt = encode(snapshot.QUOTE, {"token": 5, "interval_quantity": 1, **prices})
    mkt = after(snapshot.QUOTE, "interval_high", mkt, b"\xff\xff")
    mkt = instead(snapshot.QUOTE, "last_price", mkt, struct.pack("<q", 1 << 40))
    messages = {
        "security": {"widths": {"symbol": 20}},
        "quote": {"widths": {"last_price": 8}, "skip_after": {"interval_high": 2}},
        "15": {"like": "5"},
        "6": {"ignore": True},
    }
    content = record(5, mkt) + record(6, bytes(30)) + record(15, mkt)
    day = decode([*file("Securities.dat", record(7, security)), *file("1.mkt", content)], messages=messages)
    assert day.of("snapshot.quote", "instrument", "last_price", "interval_open", "interval_high") == 2 * [
        ("A-NAME-OF-TWENTY-EQ", Decimal(1 << 40) / 100, 2, 4)
    ]
    assert day.tally["set aside", "ignored"] == 1


def test_a_change_to_the_master_leaves_yesterdays_readable(decode):
    yesterday = encode(snapshot.SECURITY, {"token": 5, "symbol": "TCS", "series": "EQ"}) + bytes(4)
    today = after(snapshot.SECURITY, "symbol", yesterday, b"  ")
    raws = file("Securities.dat", record(7, yesterday) + record(7, today))
    day = decode(raws, messages={"7": {"widths": {"symbol": 12}}})
    assert day.of("snapshot.security", "instrument") == ["TCS-EQ", "TCS-EQ"]


@pytest.mark.parametrize("field", ["token", "last_price"])
def test_a_widened_number_that_no_schema_holds_is_a_dead_letter(field):
    mkt = instead(snapshot.QUOTE, field, encode(snapshot.QUOTE, {}), b"\xf0" * 8)
    raws, messages = file("1.mkt", record(5, mkt)), {"5": {"widths": {field: 8}}}
    assert_paths_agree(raws, {"messages": messages})
    assert Decoded(raws, messages=messages).reasons == ["BAD_FIELD"]


def test_the_bhavcopy_follows(decode):
    raws = file(
        "CMBhavcopy_11112024.txt", after(snapshot.EOD, "series", EOD_LINE, b"INE0") + b"\n" + EOD_LINE
    )
    day = decode(raws, messages={"eod": {"skip_after": {"series": 4}}})
    assert day.of("snapshot.eod", "instrument", "total_quantity") == 2 * [("TCS-EQ", 7)]


def test_an_index_token_can_be_named(decode):
    content = b"".join(encode_snapshot(8, snapshot.INDEX, {"token": token}) for token in (0, 1, 200, 201))
    day = decode(file("1.ind", content), index_names={"200": "NIFTY NEW", "1": "NIFTY TECH"})
    assert day.of("snapshot.index", "instrument") == ["NIFTY 50", "NIFTY TECH", "NIFTY NEW", "#201"]


def test_rows_follow(decode):
    moved = ROW.replace(b"EQ,", b"EQ,new,cells,")
    messages = {"CN": {"skip_after": {"series": 2}}, "XN": {"like": "CN"}, "XA": {"ignore": True}}
    # A row of the old shape has its cells in other places, so it must not pass.
    assert Decoded(rows(ROW), messages={"CN": {"skip_after": {"series": 1}}}).reasons == ["TRUNCATED"]
    day = decode(rows(b"XA,1", moved, b"XN" + moved[2:]), messages=messages)
    assert day.of("stockwise.quote", "instrument", "total_turnover") == 2 * [("TCS-EQ", 9)]


def test_corporate_messages_follow_by_code_by_name_and_by_length():
    segment = after(corporate.SEGMENT, "result_id", encode(corporate.SEGMENT, {"result_id": 7}), bytes(4))
    change = {"widths": {"result_id": 8}}
    v1 = Decoded(
        corporate_day((1006, 1, segment), (1030, 2, segment)),
        messages={"1006": change, "1030": {"like": "1006"}},
    )
    v2 = Decoded(corporate_day((77, 1, segment), feed="corporate-v2"), messages={"segment": change})
    assert v1.of("corporate.segment", "result_id") + v2.of("corporate.segment", "result_id") == [7, 7, 7]
    public = encode(corporate_v2.MESSAGES["public"], {"shares": 3}) + b"new"
    raws = corporate_day((88, 1, public), feed="corporate-v2")
    named = Decoded(raws, codes={"public": 88}, messages={"88": {"skip_after": {"parent_id": 3}}})
    assert named.of("corporate.v2.public", "shares") == [3]


@pytest.mark.parametrize(
    ("numbers", "stream", "gaps"),
    [
        ((2, 3, 4), None, []),
        ((2, 3, 4), "results", []),
        ((2, 3, 4), "announcements", [("OPEN", 1, 1), ("OPEN", 2, 3)]),
        ((2, 3, 3), None, [("OPEN", 2, 2)]),  # 3 is a result after all, so the ignored are numbered apart
    ],
)
def test_an_ignored_corporate_code_leaves_no_gap_in_its_stream_and_hides_none(numbers, stream, gaps):
    result, (*ignored, last) = encode(corporate.RESULT, {}), numbers
    raws = corporate_day((1005, 1, result), *((1099, n, b"new") for n in ignored), (1005, last, result))
    decoded = Decoded(raws, messages={"1099": {"ignore": True, "stream": stream}})
    assert decoded.gaps == gaps and decoded.of("corporate.result", "sequence") == [1, last]


@pytest.mark.parametrize(
    "raws",
    [
        fo_day(("FN", QUOTE + b"more")),
        fo_day(("FT", encode(fo.CONTRACT, {"symbol": "TCS", "expiry_date": DAY}) + b"more")),
        fo_day(("FT", encode(fo.CONTRACT_1_1, {"symbol": "TCS", "expiry_date": DAY}) + b"more")),
        fo_day(("FE", b"more")),
        fo_day(("XN", QUOTE)),
        corporate_day((1006, 1, encode(corporate.SEGMENT, {}) + b"more")),
        corporate_day((1099, 1, encode(corporate.SEGMENT, {}))),
        corporate_day((1099, 1, b"unlike any"), feed="corporate-v2"),
        file("1.mkt", record(5, encode(snapshot.QUOTE, {}) + b"more")),
        file("1.mkt", record(25, encode(snapshot.QUOTE, {}))),
        file("Securities.dat", record(7, encode(snapshot.SECURITY, {"symbol": "TCS"}) + bytes(9))),
        file("CMBhavcopy_11112024.txt", EOD_LINE + b"more"),
        rows(ROW + b",more"),
    ],
)
def test_the_setting_that_a_dead_letter_gives_follows_the_message(raws):
    explanation = Decoded(raws).of("dead-letter", "explanation")[0]
    setting, table = re.search(r"set (\w+ = [^;]+?) under (\[\S+\])", explanation).groups()
    [source] = tomllib.loads(f"{table}\n{setting}")["sources"].values()
    decoded = Decoded(raws, **source)
    assert not decoded.reasons and (decoded.records or "ignore" in setting)


def test_a_suggested_table_is_followed_and_then_none_is_suggested():
    for label, size, expected in [
        ("FI", 65, "skip_after = { ts_event = 4 }"),
        ("XN", len(QUOTE), 'like = "FN"'),
        ("QZ", 1, "ignore = true"),
    ]:
        table = suggest_setting("fo", parse_settings({}).source("fo"), label, size)
        assert table == f"[sources.fo.messages.{label}]\n{expected}"
        assert suggest_setting("fo", parse_settings(tomllib.loads(table)).source("fo"), label, size) is None
    assert "widths" in Decoded(fo_day(("FN", QUOTE[:-2]))).of("dead-letter", "explanation")[0]


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("fo.messages.FI.widths.open_intrest = 14", "messages.FI, widths .* did you mean open_interest"),
        ("fo.messages.FI.skip_after.market = 6", "did you mean market_type"),
        ("fo.messages.FP.widths.symbol = 12", "leg[12].symbol or leg[12].symbol"),
        ("fo.messages.FI.width.open_interest = 14", "did you mean widths"),
        ("fo.messages.FN.widths.session = 4", "none of its fields"),
        ("fo.messages.FN.widths.symbol = 0", "cannot do without symbol"),
        ("fo.messages.FN.widths.symbol = -1", "greater than or equal to 0"),
        ("fo.messages.FN.widths.symbol = true", "needs a number"),
        ("fo.messages.FN.widths.symbol = 2000", "too many"),
        ("fo.messages.XN.widths.symbol = 12", "neither like nor ignore"),
        ("fo.messages.qoute.ignore = true", "did you mean quote"),
        ('fo.messages.XN.like = "ZZ"', "no fo message; use one of FA"),
        ('fo.messages.XN.like = "quote"', "several codes; use PN or FN"),
        ('fo.messages.XN = { like = "FN", ignore = true }', "remove ignore"),
        ("fo.messages.FH.ignore = true", "heartbeat"),
        ("fo.messages = { FN.ignore = true, quote.ignore = true }", "a second time"),
        ('fo.date_formats = ["DD/MM/YYYY"]', "write one such as %d/%m/%Y"),
        ('fo.date_formats = ["%d/%m"]', "no date format"),
        ('fo.index_names = { 1 = "A" }', "no indices"),
        ('snapshot.index_names = { 1 = " " }', "no name for an index"),
        ("snapshot.messages.5.widths.last_price = 9", "use 1 to 8"),
        ("snapshot.messages.5.widths.ts_event = 8", "none of its fields"),
        ('snapshot.messages.15.like = "bhavcopy"', "not alike"),
        ("stockwise.messages.CN.widths.symbol = 12", "remove widths"),
        ("corporate-v1.messages.1007.widths.pct = 6", "use 4 or 8"),
        ('corporate-v1.messages.1099 = { ignore = true, stream = "result" }', "did you mean results"),
    ],
)
def test_a_wrong_setting_is_refused(setting, words):
    with pytest.raises(SetupError, match=words):
        parse_settings(tomllib.loads(f"sources.{setting}"))


def test_the_environment_can_change_a_message(monkeypatch):
    monkeypatch.setenv("NSEBUS_SOURCES__FO__MESSAGES__FI__WIDTHS__OPEN_INTEREST", "14")
    assert sorted(load_settings().source("fo").message_types["FI"].layouts) == [61, 65]
