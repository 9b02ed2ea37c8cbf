import csv
import json
from datetime import date, datetime
from decimal import Decimal

import duckdb
import fastavro
import pandas
import pyarrow.parquet
import pytest

from nsebus.avro.framing import AvroCodec
from nsebus.avro.rows import RowReader, field_names
from nsebus.base.clock import IST, now
from nsebus.base.errors import SetupError
from nsebus.base.settings import Settings
from nsebus.bus.catalogue import catalogue
from nsebus.bus.raw import CHUNK_BYTES, Raw, Receipt, file_records
from nsebus.core.provision import ensure_raw_topic
from nsebus.reader.plan import make_plan
from nsebus.reader.selection import Selection
from nsebus.reader.stream import find_stream
from nsebus.transfer.export.parquet import write_rows
from nsebus.transfer.export.run import export
from nsebus.transfer.export.tables import csv_cell
from tests.support.processes import committed
from tests.support.records import DAY, NAMES, blank, publish, publish_raw, quotes

AT = datetime(2024, 11, 11, 9, 15, 0, 7, tzinfo=IST)


def run_export(bus, topic, output, **selection):
    notices = []
    export(
        [make_plan(find_stream(bus, topic), Selection(**selection))], output, lambda *_: None, notices.append
    )
    return notices


def test_every_format_holds_the_records_exactly(bus, nsebus, tmp_path):
    figures = {"instrument": NAMES[0], "ts_event": AT, "bid_price": Decimal("-0.05"), "symbol": "=1+1"}
    publish(bus, "fo.quote", quotes(2, **figures) + quotes(1, 3, **figures, total_turnover=Decimal(10**30)))
    expected = committed(bus, "fo.quote")
    publish(bus, "fo.quote", quotes(2, trade_date=date(2024, 11, 12)))
    done = nsebus.run("export", "fo.quote", "--date", DAY, "--output", "day.parquet", bus=bus)
    assert done.stdout.startswith("Wrote 3 records"), done.stderr
    for ending in ("avro", "csv", "jsonl"):
        run_export(bus, "fo.quote", tmp_path / f"day.{ending}", trade_date=DAY)

    assert pyarrow.parquet.read_table("day.parquet").to_pylist() == expected
    frame = pandas.read_parquet("day.parquet")
    assert (frame.last_price[0], frame.ts_event[0]) == (Decimal("0.05"), AT)
    types = "select typeof(last_price), typeof(ts_event), typeof(trade_date) from 'day.parquet'"
    assert duckdb.sql(types).fetchall()[0] == ("DECIMAL(18,4)", "TIMESTAMP WITH TIME ZONE", "DATE")
    with (tmp_path / "day.avro").open("rb") as file:
        assert list(fastavro.reader(file)) == expected
    row = next(csv.DictReader((tmp_path / "day.csv").read_text().splitlines()))
    line = json.loads((tmp_path / "day.jsonl").read_text().splitlines()[0])
    assert (row["symbol"], line["symbol"], row["ask_price"], line["ask_price"]) == ("'=1+1", "=1+1", "", None)
    for spelt in (row, line):
        assert (spelt["bid_price"], spelt["ts_event"]) == ("-0.0500", "2024-11-11T09:15:00.000007+05:30")

    leg = blank("fo.spread-quote")["leg1"] | {"symbol": "@X", "strike_price": Decimal("-1.5")}
    publish(bus, "fo.spread-quote", [{"leg2": leg}])
    run_export(bus, "fo.spread-quote", tmp_path / "spread.csv")
    row = next(csv.DictReader((tmp_path / "spread.csv").read_text().splitlines()))
    assert (row["leg2.symbol"], row["leg2.strike_price"]) == ("'@X", "-1.5000")
    run_export(bus, "fo.spread-quote", tmp_path / "spread.parquet")
    assert pyarrow.parquet.read_table("spread.parquet")["leg2"].to_pylist() == [leg]


def test_every_topic_fits_parquet(tmp_path):
    for name, topic in catalogue(Settings()).items():
        if topic.schema:
            record = blank(name)
            row = RowReader(topic.schema, field_names(topic.schema)).read(
                AvroCodec(topic.schema, 1).write(record)
            )
            write_rows(tmp_path / "one.parquet", topic.schema, [row])
            assert pyarrow.parquet.read_table(tmp_path / "one.parquet").to_pylist() == [record], name


@pytest.mark.parametrize("text", ["=A1", "+1", "-1+1", "@SUM(1)", "\t=1", "\r=1", "  =1", "\uff1d1"])
def test_feed_text_never_starts_a_formula(text):
    assert csv_cell(text) == f"'{text}"


def test_a_failed_export_leaves_what_was_there(bus, tmp_path):
    publish(bus, "fo.quote", quotes(3))
    producer = bus.producer()
    producer.produce(bus.topic("fo.broadcast"), b"\0\0\0\x77\x77\4fo from a newer release")
    producer.flush()
    folder = tmp_path / "out"
    folder.mkdir()
    (folder / "day.csv").write_text("earlier")
    for topic, name, selection, says in (
        ("fo.broadcast", "day.csv", {}, "offset 0 of .* cannot be read"),
        ("fo.quote", "day.csv", {"trade_date": date(2024, 11, 8)}, "keeps trade dates 2024-11-11 to"),
        ("fo.quote", "day.xlsx", {}, "names no format"),
        ("fo.quote", "nowhere/day.csv", {}, "no folder"),
    ):
        with pytest.raises(SetupError, match=says):
            run_export(bus, topic, folder / name, **selection)
    assert {path.name: path.read_text() for path in folder.iterdir()} == {"day.csv": "earlier"}
    run_export(bus, "dead-letter", folder / "none.parquet", trade_date=DAY)
    assert "reason" in pandas.read_parquet(folder / "none.parquet").columns


def test_raw_files_stay_in_their_folder_and_only_whole_ones_are_written(bus, tmp_path):
    ensure_raw_topic(bus, "snapshot", "snapshot")
    receipt, large = Receipt("snapshot", DAY, now(), "test"), bytes(CHUNK_BYTES + 1)
    names = ["../../1.mkt", "/tmp/2.mkt", "..\\3.mkt", "..", "4.mkt/..", "cmbhavcopy\0.txt"]
    raws = [raw for name in names for raw in file_records(receipt, name, b"first")]
    raws += [*file_records(receipt, "1.mkt", b"first"), *file_records(receipt, "1.mkt", large)]
    publish_raw(bus, "snapshot", [*raws, next(file_records(receipt, "5.mkt", large))])
    notices = run_export(bus, "raw.snapshot", tmp_path / "day")
    written = {str(path.relative_to(tmp_path)): path.read_bytes() for path in tmp_path.rglob("*.mkt")}
    assert written == {f"day/DATA/November112024/{n}.mkt": b"first" for n in (1, 2, 3)} | {
        "day/version-002/DATA/November112024/1.mkt": large
    }
    assert (len(notices), "5.mkt" in notices[-1]) == (4, True)
    with pytest.raises(SetupError, match="exists"):
        run_export(bus, "raw.snapshot", tmp_path / "day")


def test_a_raw_corporate_export_is_readable_by_its_owner_alone(bus, tmp_path):
    ensure_raw_topic(bus, "filings", "corporate-v2")
    receipt = Receipt("corporate-v2", DAY, now(), "test")
    publish_raw(bus, "filings", [Raw(receipt, b"ABCDE1234F")])
    run_export(bus, "raw.filings", tmp_path / "day.pcap")
    assert (tmp_path / "day.pcap").stat().st_mode & 0o777 == 0o600
