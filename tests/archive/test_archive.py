"""`nsebus archive` and `history` together, on records that are put straight on a real broker."""

import os
import shutil
import subprocess
import sys
from datetime import datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

import duckdb
import pytest
from pyarrow import fs

from nsebus.base.clock import DAY as DAY_MICROS
from nsebus.base.clock import IST, now, trade_date_at
from nsebus.base.settings import parse_settings
from nsebus.bus.archive.store import Store
from nsebus.client import SetupError, history
from nsebus.diagnostics.status.archive import archive_problems
from nsebus.transfer.archive.run import _claim, archive
from nsebus.transfer.archive.topic import Written
from tests.support.processes import environment_for
from tests.support.records import DAY, NAMES, expire, publish, quotes

NEXT = DAY + timedelta(1)
pytestmark = pytest.mark.filterwarnings("ignore:records of .* expired")


def run(bus, **options):
    """What was written, and the problems."""
    outcomes = list(archive(bus, Store(bus.settings.archive), progress=lambda: None, **options))
    written = [(each.topic, each.rows) for each in outcomes if isinstance(each, Written)]
    return written, [each.text for each in outcomes if not isinstance(each, Written) and each.is_problem]


def bar(minute, close, day=DAY, name=NAMES[0], **more):
    start = datetime.combine(day, time(9, minute), IST)
    fields = {"source": "fo", "trade_date": day, "instrument": name, "start": start, "close": Decimal(close)}
    return fields | {"key": f"fo|{name}|{start.isoformat()}"} | more


def retract(bus, raw_offset, day=DAY, **more):
    publish(bus, "retractions", [{"source": "fo", "trade_date": day, "raw_offset": raw_offset} | more])


def column(bus, topic, name, **options):
    return history(topic, settings=bus.settings, **options)[name].to_pylist()


def sql(select, topic, folder="archive", rest=""):
    return duckdb.sql(f"select {select} from '{folder}/{topic}/*/*.parquet' {rest}").fetchall()


@pytest.fixture
def bus(make_bus, tmp_path):
    return make_bus(archive={"location": str(tmp_path / "archive")}, partitions=2)


def test_bars_through_a_change_expiry_and_a_retraction(bus):
    today = trade_date_at(now()) + timedelta(1)
    publish(
        bus,
        "bars.1m",
        [bar(15, 1), bar(16, 2), bar(15, "1.05"), bar(17, 3), bar(15, 4, NEXT), bar(15, 5, today)],
    )
    assert [problem.split()[1] for problem in archive_problems(bus, now() + 28 * DAY_MICROS)] == [str(DAY)]
    assert archive_problems(bus, now() + 26 * DAY_MICROS) == []
    assert run(bus) == ([("bars.1m", 3), ("bars.1m", 1)], [])
    assert sql("trade_date, close", "bars.1m") == [(DAY, Decimal("1.05")), (DAY, 2), (DAY, 3), (NEXT, 4)]
    assert column(bus, "bars.1m", "close") == [1.05, 2, 3, 4, 5]

    # The end-of-day record finishes a day, and a file that has gone is made again.
    publish(bus, "fo.eod", quotes(1, trade_date=today))
    shutil.rmtree(f"archive/bars.1m/trade_date={NEXT}")
    assert column(bus, "bars.1m", "close") == [1.05, 2, 3, 4, 5]
    assert run(bus) == ([("bars.1m", 1), ("bars.1m", 1), ("fo.eod", 1)], [])
    assert archive_problems(bus, now() + 28 * DAY_MICROS) == []

    expire(bus, "bars.1m", -1)
    publish(bus, "bars.1m", [bar(16, 20), bar(17, 0, tombstone=True), bar(18, 6, name=NAMES[1])])
    for expected in ([("bars.1m", 3)], []):
        assert column(bus, "bars.1m", "close", end=today) == [1.05, 20, 6, 4]
        assert run(bus) == (expected, [])
    assert column(bus, "bars.1m", "close", instruments=[NAMES[1]]) == [6]

    retract(bus, 10, NEXT)  # its bars have expired, so no tombstone comes
    assert column(bus, "bars.1m", "close", start=NEXT) == [5]
    assert run(bus) == ([("bars.1m", 0)], [])
    assert sql("distinct trade_date", "bars.1m", rest="order by 1") == [(DAY,), (today,)]

    no_kafka = parse_settings({"archive": bus.settings.archive, "prefix": bus.settings.prefix})
    with pytest.warns(UserWarning, match="only what has been archived"):
        assert len(history("bars.1m", settings=no_kafka)) == 4


