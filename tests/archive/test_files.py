"""Merging, the files' row groups and the daily schedule, with no Kafka."""

import io
import re
from contextlib import ExitStack
from datetime import date, datetime, time
from decimal import Decimal
from pathlib import Path

import fastavro
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nsebus.archiver.daily import run_daily
from nsebus.archiver.parquet import write_day
from nsebus.archiver.run import days_kept, own_store
from nsebus.archiver.writer import FileChange, writing
from nsebus.avro.framing import frame
from nsebus.avro.rows import RowReader
from nsebus.base.clock import IST, MINUTE, to_datetime, to_micros
from nsebus.base.errors import IncompleteError, SetupError, UnavailableError
from nsebus.base.settings import parse_settings
from nsebus.bus.catalogue import is_dated
from nsebus.bus.day_index import SourceDay
from nsebus.client import history
from nsebus.localstack.options import UpOptions
from nsebus.localstack.services import services_for
from nsebus.reader import day_tables
from nsebus.reader.archive_format import DayRecord, FileRecord, Footer
from nsebus.reader.archived_messages import as_received
from nsebus.reader.columns import Columns
from nsebus.reader.days import DayCatalogue, TopicDays
from nsebus.reader.history import with_doubles
from nsebus.runtime import metrics
from nsebus.runtime.service import Lifecycle
from tests.support.records import TOPICS

DAY = SourceDay("fo", 20_000)
BARS, QUOTES = Columns(TOPICS["bars.1m"]), Columns(TOPICS["fo.quote"])


def table(columns, rows):
    """Of an instrument, a time and a number. With no number it is a tombstone."""
    number = "volume" if columns is BARS else "sequence"
    fields = (
        {
            "source": "fo",
            "trade_date": None if n is None else DAY.trade_date,
            "raw_offset": n,
            "instrument": name,
            "symbol": name,
            columns.time: at,
            number: n,
        }
        for name, at, n in rows
    )
    return columns.make_table(tuple(map(each.get, columns.names)) for each in fields)


def pieces(whole, size):
    return (whole[at : at + size] for at in range(0, len(whole), size))


KEYS = st.tuples(st.sampled_from("ABC"), st.integers(1, 4))
SIZES = st.integers(1, 4)


@settings(deadline=None, max_examples=60)
@given(
    st.dictionaries(KEYS, st.integers(0, 9)),
    st.dictionaries(KEYS, st.none() | st.integers(10, 19)),
    SIZES,
    SIZES,
)
def test_newer_bars_replace_and_remove_older_ones(old, new, a, b):
    older, newer = (table(BARS, [(*key, n) for key, n in sorted(each.items())]) for each in (old, new))
    merged = [
        n
        for each in BARS.merge([pieces(older, a), pieces(newer, b)])
        for n in BARS.without_tombstones(each)["volume"].to_pylist()
    ]
    assert merged == [n for _, n in sorted((old | new).items()) if n is not None]


@settings(deadline=None, max_examples=60)
@given(*[st.lists(st.tuples(st.sampled_from("AB"), st.none() | st.integers(1, 2)))] * 2, SIZES, SIZES)
def test_quotes_of_one_moment_stay_in_the_order_published(old, new, a, b):
    def ordered(rows):
        return sorted(rows, key=lambda row: (row[0], row[1] or 9))

    rows = [(*key, n) for n, key in enumerate(old + new)]
    older, newer = table(QUOTES, ordered(rows[: len(old)])), table(QUOTES, ordered(rows[len(old) :]))
    merged = QUOTES.merge([pieces(older, a), pieces(newer, b)])
    assert [n for each in merged for n in each["sequence"].to_pylist()] == [n for *_, n in ordered(rows)]


@settings(deadline=None, max_examples=30)
@given(st.lists(KEYS, max_size=40))
def test_a_day_that_is_sorted_on_disk_is_the_same(keys):
    whole = table(QUOTES, [(*key, n) for n, key in enumerate(keys)])
    reader = day_tables.DayReader(TopicDays(DayCatalogue(None, None), QUOTES.topic))
    with pytest.MonkeyPatch.context() as patch, ExitStack() as files:
        patch.setattr(day_tables, "_RUN_BATCHES", 2)
        patch.setattr(day_tables, "BATCH_ROWS", 3)
        merged = list(QUOTES.merge(list(reader._sorted_runs(pieces(whole, 3), files, lambda: None))))
    assert QUOTES.concatenate(merged).equals(QUOTES.combine([whole]))
    received = QUOTES.concatenate(as_received(QUOTES, merged)).to_pylist()
    for name in "ABC":
        assert [r["sequence"] for r in received if r["instrument"] == name] == [
            n for n, key in enumerate(keys) if key[0] == name
        ]


def store(columns, whole, **archive):
    own = parse_settings({"archive": {"location": "archive"} | archive})
    with writing(own_store(own), own, lambda: None) as writer:
        draft = writer.new_draft()
        writer.progress()
        record = write_day(
            draft, columns, pieces(whole.drop_columns("trade_date"), 3000), FileRecord(), Footer(), len(whole)
        )
        writer.change_day(DAY, DayRecord(), {columns.topic.name: FileChange(FileRecord(), record, draft)})


