"""`nsebus archive`, on records that are put straight on a real broker."""

import os
import subprocess
import sys
import tarfile
from datetime import datetime, time
from decimal import Decimal
from pathlib import Path

import duckdb
import pytest
from pyarrow import fs

from nsebus.base.clock import IST, now
from nsebus.base.settings import parse_settings
from nsebus.client import IncompleteError, SetupError, UnavailableError, history
from nsebus.diagnostics.days import summarise_days
from nsebus.diagnostics.status.archive import archive_problems
from nsebus.reader.days import DayCatalogue
from tests.archive.support import (
    DAYS,
    FIXTURES,
    drop,
    run,
    table,
)
from tests.support.processes import environment_for
from tests.support.records import DAY, NAMES, expire, publish, quotes


def test_an_archive_of_version_1_opens_and_gains_its_catalogue(make_bus):
    with tarfile.open(FIXTURES / "archive-v1-days.tar.gz") as packed:
        packed.extractall()
    bus = make_bus(archive={"location": "archive"}, partitions=2)
    Path("archive/_nsebus/archive.json").write_text(f'{{"version": 1, "prefix": "{bus.settings.prefix}"}}')
    files = {path: path.read_bytes() for path in Path("archive").rglob("*.parquet")}
    counts = {
        topic: duckdb.sql(f"from 'archive/{topic}/*/*.parquet'").shape[0] for topic in ("fo.quote", "bars.1m")
    }
    for _ in range(2):
        assert {topic: len(table(bus, topic)) for topic in counts} == counts
        assert {topic: len(history(topic, archive="archive")) for topic in counts} == counts
        with pytest.raises(IncompleteError, match="run nsebus restore"):
            table(bus, "bars.1d", adjust=True)
        run(bus)
    assert {path: path.read_bytes() for path in files} == files
    assert all(day.whole and day.digests for day in summarise_days(DayCatalogue.of(bus)))


def test_records_from_before_the_day_index_are_found_by_reading_them(make_bus):
    bus = make_bus(archive={"location": "archive", "keep_days": {"fo.eod": 30}}, partitions=2)
    publish(bus, "fo.quote", quotes(6))
    expire(bus, "fo.quote", 1)
    publish(bus, "fo.quote", quotes(6, trade_date=DAYS[1]))
    publish(bus, "fo.eod", quotes(1))
    assert len(table(bus, "fo.quote")) == 6
    written, (problem,) = run(bus)
    assert written == {("fo.quote", 12): 6} and str(DAY) in problem
    assert run(bus, only=DAY, partial=True) == ({("fo.quote", 11): 4}, [])
    drop(bus, ["fo.quote", "fo.eod"])
    assert len(table(bus, "fo.quote", start=DAY, partial=True)) == 10
    for topic, reason in (("fo.quote", "dropped"), ("fo.eod", "pruned")):
        with pytest.raises(IncompleteError, match=reason):
            table(bus, topic, start=DAY)

    away = parse_settings(
        bus.settings.model_dump(exclude_unset=True)
        | {"kafka": {"bootstrap_servers": "127.0.0.1:1", "timeout_seconds": 0.2}}
    )
    with pytest.raises(UnavailableError, match="archive="):
        history("fo.quote", settings=away)


def test_a_full_disk_and_a_kill_leave_a_whole_copy(make_bus):
    bus = make_bus(archive={"location": "archive"}, partitions=2)

    def command(before):
        program = f"{before}\nfrom nsebus.cli.main import main; main()"
        environment = os.environ | environment_for(bus.settings)
        return subprocess.run(
            [sys.executable, "-B", "-c", program, "archive"], env=environment, capture_output=True, text=True
        )

    publish(bus, "fo.quote", quotes(6))
    run(bus)
    drop(bus, ["fo.quote"])
    publish(bus, "fo.quote", quotes(6, 7))
    full = command("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))")
    assert full.returncode == 1 and "cannot write" in full.stderr and "Traceback" not in full.stderr
    assert "the archive failed" in archive_problems(bus, now())[0]
    for syncs in (3, 5):  # before the file is in place, and after
        kill = f"next(n) == {syncs} and os.kill(os.getpid(), 9)"
        killer = f"import os, itertools; n = itertools.count(); os.fsync = lambda _: {kill}"
        assert command(killer).returncode == -9
        assert len(table(bus, "fo.quote")) == 12
    assert run(bus)[1] == archive_problems(bus, now()) == []
    assert duckdb.sql("from 'archive/fo.quote/*/*.parquet'").shape[0] == 12
    assert not list(Path("archive").rglob("*.part"))
    Path("archive/_nsebus/archive.json").write_text('{"version": 3}')
    with pytest.raises(SetupError, match="archive format 3; upgrade"):
        table(bus, "fo.quote")


def test_s3(s3, make_bus):
    settings, files = s3
    bus = make_bus(archive=settings, partitions=2)

    def bar(minute, close, day=DAY):
        start = datetime.combine(day, time(9, minute), IST)
        fields = {
            "source": "fo",
            "trade_date": day,
            "instrument": NAMES[0],
            "start": start,
            "close": Decimal(close),
        }
        return fields | {"key": f"fo|{NAMES[0]}|{start.isoformat()}"}

    publish(bus, "bars.1m", [bar(15, 1), bar(16, 2), bar(17, 3), bar(15, 4, DAYS[1])])
    assert run(bus) == ({("bars.1m", 11): 3, ("bars.1m", 12): 1}, [])
    drop(bus, ["bars.1m"])
    publish(bus, "bars.1m", [bar(16, "2.05"), bar(17, 0) | {"tombstone": True}])
    for written in ({("bars.1m", 11): 2}, {}):
        assert history("bars.1m", NAMES[:1], settings=bus.settings)["close"].to_pylist() == [1, 2.05, 4]
        assert run(bus) == (written, [])
    publish(bus, "retractions", [{"source": "fo", "trade_date": DAYS[1], "raw_offset": 10}])
    run(bus)
    Path("copy").mkdir()
    root = settings["location"].removeprefix("s3://")
    fs.copy_files(root, "copy", source_filesystem=files, destination_filesystem=fs.LocalFileSystem())
    assert history("bars.1m", archive="copy")["close"].to_pylist() == [1, 2.05]
    assert [path.parent.name for path in Path("copy/bars.1m").rglob("*.parquet")] == [f"trade_date={DAY}"]