def test_quotes_through_a_fill_a_repair_and_partial_expiry(bus):
    def numbers(**options):
        return sorted(column(bus, "fo.quote", "sequence", **options))

    publish(bus, "fo.quote", quotes(6, raw_offset=1))
    assert run(bus) == ([("fo.quote", 6)], [])
    expire(bus, "fo.quote", -1)
    publish(bus, "fo.quote", quotes(2, 7, raw_offset=2, late=True))
    for expected in ([("fo.quote", 8)], []):
        assert numbers() == list(range(1, 9))
        assert run(bus) == (expected, [])

    retract(bus, 3, republished=True)
    publish(bus, "fo.quote", quotes(9, 11, raw_offset=4))
    for expected in ([("fo.quote", 9)], []):
        assert numbers() == list(range(11, 20))
        assert run(bus) == (expected, [])

    # Part of a second repair, and of the next day, expires before the archive has run.
    retract(bus, 5, republished=True)
    publish(bus, "fo.quote", [*quotes(6, 21, raw_offset=6), *quotes(6, 31, trade_date=NEXT, raw_offset=7)])
    expire(bus, "fo.quote", -1)
    publish(bus, "fo.quote", [*quotes(3, 27, raw_offset=6), *quotes(3, 37, trade_date=NEXT, raw_offset=7)])
    written, (afresh, cut) = run(bus)
    assert not written and "decoded afresh" in afresh and f"--date {NEXT} --partial" in cut
    assert sql("count(*), min(sequence)", "fo.quote") == [(9, 11)]
    assert run(bus, only=NEXT, partial=True) == ([("fo.quote", 3)], [])
    assert run(bus) == ([], [])
    assert numbers() == [*range(11, 20), 37, 38, 39]

    retract(bus, 8)
    assert numbers() == [37, 38, 39]
    assert run(bus) == ([("fo.quote", 0)], [])
    with pytest.raises(SetupError, match="archives the prefix"):
        other = bus.settings.model_copy(update={"prefix": "other"})
        _claim(Store(other.archive), other.prefix)


def test_a_full_disk_and_a_kill_leave_the_earlier_copy(bus):
    def command(before):
        program = f"{before}\nfrom nsebus.cli.main import main; main()"
        environment = os.environ | environment_for(bus.settings)
        return subprocess.run(
            [sys.executable, "-B", "-c", program, "archive"], env=environment, capture_output=True, text=True
        )

    publish(bus, "fo.quote", quotes(6))
    run(bus)
    publish(bus, "fo.quote", quotes(6, 7))
    full = command("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))")
    assert full.returncode == 1 and "cannot write" in full.stderr and "Traceback" not in full.stderr
    killed = command("import os; os.fsync = lambda _: os.kill(os.getpid(), 9)")
    assert killed.returncode == -9 and len(list(Path("archive/_nsebus/drafts").iterdir())) == 1
    assert duckdb.sql("select count(*) from 'archive/**/*.parquet'").fetchall() == [(6,)]
    assert len(column(bus, "fo.quote", "sequence")) == 12
    assert run(bus) == ([("fo.quote", 12)], [])
    assert not list(Path("archive/_nsebus/drafts").iterdir())

    (file,) = Path("archive").rglob("*.parquet")
    file.write_bytes(file.read_bytes()[:-20])
    with pytest.raises(SetupError, match="restore it or delete it"):
        history("fo.quote", settings=bus.settings)
    file.unlink()
    assert run(bus) == ([("fo.quote", 12)], [])
    Path("archive/_nsebus/archive.json").write_text('{"version": 2}')
    with pytest.raises(SetupError, match="archive format 2; upgrade"):
        history("fo.quote", settings=bus.settings)


def test_s3(s3, make_bus, monkeypatch):
    settings, files = s3
    bus, root = make_bus(archive=settings, partitions=2), settings["location"].removeprefix("s3://")
    publish(bus, "bars.1m", [bar(15, 1), bar(16, 2), bar(15, 4, NEXT)])
    assert run(bus) == ([("bars.1m", 2), ("bars.1m", 1)], [])
    expire(bus, "bars.1m", -1)
    publish(bus, "bars.1m", [bar(16, "2.05")])

    real_open = Path.open

    class Failing:
        """A draft that cannot be read to its end."""

        def __init__(self, file):
            self._file, self.closed = file, False

        def __enter__(self):
            return self

        def __exit__(self, *_):
            self._file.close()

        def read(self, _size):
            if self._file.tell():
                raise OSError("cut short")
            return self._file.read(100)

    with monkeypatch.context() as patch:
        patch.setattr(
            Path,
            "open",
            lambda p, m="r", *a, **k: (
                Failing(real_open(p, m)) if (p.suffix, m) == (".part", "rb") else real_open(p, m, *a, **k)
            ),
        )
        assert "cut short" in run(bus)[1][0]
    assert column(bus, "bars.1m", "close") == [1, 2.05, 4]

    retract(bus, 10, NEXT)
    assert run(bus) == ([("bars.1m", 2), ("bars.1m", 0)], [])
    assert column(bus, "bars.1m", "close", instruments=[NAMES[0]]) == [1, 2.05]
    Path("copy").mkdir()  # DuckDB would have to download its S3 extension
    fs.copy_files(root, "copy", source_filesystem=files, destination_filesystem=fs.LocalFileSystem())
    assert sql("trade_date, close", "bars.1m", "copy") == [(DAY, 1), (DAY, Decimal("2.05"))]
