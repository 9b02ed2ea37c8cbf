"""The PostgreSQL example, with a real server and the real services."""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psycopg
import pytest

from nsebus.client import history, topics
from nsebus.runtime.ports import free_port
from nsebus.simulator.days.fo import fo_day
from nsebus.transfer.ingest import ingest
from nsebus.transfer.waiting import wait_until_flushed
from tests.deploy.tools import ROOT, find_tool
from tests.support.feeds import DAY, raw
from tests.support.processes import environment_for, wait_until

COLUMNS = ("instrument", "start", "close", "volume", "partial")


@pytest.fixture
def postgres():
    """Its URL. The server refuses to run as root, and no other user may enter pytest's folder."""
    programs = Path(find_tool("postgres")[0]).resolve().parent
    user = "nobody" if os.geteuid() == 0 else None
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
        as_owner = {"user": user, "cwd": folder, "stdout": subprocess.DEVNULL}
        subprocess.run(
            [programs / "initdb", "--no-sync", "-U", "test", "-A", "trust", "data"], check=True, **as_owner
        )
        command = [programs / "postgres", "-D", "data", "-h", "127.0.0.1", "-p", str(port), "-k", "", "-F"]
        with subprocess.Popen(command, **as_owner) as server:
            try:
                yield f"postgresql://test@127.0.0.1:{port}/postgres"
            finally:
                server.terminate()


def rows_in(url):
    with suppress(psycopg.OperationalError, psycopg.errors.UndefinedTable), psycopg.connect(url) as database:
        return sorted(database.execute(f"select {', '.join(COLUMNS)} from bars_1m").fetchall())
    return None


@contextmanager
def sink(bus, url):
    """It is killed at the end."""
    command = [sys.executable, ROOT / "examples/postgres_bars.py", url]
    with subprocess.Popen(command, env=os.environ | environment_for(bus.settings)) as process:
        try:
            yield
        finally:
            process.kill()


def test_the_table_follows_fills_retractions_and_crashes(bus, nsebus, postgres):
    def load(raws):
        wait_until_flushed(bus, "fo", ingest(bus, "fo", "fo", raws).stop)

    def retract():
        assert nsebus.run("retract", "fo", "--date", DAY, "--yes", bus=bus).returncode == 0

    def once_equal():
        table = history(topics.BARS_1M, exact=True, settings=bus.settings).select(COLUMNS)
        bars = sorted(tuple(bar.values()) for bar in table.to_pylist())
        wait_until(lambda: rows_in(postgres) == bars, what="the table to equal the topic")
        return bars

    nsebus.start("decode", bus=bus)
    nsebus.start("process", bus=bus)
    day, other = (
        [raw(each.data) for each in fo_day(DAY, seed, contracts=12, quotes=200, minutes=8 - seed).batches]
        for seed in (0, 4)
    )
    load([*day[:5], *day[9:]])
    with sink(bus, postgres):
        assert any(partial for *_, partial in once_equal())
        load(day)
        filled = once_equal()
        assert not any(partial for *_, partial in filled)
    retract()
    load(other)
    with sink(bus, postgres):
        assert 0 < len(once_equal()) < len(filled)
        retract()
        assert once_equal() == []
