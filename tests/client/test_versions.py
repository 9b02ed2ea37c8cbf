"""Records and readers of 0.1.0 meet those of this one. Never edit the fixtures."""

import io
from datetime import date
from pathlib import Path

import fastavro
import pytest

from nsebus.avro.framing import FRAME_SIZE, schema_id_of
from nsebus.avro.rows import RowReader, field_names
from nsebus.base.settings import Settings
from nsebus.bus.schema_files import bundled
from nsebus.bus.schema_ids import Schemas
from nsebus.client.records import CLASSES
from nsebus.decoder.offline import OfflineDecoder
from nsebus.simulator.days.catalogue import Size, make_day
from tests.support.feeds import DAY, file, raw

OLD_RECORDS = Path(__file__).parents[1] / "fixtures" / "records-v1"
SCHEMAS = Schemas(Settings())
ADDED = {
    "fo.quote": ("pre_open", "session"),
    "fo.contract": ("description", "lot_size", "tick_size", "maturity_date"),
    "fo.market-status": (),
    "stockwise.quote": ("session",),
}


@pytest.mark.parametrize("topic", ADDED)
def test_this_client_reads_an_old_record_and_its_fields_keep_their_places(topic):
    value = (OLD_RECORDS / f"{topic}.avro-record").read_bytes()
    written_with, (made, classes) = SCHEMAS.by_id(schema_id_of(value)), CLASSES[topic]
    record = RowReader(written_with, made._fields, False, row_class=made, classes=classes).read(value)
    old_fields = tuple(field_names(written_with))
    assert record._fields[: len(old_fields)] == old_fields and record.trade_date == date(2024, 11, 11)
    assert [getattr(record, name) for name in ADDED[topic]] == [None] * len(ADDED[topic])


@pytest.mark.parametrize("topic", ADDED)
def test_a_reader_with_the_first_schema_reads_a_new_record(topic):
    feed = topic.partition(".")[0]
    day = make_day(feed, DAY, 1, Size(contracts=5, quotes=10, securities=2, minutes=2, fo_version="1.11"))
    raws = [raw(b.data) for b in day.batches] + [
        r for f in day.files for r in file(f.path, f.data, feed=feed)
    ]
    value = {name: value for name, value, _, _ in OfflineDecoder(Settings(), feed).outputs(raws)}[
        f"nse.{topic}"
    ]
    new, first = SCHEMAS.read(value), bundled()[topic][0].schema
    read = fastavro.schemaless_reader(
        io.BytesIO(value[FRAME_SIZE:]), SCHEMAS.by_id(schema_id_of(value)), first
    )
    assert None not in [new[name] for name in ADDED[topic]]
    assert read == {name: new[name] for name in field_names(first)}
