"""Merging, the files' row groups and the daily schedule, with no Kafka."""

import io
from datetime import datetime, time
from decimal import Decimal
from pathlib import Path

import fastavro
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nsebus.base.clock import IST, MINUTE, to_datetime, to_micros
from nsebus.base.errors import SetupError, UnavailableError
from nsebus.base.service import Lifecycle
from nsebus.base.settings import parse_settings
from nsebus.base.settings.root import Archive
from nsebus.bus.archive.columns import Columns, is_archived
from nsebus.bus.archive.formats import Footer, SourceDay
from nsebus.bus.archive.merging import merge
from nsebus.bus.archive.query import Query, in_order_of_time, read_archive, with_doubles
from nsebus.bus.archive.store import Store
from nsebus.bus.reader.selection import Selection
from nsebus.codec.avro import frame
from nsebus.codec.rows import RowReader
from nsebus.localstack.options import UpOptions
from nsebus.localstack.services import services_for
from nsebus.transfer.archive.daily import run_daily
from nsebus.transfer.archive.parquet import write_day
from tests.support.records import TOPICS

DAY = SourceDay("fo", 20_000)
BARS, QUOTES = Columns(TOPICS["bars.1m"]), Columns(TOPICS["fo.quote"])


def table(columns, rows):
    """Of an instrument, a time and a number. With no number it is a tombstone."""
    number = "volume" if columns is BARS else "sequence"
    fields = (
        {
            "source": None if n is None else "fo",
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
        n for each in merge(BARS, pieces(older, a), pieces(newer, b)) for n in each["volume"].to_pylist()
    ]
    assert merged == [n for _, n in sorted((old | new).items()) if n is not None]


@settings(deadline=None, max_examples=60)
@given(*[st.lists(st.tuples(st.sampled_from("AB"), st.none() | st.integers(1, 2)))] * 2, SIZES, SIZES)
def test_quotes_of_one_moment_stay_in_the_order_published(old, new, a, b):
    def ordered(rows):
        return sorted(rows, key=lambda row: (row[0], row[1] or 9))

    rows = [(*key, n) for n, key in enumerate(old + new)]
    older, newer = table(QUOTES, ordered(rows[: len(old)])), table(QUOTES, ordered(rows[len(old) :]))
    merged = merge(QUOTES, pieces(older, a), pieces(newer, b))
    assert [n for each in merged for n in each["sequence"].to_pylist()] == [n for *_, n in ordered(rows)]


def stored(store, columns, whole):
    with store.replacing_day(columns.topic.name, DAY) as draft:
        write_day(draft, columns, pieces(whole, 3000), Footer(), len(whole))


def test_an_archive_in_format_1_opens():
    store = Store(Archive(location=str(Path(__file__).parents[1] / "fixtures" / "archive-v1")))
    checkpoint = store.read_checkpoint("bars.1m")
    assert (store.read_label().prefix, checkpoint.days, checkpoint.offsets) == ("nse", [DAY], {0: 2, 1: 1})
    with store.open_day("bars.1m", DAY) as (_, footer):
        assert (footer.offsets_in(checkpoint.topic_id), footer.retraction) == (checkpoint.offsets, 4)
    found = read_archive(store, BARS, Query(Selection(instruments=frozenset("A")))).files[DAY].table
    assert found["volume"].to_pylist() == [10, 11]


def test_an_instrument_that_spans_row_groups_is_found_whole():
    store, rows = (
        Store(Archive(location="archive")),
        [(name, at, at) for name in "ABC" for at in range(1, 4000)],
    )
    stored(store, BARS, table(BARS, rows))
    for names in ({"instruments": frozenset("B")}, {"symbols": frozenset("B")}):
        found = read_archive(store, BARS, Query(Selection(**names))).files[DAY].table
        assert found["volume"].to_pylist() == list(range(1, 4000))


@pytest.mark.parametrize(
    "topic", [topic for topic in TOPICS.values() if is_archived(topic)], ids=lambda t: t.name
)
def test_every_topic_comes_back_from_a_file(topic):
    columns, store, query = Columns(topic), Store(Archive(location="archive")), Query(Selection())
    row = RowReader(topic.schema, columns.names).read(frame(1) + bytes(_blank_size(topic)))
    whole = columns.from_file(columns.make_table([row]), DAY)
    stored(store, columns, whole)
    found = in_order_of_time(columns, [read_archive(store, columns, query).files[DAY].table], query)
    assert found.equals(whole) and "decimal" not in str(with_doubles(found).schema)


def _blank_size(topic):
    file = io.BytesIO(bytes(4000))
    fastavro.schemaless_reader(file, topic.schema)
    return file.tell()


def test_a_price_becomes_the_nearest_double():
    prices = [Decimal(n) / 20 for n in range(-50, 5000)]
    whole = pa.table({"price": pa.array([*prices, None], pa.decimal128(18, 4))})
    assert with_doubles(whole)["price"].to_pylist() == [*map(float, prices), None]


def test_the_service_runs_at_once_then_daily_and_again_after_a_failure():
    lifecycle, runs, present = Lifecycle(), [], [to_micros(datetime(2025, 3, 3, 12, tzinfo=IST))]

    def wait(_seconds):
        present[0] += 10 * MINUTE
        return len(runs) == 4

    def run(progress):
        runs.append(f"{to_datetime(present[0]):%d %H:%M}")
        if len(runs) == 2:
            raise UnavailableError("Kafka is away")
        return True

    lifecycle.stopping.wait = wait
    run_daily(run, time(20), lifecycle, lambda: present[0])
    assert runs == ["03 12:00", "03 20:00", "03 21:00", "04 20:00"]


def test_up_archives_only_when_a_location_is_set():
    def names(**data):
        return [each.name for each in services_for(parse_settings(data), UpOptions(registry_port=1))]

    assert "archive" not in names() and "archive" in names(archive={"location": "archive"})
    with pytest.raises(SetupError, match="s3://BUCKET"):
        names(archive={"location": "gs://bucket"})
