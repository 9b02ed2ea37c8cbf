import json
import shutil
import subprocess
import sys

import avro.schema
import pytest
from avro.compatibility import ReaderWriterCompatibilityChecker, SchemaCompatibilityType

from nsebus.avro.compatibility import breaks
from nsebus.avro.schema import AMOUNT, PRICE, TIME, array, column, nested, record
from nsebus.base.errors import SetupError
from nsebus.codegen.outputs import ROOT, generated_files, stale_files
from nsebus.codegen.schemas import schema_files, schema_history

VENUE = column("venue", "string", "", nullable=True)


def quote(*added, price=PRICE, at=TIME, leg=(), name="quote"):
    legs = array(nested("Leg", [column("size", "long", ""), *leg]))
    columns = [column("price", price, "", nullable=True), column("at", at, ""), column("legs", legs, "")]
    return record(name, "", [*added, *(each for each in columns if each["type"])])


def commit(folder, declared):
    for name, text in schema_files(schema_history(folder, declared)).items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)


@pytest.mark.parametrize("new", [quote(VENUE), quote(leg=[VENUE]), quote() | {"doc": "Reworded"}])
def test_what_is_allowed_is_readable_both_ways_by_apache_avros_own_check(new):
    assert list(breaks(quote(), new)) == []
    old, new = (avro.schema.parse(json.dumps(schema)) for schema in (quote(), new))
    for reader, writer in ((old, new), (new, old)):
        verdict = ReaderWriterCompatibilityChecker().get_compatibility(reader, writer)
        assert verdict.compatibility is SchemaCompatibilityType.compatible


@pytest.mark.parametrize(
    ("new", "says"),
    [
        (quote(column("venue", "string", "")), "venue is new"),
        (quote({"name": "venue", "type": ["null", "string"]}), "venue is new"),
        (quote(leg=[column("side", "string", "")]), "legs.side is new"),
        (quote(at=None), "at is removed"),
        (quote(price=PRICE | {"scale": 2}), "price changes"),
        (quote(price=AMOUNT), "price changes"),
        (quote(price="double"), "price changes"),
        (quote(at=TIME | {"logicalType": "timestamp-millis"}), "at changes"),
        (quote(at=["null", TIME]), "at changes"),
        (quote(name="fo.quote"), "the record changes"),
    ],
)
def test_a_change_that_would_break_a_reader_or_a_record_is_refused(tmp_path, new, says):
    commit(tmp_path, {"quote": quote()})
    with pytest.raises(SetupError, match=f"quote v2: {says}"):
        schema_files(schema_history(tmp_path, {"quote": new}))


def test_a_change_becomes_a_new_version_and_committed_ones_are_guarded(tmp_path):
    commit(tmp_path, {"quote": quote(), "other": quote()})
    declared = {"quote": quote(VENUE), "other": quote()}
    commit(tmp_path, declared)
    assert sorted(path.name for path in tmp_path.glob("quote/*")) == ["v1-id1.avsc", "v2-id3.avsc"]
    with pytest.raises(SetupError, match="other is no longer declared"):
        schema_files(schema_history(tmp_path, {"quote": quote(VENUE)}))
    first = tmp_path / "quote/v1-id1.avsc"
    first.write_text(first.read_text().replace("micros", "millis"))
    shutil.rmtree(tmp_path / "other")
    with pytest.raises(SetupError, match=r"(?s)other/v1-id2.avsc was deleted.*quote/v1-id1.avsc was edited"):
        schema_files(schema_history(tmp_path, declared))


def test_the_checkout_is_in_step_and_the_check_notices_when_it_is_not(tmp_path):
    assert list(stale_files(ROOT, generated_files(ROOT))) == []
    shutil.copytree(ROOT / "schemas", tmp_path / "schemas")
    command = [sys.executable, "-m", "nsebus.codegen", "--check", "--root", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert "client/records/fo.py" in done.stderr