def test_an_archive_in_format_1_opens():
    folder = Path(__file__).parents[1] / "fixtures" / "archive-v1"
    assert history("bars.1m", ["A"], archive=folder)["volume"].to_pylist() == [10, 11]


def test_an_instrument_that_spans_row_groups_is_found_whole():
    store(BARS, table(BARS, [(name, at, at) for name in "ABC" for at in range(1, 4000)]))
    for names in ({"instruments": "B"}, {"symbols": "B"}):
        assert history("bars.1m", archive="archive", **names)["volume"].to_pylist() == list(range(1, 4000))


def test_no_flipped_bit_gives_another_table():
    store(BARS, table(BARS, [("A", at, at) for at in range(1, 20)]))
    (file,) = Path("archive").rglob("*.parquet")
    sound = file.read_bytes()
    for at in range(0, len(sound), len(sound) // 130):
        file.write_bytes(sound[:at] + bytes([sound[at] ^ 4]) + sound[at + 1 :])
        with pytest.raises(IncompleteError, match=r"2024-10-04.*damaged"):
            history("bars.1m", archive="archive")
    assert not len(history("bars.1m", archive="archive", partial=True))


def test_the_manuals_examples_read_the_files():
    store(BARS, table(BARS, [("A", 1, 1), ("B", 1, 2)]))
    manual = (Path(__file__).parents[2] / "docs" / "archive.md").read_text()
    (program,) = re.findall(r"```python\n(.*?)```", manual.replace("/data/nse", "archive"), re.DOTALL)
    imports, duckdb, polars, dates, pandas = filter(None, program.splitlines())
    names = {}
    exec(f"{imports}\n{dates}", names)
    by_duckdb, by_polars, by_pandas = (eval(line, names) for line in (duckdb, polars, pandas))
    day = date(2024, 10, 4)
    assert (by_duckdb[0][0], by_polars.rows(), by_pandas.to_dict()) == (day, [(day, 2)], {day: 2})


def test_it_stops_above_the_floor_of_free_disk():
    with pytest.raises(SetupError, match="min_free_gb"):
        store(BARS, table(BARS, [("A", 1, 1)]), min_free_gb=1e6)
    assert not list(Path("archive").rglob("*.par*"))


def test_the_longest_pattern_says_how_long_a_topic_is_kept():
    keep = parse_settings(
        {"archive": {"keep_days": {"*": 900, "raw": {"*": 30}, "fo": {"quote": 7}}}}
    ).archive.keep_days
    assert [days_kept(keep, name) for name in ("fo.quote", "raw.fo", "bars.1m")] == [7, 30, 900]


@pytest.mark.parametrize(
    "topic", [topic for topic in TOPICS.values() if is_dated(topic)], ids=lambda t: t.name
)
def test_every_topic_comes_back_from_a_file(topic):
    columns = Columns(topic)
    row = RowReader(topic.schema, columns.names).read(frame(1) + bytes(_blank_size(topic)))
    whole = columns.from_file(columns.make_table([row]).drop_columns("trade_date"), DAY)
    store(columns, whole)
    found = history(topic.name, archive="archive", exact=True)
    assert found.equals(whole) and "decimal" not in str(with_doubles(found).schema)


def _blank_size(topic):
    file = io.BytesIO(bytes(4000))
    fastavro.schemaless_reader(file, topic.schema)
    return file.tell()


def test_a_price_becomes_the_nearest_double():
    prices = [Decimal(n) / 20 for n in range(-50, 5000)]
    whole = pa.table({"price": pa.array([*prices, None], pa.decimal128(18, 4))})
    assert with_doubles(whole)["price"].to_pylist() == [*map(float, prices), None]


def test_the_service_runs_every_quarter_hour_and_thoroughly_at_first_at_night_and_after_a_failure():
    lifecycle = Lifecycle()
    present = [to_micros(datetime(2025, 3, 3, 19, 25, tzinfo=IST))]
    runs = []

    def wait(_seconds):
        present[0] += 5 * MINUTE
        return len(runs) == 6

    def run(_progress, is_thorough):
        runs.append(
            (
                f"{to_datetime(present[0]):%H:%M}",
                is_thorough,
                metrics.ARCHIVE_FAILING.labels("t")._value.get(),
            )
        )
        if len(runs) == 4:
            raise UnavailableError("Kafka is away")
        return True

    lifecycle.stopping.wait = wait
    run_daily(run, "t", time(20), lifecycle, lambda: present[0])
    assert runs == [
        ("19:25", True, 0),
        ("19:40", False, 0),
        ("19:55", False, 0),
        ("20:00", True, 0),
        ("20:05", True, 1),
        ("20:20", False, 0),
    ]


def test_up_archives_unless_told_not_to():
    def names(**data):
        return [each.name for each in services_for(parse_settings(data), UpOptions(registry_port=1))]

    assert "archive" in names() and "archive" not in names(archive={"location": "none"})
    with pytest.raises(SetupError, match="s3://BUCKET"):
        names(archive={"location": "gs://bucket"})
